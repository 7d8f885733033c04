"""One pass that is a step of EM, and also gathers all the evidence against its model."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import SWEPT_VALUES, Array, Block, Statistic, Sums
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.backends import kernel, numpy
from dgmm_dask.likelihood.covariance.full import symmetric
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.moments.hermite import power_sums
from dgmm_dask.solvers.proposals.groups import Group
from dgmm_dask.solvers.proposals.strays import Keeper, Strays


@dataclass(frozen=True)
class Shapes:
    """Each component's scatter matrix, and each group's moments up to the fourth."""

    directions: Array | None  # of the scatter matrices; see `axes.scatter_directions`
    groups: tuple[Group, ...]

    def sums(self, model: Model, block: Block, responsibilities: csr_array) -> Sums:
        """With the E-step's own, which follow from the scatter matrices if those are whole."""
        rows, means, starts = block.rows, model.means, responsibilities.indptr
        most = max((len(group.directions) for group in self.groups), default=0)
        axes = np.zeros((len(means), most, means.shape[1]))
        for members, _, directions in self.groups:
            axes[members, : len(directions)] = directions
        if self.directions is None:
            rows = rows.astype(model.covariance.dtype, copy=False)
            first, scatters, along = _scatters(rows, means, axes, responsibilities)
            counts = estep.totals(responsibilities, responsibilities.data)
            whole = scatters[:, symmetric(means.shape[1])]
            sums = {"counts": counts, "weights": counts}
            sums["first"], sums["second"] = cast(PPCA, model.covariance).of_scatters(first, whole)
        else:
            centres = self.seen(means)
            scatters = _scatters(
                self.seen(rows), centres, centres[:, None][:, :0], responsibilities
            )[1]
            along = numpy.along_axes(rows, means, axes, responsibilities)
            sums = estep.sums(
                model, rows.astype(model.covariance.dtype, copy=False), responsibilities
            )
        for i, (members, centre, directions) in enumerate(self.groups):
            own, shifts = [slice(*starts[j : j + 2]) for j in members], means[members] - centre
            shifts = (shifts @ directions.T).astype(along.dtype)[:, :, None]
            z = [along[: len(directions), at] + by for at, by in zip(own, shifts, strict=True)]
            weights = np.concatenate([responsibilities.data[at] for at in own])
            sums[f"powers_{i}"] = power_sums(np.hstack(z), weights)
        fourths = responsibilities @ (block.counts**2 * block.counts)
        return sums | {"scatters": scatters, "fourths": fourths}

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
        k, d = self.step.model.means.shape
        swept = SWEPT_VALUES // (d + 8 * k + 32) if self.step.model.kernel else 0
        return max(self.step.tile_rows(), swept)

    def result_bytes(self) -> int:
        means = self.shapes.seen(self.step.model.means) if self.shapes else np.zeros((0, 0))
        return self.step.result_bytes() + 4 * means.size * means.shape[1]

    def work_bytes(self) -> int:
        return self.step.work_bytes()

    def finish(self, total: Sums) -> Evidence:
        sums = self.keeper.others(total)
        return Evidence(sums, self.keeper.finish(total), int(sums.pop("n_outliers")))
