"""Probabilistic PCA: a few axes over isotropic noise. It is the model that DGMM fits."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.directions import leading_axis
from dgmm_dask.likelihood.covariance.low_rank import ROWS_PER_AXIS, LowRank, axis_penalties
from dgmm_dask.mixture import Mixture

# The least noise variance, for rows of mean square norm one. Their squares carry rounding errors
# near 1e-16, and this keeps the effect on a log-density near 1e-6. A component at it is flat.
LEAST_NOISE = 1e-10
# The search takes in all means and axes, up to the first number of directions; more seldom help to
# tell components apart. It adds the second, so that the noise has somewhere to show.
SPANNED_FEATURES, SPARE_FEATURES = 96, 4


@dataclass(frozen=True)
class PPCA(LowRank):
    """Each row of `noise` holds one value."""

    equivariant: ClassVar[bool] = False

    @classmethod
    def of(cls, mixture: Mixture, regularisation: Regularisation) -> Self:
        noise = np.maximum(mixture.noise, LEAST_NOISE)[:, None].repeat(mixture.means.shape[1], 1)
        return cls.over_noise(mixture, noise, regularisation)

    def factors_and_noise(self) -> tuple[Array, Array]:
        return self.factors.mT, self.noise[:, 0] * ~self.flat

    @property
    def flat(self) -> Array:
        """Which components have no noise that can be told from rounding, shape (K,)."""
        return self.noise[:, 0] <= LEAST_NOISE

    @property
    def least_noise(self) -> float:
        return LEAST_NOISE

    def with_noise(self, noise: Array) -> Self:
        """The same factors over another `noise` (K,)."""
        variances = 1 + (self.variances - 1) * self.noise[:, :1] / noise[:, None]
        return replace(
            self, noise=noise[:, None].repeat(self.noise.shape[1], 1), variances=variances
        )

    def of_scatters(self, sums: Array, scatters: Array) -> tuple[Array, Array]:
        """All components' `moments`, from their offsets' `sums` (K, d) and `scatters` (K, d, d)."""
        diagonals = np.einsum("kii->ki", scatters)[:, None]
        second = np.concatenate([diagonals, self.axes @ scatters], axis=1)
        return self.whitened(sums), second / self.noise[:, None]

    def noiseless_factors(self) -> Array:
        """V (K, d, R) of a model without noise: each axis takes all the variance along it."""
        variances = (self.variances - self.flat[:, None]) * self.noise[:, :1]
        return self.axes.mT * np.sqrt(variances)[:, None]

    def fitted(self, second: Array, counts: Array, ranks: Array | None, rough: bool) -> Self:
        (_, most, d), unit = self.axes.shape, self.noise[:, :1]
        floor = self.regularisation.floor / unit
        eigenvalues, axes = self.leading_axes(second, floor)
        eigenvalues = np.maximum(eigenvalues * unit, LEAST_NOISE)
        traces = np.sum(second[:, 0] + floor, axis=1, keepdims=True) * unit

        # The noise and the expected log-likelihood at each rank r. Rank d is d - 1 plus noise.
        r = np.arange(min(most, d - 1) + 1)
        values = np.column_stack([np.ones_like(counts), eigenvalues])[:, r]
        leftover = traces - np.cumsum(values * (r > 0), axis=1)
        noise = np.maximum(leftover / (d - r), LEAST_NOISE)
        deviance = np.log(values).cumsum(axis=1) + r + (d - r) * np.log(noise) + leftover / noise
        merit = -counts[:, None] * deviance / 2
        if ranks is None:
            merit -= axis_penalties(r, d, counts.sum())
            ranks = counts // ROWS_PER_AXIS
        merit[(r > 0) & ((values <= noise) | (r > ranks[:, None]))] = -np.inf
        best = merit.argmax(axis=1, keepdims=True)
        noise = np.take_along_axis(noise, best, axis=1)
        variances = np.where(np.arange(most) < best, eigenvalues / noise, 1)
        return replace(self, noise=noise.repeat(d, axis=1), axes=axes, variances=variances)

    @property
    def sizes(self) -> Array:
        return self.factor_sizes + ~self.flat

    def penalties(self, n_rows: float, weights: Array) -> Array:
        return axis_penalties(self.ranks, self.noise.shape[1], n_rows)

    def split_directions(self, j: int, offsets: Array, weights: Array) -> Array:
        return self.axes[j, :1] if self.axes.size else leading_axis(offsets, weights)[None]

    @classmethod
    def search_features(cls, d: int, n_components: int, rank: int) -> int:
        spanned = min(n_components * (rank + 1), SPANNED_FEATURES)
        return min(d, max(spanned, 2 * rank) + SPARE_FEATURES)
