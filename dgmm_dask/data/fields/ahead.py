"""Reads that wait for a server, begun before their results are needed."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

# A thread is done with a small block in about 10 ms, and an object store may take 100 ms to answer.
MOST_AHEAD = 16


@contextmanager
def read_ahead(read: Callable[[Any], T], items: Sequence[Any], ahead: int) -> Iterator[Iterator[T]]:
    """Gives `map(read, items)`, but begins at once, and keeps `ahead` beyond the result in use.

    Results and errors come in order. Leaving the context waits for the reads that have begun.
    """
    with ThreadPoolExecutor(1 + ahead, "dgmm-dask-read") as threads:
        begun = deque(threads.submit(read, item) for item in items[: 1 + ahead])

        def results() -> Iterator[T]:
            for item in items[1 + ahead :]:
                yield begun.popleft().result()
                begun.append(threads.submit(read, item))
            while begun:
                yield begun.popleft().result()

        yield results()
