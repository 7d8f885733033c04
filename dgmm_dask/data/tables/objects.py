"""Columns of Python objects in a frame: text that may spell numbers, and vectors."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from dgmm_dask.arguments import both
from dgmm_dask.blocks import Array
from dgmm_dask.data.numbers import NUMERIC_KINDS, float_type
from dgmm_dask.data.tables import cells
from dgmm_dask.data.tables.levels import Spelling, key_of, may_be_levels, other_readings
from dgmm_dask.data.tables.table import Column
from dgmm_dask.errors import DataError

# Spark ML's vector. Type 1 is dense; type 0 has `values` at `indices`, and zeros up to `size`.
SPARK_FIELDS = ("type", "size", "indices", "values")
_PLAIN, _NUMBER, _FLOAT = cells.Style(), Real | Decimal | np.bool_, np.dtype(np.float64)


def object_column(name: str, first: Sequence[Any]) -> Column:
    """From its first values, with None for a gap."""
    seen = [value for value in first if value is not None]
    if seen and isinstance(one := _dense(seen[0]), list | tuple | np.ndarray):
        vector = np.array([np.nan if x is None else x for x in one], object)
        if vector.ndim == 1 and len(vector) and all(isinstance(x, _NUMBER) for x in vector):
            dtype = getattr(one, "dtype", _FLOAT)
            dtype = float_type(dtype if dtype.kind in NUMERIC_KINDS else _FLOAT)
            return Column(name, dtype, "vectors", width=len(vector))
    if other := [value for value in seen if not isinstance(value, str | _NUMBER)]:
        return Column(name, None, f"values such as {other[0]!r:.40}")
    found = [text for text in map(_spelling, seen) if not cells.is_missing(text)]
    return replace(_scalar_column(name, seen, found), spelling=Spelling.of(found, _PLAIN))


def _scalar_column(name: str, seen: list[Any], found: list[str]) -> Column:
    """From its first values, and the text of those that spell no gap."""
    if not found:
        return Column(name, _FLOAT, "no value in its first rows", aside=True, repeats=True)
    if not cells.is_numeric(found, _PLAIN):
        return Column(name, None, cells.kind_of_text(found, _PLAIN), repeats=may_be_levels(found))
    if all(isinstance(value, str) and value.isdigit() for value in seen):
        holds = f"digits as text, such as {found[0][:40]!r}"
        return Column(name, _FLOAT, holds, aside=True, repeats=may_be_levels(found))
    return Column.starting(name, _FLOAT, np.array([_PLAIN.number(x, ".") for x in found], float))


def object_numbers(values: Sequence[Any], column: Column, table: str, first_row: int) -> Array:
    """Shape (n,), or (n, width) for vectors. None is a gap."""
    rows = np.full((len(values), column.width or 1), np.nan)
    for i, value in enumerate(values):
        if value is None:
            continue
        if column.width is None:
            found = _PLAIN.number(_spelling(value), ".")
        else:
            found = vector if np.shape(vector := _dense(value)) == (column.width,) else None
        if found is None and key_of(value) in column.gaps:
            continue
        if found is None:
            kind = f"a vector of {column.width} numbers" if column.width else "a number"
            others = "" if column.width else f"{other_readings(column.name)}, "
            raise DataError(
                f"{table}, row {first_row + i:,}: {value!r:.40} in column {column.name!r} is not "
                f"{kind}; correct it, {others}or fit without the column, with {both('exclude')}"
            )
        rows[i] = found
    return rows


def _dense(value: Any) -> Any:
    """The numbers in a sound vector of Spark's. Anything else stays as it is."""
    if not isinstance(value, dict) or value.keys() != set(SPARK_FIELDS):
        return value
    if value["type"]:
        return value["values"]
    with suppress(IndexError, TypeError, ValueError):
        vector, at = np.zeros(int(value["size"])), np.asarray(value["indices"], int)
        vector[at] = np.reshape(value["values"], len(at))
        return vector if np.all(at >= 0) else value
    return value


def _spelling(value: Any) -> str:
    return repr(float(value)) if isinstance(value, _NUMBER) else str(value)
