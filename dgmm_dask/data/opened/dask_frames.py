"""Dask's data frames. Their columns are judged by type alone, since a look would cost a task."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgmm_dask.data.fields.lazy import DaskField
from dgmm_dask.data.numbers import NUMERIC_KINDS
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.data.opened.tables import CHOOSING, chosen
from dgmm_dask.data.tables.pandas import FrameTable


def from_dask_frame(frame: Any, request: Request) -> Opened:
    from dask.dataframe.utils import make_meta  # slow, and needs pyarrow

    request.allow(*CHOOSING, of="a frame")
    table = FrameTable(make_meta(frame))
    table.columns = [
        replace(column, whole=dtype.kind in "iu")
        if dtype.kind in NUMERIC_KINDS
        else replace(column, dtype=None, holds=f"values of type {dtype}")
        for column, dtype in zip(table.columns, frame.dtypes, strict=True)
    ]
    choice, weights = chosen([table], request)
    positions, dtype = choice.positions[0], choice.dtype
    if weights:  # one array for both, so that they stay together even if the order is not fixed
        positions, dtype = positions + weights.positions[0], np.result_type(dtype, weights.dtype)
    array = frame.iloc[:, positions].astype(dtype).to_dask_array(lengths=True)
    rows = array[:, :-1].astype(choice.dtype) if weights else array
    return Opened(
        DaskField(rows, sized=True),
        column_names=choice.names,
        weights=array[:, -1] if weights else None,
        notes=choice.notes,
        partitions=array.chunks[0],
    )
