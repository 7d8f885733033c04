"""Holding BLAS to one thread for a while."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from dgmm_dask.forking import Lock

_controller = cache(ThreadpoolController)
_lock = Lock()


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Gives the number of threads that BLAS had.

    Callers overlap, on many threads. Only one that finds more than one BLAS thread changes
    anything, and it changes that back itself, since threadpoolctl may heed no other.
    """
    with _lock:
        blas, limit = _controller().select(user_api="blas"), ExitStack()
        counts = {library["filepath"]: library["num_threads"] for library in blas.info()}
        if busy := [path for path, count in counts.items() if count > 1]:
            limit.enter_context(blas.select(filepath=busy).limit(limits=1))
    try:
        yield min(counts.values(), default=1)
    finally:
        with _lock:
            limit.close()
