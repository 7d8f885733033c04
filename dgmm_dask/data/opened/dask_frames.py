"""Dask's data frames. Without kinds, columns are judged by type alone, as a look costs a task."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.lazy import DaskField
from dgmm_dask.data.numbers import NUMERIC_KINDS
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.data.opened.tables import CHOOSING, chosen
from dgmm_dask.data.tables.mixed import words_for_gaps
from dgmm_dask.data.tables.pandas import FrameTable
from dgmm_dask.data.tables.table import HEAD_ROWS, Column

HEAD_PARTS = 3  # are looked at, since the first may be empty


def from_dask_frame(frame: Any, request: Request) -> Opened:
    from dask.dataframe.utils import make_meta  # slow, and needs pyarrow

    request.allow(*CHOOSING, of="a frame")
    if (request.kinds is not None and not request.wanted) or words_for_gaps(request.codes):
        table = FrameTable(frame.head(HEAD_ROWS, npartitions=min(frame.npartitions, HEAD_PARTS)))
    else:
        table = FrameTable(make_meta(frame))
        table.columns = list(map(_by_type, table.columns, frame.dtypes))
    choice, weights = chosen([table], request)
    positions, dtype = choice.positions[0], choice.dtype
    if weights:  # one array for both, so that they stay together even if the order is not fixed
        positions, dtype = positions + weights.positions[0], np.result_type(dtype, weights.dtype)
    numbers = frame.iloc[:, positions]
    if any(table.columns[i].as_levels or table.columns[i].gaps for i in positions):
        convert = partial(_as_frame, [table.columns[i] for i in positions], dtype)
        numbers = numbers.map_partitions(convert, meta=convert(make_meta(numbers)))
    array = numbers.astype(dtype).to_dask_array(lengths=True)
    rows = array[:, :-1].astype(choice.dtype) if weights else array
    return Opened(
        DaskField(rows, sized=True),
        column_names=choice.names,
        weights=array[:, -1] if weights else None,
        notes=choice.notes,
        partitions=array.chunks[0],
        as_levels=choice.as_levels,
        lazy_frame=(frame, partial(_numbers, table.columns, choice.positions[0], choice.dtype)),
    )


def _by_type(column: Column, dtype: Any) -> Column:
    if dtype.kind in NUMERIC_KINDS:
        return replace(column, whole=dtype.kind in "iu")
    return replace(column, dtype=None, holds=f"values of type {dtype}")


def _numbers(columns: list[Column], positions: list[int], dtype: np.dtype, frame: Any) -> Array:
    (segment,) = FrameTable(frame, columns).segments(positions)
    return next(segment.read(positions, dtype, [])).rows


def _as_frame(columns: list[Column], dtype: np.dtype, frame: Any) -> pd.DataFrame:
    return pd.DataFrame(_numbers(columns, list(range(len(columns))), dtype, frame), frame.index)
