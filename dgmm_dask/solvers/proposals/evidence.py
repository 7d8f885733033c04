"""One pass that is a step of EM, and also gathers all the evidence against its model."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import SWEPT_VALUES, Array, Block, Statistic, Sums
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.backends import kernel, numpy
from dgmm_dask.likelihood.covariance.full import symmetric
from dgmm_dask.likelihood.covariance.low_rank import LowRank
from dgmm_dask.likelihood.estep import PAIR_BYTES, EStep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.moments.hermite import power_sums
from dgmm_dask.solvers.proposals.groups import Group
from dgmm_dask.solvers.proposals.strays import Keeper, Strays


@dataclass(frozen=True)
class Shapes:
    """Each component's scatter matrix, and each group's moments up to the fourth."""

    directions: Array | None  # of the scatter matrices; see `axes.scatter_directions`
    groups: tuple[Group, ...]

    def sums(self, model: Model, block: Block, pairs: csr_array) -> Sums:
        """With those of `estep.sums`, which follow from the scatter matrices if these are whole."""
        rows, means = block.rows.astype(model.covariance.dtype, copy=False), model.means
        axes = np.zeros((len(means), self.most_directions, means.shape[1]))
        for members, _, directions in self.groups:
            axes[members, : len(directions)] = directions
        if self.directions is None:
            first, scatters, along = _scatters(rows, means, axes, pairs)
            whole = scatters[:, symmetric(means.shape[1])]
            sums = dict.fromkeys(("counts", "weights"), estep.totals(pairs, pairs.data))
            low_rank = cast(LowRank, model.covariance)
            sums["first"], sums["second"] = low_rank.whitened(first), low_rank.of_scatters(whole)
        else:
            no_axes = np.zeros((len(means), 0, len(self.directions)))
            scatters = _scatters(self.seen(block.rows), self.seen(means), no_axes, pairs)[1]
            along = numpy.along_axes(block.rows, means, axes, pairs)
            sums = estep.sums(model, rows, pairs)
        for i, (members, centre, directions) in enumerate(self.groups):
            own, shifts = (
                [slice(*pairs.indptr[j : j + 2]) for j in members],
                means[members] - centre,
            )
            shifts = (shifts @ directions.T).astype(along.dtype)[:, :, None]
            z = [along[: len(directions), at] + by for at, by in zip(own, shifts, strict=True)]
            weights = np.concatenate([pairs.data[at] for at in own])
            sums[f"powers_{i}"] = power_sums(np.hstack(z), weights)
        fourths = pairs @ (block.counts**2 * block.counts)
        return sums | {"scatters": scatters, "fourths": fourths}

    @property
    def most_directions(self) -> int:
        return max((len(group.directions) for group in self.groups), default=0)

    def seen(self, rows: Array) -> Array:
        return rows if self.directions is None else rows @ self.directions.T.astype(rows.dtype)


def _scatters(*arguments: Any) -> tuple[Array, Array, Array]:
    return kernel.scatters(*arguments) or numpy.scatters(*arguments)


class Evidence(NamedTuple):
    sums: Sums  # of the E-step, and of any `Shapes`
    strays: Strays
    n_outliers: int  # rows past the threshold, which count in nothing but the strays


@dataclass(frozen=True)
class EvidencePass(Statistic[Evidence]):
    step: EStep
    keeper: Keeper
    shapes: Shapes | None

    def block(self, block: Block) -> Sums:
        sums, found, responsibilities = self.step.expect(block, summed=not self.shapes)
        sums["n_outliers"] = np.count_nonzero(found.distances > self.step.threshold)
        if self.shapes:
            sums |= self.shapes.sums(self.step.model, block, responsibilities)
        return sums | self.keeper.kept(block, found.distances)

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.keeper.combine(a, b)

    def tile_rows(self) -> int:
        along = 24 * self.shapes.most_directions if self.shapes else 0
        return self.step.tile_rows(PAIR_BYTES + along)

    def result_bytes(self) -> int:
        means = self.shapes.seen(self.step.model.means) if self.shapes else np.zeros((0, 0))
        return self.step.result_bytes() + 4 * means.size * means.shape[1]

    def work_bytes(self) -> int:
        return self.step.work_bytes() + (8 * SWEPT_VALUES if self.shapes else 0)

    def finish(self, total: Sums) -> Evidence:
        sums = self.keeper.others(total)
        return Evidence(sums, self.keeper.finish(total), int(sums.pop("n_outliers")))
