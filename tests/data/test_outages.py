"""Every kind of remote read outlasts the same faults, and names each truly."""

import http.server
import io
import os
import re
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose
from scipy.sparse import csc_array, csr_array

import dgmm_dask
from dgmm_dask import DataError, DataWarning, Options, open_samples
from dgmm_dask.data.address import retries

X = np.random.default_rng(0).normal(size=(600, 3)) + 6 * (np.arange(600) % 2)[:, None]
SOURCES = ["zarr", "shards", "obstore", "parquet", "csv", "csv.gz"]


class Handler(http.server.SimpleHTTPRequestHandler):
    """Gives ranges, and lists folders. `server.fault` maps a request to a status or a mishap."""

    def send_head(self):
        self.server.requests.append(request := f"{self.command} {self.path}")
        fault, path = self.server.fault(request), self.translate_path(self.path)
        if fault == "dropped":
            return None
        if isinstance(fault, int):
            return self.send_error(fault)
        if not os.path.isfile(path):
            return super().send_head()
        with open(path, "rb") as file:
            body = file.read()
        size, wanted = len(body), re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")
        self.send_response(206 if wanted and self.server.ranges else 200)
        if not self.server.ranges:
            self.send_header("Accept-Ranges", "none")
        elif wanted:
            first = int(wanted[1] or max(size - int(wanted[2]), 0))
            body = body[first : int(wanted[2]) + 1 if all(wanted.groups()) else size]
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{size}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0,) * 12)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(200, 3))
    zarr.create_array(tmp_path / "shards.zarr", data=X, chunks=(100, 3), shards=(400, 3))
    frame = pd.DataFrame(X).add_prefix("x")
    frame.to_parquet(tmp_path / "x.parquet")
    for name in ("x.csv", "x.csv.gz"):
        frame.to_csv(tmp_path / name, index=False)
    handler = partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as made:
        made.requests, made.fault, made.ranges = [], lambda request: None, True
        made.url = f"http://127.0.0.1:{made.server_port}"
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.shutdown()


def source(server, kind):
    if kind != "obstore":
        return f"{server.url}/{'shards.zarr' if kind == 'shards' else f'x.{kind}'}"
    from obstore.store import HTTPStore

    how = {"client_options": {"allow_http": True}, "retry_config": {"max_retries": 0}}
    return zarr.storage.ObjectStore(HTTPStore(f"{server.url}/x.zarr", **how), read_only=True)


def rows(source):
    return open_samples(source).to_dask().compute()


@pytest.mark.parametrize("fault", [503, "cut", "dropped"])
@pytest.mark.parametrize("kind", SOURCES)
def test_a_fault_at_any_request_is_outlasted(server, kind, fault):
    rows(source(server, kind))
    for first in range(len(server.requests)):
        server.requests.clear()
        # Three in a row, since fsspec and aiohttp each try once more themselves.
        server.fault = lambda _, n=first: fault if n < len(server.requests) <= n + 3 else None
        assert_allclose(rows(source(server, kind)), X)


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (503, "503 Service Unavailable: it is unavailable"),
        ("cut", "it is unavailable"),
        ("dropped", "it is unavailable"),
        (403, "access is refused"),
    ],
)
@pytest.mark.parametrize("kind", SOURCES)
def test_a_fault_that_lasts_is_named_truly(server, kind, fault, named):
    attempts = [partial(rows, source(server, kind))]
    if kind != "csv.gz":  # which is held in memory once it is open
        attempts.append(open_samples(source(server, kind)).to_dask().compute)
    server.fault = lambda _: fault
    for attempt in attempts:
        with pytest.raises((OSError, DataError), match=named) as caught:
            attempt()
        assert not re.search("corrupt|damaged|not there|no file", str(caught.value))


@pytest.mark.parametrize("kind", ["csv", "csv.gz"])
def test_a_server_without_ranges_is_read_and_resumed(server, kind):
    server.ranges = False
    server.fault = lambda _: "cut" if len(server.requests) % 4 == 0 else None
    assert_allclose(rows(source(server, kind)), X)


def test_opening_and_reading_a_whole_store_list_nothing(server):
    dgmm_dask.fit(source(server, "zarr"), 2, "full")
    assert not [each for each in server.requests if re.search(r"/c(/\d+)?/?$", each)]


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize("kind", ["zarr", "obstore"])
def test_a_fit_warns_once_of_the_absent_chunks_it_met(server, tmp_path, two_workers, kind, cache):
    (tmp_path / "x.zarr/c/1/0").unlink()
    with pytest.warns(DataWarning, match=r"1 of the 3 chunks .*c/1/0\) and read as 0") as caught:
        dgmm_dask.fit(source(server, kind), 1, client=two_workers, options=Options(cache=cache))
    assert sum("absent" in str(each.message) for each in caught) == 1


def test_a_chunk_that_is_listed_and_then_not_there_is_refused(server, tmp_path):
    server.fault = lambda request: 404 if request.endswith("c/1/0") else None
    (tmp_path / "x.zarr/c/1/0").unlink()
    (tmp_path / "x.zarr/c/1/0").symlink_to("lost")
    for place in (source(server, "zarr"), tmp_path / "x.zarr"):
        with pytest.raises(DataError, match=r"chunk c/1/0 .* is listed, but is not there"):
            rows(place)


def test_an_empty_shard_is_refused(server, tmp_path):
    (tmp_path / "shards.zarr/c/0/0").write_bytes(b"")
    with pytest.raises(DataError, match=r"chunk c/0/0 .*it is empty"):
        rows(source(server, "shards"))


@pytest.mark.parametrize("by_rows", [True, False])
def test_a_sparse_matrix_is_read_under_the_same_rules(server, tmp_path, by_rows):
    matrix = (csr_array if by_rows else csc_array)(X)
    attributes = {"encoding-type": f"{matrix.format}_matrix", "shape": X.shape}
    group = zarr.create_group(tmp_path / "sparse.zarr", attributes=attributes)
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(matrix, name), chunks=(700,))
    url = f"{server.url}/sparse.zarr"
    server.fault = lambda each: 503 if "/c/" in each and server.requests.count(each) == 1 else None
    assert_allclose(rows(url), X)
    (tmp_path / "sparse.zarr/data/c/1").unlink()
    with pytest.warns(DataWarning, match="sparse.zarr/data are absent"):
        rows(url)
