"""The compiled backend. See compiled/em.h."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask import compiled
from dgmm_dask.blocks import Array
from dgmm_dask.compiled import BATCH, LINE_BYTES, OUTPUTS
from dgmm_dask.likelihood.sparse import Candidates, Cutoff, Posterior, Sets

FULL = -1  # in place of a rank
WIDEST_FULL = 256  # past this many features a full component's map leaves the cache, and BLAS wins
FIRST_ROOM = 16  # responsibilities for each row. If there are more, the kernel is called again.


class Maps(NamedTuple):
    """Each component's map from a row to its z, in the layout that em.h describes."""

    values: Array  # (K, size)
    d: int
    rank: int  # or FULL

    @classmethod
    def full(cls, whiteners: Array, shifts: Array, dtype: np.dtype) -> Self | None:
        """For z = `whiteners` (K, d, d) @ y + `shifts` (K, d)."""
        k, d = shifts.shape
        if not compiled.library(dtype) or d > WIDEST_FULL:
            return None
        flat = np.concatenate([whiteners.reshape(k, -1), shifts], axis=1, dtype=dtype)
        return cls(flat.take(_places(d), axis=1), d, FULL)

    @classmethod
    def low_rank(
        cls, means: Array, noise: Array, axes: Array, variances: Array, dtype: np.dtype
    ) -> Self | None:
        """In units of the `noise` (K, d): `variances` (K, R) along `axes` (K, R, d), else one."""
        if not compiled.library(dtype):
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
    log_shares: Array | None = None  # (L + 1, K), `padded`

    def posterior(
        self, rows: Array, cutoff: Cutoff, candidates: Candidates | None, codes: Array | None = None
    ) -> Posterior:
        n, k, dtype = len(rows), len(self.peaks), self._dtype
        if candidates:
            lists = candidates.lists
            groups = Sets.by_label(candidates.choices, len(lists.starts) - 1)
        else:
            groups, lists = Sets.of_all(n), Sets.of_all(k)
        cutoffs = None if isinstance(cutoff, str) else self._reals(np.broadcast_to(cutoff, k))
        labels, (log_densities, distances) = np.zeros(n, np.int32), np.zeros((2, n), dtype)
        only_labels = isinstance(cutoff, str) and cutoff == "labels"
        densities = None if only_labels else log_densities
        given = (rows, self._terms(codes), groups, lists, cutoffs, labels, distances, densities)
        room = 0 if cutoffs is None else n * min(k, FIRST_ROOM if cutoffs.any() else k)
        while True:
            listed = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, dtype)
            count = self._call("posterior", *given, None, (room, *listed), self._work())
            if count <= room:
                return Posterior(labels, log_densities, distances, *(a[:count] for a in listed))
            room = count

    def margins(self, rows: Array, codes: Array | None) -> tuple[Array, Array, Array]:
        """Each row's label, its distance, and by how much its log-joint leads the next."""
        n, k = len(rows), len(self.peaks)
        labels, (distances, margins) = np.empty(n, np.int32), np.empty((2, n), self._dtype)
        given = rows, self._terms(codes), Sets.of_all(n), Sets.of_all(k), None
        self._call("posterior", *given, labels, distances, None, margins, None, self._work())
        return labels, distances, margins

    def in_single(self) -> Self:
        single, table = np.dtype(np.float32), self.log_shares
        maps = self.maps._replace(values=self.maps.values.astype(single))
        return replace(self, maps=maps, log_shares=None if table is None else padded(table, single))

    def distances(self, rows: Array, pairs: csr_array) -> Array:
        found = np.empty(pairs.nnz, self._dtype)
        self._call("distances", rows, Sets.of_matrix(pairs), found, compiled.work(2 * self._height))
        return found

    def moments(
        self, rows: Array, pairs: csr_array, along: Array | None = None
    ) -> tuple[Array, Array]:
        """Given `along` (R, entries), z along the axes goes there, and the second are triangles."""
        (_, d, rank), k = self.maps, len(self.peaks)
        triangle = rank == FULL or along is not None
        first = np.zeros((k, d))
        second = np.zeros((k, d * (d + 1) // 2) if triangle else (k, 1 + rank, d))
        work = compiled.work((1 + BATCH * self.maps.values.itemsize // LINE_BYTES) * self._height)
        own, weights = Sets.of_matrix(pairs), self._reals(pairs.data)
        out = second[0].size, first, second, along
        self._call("moments", rows, own, weights, triangle, *out, work)
        return first, second

    def _terms(self, codes: Array | None) -> tuple[int, Array | None, int, Array | None]:
        """The structure `Categories` of em.h."""
        if codes is None or (table := self.log_shares) is None:
            return 0, None, 0, None
        if codes.size and not 0 <= codes.min() <= codes.max() < len(table):
            raise ValueError(f"the model has {len(table) - 1} levels, but the rows have others")
        return codes.shape[1], np.ascontiguousarray(codes, np.int32), table.shape[1], table

    @property
    def _height(self) -> int:
        return self.maps.d + max(self.maps.rank, 0) + OUTPUTS

    @property
    def _dtype(self) -> np.dtype:
        return self.maps.values.dtype

    def _work(self) -> Array:
        """For the E-step."""
        return compiled.work(2 * self._height + 3 * len(self.peaks))

    def _reals(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self._dtype)

    def _call(self, name: str, rows: Array, *arguments: Any) -> int:
        (values, d, rank), peaks, rows = self.maps, self._reals(self.peaks), self._reals(rows)
        held = [structure(a) if isinstance(a, Sets) else a for a in arguments]
        if rows.shape[1:] != (d,):
            raise ValueError(
                f"the model has {d} features, but the rows have the shape {rows.shape}"
            )
        tails = None if self.tails is None else self._reals(self.tails)
        model = (len(peaks), d, rank, values.shape[1], values, peaks, tails)
        return compiled.call(name, values.dtype, model, rows, *held)


def padded(table: Array, dtype: np.dtype) -> Array:
    """With rows of whole vectors."""
    return np.pad(table, [(0, 0), (0, -table.shape[1] % compiled.call("lanes", dtype))]).astype(
        dtype, order="C"
    )


def scatters(
    rows: Array, means: Array, axes: Array, pairs: csr_array
) -> tuple[Array, Array, Array] | None:
    """As `backends.numpy.scatters`; None without the kernel."""
    maps = Maps.low_rank(means, np.ones_like(means), axes, np.ones(axes.shape[:2]), rows.dtype)
    along = np.empty((axes.shape[1], pairs.nnz), rows.dtype)
    no_peaks = np.zeros(len(means))
    return (*Kernel(maps, no_peaks).moments(rows, pairs, along), along) if maps else None


@cache
def _places(d: int) -> Array:
    """Where each number of a full map is among the whitener's and the shifts."""
    table = np.column_stack([d * d + np.arange(d), np.arange(d * d).reshape(d, d)])
    ends = range((d - 1) % OUTPUTS + 1, d + 1, OUTPUTS)
    panels = (table[max(end - OUTPUTS, 0) : end, : 1 + end] for end in ends)
    return np.concatenate([panel.T.ravel() for panel in panels])


def structure(sets: Sets) -> tuple[int, Array, Array]:
    """As the kernel takes them."""
    starts, members = (np.ascontiguousarray(part, np.int32) for part in sets)
    return len(starts) - 1, starts, members
