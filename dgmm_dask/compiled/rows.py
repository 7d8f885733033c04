"""Sweeps of rows (n, d) that the kernel makes in one go, if it takes such rows. See rows.h."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dgmm_dask import compiled

Array: TypeAlias = NDArray[Any]

DOUBLE = np.dtype(np.float64)
CACHED_VALUES = 2**18
LONG_LOOP = 256  # values; a loop over one narrow row would fill no vector


def standardised(rows: Array, centre: Array, scales: Array, dtype: np.dtype) -> Array:
    """(rows - centre) * scales, taken in the type of those two (d,), and given as `dtype`."""
    out = np.empty(rows.shape, dtype)
    if not (compiled.takes(rows) and compiled.library(centre.dtype)):
        return np.multiply(rows - centre, scales, out=out)
    centre, scales = np.tile([centre, scales], LONG_LOOP // len(centre) + 1)
    from_single, to_single = rows.dtype == np.float32, dtype == np.float32
    arguments = rows.size, len(centre), from_single, rows, centre, scales, to_single, out
    compiled.call("standardise", centre.dtype, *arguments)
    return out


def hashes(index: Array, offset: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, 2014) of each `index` (n,), as a number in [0, 1).

    The generator starts at the `offset` (1,), of type uint64.
    """
    bits = np.ascontiguousarray(index, np.int64).view(np.uint64)
    if compiled.library(DOUBLE):
        out = np.empty(bits.shape)
        compiled.call("hashes", DOUBLE, bits.size, bits, offset, out)
        return out
    bits = bits * np.uint64(0x9E3779B97F4A7C15) + offset
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def interpolated(values: Array, knots: Array, heights: Array) -> Array:
    """`np.interp` for `values` (n,) in no order, and finite `knots` that rise strictly."""
    if not compiled.library(DOUBLE):
        return np.interp(values, knots, heights)
    values, knots, heights = (np.ascontiguousarray(a, float) for a in (values, knots, heights))
    slopes, out = np.append(np.diff(heights) / np.diff(knots), 0), np.empty(len(values))
    compiled.call("interpolate", DOUBLE, len(out), values, len(knots), knots, heights, slopes, out)
    return out


def offsets(rows: Array, origin: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted sum (d,) of the offsets from `origin`, and their squares (n,).

    They are in float64, since in float32 a mean would depend on the chunking.
    """
    total, squares = np.zeros(len(origin)), np.empty(len(rows))
    if not compiled.takes(rows):
        step = CACHED_VALUES // len(origin) + 1
        for tile in (slice(start, start + step) for start in range(0, len(rows), step)):
            each = np.subtract(rows[tile], origin, dtype=float)
            total += weights[tile] @ each
            squares[tile] = np.vecdot(each, each)
        return total, squares
    weights = np.ascontiguousarray(weights, float)
    compiled.call("offsets", rows.dtype, *rows.shape, rows, origin, weights, total, squares)
    return total, squares
