"""The driver's own threads, for a kernel that has none."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from dgmm_dask.blas import one_blas_thread
from dgmm_dask.blocks import Map

MOST_THREADS = 8  # a batch has few pieces
NARROW = 256  # features: up to this many, none of the driver's matrices repays BLAS's threads

_allowed: ContextVar[int | None] = ContextVar("threads that BLAS had", default=None)


@contextmanager
def in_place_of_blas() -> Iterator[Map]:
    """A `map` on as many threads as BLAS is allowed. Meanwhile BLAS has one.

    On small matrices its threads only wait for each other; and NumPy and SciPy each have a BLAS,
    whose idle threads spin. Code that calls both in turn can then run many times slower.
    """
    with one_blas_thread() as found:
        token = _allowed.set(threads := _allowed.get() or found)
        try:
            with ThreadPoolExecutor(min(threads, MOST_THREADS)) as pool:
                yield pool.map if threads > 1 else map
        finally:
            _allowed.reset(token)


def suited_to(n_features: int) -> AbstractContextManager[object]:
    """For a whole fit."""
    return in_place_of_blas() if n_features <= NARROW else nullcontext()
