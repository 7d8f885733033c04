"""The C kernel: how it is found and called. See kernel.c.

An installation without a C compiler lacks it, and then takes the same steps in NumPy.
"""

import ctypes
import logging
from contextlib import suppress
from ctypes import c_int64
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dgmm_dask.compiled.build import PACKAGE, file_name

OUTPUTS, BATCH, STREAMS = 6, 256, 4  # as in vectors.h
LINE_BYTES = 128  # at its widest; the work must be aligned to half of that
NOT_BUILT = (
    "the C kernel was not built for this version, so fits take several times as long. Install GCC "
    "or Clang as `cc`, and then install dgmm-dask again"
)


@cache
def library(dtype: np.dtype, widest: int = 512) -> ctypes.CDLL | None:
    """The build for the widest vectors, in bits, that this processor has."""

    def load(width: int) -> ctypes.CDLL | None:
        spec = find_spec(PACKAGE)
        for folder in (spec and spec.submodule_search_locations) or ():
            with suppress(OSError):
                found = ctypes.CDLL(str(Path(folder, file_name(8 * dtype.itemsize, width))))
                found.posterior.restype = c_int64
                return found
        return None

    if not (plain := load(128)):
        return None
    usable = (width for width in (512, 256) if width <= min(plain.widest_vector(), widest))
    return next(filter(None, map(load, usable)), plain)


def is_built() -> bool:
    return all(library(np.dtype(dtype)) for dtype in (np.float32, np.float64))


@cache
def tell_if_missing() -> None:
    """Once in a process."""
    if not is_built():
        logging.getLogger("dgmm_dask").warning(NOT_BUILT)


def takes(rows: np.ndarray) -> bool:
    """Whether there is a build that can read them where they lie."""
    plain = (
        rows.dtype in (np.float32, np.float64) and rows.flags.c_contiguous and rows.flags.aligned
    )
    return bool(plain and library(rows.dtype))


def call(name: str, dtype: np.dtype, *arguments: Any) -> int:
    """Call the build for `dtype`. Arrays must be in C order, and tuples stand for structures."""
    return getattr(library(dtype), name)(*map(_argument, arguments))


def work(lines: int) -> np.ndarray:
    """Aligned room for so many of the kernel's lines."""
    space = np.empty((lines + 1) * LINE_BYTES, np.uint8)
    return space[-space.ctypes.data % (LINE_BYTES // 2) :]


def _argument(value: Any) -> Any:
    if isinstance(value, tuple):
        return (c_int64 * len(value))(*map(_word, value))
    return c_int64(_word(value))


def _word(value: Any) -> int:
    """Every argument and field is a whole number or a pointer, of 64 bits."""
    if isinstance(value, int | np.integer):
        return int(value)
    return 0 if value is None else value.ctypes.data
