"""moto's S3 on the loopback interface, behind a layer that gives replies no real server would."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, Self

import fsspec
import pytest

from benchmarks.minio import BUCKET, environment

ERRORS = {
    "InternalError": "500 Internal Server Error",
    "SlowDown": "503 Slow Down",
    "AccessDenied": "403 Forbidden",
    "ExpiredToken": "400 Bad Request",
    "NoSuchKey": "404 Not Found",
}


class S3Server:
    """While it runs, the environment points at it. `fault` maps a request to an error, or None.

    `reply` may give the XML to answer with, from the request and its query.
    `delay` is called with each request before it is answered, and may take its time.
    """

    def __init__(self) -> None:
        self.requests: list[str] = []  # such as "GET /test-bucket/key"
        self.failed: list[str] = []
        self.fault: Callable[[str], str | None] = lambda request: None
        self.delay: Callable[[str], object] = lambda request: None
        self.reply: Callable[[str, str], str | None] = lambda request, query: None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = create_backend_app("s3")
        server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.url = f"http://127.0.0.1:{server.port}"
        self._stack = ExitStack()
        patch = self._stack.enter_context(pytest.MonkeyPatch.context())
        for name, value in environment(self.url).items():
            patch.setenv(name, value)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self._stack.callback(server.shutdown)
        self.reconnect()
        self.fs = fsspec.filesystem("s3", use_listings_cache=False)
        self.fs.mkdir(BUCKET)
        return self

    def __exit__(self, *_: object) -> None:
        self.fs.rm(BUCKET, recursive=True)  # moto keeps it for the life of the process
        self._stack.close()

    def reconnect(self) -> None:
        """Have this process read the environment again."""
        fsspec.get_filesystem_class("s3").clear_instance_cache()

    def quieten(self) -> None:
        """Fail no more, and wait for the requests that were sent beside one that failed."""
        self.fault, seen = lambda request: None, -1
        while seen < (seen := len(self.requests)):
            time.sleep(0.05)

    def snapshot(self, folder: str) -> dict[str, bytes]:
        return {name: self.fs.cat_file(name) for name in self.fs.find(folder)}

    def restore(self, folder: str, files: dict[str, bytes]) -> None:
        if found := self.fs.find(folder):
            self.fs.rm(found)
        if files:
            self.fs.pipe(files)

    def _serve(self, environ: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}"
        with self._lock:
            self.requests.append(request)
            if error := self.fault(request):
                self.failed.append(request)
        self.delay(request)
        if forced := self.reply(request, environ["QUERY_STRING"]):
            respond("200 OK", [("Content-Type", "application/xml")])
            return [forced.encode()]
        if not error:
            return self._moto(environ, respond)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(ERRORS[error], [("Content-Type", "application/xml")])
        return [f"<Error><Code>{error}</Code><Message>Try again.</Message></Error>".encode()]
