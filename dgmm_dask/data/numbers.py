"""Which values count as real numbers, and how they become floats."""

from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.errors import DataError

NUMERIC_KINDS = "biuf"
_OTHER_KINDS = {
    "c": "complex numbers; give the real and imaginary parts as separate features",
    "M": "dates; leave them out, or turn them into numbers",
    "m": "time spans; leave them out, or divide them by a unit of time",
    "O": "text or other Python objects; if they stand for numbers, convert with .astype(float)",
    "V": "records; stack the numeric fields as columns",
} | dict.fromkeys("SUT", "text; if it spells numbers, convert with .astype(float)")


def float_type(dtype: np.dtype, what: str = "the data") -> np.dtype:
    """float32 if that holds every value of `dtype`, else float64. Refuses all but real numbers."""
    if dtype.kind not in NUMERIC_KINDS:
        held = _OTHER_KINDS[dtype.kind]
        raise DataError(f"{what} must be real numbers, but type {dtype} holds {held}")
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def as_floats(values: Any, dtype: np.dtype) -> Array:
    """A plain, dense array with NaN for what is masked; `values` itself if it is one already."""
    if hasattr(values, "todense"):
        values = values.todense()
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(dtype), np.nan)
    return np.asarray(values, dtype)
