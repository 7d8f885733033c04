"""Factor analysers: a few axes over a noise variance for each feature.

The M-step finds the best axes for the present noise. The noise then takes what they leave of each
feature's variance, which is EM's own update. With no axes, covariances are diagonal.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.base import PRIOR_ROWS, Regularisation
from dgmm_dask.likelihood.covariance.directions import leading_axis
from dgmm_dask.likelihood.covariance.low_rank import ROWS_PER_AXIS, LowRank, axis_penalties
from dgmm_dask.mixture import Mixture, feature_noise

NOISE_SHARE = 1e-11  # of a feature's variance in the component: less noise would be rounding


@dataclass(frozen=True)
class FactorAnalyser(LowRank):
    @classmethod
    def of(cls, mixture: Mixture, regularisation: Regularisation) -> Self:
        noise = np.maximum(feature_noise(mixture), regularisation.floor)
        return cls.over_noise(mixture, noise, regularisation)

    def factors_and_noise(self) -> tuple[Array, Array]:
        return self.factors.mT, self.noise

    def fitted(self, second: Array, counts: Array, ranks: Array | None, rough: bool) -> Self:
        _, most, d = self.axes.shape
        spreads = np.maximum(second[:, 0], 0) * self.noise
        floor = self.regularisation.floor + NOISE_SHARE * spreads
        usual = np.exp(counts @ np.log(spreads + floor) / counts.sum())
        extra = floor + np.maximum(1 - counts / PRIOR_ROWS, 0)[:, None] * usual

        variances, axes = self.leading_axes(second, extra / self.noise)
        variances = np.maximum(variances, 1)
        if ranks is None:
            gains = counts[:, None] * (variances - 1 - np.log(variances)) / 2
            costs = np.diff(axis_penalties(np.arange(most + 1), d, counts.sum()))
            ranks = np.minimum(np.sum(gains > costs, axis=1), counts // ROWS_PER_AXIS)
        variances[np.arange(most) >= ranks[:, None]] = 1
        explained = np.vecmat(variances - 1, axes**2) * self.noise
        noise = np.maximum(spreads + extra - explained, floor)
        return self.over(noise, np.sqrt(variances - 1), axes)

    @property
    def sizes(self) -> Array:
        return self.factor_sizes + self.noise.shape[1]

    def penalties(self, n_rows: float, weights: Array) -> Array:
        d = self.noise.shape[1]
        return (d - 1) * np.log1p(n_rows * weights) / 2 + axis_penalties(self.ranks, d, n_rows)

    def split_directions(self, j: int, offsets: Array, weights: Array) -> Array:
        """The longest direction in units of the spreads, and the feature of least kurtosis."""
        shares, squares, floor = weights / weights.sum(), offsets**2, self.regularisation.floor
        variances = shares @ squares + floor
        units = np.sqrt(variances)
        kurtosis = (shares @ squares**2 + 6 * variances * floor) / variances**2
        feature = np.arange(len(units)) == kurtosis.argmin()
        return np.array([leading_axis(offsets / units, weights) / units, feature])
