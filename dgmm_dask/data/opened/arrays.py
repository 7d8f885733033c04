"""Sources that are nothing but numbers: NumPy, Dask and sparse arrays, series, and lists."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dgmm_dask.data.fields.arrays import HeldField, numpy_field
from dgmm_dask.data.fields.lazy import DaskField
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.data.tables.pandas import series_type
from dgmm_dask.errors import DataError


def from_numpy(array: np.ndarray, request: Request) -> Opened:
    request.allow(of="an array")
    return Opened(numpy_field(array, request.what))


def from_dask(array: Any, request: Request) -> Opened:
    request.allow(of="a Dask array")
    return Opened(DaskField(array, request.what))


def from_sparse(matrix: Any, request: Request) -> Opened:
    request.allow(of="a sparse matrix")
    return Opened(HeldField(matrix.tocsr(), request.what))


def from_series(series: Any, request: Request) -> Opened:
    return from_numpy(np.asarray(series.astype(series_type(series.dtype, request.what))), request)


def from_dask_series(series: Any, request: Request) -> Opened:
    floats = series.astype(series_type(series.dtype, request.what))
    return from_dask(floats.to_dask_array(), request)


def from_lists(rows: Sequence[Any], request: Request) -> Opened:
    try:
        array = np.asarray(rows)
    except ValueError as error:
        raise DataError(
            f"the rows of {request.what} must all have the same length ({error})"
        ) from error
    return from_numpy(array, request)
