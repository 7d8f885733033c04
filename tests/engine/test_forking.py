"""A pool that is forked after a fit."""

import os
import signal
import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing, sys
import numpy as np, pandas as pd, zarr
from distributed import Client
import dgmm_dask
from dgmm_dask import blas
from dgmm_dask.engine import tuning

rows = np.random.default_rng(0).normal(size=(600, 3)) + 8 * (np.arange(600) % 3 == 0)[:, None]
zarr.create_array("rows.zarr", data=rows, chunks=(100, 3))
pd.DataFrame(rows).add_prefix("x").to_csv("rows.csv", index=False)

def labels(source):
    rank = "full" if isinstance(source, str) else 1
    return np.asarray(dgmm_dask.fit(source, 2, rank).predict(source)).tolist()

if sys.argv[1] == "client":
    client = Client(processes=False, n_workers=1, dashboard_address=None)
sources = [rows, "rows.zarr", "rows.csv"]
expected = list(map(labels, sources))
with blas._lock, tuning._lock:  # as if another thread were in the middle of a fit
    pool = multiprocessing.get_context("fork").Pool(1)
with pool:
    assert pool.map(labels, sources) == expected
assert labels(rows) == expected[0]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork safe")
@pytest.mark.parametrize("parent", ["threads", pytest.param("client", marks=pytest.mark.slow)])
def test_a_forked_pool_fits_as_its_parent_did(parent, tmp_path):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", PROGRAM, parent]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True) as run:
        try:
            assert run.wait(90) == 0
        except subprocess.TimeoutExpired:
            os.killpg(run.pid, signal.SIGKILL)
            raise


RUST = """
import multiprocessing
import numpy as np, zarr
from obstore.store import LocalStore
import dgmm_dask

def read(_):
    store = zarr.storage.ObjectStore(LocalStore("rows.zarr"), read_only=True)
    try:
        return dgmm_dask.open_samples(store).to_dask().compute().shape
    except dgmm_dask.DataError as error:
        return str(error)

def in_a_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(read, [0]).get(30)

zarr.create_array("rows.zarr", data=np.ones((6, 3)))
assert in_a_child() == read(0) == (6, 3)
assert "get_context('spawn')" in in_a_child()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork safe")
def test_obstore_is_refused_in_a_fork_only_if_it_was_used_before(tmp_path):
    assert subprocess.run([sys.executable, "-c", RUST], cwd=tmp_path).returncode == 0
