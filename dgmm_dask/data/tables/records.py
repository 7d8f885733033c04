"""Rows that Arrow decodes in record batches, from Feather, a stream or JSON Lines."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.files import File
from dgmm_dask.data.tables.arrow import arrow_numbers
from dgmm_dask.data.tables.table import Batch, Segment, Table, too_large

BATCH_BYTES = 2**22
HELD_BYTES = 2**30  # of a file in which one cannot seek


@dataclass(frozen=True, kw_only=True)
class RecordSegment(Segment):
    """Some rows of neighbouring record batches."""

    name: str  # of its table
    schema: Any  # of its table
    first_row: int  # of the batches, in the table
    held_bytes: int = 0  # if there is no stamp

    @abstractmethod
    def decoded(self, names: list[str]) -> Iterator[Any]:
        """The whole record batches, with at least these columns."""

    def read(self, positions: list[int], dtype: np.dtype, keep: list[str]) -> Iterator[Batch]:
        if self.stamp:
            self.stamp.check()
        columns = [self.columns[i] for i in positions + self.places(keep)]
        size = max(1, BATCH_BYTES // (8 * sum(column.width or 1 for column in columns)))
        n = len(positions)
        for row, arrays in self.arrays([column.name for column in columns], size):
            yield Batch(arrow_numbers(arrays[:n], columns[:n], dtype, self.name, row), arrays[n:])

    def arrays(self, names: list[str], size: int) -> Iterator[tuple[int, list[Any]]]:
        """These columns, at most `size` rows at a time, with the number of the first row."""
        types = [self.schema.field(name).type for name in names]
        at, stop = 0, self.start + self.n_rows
        for batch in self.decoded(list(dict.fromkeys(names))):
            end = min(at + len(batch), stop)
            for first in range(max(at, self.start), end, size):
                own = batch.slice(first - at, min(size, end - first))
                arrays = [own[name].cast(kind) for name, kind in zip(names, types, strict=True)]
                yield self.first_row + first, arrays
            at += len(batch)
            if at >= stop:
                return
        if self.stamp:
            raise self.stamp.changed()


class RecordTable(Table):
    file: File

    @abstractmethod
    def sweep(self) -> Iterator[RecordSegment]:
        """All rows, in segments that are made one at a time."""

    def segments(self, positions: list[int]) -> list[Segment]:
        found: list[Segment] = []
        held = 0
        for segment in self.sweep():
            held += segment.held_bytes
            if held > HELD_BYTES:
                raise too_large(self.file)
            found.append(replace(segment, columns=self.columns))
        return found

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        for segment in self.sweep():
            batches = replace(segment, columns=self.columns).read(positions, dtype, [])
            yield from (batch.rows for batch in batches)
