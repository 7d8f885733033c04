"""A pandas frame as a table. Arrow's tables come wrapped in one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgmm_dask.blocks import Array
from dgmm_dask.data.numbers import NUMERIC_KINDS, float_type
from dgmm_dask.data.tables.levels import keys_of
from dgmm_dask.data.tables.objects import object_column, object_numbers
from dgmm_dask.data.tables.table import HEAD_ROWS, Batch, Column, Segment, Table

NAME = "the frame"


class FrameTable(Table):
    name, is_file = NAME, False

    def __init__(self, frame: pd.DataFrame, columns: list[Column] | None = None) -> None:
        self.frame, self.n_rows, head = frame, len(frame), frame.iloc[:HEAD_ROWS]
        self.columns = columns or [_column(str(name), own) for name, own in head.items()]
        # Columns that were never named are numbered from 0.
        self.has_names = list(frame.columns) != list(range(frame.shape[1]))

    def segments(self, positions: list[int]) -> list[Segment]:
        return [_Rows(self.frame, columns=self.columns, n_rows=len(self.frame))]


@dataclass(frozen=True)
class _Rows(Segment):
    frame: pd.DataFrame

    def cut(self, start: int, stop: int) -> "_Rows":
        return replace(super().cut(start, stop), frame=self.frame.iloc[start:stop])

    def read(self, positions: list[int], dtype: np.dtype, keep: list[str]) -> Iterator[Batch]:
        chosen, columns = self.frame.iloc[:, positions], [self.columns[i] for i in positions]
        if columns[0].stored is not None:
            from dgmm_dask.data.tables.arrow import arrow_numbers

            arrays = [own.array.__arrow_array__().combine_chunks() for _, own in chosen.items()]
            yield Batch(arrow_numbers(arrays, columns, dtype, NAME, self.start))
        elif all(isinstance(own, np.dtype) and own.kind in NUMERIC_KINDS for own in chosen.dtypes):
            yield Batch(chosen.to_numpy(dtype))
        else:
            pairs = zip(columns, chosen.items(), strict=True)
            arrays = [_numbers(own, column, self.start) for column, (_, own) in pairs]
            yield Batch(np.column_stack(arrays).astype(dtype, copy=False))


def series_type(dtype: Any, what: str = "the data") -> np.dtype:
    """The float type that holds a column, nullable or sparse too."""
    plain = getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", dtype)
    return float_type(plain if isinstance(plain, np.dtype) else np.dtype(object), what)


def _column(name: str, first: pd.Series) -> Column:
    if first.dtype.kind in NUMERIC_KINDS:
        return Column.starting(name, series_type(first.dtype), _floats(first))
    if first.dtype.kind in "mM" or first.dtype.name == "category":
        return Column(name, None, f"values of type {first.dtype}", repeats=first.dtype.kind == "O")
    if first.dtype.kind == "c":
        float_type(first.dtype, f"the column {name!r}")  # which refuses it
    return object_column(name, _objects(first))


def _numbers(values: pd.Series, column: Column, first_row: int) -> Array:
    if values.dtype.kind in NUMERIC_KINDS:
        return _floats(values)
    if column.as_levels:
        return keys_of(values)
    return object_numbers(_objects(values), column, NAME, first_row)


def _floats(column: pd.Series) -> Array:
    return np.asarray(column.astype(np.float64))


def _objects(column: pd.Series) -> list[Any]:
    return [None if gap else value for value, gap in zip(column, column.isna(), strict=True)]
