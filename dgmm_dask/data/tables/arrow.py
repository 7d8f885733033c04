"""An Arrow table as a table, and Arrow's columns as numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.tables.objects import object_column, object_numbers
from dgmm_dask.data.tables.table import HEAD_ROWS, Column, Segment, Table
from dgmm_dask.errors import require

NAME = "the table"


class ArrowTable(Table):
    name, is_file = NAME, False

    def __init__(self, table: Any) -> None:
        self.table, self.n_rows = table, len(table)
        self.columns = arrow_columns(table.schema, table.slice(0, HEAD_ROWS))

    def segments(self, positions: list[int]) -> list[Segment]:
        return [_Rows(self.table, self.columns, len(self.table), 0)]


@dataclass(frozen=True)
class _Rows(Segment):
    table: Any
    columns: list[Column]
    n_rows: int
    first_row: int
    stamp = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickled as it is, a slice takes along the buffers of the whole.
        own = require("pyarrow", "tables").concat_batches(self.table.to_batches())
        return _Rows, (type(self.table).from_batches([own]), *list(vars(self).values())[1:])

    def cut(self, start: int, stop: int) -> "_Rows":
        rows = self.table.slice(start, stop - start)
        return replace(self, table=rows, n_rows=len(rows), first_row=self.first_row + start)

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        arrays = [self.table.column(i).combine_chunks() for i in positions]
        yield arrow_numbers(
            arrays, [self.columns[i] for i in positions], dtype, NAME, self.first_row
        )


def arrow_columns(schema: Any, head: Any) -> list[Column]:
    """Given a table's first rows."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [
        _column(name, values, name in index)
        for name, values in zip(schema.names, head.columns, strict=True)
    ]


def arrow_numbers(
    arrays: list[Any], columns: list[Column], dtype: np.dtype, table: str, first_row: int
) -> Array:
    """Shape (n, d). Nulls become NaN."""
    widths = [column.width or 1 for column in columns]
    rows = np.empty((len(arrays[0]), sum(widths)), dtype, "C" if max(widths) > 1 else "F")
    for values, column, out in zip(
        arrays, columns, np.split(rows, np.cumsum(widths)[:-1], axis=1), strict=True
    ):
        if _float_type(values.type):
            out[:, 0] = _floats(values)
        elif column.width and (filled := _even_vectors(values, column.width)) is not None:
            out[~filled] = np.nan
            out[filled] = _floats(values.flatten()).reshape(-1, column.width)
        else:
            out[...] = object_numbers(values.to_pylist(), column, table, first_row)
    return rows


def _column(name: str, first: Any, is_index: bool) -> Column:
    if dtype := _float_type(first.type):
        return Column.starting(name, dtype, _floats(first), is_index)
    if require("pyarrow.types", "tables").is_dictionary(first.type):
        return Column(name, None, "categories", is_index)
    column = object_column(name, first.to_pylist(), is_index)
    return replace(column, dtype=_float_type(first.type.value_type)) if column.width else column


def _even_vectors(values: Any, width: int) -> Array | None:
    """Which rows have a vector, if all those are of this width."""
    lengths = _floats(require("pyarrow.compute", "tables").list_value_length(values))
    return lengths == width if np.all((lengths == width) | np.isnan(lengths)) else None


def _floats(values: Any) -> Array:
    if not require("pyarrow.types", "tables").is_floating(values.type):
        values = values.cast("float64", safe=False)
    return values.to_numpy(zero_copy_only=False)


def _float_type(arrow_type: Any) -> np.dtype | None:
    """The smallest float that holds the values and NaN; None if they are not numbers."""
    types = require("pyarrow.types", "tables")
    if types.is_decimal(arrow_type):
        return np.dtype(np.float64)
    if any(test(arrow_type) for test in (types.is_floating, types.is_integer, types.is_boolean)):
        return np.result_type(arrow_type.to_pandas_dtype(), np.float32)
    return None
