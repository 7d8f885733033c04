"""A store whose server takes as long to answer as an object store does. Linux only."""

import fcntl
import logging
import os
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import BaseRequestHandler
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import fsspec
import numpy as np
import zarr

from benchmarks.cases import CASES, stored
from benchmarks.minio import BUCKET, Minio, environment
from benchmarks.tools import Run, Times, cluster, peak_megabytes, race, spread, table
from dgmm_dask import DataError, Options, fit

PIPE_BYTES = 2**20
DELAY = 0.1  # seconds to the first byte, of every request


class _Handler(SimpleHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def send_head(self) -> Any:
        self.server.asked.append((time.perf_counter(), self.path))
        time.sleep(self.server.delay)
        return super().send_head()

    def copyfile(self, source: Any, outputfile: Any) -> None:
        self.connection.sendfile(source)  # the workers need the cores

    def log_message(self, *_: Any) -> None:
        pass


class _Relay(BaseRequestHandler):
    """Passes a connection on to MinIO, and holds each request back."""

    def handle(self) -> None:
        with socket.create_connection(self.server.target) as store, suppress(OSError):
            for end in (store, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            threading.Thread(target=self._answer, args=(store,), daemon=True).start()
            while data := self.request.recv(PIPE_BYTES):
                if data.startswith((b"GET /", b"HEAD /")):
                    self.server.asked.append((time.perf_counter(), data.split()[1].decode()))
                    time.sleep(self.server.delay)
                store.sendall(data)

    def _answer(self, store: socket.socket) -> None:
        """Inside the kernel, as the workers need the cores."""
        reading, writing = os.pipe()
        fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        with suppress(OSError):
            while left := os.splice(store.fileno(), writing, PIPE_BYTES):
                while left:
                    left -= os.splice(reading, self.request.fileno(), left)
        os.close(reading)
        os.close(writing)


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def _serving(handler: Any, target: Any = None) -> Iterator[_Server]:
    with _Server(("127.0.0.1", 0), handler) as server:
        server.delay, server.target, server.asked = 0.0, target, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def _web_server(folder: Path) -> Iterator[_Server]:
    handler = partial(_Handler, directory=folder)
    with patch.dict(os.environ, no_proxy="127.0.0.1"), _serving(handler) as server:
        yield server


@contextmanager
def _places(path: Path, folder: Path) -> Iterator[dict[str, tuple[_Server, str]]]:
    """The store at `path` on a web server that lists folders, and on MinIO if that is installed."""
    with ExitStack() as stack:
        web = stack.enter_context(_web_server(path.parent))
        places = {"a web server": (web, f"{web.url}/{path.name}")}
        if shutil.which("minio"):
            scratch = Path(stack.enter_context(TemporaryDirectory(dir=folder))).resolve()
            minio = stack.enter_context(Minio(scratch))
            relay = stack.enter_context(_serving(_Relay, ("127.0.0.1", minio.port)))
            stack.enter_context(patch.dict(os.environ, environment(relay.url)))
            direct = fsspec.filesystem("s3", endpoint_url=minio.url)
            direct.put(str(path), url := f"{BUCKET}/{path.name}", recursive=True)
            fsspec.get_filesystem_class("s3").clear_instance_cache()
            places["MinIO"] = (relay, url)
        else:
            print("MinIO is skipped; `make .venv/has-servers .venv/has-system-test` brings it.\n")
        yield places


def _delayed(server: _Server, delay: float, work: Callable[[], Any]) -> None:
    server.delay = delay
    work()


def delayed_store(run: Run) -> None:
    """3M x 100 float32 in zstd chunks of 5 MB, on the loopback interface; three runs.

    Two workers have 700 MB and one thread each, and have made one fit. Fits are uncached. Every
    time includes the opening of the store, and ratios are within a run.
    """
    with (
        stored(run.folder, CASES["B"].truth(0, 1), run.size(3 * 10**6, 25_000), 12_500) as path,
        _places(path, run.folder) as places,
        cluster() as client,
    ):
        uncached = partial(fit, n_components=3, rank=3, options=Options(cache=False))

        def rows_of(place: str, server: _Server, url: str) -> Iterator[list[Any]]:
            model = uncached(url)
            works = {"fit": lambda: uncached(url), "predict": lambda: model.predict(url).compute()}
            for name, work in works.items():
                rivals = (partial(_delayed, server, delay, work) for delay in (0, DELAY))
                prompt, late = (each for each, _ in race(run.size(3, 1), *rivals))
                peak = max(client.run(peak_megabytes).values())
                yield [place, name, prompt, late, spread(np.divide(late, prompt)), f"{peak:.0f} MB"]

        header = "on | what | no delay | 100 ms | over no delay | largest worker so far"
        table(header, (row for name in places for row in rows_of(name, *places[name])))


def many_chunks(run: Run) -> None:
    """How soon `fit` asks for the first of 100,000 chunks, with 100 ms of delay; three runs.

    The web server lists folders, and there are two workers. The chunks are a few bytes of damage,
    which ends the fit once it reads one.
    """
    n_chunks, chunk_rows = run.size(100_000, 100), 1000
    with TemporaryDirectory(dir=run.folder) as scratch:
        path, shape = Path(scratch, "many.zarr").resolve(), (n_chunks * chunk_rows, 100)
        zarr.create_array(path, shape=shape, chunks=(chunk_rows, 100), dtype="f4")
        for i in range(n_chunks):
            (path / f"c/{i}").mkdir(parents=True)
            (path / f"c/{i}/0").write_bytes(b"not a chunk")

        def first_read() -> float:
            """With a new server and workers, so that no task of an earlier fit is counted."""
            with _web_server(path.parent) as server, cluster() as client:
                client.run(logging.disable, logging.ERROR)  # each task would report the damage
                server.delay, began = DELAY, time.perf_counter()
                with suppress(DataError):
                    fit(f"{server.url}/{path.name}")
            return next(at for at, asked in server.asked if "/c/" in asked) - began

        times = Times(first_read() for _ in range(run.size(3, 1)))
    table("chunks | the first is asked for after", [[f"{n_chunks:,}", times]])


BENCHMARKS = [delayed_store, many_chunks]
