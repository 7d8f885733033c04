"""The compiled backend. See kernel.c.

An installation without a C compiler lacks it, and then takes the same steps in NumPy.
"""

import ctypes
import logging
from ctypes import c_int64, c_void_p
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.sparse import Candidates, Cutoff, Posterior, Sets
from dgmm_dask.mixture.seen import Gaps

FOLDER = Path(__file__).parent
OUTPUTS, BATCH, FULL = 6, 256, -1  # as in kernel.c
LINE_BYTES = 128  # at its widest; the work must be aligned to half of that
WIDEST_FULL = 256  # past this many features a full component's map leaves the cache, and BLAS wins
FIRST_ROOM = 16  # responsibilities for each row. If there are more, the kernel is called again.
NOT_BUILT = (
    "the C kernel was not built, so fits take several times as long. Install GCC or Clang as `cc`, "
    "and then install dgmm-dask again"
)


@cache
def library(dtype: np.dtype, widest: int = 512) -> ctypes.CDLL | None:
    """The build for the widest vectors, in bits, that this processor has."""

    def load(width: int) -> ctypes.CDLL | None:
        try:
            found = ctypes.CDLL(str(FOLDER / f"libkernel-{8 * dtype.itemsize}-{width}.so"))
        except OSError:
            return None
        found.posterior.restype = c_int64
        return found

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


class Maps(NamedTuple):
    """Each component's map from a row to its z, in the layout that kernel.c describes."""

    values: Array  # (K, size)
    d: int
    rank: int  # or FULL

    @classmethod
    def full(cls, whiteners: Array, shifts: Array, dtype: np.dtype) -> Self | None:
        """For z = `whiteners` (K, d, d) @ y + `shifts` (K, d)."""
        k, d = shifts.shape
        if not library(dtype) or d > WIDEST_FULL:
            return None
        flat = np.zeros((k, d * d + d + 1), dtype)
        flat[:, : d * d], flat[:, d * d : -1] = whiteners.reshape(k, -1), shifts
        return cls(flat.take(_places(d), axis=1), d, FULL)

    @classmethod
    def low_rank(
        cls, means: Array, noise: Array, axes: Array, variances: Array, dtype: np.dtype
    ) -> Self | None:
        """In units of the `noise` (K, d): `variances` (K, R) along `axes` (K, R, d), else one."""
        if not library(dtype):
            return None
        k, rank, d = axes.shape
        scaling = np.stack([means, noise**-0.5], axis=2, dtype=dtype)
        panels = np.zeros((k, -rank % OUTPUTS + rank, d + 1), dtype)
        panels[:, :rank, :d], panels[:, :rank, d] = axes, 1 / variances - 1
        panels = panels.reshape(k, panels.shape[1] // OUTPUTS, OUTPUTS, d + 1).mT
        return cls(np.hstack([scaling.reshape(k, -1), panels.reshape(k, panels[0].size)]), d, rank)


@dataclass(frozen=True)
class Kernel:
    maps: Maps
    peaks: Array  # (K,): the log-joint at each mean
    tails: Array | None = None  # (K, 2): Student's falls from there by a log(1 + b distance)

    def posterior(self, rows: Array, cutoff: Cutoff, candidates: Candidates | None) -> Posterior:
        n, k, dtype = len(rows), len(self.peaks), self.maps.values.dtype
        groups, lists = (Sets.of_table(np.arange(size)[None]) for size in (n, k))
        if candidates:
            lists = candidates.lists
            groups = Sets.by_label(candidates.choices, len(lists.starts) - 1)
        cutoffs = None if isinstance(cutoff, str) else self._reals(np.broadcast_to(cutoff, k))
        labels, (log_densities, distances) = np.zeros(n, np.int32), np.zeros((2, n), dtype)
        only_labels = isinstance(cutoff, str) and cutoff == "labels"
        given = (rows, groups, lists, cutoffs, labels, None if only_labels else log_densities)
        work = _work(2 * self._height + int(np.diff(lists.starts).max()))
        count = 0 if cutoffs is None else n * min(k, FIRST_ROOM if cutoffs.any() else k)
        while True:
            room = count + BATCH
            listed = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, dtype)
            if (count := self._call("posterior", *given, distances, room, *listed, work)) < room:
                return Posterior(labels, log_densities, distances, *(a[:count] for a in listed))

    def distances(self, rows: Array, pairs: csr_array) -> Array:
        found = np.empty(pairs.nnz, self.maps.values.dtype)
        self._call("distances", rows, Sets.of_matrix(pairs), found, _work(2 * self._height))
        return found

    def moments(self, rows: Array, pairs: csr_array, triangle: bool = False) -> tuple[Array, Array]:
        """With `triangle`, the second moments of maps without axes are whole scatter matrices."""
        (_, d, rank), k = self.maps, len(self.peaks)
        triangle |= rank == FULL
        first = np.zeros((k, d))
        second = np.zeros((k, d * (d + 1) // 2) if triangle else (k, 1 + rank, d))
        work = _work((1 + BATCH * self.maps.values.itemsize // LINE_BYTES) * self._height)
        own, weights = Sets.of_matrix(pairs), self._reals(pairs.data)
        self._call("moments", rows, own, weights, triangle, second[0].size, first, second, work)
        return first, second

    @property
    def _height(self) -> int:
        return self.maps.d + max(self.maps.rank, 0) + OUTPUTS

    def _reals(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self.maps.values.dtype)

    def _call(self, name: str, rows: Array, *arguments: Any) -> int:
        # Converted arrays must live until the call returns.
        (values, d, rank), peaks, rows = self.maps, self._reals(self.peaks), self._reals(rows)
        held = [Sets(*map(_indices, a)) if isinstance(a, Sets) else a for a in arguments]
        if rows.shape[1:] != (d,):
            raise ValueError(
                f"the model has {d} features, but the rows have the shape {rows.shape}"
            )
        tails = None if self.tails is None else self._reals(self.tails)
        model = _Model(
            len(peaks), d, rank, values.shape[1], *map(_argument, (values, peaks, tails))
        )
        return getattr(library(values.dtype), name)(*map(_argument, (model, rows, *held)))


def scatters(rows: Array, means: Array, pairs: csr_array) -> Array | None:
    """As `backends.numpy.scatters`; None without the kernel."""
    no_axes = means[:, None][:, :0]
    maps = Maps.low_rank(means, np.ones_like(means), no_axes, means[:, :0], rows.dtype)
    return Kernel(maps, means[:, 0]).moments(rows, pairs, triangle=True)[1] if maps else None


def completed(
    gaps: Gaps, mean: Array, precision: Array, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """The offsets (n, d), log |P_mm| (n,) and sums (d, d) of `complete` in kernel.c."""
    (n, d), most = gaps.rows.shape, int(gaps.counts.max(initial=0))
    if d != len(mean):
        raise ValueError(f"the model has {len(mean)} features, but the rows have {d}")
    rows, mean, precision = (np.ascontiguousarray(a, float) for a in (gaps.rows, mean, precision))
    groups = Sets(*map(_indices, Sets.by_label(gaps.counts, most + 1)))
    weights = None if weights is None else np.ascontiguousarray(weights, float)
    offsets, logs, sums = np.empty((n, d)), np.empty(n), np.zeros((d, d))
    work = _work(most * (most + 1)), np.empty((d + 1) * LINE_BYTES, np.int32)
    arguments = (d, rows, groups, mean, precision, offsets, logs, weights, sums, *work)
    cast(Any, library(rows.dtype)).complete(*map(_argument, arguments))
    return offsets, logs, sums


class _Model(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("k", "d", "rank", "size")),
        *((name, c_void_p) for name in ("maps", "peaks", "tails")),
    )


class _Sets(ctypes.Structure):
    _fields_ = (("count", c_int64), ("starts", c_void_p), ("members", c_void_p))


def _argument(value: Any) -> Any:
    if isinstance(value, Sets):
        value = _Sets(len(value.starts) - 1, value.starts.ctypes.data, value.members.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    if isinstance(value, int):
        return c_int64(value)
    return c_void_p(None if value is None else value.ctypes.data)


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
