"""Finding a Dask cluster, and waiting on it without hanging."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from uuid import uuid4

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, get_client, rejoin, secede
from distributed.worker import thread_state

from dgmm_dask.arguments import either
from dgmm_dask.errors import ClusterError

POLL_SECONDS = 0.2
NOWHERE = {"dgmm-dask-demand": 1}


def current_client() -> Client | None:
    try:
        return get_client()
    except ValueError:
        return None


def wait_for_workers(client: Client, timeout: float, count: int = 1) -> None:
    deadline, demand = time.monotonic() + timeout, list[Future]()
    try:
        while len(threads := client.nthreads()) < count:
            if time.monotonic() > deadline:
                found = f"the Dask cluster has had no worker for {timeout:g} s"
                if count > 1:
                    found = f"only {len(threads)} of {count} worker(s) joined within {timeout:g} s"
                setting = either("Options(worker_timeout=...)", "--worker-timeout")
                raise ClusterError(f"{found}. Start more, or wait longer with {setting}")
            wanted = count * max(threads.values(), default=0) * _tasks_for_a_thread()
            # An adaptive cluster grows for tasks that wait. No worker has what these ask for.
            for _ in range(len(demand), max(wanted, 1)):
                demand.append(client.submit(int, key=f"demand-{uuid4().hex}", resources=NOWHERE))
            time.sleep(POLL_SECONDS)
    finally:
        for future in demand:
            future.release()


def _tasks_for_a_thread() -> int:
    """So many of unknown length make an adaptive cluster want one more thread."""
    target, each = (
        parse_timedelta(dask.config.get(f"distributed.{name}"))
        for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
    )
    return max(1, int(target / each))


@contextmanager
def making_way() -> Iterator[None]:
    """Inside a task, give up its thread meanwhile: the tasks that it waits for may need it."""
    with ExitStack() as stack:
        if hasattr(thread_state, "key"):
            with suppress(KeyError):  # as Dask says of a thread that has seceded already
                secede()
                stack.callback(rejoin)
        yield
