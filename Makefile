# Every target sets up what it needs in .venv, from Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Tests run side by side, so each keeps to one BLAS thread.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q

# pip compiles nothing, to be quick; so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint test-manual test-clusters test-browser test-install test-lowest test-newest benchmarks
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

# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
test-clusters: .venv/has-system-test
	$(PYTEST) tests/clusters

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
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed; try: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml dgmm_dask/_version.py $(wildcard dgmm_dask/compiled/*.[ch]) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	@touch $@
