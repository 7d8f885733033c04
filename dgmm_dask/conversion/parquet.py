"""Parquet files, read in batches by Arrow."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dgmm_dask.conversion.tables import Column, Table
from dgmm_dask.errors import DataError, require
from dgmm_dask.write import storage

# Unbuffered, Arrow loads a whole row group, which may be the whole file. This is per column.
BUFFER_BYTES = 2**16


def open_table(path: Path) -> Table:
    """The file's columns. Nulls become NaN."""
    with _opened(path) as file:
        schema, n_rows = file.schema_arrow, file.metadata.num_rows
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        Column(field.name, _dtype(field.type), f"{field.type} values", field.name in index)
        for field in schema
    ]

    def read(positions: list[int]) -> Iterator[np.ndarray]:
        names = [columns[i].name for i in positions]
        with _opened(path) as file:
            for batch in file.iter_batches(storage.rows_per_chunk(8 * len(names)), columns=names):
                floats = [batch[name].cast("float64", safe=False) for name in names]
                yield np.stack([values.to_numpy(zero_copy_only=False) for values in floats]).T

    return Table(path, columns, read, n_rows=n_rows)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    try:
        with parquet.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
            yield file
    except (arrow.ArrowException, OSError) as error:
        raise DataError(f"{path} is damaged or cut short ({error}); copy it again") from error


def _dtype(arrow_type: Any) -> np.dtype | None:
    """The smallest float that holds the column's values and NaN; None if they are not numbers."""
    types = require("pyarrow.types", "tables")
    if types.is_decimal(arrow_type):
        return np.dtype(np.float64)
    if any(
        is_kind(arrow_type) for is_kind in (types.is_floating, types.is_integer, types.is_boolean)
    ):
        return np.result_type(arrow_type.to_pandas_dtype(), np.float32)
    return None
