"""Sweeps of rows (n, d) that the kernel makes in one go, if it takes such rows. See rows.h."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dgmm_dask import compiled

Array: TypeAlias = NDArray[Any]


def standardised(rows: Array, centre: Array, scales: Array, dtype: np.dtype) -> Array:
    """(rows - centre) * scales, taken in the type of those two (d,), and given as `dtype`."""
    out = np.empty(rows.shape, dtype)
    if rows.dtype == centre.dtype and compiled.takes(rows):
        narrow = dtype == np.float32
        compiled.call("standardise", rows.dtype, *rows.shape, rows, centre, scales, narrow, out)
        return out
    return np.multiply(rows - centre, scales, out=out)


def offsets(rows: Array, origin: Array, weights: Array) -> tuple[Array, Array]:
    """In float64: the weighted sum (d,) of the offsets from `origin`, and their squares (n,)."""
    if not compiled.takes(rows):
        each = rows.astype(np.float64)
        each -= origin
        return weights @ each, np.vecdot(each, each)
    total, squares = np.zeros(len(origin)), np.empty(len(rows))
    weights = np.ascontiguousarray(weights, float)
    compiled.call("offsets", rows.dtype, *rows.shape, rows, origin, weights, total, squares)
    return total, squares
