"""The options that choose a cluster, and the connection to it."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dgmm_dask.errors import ClusterError
from dgmm_dask.options import Options

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("dgmm_dask")

WAIT_SECONDS = Options.worker_timeout
# For one attempt. A client keeps this timeout, and waits so long for a scheduler that has died.
CONNECT_SECONDS = 20.0
POLL_SECONDS = 0.2
GRACE_SECONDS = 2.0  # for Dask to give its own reason for a failed connection

Scheduler = Annotated[
    str | None,
    typer.Option(
        help="Address of a Dask scheduler. Default: DASK_SCHEDULER_ADDRESS, else local threads."
    ),
]
SchedulerFile = Annotated[str | None, typer.Option(help="A file that `dask scheduler` wrote.")]
Workers = Annotated[
    int | None,
    typer.Option(min=1, help="Wait for this many workers; with no scheduler, start them here."),
]
WorkerTimeout = Annotated[
    float, typer.Option(min=0.1, help="Seconds to wait for the scheduler, and for workers.")
]


@contextmanager
def connected(
    scheduler: str | None, scheduler_file: str | None, workers: int | None, timeout: float
) -> Iterator["Client | None"]:
    """The client asked for, or None for local threads. TLS is as Dask's settings say."""
    import dask
    from distributed import Client, LocalCluster

    from dgmm_dask.workers import wait_for_workers

    if scheduler and scheduler_file:
        raise ValueError("give --scheduler or --scheduler-file, not both")
    if (
        scheduler
        and "://" not in scheduler
        and (scheduler.endswith(".json") or os.sep in scheduler)
    ):
        scheduler, scheduler_file = None, scheduler
    if not scheduler_file:
        scheduler = scheduler or dask.config.get("scheduler-address", None)
    with ExitStack() as stack:
        if scheduler or scheduler_file:
            client = stack.enter_context(_connect(scheduler, scheduler_file, timeout))
            wait_for_workers(client, timeout, workers or 1)
            yield client
        elif workers:
            cluster = LocalCluster(
                n_workers=workers,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
            )
            yield stack.enter_context(Client(stack.enter_context(cluster)))
        else:
            yield None


def connected_as(flags: dict[str, Any]) -> AbstractContextManager["Client | None"]:
    """As a command's `flags` say."""
    return connected(
        *(flags[name] for name in ("scheduler", "scheduler_file", "workers", "worker_timeout"))
    )


def _connect(address: str | None, file: str | None, timeout: float) -> "Client":
    from distributed import Client
    from distributed.comm.core import FatalCommClosedError

    from dgmm_dask.data.address.locations import redacted

    remedy = "Check that it is running, or wait longer with --worker-timeout"
    deadline = time.monotonic() + timeout
    while file and not (os.path.isfile(file) and os.path.getsize(file)):  # Dask would wait for ever
        if time.monotonic() > deadline:
            raise ClusterError(f"no scheduler wrote {file} within {timeout:g} s. {remedy}")
        time.sleep(POLL_SECONDS)
    where = redacted(address) if address else f"the address in {file}"
    patience = min(timeout, CONNECT_SECONDS)
    connect = partial(Client, address, scheduler_file=file, timeout=patience)
    for attempt in count():
        try:
            # Dask's timeout ends where its handshake begins, so a frozen scheduler would hold it.
            return _within(patience + GRACE_SECONDS, connect)
        except (TypeError, RuntimeError, FatalCommClosedError) as error:
            raise ClusterError(
                f"cannot connect to the scheduler at {where}: {error}. For tls://, set Dask's "
                "distributed.comm.tls settings: the CA file, and the client's certificate and key"
            ) from error
        except OSError:
            if time.monotonic() > deadline - POLL_SECONDS:
                break
        if attempt == 0:
            logger.info("waiting up to %g s for the scheduler at %s", timeout, where)
        time.sleep(POLL_SECONDS)
    raise ClusterError(f"no scheduler answered at {where} within {timeout:g} s. {remedy}")


def _within(seconds: float, connect: Callable[[], "Client"]) -> "Client":
    """On a daemon thread, which unlike a pool's does not keep the process from ending."""
    outcome: futures.Future[Client] = futures.Future()

    def attempt() -> None:
        try:
            outcome.set_result(connect())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)
