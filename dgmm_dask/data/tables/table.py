"""What every table can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.files import File
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.levels import Spelling
from dgmm_dask.errors import DataError

_NOT_TEXT = Spelling()
HEAD_ROWS = 200  # a table's columns are judged on this many rows: far more than any title takes
FEWEST_COUNTED = 10  # fewer whole numbers may rise by chance


class NoRowsError(DataError):
    """Harmless in one of several files."""


class Batch(NamedTuple):
    rows: Array  # (n, d)
    kept: Sequence[Any] = ()  # other columns of the same rows: Arrow's arrays, or NumPy's of text


@dataclass(frozen=True)
class Column:
    name: str
    dtype: np.dtype | None  # None unless it holds numbers
    holds: str = "numbers"  # for messages
    is_index: bool = False  # row labels, by the table's own account
    width: int | None = None  # of its vectors, if it holds those
    whole: bool = False  # whether its first values are whole numbers
    doubtful: bool = False  # whether they rise by one, or could be dates
    aside: bool = False  # whether it is a feature only if asked for; `holds` then says why
    stored: Any = None  # its Arrow type, if Arrow reads its file
    counts_up: bool = False  # whether its first values rise by one
    repeats: bool = False  # whether it is no feature by itself, but could be a category
    is_text: bool = False  # whether a person would read its cells as words, such as "true"
    as_levels: bool = False  # whether its cells are read as the keys of `levels.key_of`
    spelling: Spelling = _NOT_TEXT
    gaps: frozenset[float] = frozenset()  # the keys of the words that stand for a missing value
    labels: frozenset[str] = frozenset()  # those of a model's levels that are text
    all_whole: bool = False  # whether a sweep of its text found only whole numbers and gaps

    @classmethod
    def starting(cls, name: str, dtype: np.dtype, first: Array, is_index: bool = False) -> Self:
        """A column of numbers, from its first values (n,)."""
        seen = first[np.isfinite(first)]
        whole = bool(len(seen) and np.all(seen == np.round(seen)))
        counts = whole and len(seen) >= FEWEST_COUNTED and bool(np.all(np.diff(seen) == 1))
        return cls(name, dtype, is_index=is_index, whole=whole, doubtful=counts, counts_up=counts)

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


@dataclass(frozen=True, kw_only=True)
class Segment(ABC):
    """Neighbouring rows of a table. Can travel to a worker."""

    n_rows: int
    columns: Sequence[Column] = ()  # of its table
    start: int = 0  # how many rows were cut from its beginning
    stamp: Stamp | None = None  # None if it holds the rows themselves

    def cut(self, start: int, stop: int) -> Self:
        return replace(self, n_rows=stop - start, start=self.start + start)

    def places(self, names: Sequence[str]) -> list[int]:
        return [i for i in positions_of(names, [c.name for c in self.columns]) if i is not None]

    @abstractmethod
    def read(self, positions: list[int], dtype: np.dtype, keep: list[str]) -> Iterator[Batch]:
        """The features in the columns at `positions`, and from the same read those to `keep`."""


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
            yield from (batch.rows for batch in segment.read(positions, dtype, []))


def too_large(file: File) -> DataError:
    return DataError(
        f"{file} can only be read from its start, and is too large to hold in memory; make a "
        f"store of it first: {file.conversion()}"
    )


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
