"""What every field can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import call
from typing import Any

import numpy as np

from dgmm_dask.data.fields.ahead import MOST_AHEAD, read_ahead
from dgmm_dask.data.layout import Chunks, Layout, Region, Tiling


class Field(ABC):
    """An array of real numbers, wherever it is."""

    shape: tuple[int, ...]
    dtype: np.dtype  # once decoded
    in_memory = False
    remote = False  # whether a read waits for a server, so that `fetch` gains by reading ahead
    sized = False  # whether finding the shape took a sweep over the data
    origin: str | None = None  # for people to know it by
    probe: Callable[[], object] | None = None

    @property
    def chunks(self) -> Chunks:
        """The pieces that are best read whole."""
        return (1,) * len(self.shape)

    def tiling(self, layout: Layout) -> Tiling:
        """How to cut the sample axes."""
        return layout.tiling(self.chunks, self.dtype.itemsize)

    def read_bytes(self, n_values: int) -> int:
        """Peak memory to read and decode a region: at most the stored values and their floats."""
        return 2 * n_values * self.dtype.itemsize

    def check_unchanged(self) -> None:
        """Raise `DataError` if the array is known to be no longer the one that was opened."""
        if self.probe:
            self.probe()

    @abstractmethod
    def select(self, regions: Sequence[Region]) -> Iterable[Any]:
        """The values of each region, for `as_floats`. Picklable, and can be iterated again."""

    def fetch(self, regions: Sequence[Region], ahead: int) -> Iterable[Any]:
        """As `select`, but it may read up to `ahead` regions beyond the one that is in use."""
        return self.select(regions)


@dataclass(frozen=True)
class Each:
    """Like `map`, but it can be pickled, and iterated again."""

    function: Callable[[Any], Any]
    items: Iterable[Any]

    def __iter__(self) -> Iterator[Any]:
        return map(self.function, self.items)


def call_all(functions: list[Callable[[], object]]) -> None:
    """Several at once, since each may wait for a server. The first one's error is raised."""
    with read_ahead(call, functions, MOST_AHEAD) as results:
        list(results)
