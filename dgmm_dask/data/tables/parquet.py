"""Parquet files, read in batches by Arrow."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.files import File
from dgmm_dask.data.tables.arrow import arrow_columns, arrow_numbers
from dgmm_dask.data.tables.table import (
    BATCH_BYTES,
    HEAD_ROWS,
    Column,
    Segment,
    Stamp,
    Table,
    window,
)
from dgmm_dask.errors import require

if TYPE_CHECKING:
    import pandas as pd

# Unbuffered, Arrow loads a whole row group, which may be the whole file. This is per column.
BUFFER_BYTES = 2**16


class ParquetTable(Table):
    def __init__(self, file: File) -> None:
        self.name, self.stamp = str(file), Stamp.of(file)
        with _opened(file) as parquet:
            schema, metadata = parquet.schema_arrow, parquet.metadata
            head = next(parquet.iter_batches(HEAD_ROWS), schema.empty_table())
        self.columns = arrow_columns(schema, head)
        self.sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        self.n_rows = sum(self.sizes)

    def segments(self, positions: list[int]) -> list[Segment]:
        groups = enumerate(zip(self.sizes, accumulate(self.sizes, initial=0), strict=False))
        return [_Group(self.stamp, self.columns, i, first, size) for i, (size, first) in groups]

    def verbatim(self, positions: list[int]) -> Iterator["pd.DataFrame"]:
        import pandas as pd

        names = [self.columns[i].name for i in positions]
        with _opened(self.stamp.file) as parquet:
            for batch in parquet.iter_batches(columns=names):
                yield batch.select(names).to_pandas(
                    types_mapper=pd.ArrowDtype, ignore_metadata=True
                )


@dataclass(frozen=True)
class _Group(Segment):
    """`n_rows` of a row group, from its row `start` on."""

    stamp: Stamp
    columns: list[Column]
    number: int
    first_row: int  # of the group, in the file
    n_rows: int
    start: int = 0

    def cut(self, start: int, stop: int) -> "_Group":
        return replace(self, n_rows=stop - start, start=self.start + start)

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        self.stamp.check()
        batches = self._batches([self.columns[i] for i in positions], dtype)
        return window(batches, self.start, self.start + self.n_rows)

    def _batches(self, columns: list[Column], dtype: np.dtype) -> Iterator[Array]:
        names, file, row = [column.name for column in columns], self.stamp.file, self.first_row
        size = max(1, BATCH_BYTES // (8 * sum(column.width or 1 for column in columns)))
        with _opened(file) as parquet:
            for batch in parquet.iter_batches(size, [self.number], names, use_threads=False):
                yield arrow_numbers([batch[name] for name in names], columns, dtype, str(file), row)
                row += len(batch)


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    with file.open() as raw:
        try:
            yield parquet.ParquetFile(raw, buffer_size=BUFFER_BYTES, pre_buffer=False)
        except (arrow.ArrowException, OSError) as error:
            raise file.failure(error, "it is damaged or cut short: copy it again") from None
