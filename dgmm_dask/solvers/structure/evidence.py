"""One pass that gathers all the evidence against a low-rank model, and a step of EM with it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Statistic, Sums
from dgmm_dask.likelihood.gaussians import at_home, posterior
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
        model, dtype = self.model.in_precision(block.rows.dtype), block.rows.dtype
        at = model.offsets(block.rows)
        shares = posterior(model.log_joint(at))[0]
        surprises = at_home(shares, at.distances)
        shares *= (tame := surprises < self.cut)
        sums = model.sums(block, shares, at) | self.keeper.kept(block, surprises)
        sums |= {"n_wild": len(block) - tame.sum(), "fourths": shares @ block.counts**4}
        counts = block.counts.astype(dtype)
        if self.scatters:
            rows, means = self._seen(block.rows), self._seen(model.means)
            sums["scatters"] = np.empty((len(model), rows.shape[1], rows.shape[1]))
            for j, own in enumerate(shares):
                members = np.flatnonzero(own > LEAST_SHARE)
                offsets = rows.take(members, axis=0)
                offsets -= means[j]
                offsets *= np.sqrt(own[members] * counts[members])[:, None]
                sums["scatters"][j] = offsets.T @ offsets
        every = np.vstack([model.means[:0], *(group.directions for group in self.groups)])
        along, top = every.astype(dtype) @ block.rows.T, 0
        for i, (components, centre, directions) in enumerate(self.groups):
            own = shares[components].sum(axis=0)
            members = np.flatnonzero(own > LEAST_SHARE)
            z = along[top : (top := top + len(directions))].take(members, axis=1)
            z -= (directions @ centre).astype(dtype)[:, None]
            sums[f"powers_{i}"] = power_sums(z, own[members] * counts[members])
        return sums

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.keeper.combine(a, b)

    def finish(self, total: Sums) -> Evidence:
        # A component that is left without rows keeps a trace of its mean, so that it stays finite.
        trace = np.finfo(float).eps * total["loadings"][:, 0].max()
        total = total | {name: total[name].astype(float) for name in ("loadings", "products")}
        total["loadings"][:, 0] += trace
        total["products"][:, 0] += trace * self.model.means
        stepped, counts = self.model.maximise(total, self.model.ranks), total["loadings"][:, 0]
        moves = self._seen(stepped.means - self.model.means)
        covariances = np.empty((len(counts), 0, 0))
        if self.scatters:
            covariances = (
                total["scatters"] / counts[:, None, None] - moves[..., None] * moves[:, None]
            )
        powers = [total[f"powers_{i}"] for i in range(len(self.groups))]
        # Fourth powers, as a few heavy rows make an eigenvalue long before they show in a variance.
        n_rows = np.cbrt(counts**4 / np.maximum(total["fourths"], trace**4))
        strays = self.keeper.finish(total)
        return Evidence(stepped, n_rows, covariances, powers, strays, int(total["n_wild"]))

    def _seen(self, rows: Array) -> Array:
        return rows if self.watched is None else rows @ self.watched.T.astype(rows.dtype)
