"""The compiled steps of EM, for full and diagonal covariances. See kernel.c.

An installation without a C compiler lacks them, and then takes the same steps in NumPy.
"""

import ctypes
from ctypes import c_double, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Sums
from dgmm_dask.likelihood.meetings import Meeting, Route, Sets

OUTPUTS, BATCH = 6, 256  # as in kernel.c
LINE_BYTES = 128  # at its widest; the work must be aligned to half of that
ROWS_PER_COMPONENT, TILE_ROWS = 128, (8192, 65536)
WIDEST = 256  # past this many features a full component's map leaves the cache, and BLAS wins


@cache
def library(dtype: np.dtype, widest: int = 512) -> ctypes.CDLL | None:
    """The build for the widest vectors, in bits, that this processor has."""

    def load(width: int) -> ctypes.CDLL | None:
        path = Path(__file__).with_name(f"libkernel-{8 * dtype.itemsize}-{width}.so")
        try:
            found = ctypes.CDLL(str(path))
        except OSError:
            return None
        found.meet.restype = c_int64
        return found

    if not (plain := load(128)):
        return None
    usable = (width for width in (512, 256) if width <= min(plain.widest_vector(), widest))
    return next(filter(None, map(load, usable)), plain)


class Kernel(NamedTuple):
    """A model as the kernel takes it."""

    maps: Array  # (K, size)
    peaks: Array  # (K,): the log-joint at each mean
    d: int
    diagonal: bool

    @classmethod
    def of_full(cls, whiteners: Array, shifts: Array, peaks: Array, dtype: np.dtype) -> Self | None:
        """For z = whiteners @ y + shifts."""
        k, d = shifts.shape
        if not library(dtype) or d > WIDEST:
            return None
        flat = np.zeros((k, d * d + d + 1), dtype)
        flat[:, : d * d], flat[:, d * d : -1] = whiteners.reshape(k, -1), shifts
        return cls(flat.take(_places(d), axis=1), peaks.astype(dtype), d, False)

    @classmethod
    def of_diagonal(
        cls, means: Array, variances: Array, peaks: Array, dtype: np.dtype
    ) -> Self | None:
        maps = np.stack([means, variances**-0.5], axis=2).reshape(len(means), -1)
        return (
            cls(maps.astype(dtype), peaks.astype(dtype), means.shape[1], True)
            if library(dtype)
            else None
        )

    @property
    def tile_rows(self) -> int:
        """Few enough to stay in cache, but enough for each component to fill its blocks."""
        return int(np.clip(ROWS_PER_COMPONENT * len(self.peaks), *TILE_ROWS))

    def meet(self, rows: Array, route: Route, least_share: float) -> Meeting:
        groups, lists = route
        most = np.minimum(np.diff(lists.starts), 1 / least_share + 1).astype(np.int64)
        room = int(np.diff(groups.starts) @ most) + 1
        best, numbers = np.zeros(len(rows), np.int32), np.zeros((2, len(rows)), self.maps.dtype)
        pairs, shares = np.empty((2, room), np.int32), np.empty(room, self.maps.dtype)
        results, work = (best, *numbers, *pairs, shares), _work(self.d + len(self.peaks))
        kept = self._call("meet", rows, groups, lists, float(least_share), *results, work)
        return Meeting(
            best, numbers[0], numbers[1], pairs[1, :kept], pairs[0, :kept], shares[:kept]
        )

    def joints(self, rows: Array, pairs: csr_array) -> Array:
        found = np.empty(pairs.nnz, self.maps.dtype)
        self._call("joints", rows, Sets.of_matrix(pairs), found, _work(self.d))
        return found

    def sums(self, rows: Array, shares: csr_array) -> Sums:
        """Those of (1, z), and of the lower triangle of z z^T, or else its diagonal."""
        k, d = len(self.peaks), self.d
        loadings, seconds = (
            np.zeros((k, 1 + d)),
            np.zeros((k, d if self.diagonal else d * (d + 1) // 2)),
        )
        own, work = (
            Sets.of_matrix(shares),
            _work((1 + BATCH * self.maps.itemsize // LINE_BYTES) * (d + OUTPUTS)),
        )
        self._call("gather", rows, own, self._reals(shares.data), loadings, seconds, work)
        return {"loadings": loadings, "scatters": seconds}

    def _reals(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self.maps.dtype)

    def _call(self, name: str, rows: Array, *arguments: Any) -> int:
        sizes = (len(self.peaks), self.d, self.diagonal, self.maps.shape[1])
        model = _Model(*sizes, self.maps.ctypes.data, self.peaks.ctypes.data)
        # Converted arrays must live until the call returns.
        held = [Sets(*map(_indices, a)) if isinstance(a, Sets) else a for a in arguments]
        rows = self._reals(rows)
        return getattr(library(self.maps.dtype), name)(*map(_argument, (model, rows, *held)))


class _Model(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("k", "d", "diagonal", "size")),
        *((name, c_void_p) for name in ("maps", "peaks")),
    )


class _Sets(ctypes.Structure):
    _fields_ = (("count", c_int64), ("starts", c_void_p), ("members", c_void_p))


def _argument(value: Any) -> Any:
    if isinstance(value, Sets):
        value = _Sets(len(value.starts) - 1, value.starts.ctypes.data, value.members.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    return c_double(value) if isinstance(value, float) else c_void_p(value.ctypes.data)


@cache
def _places(d: int) -> Array:
    """Where each number of a full map is among the whitener's, the shifts, and a last zero."""
    table = np.full((-d % OUTPUTS + d, 1 + d), d * d + d)
    table[-d:, 0], table[-d:, 1:] = d * d + np.arange(d), np.arange(d * d).reshape(d, d)
    ends = range((d - 1) % OUTPUTS + 1, d + 1, OUTPUTS)
    panels = zip(np.split(table, len(ends)), ends, strict=True)
    return np.concatenate([panel[:, : 1 + end].T.ravel() for panel, end in panels])


def _work(lines: int) -> Array:
    space = np.empty((lines + 1) * LINE_BYTES, np.uint8)
    return space[-space.ctypes.data % (LINE_BYTES // 2) :]


def _indices(values: Array) -> Array:
    return np.ascontiguousarray(values, np.int32)
