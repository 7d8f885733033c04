"""What every table can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.files import File
from dgmm_dask.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

HEAD_ROWS = 200  # a table's columns are judged on this many rows: far more than any title takes
FEWEST_COUNTED = 10  # fewer whole numbers may rise by chance
BATCH_BYTES = 2**22


@dataclass(frozen=True)
class Column:
    name: str
    dtype: np.dtype | None  # None unless it holds numbers
    holds: str = "numbers"  # for messages
    is_index: bool = False  # row labels, by the table's own account
    width: int | None = None  # of its vectors, if it holds those
    whole: bool = False  # whether its first values are whole numbers
    counts: bool = False  # whether they rise by one

    @classmethod
    def starting(cls, name: str, dtype: np.dtype, first: Array, is_index: bool = False) -> Self:
        """A column of numbers, from its first values (n,)."""
        seen = first[np.isfinite(first)]
        whole = bool(len(seen) and np.all(seen == np.round(seen)))
        counts = whole and len(seen) >= FEWEST_COUNTED and bool(np.all(np.diff(seen) == 1))
        return cls(name, dtype, is_index=is_index, whole=whole, counts=counts)

    @property
    def features(self) -> list[str]:
        if self.width is None:
            return [self.name]
        return [f"{self.name}[{i}]" for i in range(self.width)]


@dataclass(frozen=True)
class Stamp:
    """A file as it was when it was opened."""

    file: File
    size: int

    @classmethod
    def of(cls, file: File) -> Self:
        return cls(file, file.size())

    def check(self) -> None:
        try:
            unchanged = self.file.size() == self.size
        except FileNotFoundError:
            unchanged = False
        if not unchanged:
            raise self.changed()

    def changed(self) -> DataError:
        return DataError(
            f"{self.file} is not there or has changed; every worker must see it at this path, "
            "and it must stay as it is while it is read"
        )


class Segment(ABC):
    """Neighbouring rows of a table. Can travel to a worker."""

    n_rows: int
    stamp: Stamp | None  # None if it holds the rows themselves

    @abstractmethod
    def cut(self, start: int, stop: int) -> "Segment":
        """Some of its rows."""

    @abstractmethod
    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        """The features of these columns, in batches (n, d)."""


class Table(ABC):
    """One file or frame."""

    name: str  # for messages
    columns: list[Column]
    has_names = True
    is_file = True
    n_rows: int | None = None  # if that is known without reading
    notes: Sequence[str] = ()  # on the readings that were chosen; more may come as rows are read

    @abstractmethod
    def segments(self, positions: list[int]) -> list[Segment]:
        """All rows, ready for these columns to be read. Takes a sweep if `n_rows` is None."""

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        """The features of these columns, in one sweep, in batches (n, d)."""
        for segment in self.segments(positions):
            yield from segment.numbers(positions, dtype)

    def verbatim(self, positions: list[int]) -> Iterator["pd.DataFrame"]:
        """Any columns as they stand, in batches, for the same rows as `numbers`."""
        raise DataError(f"columns can be kept only from a table's file, and not from {self.name}")


def window(batches: Iterable[Array], start: int, stop: int) -> Iterator[Array]:
    """Rows `start` to `stop` of a stream, which is read no further."""
    for batch in batches:
        if start < len(batch):
            yield batch[max(start, 0) : stop]
        start, stop = start - len(batch), stop - len(batch)
        if stop <= 0:
            return


def regrouped(batches: Iterable[Array], sizes: Iterable[int]) -> Iterator[Array]:
    """The same rows in C-ordered arrays of these sizes, and a shorter one if they run out."""
    stream, rest = iter(batches), None
    for size in sizes:
        parts = []
        while size and (batch := next(stream, None) if rest is None else rest) is not None:
            parts.append(batch[:size])
            rest = batch[size:] if len(batch) > size else None
            size -= len(parts[-1])
        if not any(map(len, parts)):
            return
        rows = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
        yield np.concatenate(parts, out=rows)
