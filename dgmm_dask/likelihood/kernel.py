"""The compiled steps of EM. See kernel.c.

An installation without a C compiler lacks them, and then takes the same steps in NumPy.
"""

import ctypes
from ctypes import c_double, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.meetings import Meeting, Route, Sets

OUTPUTS, BATCH = 6, 256  # as in kernel.c
LINE_BYTES = 128  # at its widest; the work must be aligned to half of that
ROWS_PER_COMPONENT, TILE_ROWS = 128, (8192, 65536)
FULL = -1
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
    rank: int  # or FULL

    @classmethod
    def of_full(cls, whiteners: Array, shifts: Array, peaks: Array, dtype: np.dtype) -> Self | None:
        """For z = whiteners @ y + shifts."""
        k, d = shifts.shape
        if not library(dtype) or d > WIDEST:
            return None
        flat = np.zeros((k, d * d + d + 1), dtype)
        flat[:, : d * d], flat[:, d * d : -1] = whiteners.reshape(k, -1), shifts
        return cls(flat.take(_places(d), axis=1), peaks.astype(dtype), d, FULL)

    @classmethod
    def of_low_rank(
        cls,
        means: Array,
        noise: Array,
        axes: Array,
        variances: Array,
        peaks: Array,
        dtype: np.dtype,
    ) -> Self | None:
        """In units of the `noise` (K, d): `variances` (K, R) along `axes` (K, R, d), else one."""
        if not library(dtype):
            return None
        k, rank, d = axes.shape
        scaling = np.stack([means, noise**-0.5], axis=2, dtype=dtype)
        panels = np.zeros((k, -rank % OUTPUTS + rank, d + 1), dtype)
        panels[:, :rank, :d], panels[:, :rank, d] = axes, 1 / variances - 1
        panels = panels.reshape(k, panels.shape[1] // OUTPUTS, OUTPUTS, d + 1).mT
        maps = np.hstack([scaling.reshape(k, -1), panels.reshape(k, panels[0].size)])
        return cls(maps, peaks.astype(dtype), d, rank)

    @classmethod
    def of_diagonal(cls, means: Array, noise: Array, peaks: Array, dtype: np.dtype) -> Self | None:
        return cls.of_low_rank(means, noise, means[:, None][:, :0], means[:, :0], peaks, dtype)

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
        results, work = (best, *numbers, *pairs, shares), _work(2 * self._height + len(self.peaks))
        kept = self._call("meet", rows, groups, lists, float(least_share), *results, work)
        return Meeting(
            best, numbers[0], numbers[1], pairs[1, :kept], pairs[0, :kept], shares[:kept]
        )

    def joints(self, rows: Array, pairs: csr_array) -> Array:
        found = np.empty(pairs.nnz, self.maps.dtype)
        self._call("joints", rows, Sets.of_matrix(pairs), found, _work(2 * self._height))
        return found

    def scatters(self, rows: Array, shares: csr_array) -> tuple[Array, Array]:
        """The sums of (1, z), and of the lower triangle of z z^T, for a model without axes."""
        return self._gathered(rows, shares, True, self.d * (self.d + 1) // 2)

    def axis_sums(self, rows: Array, shares: csr_array) -> tuple[Array, Array, Array]:
        """For x = (y - mu) / sigma and z along the axes: the sums of (1, z), (1, z) x^T and x^2."""
        firsts, seconds = self._gathered(rows, shares, False, (1 + self.rank) * self.d)
        counts, moves, along = np.split(firsts, [1, 1 + self.d], axis=1)
        products = seconds.reshape(len(seconds), -1, self.d)
        squares, products[:, 0] = products[:, 0].copy(), moves
        # A trace of its own mean keeps a component without rows finite.
        trace = 1e-15 * (counts.max() or 1e-100)
        return np.hstack([np.maximum(counts, trace), along]), products, squares

    def _gathered(
        self, rows: Array, shares: csr_array, triangle: bool, size: int
    ) -> tuple[Array, Array]:
        k = len(self.peaks)
        sums = np.zeros((k, 1 + self._height - OUTPUTS)), np.zeros((k, size))
        work = _work((1 + BATCH * self.maps.itemsize // LINE_BYTES) * self._height)
        own, weights = Sets.of_matrix(shares), self._reals(shares.data)
        self._call("gather", rows, own, weights, triangle, size, *sums, work)
        return sums

    @property
    def _height(self) -> int:
        return self.d + max(self.rank, 0) + OUTPUTS

    def _reals(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self.maps.dtype)

    def _call(self, name: str, rows: Array, *arguments: Any) -> int:
        sizes = (len(self.peaks), self.d, self.rank, self.maps.shape[1])
        model = _Model(*sizes, self.maps.ctypes.data, self.peaks.ctypes.data)
        # Converted arrays must live until the call returns.
        held = [Sets(*map(_indices, a)) if isinstance(a, Sets) else a for a in arguments]
        rows = self._reals(rows)
        return getattr(library(self.maps.dtype), name)(*map(_argument, (model, rows, *held)))


class _Model(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("k", "d", "rank", "size")),
        *((name, c_void_p) for name in ("maps", "peaks")),
    )


class _Sets(ctypes.Structure):
    _fields_ = (("count", c_int64), ("starts", c_void_p), ("members", c_void_p))


def _argument(value: Any) -> Any:
    if isinstance(value, Sets):
        value = _Sets(len(value.starts) - 1, value.starts.ctypes.data, value.members.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    if isinstance(value, float | int):
        return c_double(value) if isinstance(value, float) else c_int64(value)
    return c_void_p(value.ctypes.data)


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
