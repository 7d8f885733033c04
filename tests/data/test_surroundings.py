"""Servers, other libraries' stores and settings, and fits in odd places."""

import functools
import http.server
import ntpath
import os
import subprocess
import sys
import threading

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import dgmm_dask
from dgmm_dask import DataError, DataWarning, open_samples
from dgmm_dask.data.address import faults, locations, retries

X = np.random.default_rng(0).normal(size=(600, 3)) + 6 * (np.arange(600) % 2)[:, None]
LOOPBACK = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def rows(source, **how):
    return open_samples(source, **how).to_dask().compute()


def write_group(path, **how):
    dataset = xr.Dataset({"x": (("n", "d"), X)}, {"d": np.array(list("abc"), object)})
    dataset.chunk(n=200).to_zarr(path, **how)
    return path


@pytest.fixture(scope="module")
def result():
    return dgmm_dask.fit(X, 2, "full")


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `tmp_path` and lists nothing. `faults` holds the next statuses for a path's end."""
    monkeypatch.setattr(retries, "PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            path = self.translate_path(self.path)
            faults = next((v for end, v in made.faults.items() if path.endswith(end)), None)
            if faults or os.path.isdir(path):
                return self.send_error(faults.pop(0) if faults else made.folder_status)
            if made.token and self.headers["Authorization"] != made.token:
                return self.send_error(401)
            return super().send_head()

        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as made:
        made.faults, made.folder_status, made.token = {}, 404, None
        made.url = f"http://127.0.0.1:{made.server_port}"
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.shutdown()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("status", [403, 404])
def test_a_web_server_need_not_list(server, tmp_path, status, result):
    server.folder_status = status
    for zarr_format in (2, 3):
        write_group(tmp_path / f"{zarr_format}.zarr", zarr_format=zarr_format, consolidated=True)
        samples = open_samples(f"{server.url}/{zarr_format}.zarr")
        assert samples.feature_names == ("a", "b", "c")
        assert_array_equal(samples.to_dask(), X)
    result.save(tmp_path / "model.zarr")
    assert_array_equal(dgmm_dask.load(f"{server.url}/model.zarr").model.means, result.model.means)


def test_a_refused_or_unavailable_chunk_is_not_called_corrupt(server, tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(600, 3))
    url = f"{server.url}/x.zarr"
    server.faults["c/0/0"] = [503, 503]
    assert_array_equal(rows(url), X)
    for status, meaning in [(403, "403 Forbidden: access is refused"), (503, "503 .*unavailable")]:
        server.faults["c/0/0"] = [status] * 9
        with pytest.raises((DataError, OSError), match=meaning) as caught:
            rows(url)
        assert "corrupt" not in str(caught.value)


def test_a_status_is_found_where_gcsfs_keeps_it():
    error = type("HttpError", (Exception,), {"code": 503})()
    assert faults.is_outage(error)
    assert "503 Service Unavailable" in faults.storage_fault(error)


def test_storage_options_reach_the_workers_and_no_file(server, tmp_path, two_workers, result):
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(200, 3))
    server.token, url = "Bearer hunter2", f"{server.url}/x.zarr"
    options = {"headers": {"Authorization": server.token}}
    how = {"client": two_workers, "checkpoint": tmp_path / "saved", "storage_options": options}
    found = dgmm_dask.fit(url, 2, "full", **how)
    np.testing.assert_allclose(found.model.means, result.model.means, atol=1e-9)
    found.save(tmp_path / "model.zarr")
    assert not any(b"hunter2" in p.read_bytes() for p in tmp_path.rglob("*") if p.is_file())
    with pytest.raises(DataError, match="401") as caught:
        open_samples(url, storage_options={"headers": {"Authorization": "Bearer hunter3"}})
    assert "hunter3" not in str(caught.value)


def test_obstore_and_mappers_are_read(tmp_path, result):
    from obstore.store import LocalStore

    path = write_group(tmp_path / "x.zarr", consolidated=False)
    store = zarr.storage.ObjectStore(LocalStore(path), read_only=True)
    write_group(url := f"memory://{tmp_path.name}/x.zarr", consolidated=False)
    for source in (store, zarr.open_group(store, mode="r"), *map(fsspec.get_mapper, (path, url))):
        assert_array_equal(result.predict(source), result.predict(X))


def test_azures_container_is_no_secret():
    url = "abfs://container@account.dfs.core.windows.net/x.zarr"
    assert locations.redacted(url) == locations.absolute(url) == url


@pytest.mark.parametrize("path", [r"C:\data\x.zarr", "C://data/x.zarr", r"\\host\share\x.zarr"])
def test_a_windows_path_is_no_url(path, monkeypatch):
    monkeypatch.setattr(locations.os, "path", ntpath)
    found = locations.is_url(path), locations.redacted(path), locations.absolute(path)
    monkeypatch.undo()
    assert found == (False, path, ntpath.normpath(path))


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    "attributes",
    [
        {"_Unsigned": "true", "missing_value": 255},
        {"_Unsigned": "true", "missing_value": -1},
        {"_Unsigned": "true", "_FillValue": -1, "scale_factor": [0.5]},
    ],
)
def test_unsigned_bytes_are_decoded_as_xarray_does(tmp_path, attributes):
    values = np.array([[-1, -128, 127], [0, 5, -2]], np.int8)
    group = zarr.create_group(tmp_path)
    group.create_array("x", data=values, dimension_names=["n", "d"], attributes=attributes)
    assert_array_equal(rows(tmp_path), xr.open_zarr(tmp_path, consolidated=False).x.astype(float))


@pytest.mark.skipif("rectilinear_chunks" not in zarr.config.get("array"), reason="an older Zarr")
def test_the_newest_zarrs_chunks_and_settings(tmp_path):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        uneven = zarr.create_array(
            tmp_path / "a", shape=X.shape, dtype=float, chunks=[[1, 99, 500], [3]]
        )
        uneven[...] = X
    assert_array_equal(rows(tmp_path / "a"), X)
    holed = np.where(np.arange(600)[:, None] < 200, 0, X)
    zarr.create_array(tmp_path / "b", data=holed, chunks=(100, 3), shards=(200, 3))
    with zarr.config.set({"array.read_missing_chunks": False}), pytest.warns(DataWarning):
        assert_array_equal(rows(tmp_path / "b"), holed)


def test_a_fit_inside_a_task_gives_up_its_thread(tmp_path, result):
    zarr.create_array(tmp_path, data=X, chunks=(200, 3))
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        found = client.submit(lambda: dgmm_dask.fit(tmp_path, 2, "full")).result(timeout=60)
    np.testing.assert_allclose(found.model.means, result.model.means, atol=1e-9)


def test_saving_needs_no_worker(tmp_path, result):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster):
        saving = threading.Thread(target=result.save, args=(tmp_path / "m",), daemon=True)
        saving.start()
        saving.join(60)
        assert not saving.is_alive()
        assert dgmm_dask.load(tmp_path / "m").n_samples == 600


def run_script(script, **environment):
    command = [sys.executable, "-c", f"import numpy as np, dgmm_dask\n{script}"]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_overlapping_fits_and_tasks_leave_blas_as_it_was():
    script = """
import dask.array as da, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
rows = da.from_array(np.random.default_rng(0).normal(size=(400_000, 3)), (20_000, 3))
dgmm_dask.fit(rows[:500], 1, "full")
threads = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
before = threads()
dgmm_dask.fit(rows, 1, "full")
list(ThreadPoolExecutor(3).map(lambda n: dgmm_dask.fit(rows[:n], 1, 1), [1000, 200_000, 400_000]))
print(threads() == before)
"""
    assert run_script(script, OPENBLAS_NUM_THREADS="2", DASK_NUM_WORKERS="2") == "True"


@pytest.mark.slow
def test_dask_arrays_with_query_planning():
    script = """
import dask.array as da
rows = np.random.default_rng(0).normal(size=(600, 3)) + 6 * (np.arange(600) % 2)[:, None]
lazy = da.from_array(rows, (250, 2)) + 0
result = dgmm_dask.fit(dgmm_dask.open_samples(lazy, sample_weight=da.ones(600)), 2, "full")
labels = result.predict(lazy)
print(type(labels) is type(lazy), np.array_equal(labels.compute(), result.predict(rows)))
"""
    assert run_script(script, DASK_ARRAY__QUERY_PLANNING="True") == "True True"
