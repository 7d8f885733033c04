"""The driver's own threads, for a kernel that has none."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from dgmm_dask.blas import one_blas_thread

MOST_THREADS = 8  # a batch has few pieces
LOT_BYTES = 2**19
NARROW = 256  # features: up to this many, none of the driver's matrices repays BLAS's threads

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("the driver's threads", default=None)


def each(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`; within `in_place_of_blas`, on several threads."""
    pool, items = _pool.get(), list(items)
    return pool.map(function, items) if pool and len(items) > 1 else map(function, items)


def in_lots(function: Callable[[slice], Any], stack: np.ndarray) -> list[Any]:
    """`each`, for slices of a `stack` of matrices that are small enough to stay in cache."""
    step = LOT_BYTES // stack[0].nbytes + 1
    return list(each(function, (slice(at, at + step) for at in range(0, len(stack), step))))


@contextmanager
def in_place_of_blas() -> Iterator[None]:
    """Give `each` as many threads as BLAS is allowed. Meanwhile BLAS has one.

    On small matrices its threads only wait for each other; and NumPy and SciPy each have a BLAS,
    whose idle threads spin. Code that calls both in turn can then run many times slower.
    """
    with (
        one_blas_thread() as threads,
        # A thread that inherited the pool could wait for itself.
        ThreadPoolExecutor(
            min(threads, MOST_THREADS), initializer=partial(_pool.set, None)
        ) as pool,
    ):
        token = _pool.set(pool if threads > 1 else _pool.get())
        try:
            yield
        finally:
            _pool.reset(token)


def suited_to(n_features: int) -> AbstractContextManager[object]:
    """For a whole fit."""
    return in_place_of_blas() if n_features <= NARROW else nullcontext()
