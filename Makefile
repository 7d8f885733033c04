# Every target sets up what it needs in .venv, from Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Tests run side by side, so each keeps to one BLAS thread.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q
KERNEL_TESTS := tests/likelihood/test_kernel.py tests/moments

# pip compiles nothing, to be quick; so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint test-manual test-clusters test-clang test-arm test-browser test-install test-lowest test-newest benchmarks
.PRECIOUS: .venv/has-%

demo: .venv/has-plots
	$(BIN)/python examples/demo.py

test: .venv/has-test
	$(PYTEST) -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/has-test
	$(PYTEST) -n auto --maxprocesses 4 -m slow

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The code in the README and the tutorial, the examples, and the paper's tables at a tiny size.
test-manual: .venv/has-test
	$(PYTEST) -n 2 tests/manual

# Real servers: Slurm, Kubernetes with the Dask operator, and MinIO. Needs root.
# Files run side by side, since much of their time is waiting.
test-clusters: .venv/has-system-test .venv/has-servers
	@bash .ci/need slurmctld slurmd sbatch:slurm-client munged:munge bwrap:bubblewrap ip:iproute2 openssl
	$(PYTEST) -n 3 --dist loadfile $(or $(TESTS),tests/clusters)

# The kernel's tests, on a build by Clang.
test-clang: .venv/has-test
	@bash .ci/need clang
	CC=clang $(BIN)/python dgmm_dask/compiled/build.py .venv/clang
	PYTHONPATH=.venv/clang $(PYTEST) -n 2 $(KERNEL_TESTS)

# The same for 64-bit ARM, under emulation. It takes several minutes.
test-arm: $(BIN)/pip
	@bash .ci/need micromamba aarch64-linux-gnu-gcc:"gcc-aarch64-linux-gnu libc6-dev-arm64-cross" qemu-aarch64:qemu-user
	bash .ci/check-arm $(KERNEL_TESTS)

# Needs Chromium on the PATH.
test-browser: .venv/has-system-test
	$(PYTEST) tests/browser

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

# The tests, on the lowest versions that pyproject.toml allows.
test-lowest: .venv/has-lint
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct -e ".[test]"
	$(subst .venv/,.venv-lowest/,$(PYTEST)) -n auto --maxprocesses 4

# The tests, or those in TESTS, on the newest Python that is installed and the newest libraries.
test-newest: .venv/has-lint
	$(BIN)/uv venv --quiet --clear --python "$$($(BIN)/python .ci/newest-python.py)" .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest --upgrade -e ".[test]"
	.venv-newest/bin/python -c 'import sys, zarr; print(sys.version, "with Zarr", zarr.__version__)'
	$(subst .venv/,.venv-newest/,$(PYTEST)) -n auto --maxprocesses 4 $(TESTS)

benchmarks: .venv/has-test
	PATH="$(CURDIR)/.venv/servers/bin:$$PATH" $(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed; try: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/has-servers: | $(BIN)/pip
	@bash .ci/need micromamba
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv/servers --override-channels \
	  --channel conda-forge minio-server etcd "kubernetes-server>=1.31" "kubernetes-client>=1.31"
	@touch $@

.venv/has-%: pyproject.toml dgmm_dask/_version.py $(wildcard dgmm_dask/compiled/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	@touch $@
