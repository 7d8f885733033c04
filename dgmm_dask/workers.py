"""Finding a Dask cluster, and waiting on it without hanging."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, Future, get_client, rejoin, secede
from distributed.worker import thread_state

from dgmm_dask.errors import ClusterError

POLL_SECONDS = 0.2


def current_client() -> Client | None:
    try:
        return get_client()
    except ValueError:
        return None


def wait_for_workers(client: Client, timeout: float, count: int = 1) -> None:
    if len(client.nthreads()) >= count:
        return
    # An adaptive cluster starts no worker until there is a task.
    nudge: Future = client.submit(int, pure=False)
    deadline = time.monotonic() + timeout
    try:
        while (present := len(client.nthreads())) < count:
            if time.monotonic() > deadline:
                found = f"the Dask cluster has had no worker for {timeout:g} s"
                if count > 1:
                    found = f"only {present} of {count} worker(s) joined within {timeout:g} s"
                raise ClusterError(
                    f"{found}. Start more, or wait longer with Options(worker_timeout=...)"
                )
            time.sleep(POLL_SECONDS)
    finally:
        nudge.release()


@contextmanager
def making_way() -> Iterator[None]:
    """Inside a task, give up its thread meanwhile: the tasks that it waits for may need it."""
    if not hasattr(thread_state, "key"):
        yield
        return
    secede()
    try:
        yield
    finally:
        rejoin()
