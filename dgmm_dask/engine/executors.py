"""Where a graph runs: on this process's threads, or on a cluster if there is a client."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import DataNode
from distributed.system import MEMORY_LIMIT

from dgmm_dask.engine.tuning import release_heap, tuned

Graph = dict[Any, Any]


class Worker(NamedTuple):
    name: str
    threads: int
    memory: int  # bytes


class Executor(Protocol):
    def workers(self) -> list[Worker]:
        """Those there are now; at least one."""

    def place(self, values: list[Any]) -> list[Any]:
        """Stand-ins for values that hold rows, fit to put in a graph."""

    def keep(self, graph: Graph, keys: list[Any]) -> list[Any]:
        """Stand-ins for the results of `keys`, which stay in memory until `release`."""

    def compute(self, graph: Graph, root: Any, leaves: list[Any], tick: Callable[[], None]) -> Any:
        """The result of `root`. Calls `tick` as each of the `leaves` is done."""

    def release(self) -> None:
        """Free all that was placed or kept."""


class Threads:
    """Dask's local threads."""

    def workers(self) -> list[Worker]:
        return [
            Worker("this process", dask.config.get("num_workers", 0) or CPU_COUNT, MEMORY_LIMIT)
        ]

    def place(self, values: list[Any]) -> list[Any]:
        return values

    def keep(self, graph: Graph, keys: list[Any]) -> list[Any]:
        results = dask.threaded.get(graph, keys)
        return [DataNode(key, result) for key, result in zip(keys, results, strict=True)]

    def compute(self, graph: Graph, root: Any, leaves: list[Any], tick: Callable[[], None]) -> Any:
        watched = set(leaves)

        def after_task(key: Any, *_: Any) -> None:
            if key in watched:
                tick()

        release_heap()  # the driver and the tasks cannot use each other's free pages
        try:
            with tuned():  # from here, as threadpoolctl may heed no other thread than the caller's
                return dask.threaded.get(
                    graph, root, callbacks=[(None, None, None, after_task, None)]
                )
        finally:
            release_heap()

    def release(self) -> None:
        pass
