"""A store whose server takes as long to answer as an object store does."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cases import CASES, stored
from benchmarks.tools import Run, cluster, peak_megabytes, race, spread, table
from dgmm_dask import Options, fit

DELAY = 0.1  # seconds to the first byte, of every request


class _Handler(SimpleHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def send_head(self) -> Any:
        time.sleep(self.server.delay)
        if os.path.isdir(self.translate_path(self.path)):
            return self.send_error(404)
        return super().send_head()

    def copyfile(self, source: Any, outputfile: Any) -> None:
        self.connection.sendfile(source)  # the workers need the cores

    def log_message(self, *_: Any) -> None:
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size, delay = 128, 0.0


@contextmanager
def served(path: Path, delay: float) -> Iterator[str]:
    """The URL of a folder, on a server that lists nothing."""
    with _Server(("127.0.0.1", 0), partial(_Handler, directory=path.parent)) as server:
        server.delay = delay
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/{path.name}"
        finally:
            server.shutdown()


def delayed_store(run: Run) -> None:
    """3M x 100 float32 in zstd chunks of 5 MB, over HTTP on the loopback interface; three runs.

    Two workers have 700 MB and one thread each, and have made one fit. Fits are uncached. Every
    time includes the opening of the store, and ratios are within a run.
    """
    with (
        patch.dict(os.environ, no_proxy="127.0.0.1"),
        stored(run.folder, CASES["B"].truth(0, 1), run.size(3 * 10**6, 25_000), 12_500) as path,
        served(path, 0) as prompt,
        served(path, DELAY) as delayed,
        cluster() as client,
    ):
        uncached = partial(fit, n_components=3, rank=3, options=Options(cache=False))
        model, rows = uncached(prompt), []

        def labels(source: Any) -> Any:
            return np.asarray(model.predict(source))

        for name, work in (("fit", uncached), ("predict", labels)):
            rivals = (partial(work, source) for source in (path, prompt, delayed))
            times = [each for each, _ in race(run.size(3, 1), *rivals)]
            peak = max(client.run(peak_megabytes).values())
            rows.append([name, *times, spread(np.divide(times[2], times[1])), f"{peak:.0f} MB"])
    table("what | on disk | no delay | 100 ms | over no delay | largest worker so far", rows)


BENCHMARKS = [delayed_store]
