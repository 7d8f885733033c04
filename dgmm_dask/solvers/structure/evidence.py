"""One pass that gathers all the evidence against a low-rank model, and a step of EM with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Statistic, Sums, tile_rows
from dgmm_dask.likelihood import meetings
from dgmm_dask.likelihood.full import symmetric
from dgmm_dask.likelihood.kernel import Kernel
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.moments.hermite import power_sums
from dgmm_dask.solvers.structure.groups import Group
from dgmm_dask.solvers.structure.rare import Keeper, Strays

LEAST_SHARE = 1e-5  # rows with a smaller one are left out of a component's scatter, and its cost


class Evidence(NamedTuple):
    stepped: Spectral  # one step of EM on, at the same ranks
    n_rows: Array  # (K,): each component's, counted as if of equal weight
    covariances: Array  # (K, q, q), in the watched directions
    powers: list[Array]  # each group's `power_sums`
    strays: Strays
    n_wild: int  # rows past the cut, which count in nothing but the strays


@dataclass(frozen=True)
class EvidencePass(Statistic[Evidence]):
    model: Spectral
    keeper: Keeper
    cut: float  # of surprise
    watched: Array | None  # see `watched_directions`
    groups: tuple[Group, ...]
    scatters: bool  # whether to gather them

    def block(self, block: Block) -> Sums:
        model, dtype = self._model_in(block.rows.dtype), block.rows.dtype
        met = model.meet(block.rows, LEAST_SHARE if self.scatters else meetings.LEAST_SHARE)
        tame = met.surprises < self.cut
        shares = met.shares(len(model), tame * block.counts.astype(dtype))
        sums = model.gathered(block.rows, shares) | self.keeper.kept(block, met.surprises)
        sums |= {"n_wild": len(block) - tame.sum(), "fourths": shares @ block.counts**3}
        if self.scatters:
            sums["scatters"] = _scatters(self._seen(block.rows), self._means, shares)
        along, top = self._directions.astype(dtype) @ block.rows.T, 0
        for i, (components, centre, directions) in enumerate(self.groups):
            own = np.concatenate([np.arange(*shares.indptr[j : j + 2]) for j in components])
            z = along[top : (top := top + len(directions))].take(shares.indices[own], axis=1)
            z -= (directions @ centre).astype(dtype)[:, None]
            sums[f"powers_{i}"] = power_sums(z, shares.data[own])
        return sums

    def tile_rows(self) -> int:
        return tile_rows(2 * self.model.means.shape[1])

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.keeper.combine(a, b)

    def result_bytes(self) -> int:
        return 8 * (
            self.model.axes.size + self.scatters * self._means.size * self._means.shape[1] // 2
        )

    def finish(self, total: Sums) -> Evidence:
        stepped, counts = self.model.maximise(total, self.model.ranks), total["loadings"][:, 0]
        moves = self._seen(stepped.means - self.model.means)
        covariances = np.empty((len(counts), 0, 0))
        if self.scatters:
            covariances = total["scatters"][:, symmetric(moves.shape[1])] / counts[:, None, None]
            covariances -= moves[..., None] * moves[:, None]
        powers = [total[f"powers_{i}"] for i in range(len(self.groups))]
        # Fourth powers, as a few heavy rows make an eigenvalue long before they show in a variance.
        n_rows = np.cbrt(counts**4 / np.where(total["fourths"] > 0, total["fourths"], counts**4))
        strays = self.keeper.finish(total)
        return Evidence(stepped, n_rows, covariances, powers, strays, int(total["n_wild"]))

    def _model_in(self, dtype: np.dtype) -> Spectral:
        return self._single if dtype == np.float32 else self.model

    @cached_property
    def _single(self) -> Spectral:
        return self.model.in_precision(np.dtype(np.float32))

    @cached_property
    def _means(self) -> Array:
        return self._seen(self.model.means)

    @cached_property
    def _directions(self) -> Array:
        return np.vstack([self.model.means[:0], *(group.directions for group in self.groups)])

    def _seen(self, rows: Array) -> Array:
        return rows if self.watched is None else rows @ self.watched.T.astype(rows.dtype)


def _scatters(rows: Array, means: Array, shares: csr_array) -> Array:
    """The lower triangle of each component's scatter about its mean, for `shares` (K, n)."""
    if kernel := Kernel.of_diagonal(means, np.ones_like(means), means[:, 0], rows.dtype):
        return kernel.scatters(rows, shares)[1]
    rooted = (
        (rows[own.indices] - mean) * np.sqrt(own.data[:, None])
        for mean, own in zip(means, (shares[[j]] for j in range(len(means))), strict=True)
    )
    return np.array([(each.T @ each)[np.tri(rows.shape[1], dtype=bool)] for each in rooted])
