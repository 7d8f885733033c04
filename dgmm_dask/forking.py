"""A forked process has its parent's pools, locks and clients, but none of the threads behind them.

Work that is handed to one of those is never done. Zarr, fsspec and Arrow start afresh after a fork
by themselves. Dask does not, so this module resets whatever of Dask has been imported.
"""

import os
import sys
import threading
from collections.abc import Callable
from typing import Any


def after_fork(reset: Callable[[], None]) -> Callable[[], None]:
    """Have `reset` called in each forked child."""
    if hasattr(os, "register_at_fork"):  # Windows cannot fork
        os.register_at_fork(after_in_child=reset)
    return reset


class Lock:
    """For a module's own use. It is open in a forked child, whoever held it in the parent."""

    def __init__(self) -> None:
        self._renew()
        after_fork(self._renew)

    def _renew(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()


@after_fork
def _reset_dask() -> None:
    """The child then computes on threads of its own, until it makes a client of its own."""
    threaded: Any = sys.modules.get("dask.threaded")
    if threaded:
        threaded.default_pool, threaded.pools_lock = None, threading.Lock()
        threaded.pools.clear()
    if clients := getattr(sys.modules.get("distributed.client"), "_global_clients", None):
        clients.clear()
        if (config := sys.modules["dask.config"]).get("scheduler", None) == "dask.distributed":
            config.set(scheduler=None)
