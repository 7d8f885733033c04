"""Per-row densities of a fitted model, in the data's own units."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array, Block, Run
from dgmm_dask.likelihood.density import MeanLogDensity, Spectral, log_joint, offsets, posterior
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.units import Frame


@dataclass(frozen=True)
class Scorer:
    """A model in its own standard units. The methods take finite rows of shape (n, d)."""

    frame: Frame
    model: Spectral

    @classmethod
    def of(cls, model: Mixture) -> "Scorer":
        frame = Frame.around(model)
        return cls(frame, Spectral.of(frame.into(model)))

    def labels(self, rows: Array) -> Array:
        return self._log_joint(rows).argmax(axis=0)

    def probabilities(self, rows: Array) -> Array:
        return posterior(self._log_joint(rows))[0].T

    def log_densities(self, rows: Array) -> Array:
        return posterior(self._log_joint(rows))[1] - self._log_volume

    def mean_log_density(self, run: Run, missing: str) -> tuple[float, float]:
        """Over a whole source; and the number of rows that it is over."""
        mean, count = self.frame.over(run, missing)(MeanLogDensity(self.model))
        return mean - self._log_volume, count

    @property
    def _log_volume(self) -> float:
        return len(self.frame.centre) * float(np.log(self.frame.scale))

    def _log_joint(self, rows: Array) -> Array:
        joint = np.empty((len(self.model.weights), len(rows)))
        for tile in Block(np.arange(len(rows)), rows).tiles(self.frame.centre.nbytes):
            at = offsets(self.model, self.frame.rows(tile.rows))
            joint[:, tile.index] = log_joint(self.model, at)
        return joint
