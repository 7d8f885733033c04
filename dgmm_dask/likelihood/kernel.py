"""The compiled steps of EM, for full and diagonal covariances in float32. See kernel.c.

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
LINE = 32  # floats, at its widest; the work must be aligned to half of that
ROWS_PER_COMPONENT, TILE_ROWS = 128, (8192, 65536)
WIDEST = 256  # past this many features a full component's map leaves the cache, and BLAS wins


@cache
def library(most_lanes: int = 16) -> ctypes.CDLL | None:
    """The build for the widest vectors that this processor has."""

    def load(lanes: int) -> ctypes.CDLL | None:
        try:
            found = ctypes.CDLL(str(Path(__file__).with_name(f"libkernel-{lanes}.so")))
        except OSError:
            return None
        found.meet.restype = c_int64
        return found

    if not (plain := load(4)):
        return None
    usable = (lanes for lanes in (16, 8) if lanes <= min(plain.widest_lanes(), most_lanes))
    return next(filter(None, map(load, usable)), plain)


class Kernel(NamedTuple):
    """A model as the kernel takes it."""

    maps: Array  # (K, size)
    peaks: Array  # (K,): the log-joint at each mean
    d: int
    diagonal: bool

    @classmethod
    def of_full(cls, whiteners: Array, shifts: Array, peaks: Array) -> Self | None:
        """For z = whiteners @ y + shifts."""
        k, d = shifts.shape
        if not library() or d > WIDEST:
            return None
        flat = np.zeros((k, d * d + d + 1), np.float32)
        flat[:, : d * d], flat[:, d * d : -1] = whiteners.reshape(k, -1), shifts
        return cls(flat.take(_places(d), axis=1), _singles(peaks), d, False)

    @classmethod
    def of_diagonal(cls, means: Array, variances: Array, peaks: Array) -> Self | None:
        maps = np.stack([means, variances**-0.5], axis=2).reshape(len(means), -1)
        return cls(_singles(maps), _singles(peaks), means.shape[1], True) if library() else None

    @property
    def tile_rows(self) -> int:
        """Few enough to stay in cache, but enough for each component to fill its blocks."""
        return int(np.clip(ROWS_PER_COMPONENT * len(self.peaks), *TILE_ROWS))

    def meet(self, rows: Array, route: Route, least_share: float) -> Meeting:
        groups, lists = route
        most = np.minimum(np.diff(lists.starts), 1 / least_share + 1).astype(np.int64)
        room = int(np.diff(groups.starts) @ most) + 1
        best, numbers = np.zeros(len(rows), np.int32), np.zeros((2, len(rows)), np.float32)
        pairs, shares = np.empty((2, room), np.int32), np.empty(room, np.float32)
        results, work = (best, *numbers, *pairs, shares), _work(self.d + len(self.peaks))
        kept = self._call("meet", rows, groups, lists, float(least_share), *results, work)
        return Meeting(
            best, numbers[0], numbers[1], pairs[1, :kept], pairs[0, :kept], shares[:kept]
        )

    def joints(self, rows: Array, pairs: csr_array) -> Array:
        found = np.empty(pairs.nnz, np.float32)
        self._call("joints", rows, Sets.of_matrix(pairs), found, _work(self.d))
        return found

    def sums(self, rows: Array, shares: csr_array) -> Sums:
        """Those of (1, z), and of the lower triangle of z z^T, or else its diagonal."""
        k, d = len(self.peaks), self.d
        loadings, seconds = (
            np.zeros((k, 1 + d)),
            np.zeros((k, d if self.diagonal else d * (d + 1) // 2)),
        )
        own, work = Sets.of_matrix(shares), _work((1 + BATCH // LINE) * (d + OUTPUTS))
        self._call("gather", rows, own, _singles(shares.data), loadings, seconds, work)
        return {"loadings": loadings, "scatters": seconds}

    def _call(self, name: str, rows: Array, *arguments: Any) -> int:
        sizes = (len(self.peaks), self.d, self.diagonal, self.maps.shape[1])
        model = _Model(*sizes, self.maps.ctypes.data, self.peaks.ctypes.data)
        # Converted arrays must live until the call returns.
        held = [Sets(*map(_indices, a)) if isinstance(a, Sets) else a for a in arguments]
        rows = _singles(rows)
        return getattr(library(), name)(*map(_argument, (model, rows, *held)))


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
    floats = np.empty((lines + 1) * LINE, np.float32)
    return floats[-floats.ctypes.data % (2 * LINE) // 4 :]


def _singles(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)


def _indices(values: Array) -> Array:
    return np.ascontiguousarray(values, np.int32)
