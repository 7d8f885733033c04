"""The likelihood's two statistics, for any kind of covariance."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from dgmm_dask.blocks import Array, Block, Statistic, Sums
from dgmm_dask.likelihood.gaussians import Gaussians, at_home, posterior
from dgmm_dask.likelihood.meetings import LEAST_SHARE
from dgmm_dask.likelihood.screen import Screen

Model = TypeVar("Model", bound=Gaussians)


@dataclass(frozen=True)
class MeanLogDensity(Statistic[tuple[float, float]]):
    """The mean log-density, and the number of rows (their total weight) that it is over."""

    model: Gaussians

    def block(self, block: Block) -> Sums:
        _, log_densities = posterior(self.model.log_joint(self.model.offsets(block.rows)))
        return {"log_density": block.counts @ log_densities, "count": block.counts.sum()}

    def tile_rows(self) -> int | None:
        return self.model.tile_rows()

    def finish(self, total: Sums) -> tuple[float, float]:
        return float(total["log_density"] / total["count"]), float(total["count"])


@dataclass(frozen=True)
class EMStep(Statistic[tuple[float, Model]], Generic[Model]):
    """The mean log-likelihood of `model`, and the next model. `ranks` is as for `maximise`."""

    model: Model
    ranks: Array | None = None
    screen: Screen | None = None

    def block(self, block: Block) -> Sums:
        return self.expected(block)[0]

    def expected(self, block: Block) -> tuple[Sums, Array]:
        """The sums, and each row's surprise."""
        model = self.model
        if not (model.sparse and model.kernel):
            at = model.offsets(block.rows)
            shares, log_densities = posterior(model.log_joint(at))
            sums, surprises = model.sums(block, shares, at), at_home(shares, at.distances)
        else:
            rows = block.rows.astype(model.kernel.maps.dtype, copy=False)
            screen = self.screen
            met = screen.meet(model, rows, LEAST_SHARE) if screen else model.meet(rows, LEAST_SHARE)
            sums = model.gathered(rows, met.shares(len(model), block.weights))
            log_densities, surprises = met.log_densities, met.surprises
        return sums | {"log_density": block.counts @ log_densities}, surprises

    def tile_rows(self) -> int | None:
        model = self.model
        return model.kernel.tile_rows if model.sparse and model.kernel else model.tile_rows()

    def result_bytes(self) -> int:
        return 8 * int(self.model.sizes.sum())

    def finish(self, total: Sums) -> tuple[float, Model]:
        count = total["loadings"][:, 0].sum()
        return float(total["log_density"] / count), self.model.maximise(total, self.ranks)
