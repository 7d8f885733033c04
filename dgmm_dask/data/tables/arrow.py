"""Arrow's columns as numbers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.tables.levels import keys_of_arrow
from dgmm_dask.data.tables.objects import SPARK_FIELDS, object_column, object_numbers
from dgmm_dask.data.tables.table import Column
from dgmm_dask.errors import require

pa, pc = require("pyarrow", "tables"), require("pyarrow.compute", "tables")


def arrow_columns(schema: Any, head: Iterable[list[Any]]) -> list[Column]:
    """Given the first values of each."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [
        replace(_column(own.name, own.type, first), is_index=own.name in index, stored=own.type)
        for own, first in zip(schema, head, strict=True)
    ]


def common_type(types: Iterable[Any]) -> Any:
    """The type that Arrow gives a column that has these in several files, or else text."""
    if len(kinds := set(types)) > 1:
        kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
    try:
        schemas = [pa.schema({"": kind}) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def arrow_numbers(
    arrays: list[Any], columns: list[Column], dtype: np.dtype, table: str, row: int
) -> Array:
    """Shape (n, d), for the rows from `row` on. Nulls become NaN."""
    widths = [column.width or 1 for column in columns]
    rows = np.empty((len(arrays[0]), sum(widths)), dtype, "C" if max(widths) > 1 else "F")
    for column, values, end in zip(columns, arrays, np.cumsum(widths), strict=True):
        out = rows[:, end - (column.width or 1) : end]
        if values.null_count == len(values):
            out[...] = np.nan
        elif _float_type(values.type) and not column.width:
            out[:, 0] = _floats(values)
        elif column.as_levels:
            out[:, 0] = keys_of_arrow(values)
        elif not (column.width and _vectors_into(out, values)):
            out[...] = object_numbers(values.to_pylist(), column, table, row)
    return rows


def _column(name: str, kind: Any, first: list[Any]) -> Column:
    if dtype := _float_type(kind):
        return Column.starting(name, dtype, np.array(first, float))
    if pa.types.is_dictionary(kind):
        return Column(name, None, "categories", repeats=True)
    column, inner = object_column(name, first), getattr(kind, "value_type", None)
    return replace(column, dtype=_float_type(inner)) if column.width and inner else column


def _vectors_into(out: Array, vectors: Any) -> bool:
    """Fill `out` (n, width) from lists or Spark's vectors. False if one of them does not fit."""
    filled, width = vectors.is_valid().to_numpy(False), out.shape[1]
    sparse, out[~filled] = np.zeros(len(out), bool), np.nan
    if pa.types.is_struct(vectors.type):
        kind, size, indices, vectors = (pc.struct_field(vectors, name) for name in SPARK_FIELDS)
        sparse = _floats(kind) == 0
        at, values = indices.filter(sparse), vectors.filter(sparse)
        counts, columns = _floats(pc.list_value_length(at)), _floats(at.flatten())
        paired = np.array_equal(counts, _floats(pc.list_value_length(values)))
        inside = np.all(_floats(size)[sparse] == width) & np.all((columns >= 0) & (columns < width))
        if not (paired and inside):
            return False
        out[sparse], rows = 0, np.flatnonzero(sparse).repeat(counts.astype(int))
        out[rows, columns.astype(int)] = _floats(values.flatten())
        vectors = vectors.filter(~sparse)
    if not hasattr(vectors, "flatten") or np.any(
        _floats(pc.list_value_length(vectors))[filled[~sparse]] != width
    ):
        return False
    out[filled & ~sparse] = _floats(vectors.flatten()).reshape(-1, width)
    return True


def _floats(values: Any) -> Array:
    if not pa.types.is_floating(values.type):
        values = values.cast("float64", safe=False)
    return values.to_numpy(zero_copy_only=False)


def _float_type(kind: Any) -> np.dtype | None:
    """The smallest float that holds the values and NaN; None if they are not numbers."""
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return np.result_type(kind.to_pandas_dtype(), np.float32)
    return np.dtype(np.float64) if pa.types.is_decimal(kind) else None
