"""Probabilistic PCA: a few axes over isotropic noise. It is the model that DGMM fits."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.low_rank import LowRank
from dgmm_dask.likelihood.penalties import axis_penalties, parameter_penalty
from dgmm_dask.mixture import Mixture
from dgmm_dask.mixture.structure import Kind

# The least noise variance, for rows of mean square norm one. Their squares carry rounding errors
# near 1e-16, and this keeps the effect on a log-density near 1e-6. A component at it is flat.
LEAST_NOISE = 1e-10


@dataclass(frozen=True)
class PPCA(LowRank):
    """Each row of `noise` holds one value."""

    kind: ClassVar[Kind] = "isotropic"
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
        return self.noise[:, 0] < 1.001 * LEAST_NOISE

    @property
    def least_noise(self) -> float:
        return LEAST_NOISE

    def with_noise(self, noise: Array) -> Self:
        """The same factors over another `noise` (K,)."""
        variances = 1 + (self.variances - 1) * self.noise[:, :1] / noise[:, None]
        return replace(
            self, noise=noise[:, None].repeat(self.noise.shape[1], 1), variances=variances
        )

    def noiseless_factors(self) -> Array:
        """V (K, d, R) of a model without noise: each axis takes all the variance along it."""
        variances = (self.variances - self.flat[:, None]) * self.noise[:, :1]
        return self.axes.mT * np.sqrt(variances)[:, None]

    def fitted(self, second: Array, counts: Array, ranks: Array | None, rough: bool) -> Self:
        unit = self.noise[:, :1]
        floor = self.regularisation.floor / unit
        return self.with_best_axes(second, floor, counts, ranks, LEAST_NOISE / unit)

    @property
    def noisy(self) -> Array:
        return ~self.flat

    def penalties(self, counts: Array, n_rows: float) -> Array:
        axes = axis_penalties(self.variances, counts, self.noise.shape[1], n_rows)
        return axes + parameter_penalty(counts)
