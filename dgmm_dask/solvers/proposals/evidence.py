"""One pass that is a step of EM, and also gathers all the evidence against its model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Statistic, Sums
from dgmm_dask.likelihood.backends import kernel, numpy
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.moments.hermite import power_sums
from dgmm_dask.solvers.proposals.groups import Group
from dgmm_dask.solvers.proposals.strays import Keeper, Strays


@dataclass(frozen=True)
class Shapes:
    """Each component's scatter matrix, and each group's moments up to the fourth."""

    directions: Array | None  # of the scatter matrices; see `axes.scatter_directions`
    groups: tuple[Group, ...]

    def sums(self, block: Block, means: Array, responsibilities: csr_array) -> Sums:
        dtype, own = block.rows.dtype, (self.seen(block.rows), self.seen(means), responsibilities)
        scatters = kernel.scatters(*own)
        sums = {
            "scatters": numpy.scatters(*own) if scatters is None else scatters,
            "fourths": responsibilities @ block.counts**3,
        }
        directions = np.vstack([means[:0], *(group.directions for group in self.groups)])
        along, top, starts = directions.astype(dtype) @ block.rows.T, 0, responsibilities.indptr
        for i, (members, centre, directions) in enumerate(self.groups):
            at = np.concatenate([np.arange(*starts[j : j + 2]) for j in members])
            z = along[top : top + len(directions)].take(responsibilities.indices[at], axis=1)
            top += len(directions)
            z -= (directions @ centre).astype(dtype)[:, None]
            sums[f"powers_{i}"] = power_sums(z, responsibilities.data[at].astype(dtype, copy=False))
        return sums

    def seen(self, rows: Array) -> Array:
        return rows if self.directions is None else rows @ self.directions.T.astype(rows.dtype)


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
        sums, found, responsibilities = self.step.expect(block)
        sums["n_outliers"] = np.count_nonzero(found.distances > self.step.threshold)
        if self.shapes:
            sums |= self.shapes.sums(block, self.step.model.means, responsibilities)
        return sums | self.keeper.kept(block, found.distances)

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.keeper.combine(a, b)

    def tile_rows(self) -> int:
        return self.step.tile_rows()

    def result_bytes(self) -> int:
        means = self.shapes.seen(self.step.model.means) if self.shapes else np.zeros((0, 0))
        return self.step.result_bytes() + 4 * means.size * means.shape[1]

    def work_bytes(self) -> int:
        return self.step.work_bytes()

    def finish(self, total: Sums) -> Evidence:
        sums = self.keeper.others(total)
        return Evidence(sums, self.keeper.finish(total), int(sums.pop("n_outliers")))
