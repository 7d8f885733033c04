"""The driver's own threads, for a kernel that has none."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

MOST_THREADS = 8  # a batch has few pieces

_controller = cache(ThreadpoolController)


@contextmanager
def in_place_of_blas() -> Iterator[Map]:
    """A `map` on as many threads as BLAS is allowed. Meanwhile BLAS has one.

    On matrices as small as one component's, its own threads only get in each other's way.
    """
    blas = _controller().select(user_api="blas")
    threads = min((library["num_threads"] for library in blas.info()), default=1)
    with blas.limit(limits=1), ThreadPoolExecutor(min(threads, MOST_THREADS)) as pool:
        yield pool.map if threads > 1 else map
