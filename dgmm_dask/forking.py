"""A forked process has its parent's pools, locks and clients, but none of the threads behind them.

Work that is handed to one of those is never done. Zarr, fsspec and Arrow start afresh after a fork
by themselves. Dask does not, so this module resets whatever of Dask has been imported. The Rust
runtime behind obstore and Icechunk cannot be reset, so their stores are refused.
"""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dgmm_dask.errors import DataError

RUST_LIBRARIES = {"obstore", "icechunk"}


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


class _Runtime:
    """Whether Rust's threads were running when this process, or one before it, was forked."""

    running = lost = False

    @classmethod
    def look(cls) -> None:
        cls.running = False
        if RUST_LIBRARIES.isdisjoint(sys.modules):
            return
        for name in Path("/proc/self/task").glob("*/comm"):
            with suppress(OSError):  # a thread may end meanwhile
                cls.running |= name.read_text().startswith("tokio")

    @classmethod
    def lose(cls) -> None:
        cls.lost |= cls.running


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_Runtime.look, after_in_child=_Runtime.lose)


def check_runtime(store: object) -> None:
    """Refuse a Zarr `store` whose requests would wait for ever on threads that are gone."""
    parts = store, getattr(store, "store", None)  # Zarr wraps obstore's own
    libraries = {type(part).__module__.split(".")[0] for part in parts}
    if _Runtime.lost and libraries & RUST_LIBRARIES:
        raise DataError(
            "obstore and Icechunk cannot be used in a process that was forked after they had been "
            "used; start processes with multiprocessing.get_context('spawn'), or give a URL"
        )
