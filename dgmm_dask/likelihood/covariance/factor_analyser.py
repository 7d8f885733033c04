"""Factor analysers: a few axes over a noise variance for each feature.

The M-step finds the best axes for the present noise. The noise then takes what they leave of each
feature's variance, which is EM's own update. With no axes, covariances are diagonal.

That update falls short by each feature's leverage on the axes, so a rough step goes farther.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.base import PRIOR_ROWS, Regularisation
from dgmm_dask.likelihood.covariance.low_rank import LowRank
from dgmm_dask.likelihood.penalties import axis_penalties, parameter_penalty
from dgmm_dask.mixture import Mixture, feature_noise
from dgmm_dask.mixture.structure import Kind

NOISE_SHARE = 1e-11  # of a feature's variance in the component: less noise would be rounding


@dataclass(frozen=True)
class FactorAnalyser(LowRank):
    kind: ClassVar[Kind] = "diagonal"

    @classmethod
    def of(cls, mixture: Mixture, regularisation: Regularisation) -> Self:
        noise = np.maximum(feature_noise(mixture), regularisation.floor)
        return cls.over_noise(mixture, noise, regularisation)

    def factors_and_noise(self) -> tuple[Array, Array]:
        return self.factors.mT, self.noise

    def fitted(self, second: Array, counts: Array, ranks: Array | None, rough: bool) -> Self:
        spreads = np.maximum(second[:, 0], 0) * self.noise
        floor = self.regularisation.floor + NOISE_SHARE * spreads
        usual = np.exp(counts @ np.log(spreads + floor) / counts.sum())
        extra = floor + np.maximum(1 - counts / PRIOR_ROWS, 0)[:, None] * usual

        if not self.variances.size:  # no axes are carried
            return replace(self, noise=self.noise_for(spreads + extra, counts))

        least = np.min(floor / self.noise, axis=1, keepdims=True) + np.finfo(float).eps
        best = self.with_best_axes(second, extra / self.noise, counts, ranks, least)
        explained = np.vecmat(best.variances - 1, best.axes**2) * best.noise
        residuals = spreads + extra - explained
        if rough:
            leverages = np.vecmat(best.variances > 1, best.axes**2)
            step = (residuals - best.noise) / np.maximum(1 - leverages, 1 / 2)
            residuals = np.maximum(best.noise + step, residuals / 2)
        noise = self.noise_for(np.maximum(residuals, floor), counts)
        return best.over(noise, np.sqrt(best.variances - 1), best.axes)

    @staticmethod
    def noise_for(residuals: Array, counts: Array) -> Array:
        """The likeliest noise (K, d) for the variances (K, d) that the axes leave."""
        return residuals

    @property
    def noisy(self) -> Array:
        return np.ones(len(self.noise), bool)

    def penalties(self, counts: Array, n_rows: float) -> Array:
        d = self.noise.shape[1]
        return axis_penalties(self.variances, counts, d, n_rows) + d * parameter_penalty(counts)
