"""Graphs on a `distributed` cluster, whose workers may come and go."""

import asyncio
import queue
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, Future, KilledWorker

from dgmm_dask._version import __version__
from dgmm_dask.engine.executors import MEMORY_LIMIT, Graph, Worker
from dgmm_dask.errors import ClusterError
from dgmm_dask.workers import making_way, wait_for_workers

POLL_SECONDS = 0.5  # how soon we notice that the workers are gone
FAULTS_SHOWN = 5


class RowsLostError(ClusterError):
    """Rows that were placed are gone with their worker, and must be placed again."""


class Cluster:
    """See `executors.Executor`. Making one waits for a worker, and checks all that are there."""

    def __init__(self, client: Client, probe: Callable[[], None] | None, timeout: float) -> None:
        self._client, self._timeout = client, timeout
        self._held: list[Future] = []
        self._placed: list[Future] = []
        wait_for_workers(client, timeout)
        check_workers(client, probe)

    def workers(self) -> list[Worker]:
        found = self._client.scheduler_info(n_workers=-1)["workers"]
        return [
            Worker(f"worker {address}", info["nthreads"], info["memory_limit"] or MEMORY_LIMIT)
            for address, info in found.items()
        ] or [Worker("a worker yet to come", 1, MEMORY_LIMIT)]

    def place(self, values: list[Any]) -> list[Any]:
        wait_for_workers(self._client, self._timeout)
        self._placed += (futures := self._hold(self._client.scatter(values, hash=False)))
        return futures

    def keep(self, graph: Graph, keys: list[Any]) -> list[Any]:
        return self._hold(self._client.get(graph, keys, sync=False))

    def compute(self, graph: Graph, root: Any, leaves: list[Any], tick: Callable[[], None]) -> Any:
        futures = self._client.get(graph, [*leaves, root], sync=False)
        answer: Future = Future(root, self._client)  # a reference that outlives the wait
        try:
            with making_way():
                self._wait(futures, tick)
            return answer.result()
        except KilledWorker as error:
            raise ClusterError(
                f"workers died again and again on the same task ({error.last_worker.address} "
                "last). Most likely they ran out of memory: give them more, or use smaller chunks"
            ) from error
        except CancelledError as error:
            raise self._why_cancelled(error) from error
        finally:
            answer.release()

    def release(self) -> None:
        for future in self._held:
            future.release()
        self._held, self._placed = [], []

    def _why_cancelled(self, error: CancelledError) -> ClusterError:
        if getattr(error, "reason", None) == "scheduler-connection-lost":
            return ClusterError(
                "lost the scheduler. Start it again and repeat the call; a fit with a checkpoint "
                "goes on from its last pass"
            )
        if any(future.status != "finished" for future in self._placed):
            return RowsLostError(
                "workers died again and again with the rows that they were sent. Give them more "
                "memory, or write the rows to a Zarr store, which they read a chunk at a time"
            )
        return ClusterError(f"the Dask cluster dropped this pass ({error}); repeat the call")

    def _hold(self, futures: list[Future]) -> list[Future]:
        self._held += futures
        return futures

    def _wait(self, futures: list[Future], tick: Callable[[], None]) -> None:
        """Until the last of `futures` is done. Each is released as it finishes, to free memory."""
        done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(done.put)
        try:
            while True:
                try:
                    future = done.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    wait_for_workers(self._client, self._timeout)
                    continue
                if future is futures[-1]:
                    return
                future.release()
                tick()
        finally:
            for future in futures:
                future.release()


def check_workers(client: Client, probe: Callable[[], None] | None) -> None:
    """Refuse a cluster that lacks this version of the package, or on which `probe` fails."""
    expected = __version__

    def installation() -> str | None:  # nested, so that it travels without the package
        try:
            found = __import__("dgmm_dask").__version__
        except ImportError as error:
            return f"cannot import dgmm_dask ({error})"
        return None if found == expected else f"has dgmm-dask {found}, not {expected}"

    faults = client.run(installation, on_error="ignore")
    faults["the scheduler"] = client.run_on_scheduler(installation)
    _refuse(faults, f"Install dgmm-dask {expected} wherever Dask runs")
    if probe:
        faults = client.run(_sight, probe, on_error="ignore")
        _refuse(faults, "Put the store where every worker can read it, under the same path")


async def _sight(probe: Callable[[], None]) -> str | None:
    """`Client.run` calls it on the worker's event loop, which must go on sending heartbeats."""
    try:
        await asyncio.to_thread(probe)
    except (OSError, ValueError, ImportError) as error:
        return f"cannot see the data ({error})"
    return None


def _refuse(faults: dict[str, str | None], remedy: str) -> None:
    if found := [f"{who} {fault}" for who, fault in sorted(faults.items()) if fault]:
        more = f"; and {len(found) - FAULTS_SHOWN} more" if len(found) > FAULTS_SHOWN else ""
        raise ClusterError(f"{'; '.join(found[:FAULTS_SHOWN])}{more}. {remedy}")
