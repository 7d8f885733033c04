"""Per-row densities of a fitted model, in the data's own units."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array, Run
from dgmm_dask.likelihood.em import MeanLogDensity
from dgmm_dask.likelihood.factored import Factored
from dgmm_dask.likelihood.full import Full
from dgmm_dask.likelihood.gaussians import Gaussians, posterior
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.units import Frame


@dataclass(frozen=True)
class Scorer:
    """A model in its own standard units. The methods take finite rows of shape (n, d)."""

    frame: Frame
    model: Gaussians

    @classmethod
    def of(cls, model: Mixture) -> "Scorer":
        """In whichever form suits a model that has a density."""
        _, d, rank = model.factors.shape
        if model.noise.ndim == 1 and rank < d:
            frame = Frame.around(model)
            return cls(frame, Spectral.of(frame.into(model)))
        frame, kind = Frame.around_features(model), Factored if rank < d else Full
        return cls(frame, kind.of(frame.into(model), Grain(np.zeros(d))))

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
        return float(np.log(np.broadcast_to(self.frame.scale, self.frame.centre.shape)).sum())

    def _log_joint(self, rows: Array) -> Array:
        return self.model.joint(self.frame.rows(rows))
