"""PPCA in any units: a few axes over a noise s_k D, where the diagonal D is common to all."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.penalties import axis_penalties, parameter_penalty
from dgmm_dask.mixture.structure import Kind


@dataclass(frozen=True)
class Proportional(FactorAnalyser):
    kind: ClassVar[Kind] = "proportional"

    @staticmethod
    def noise_for(residuals: Array, counts: Array) -> Array:
        """From geometric means, one round of the iteration of Celeux and Govaert (1995)."""
        sizes = np.exp(np.log(residuals).mean(axis=1, keepdims=True))
        shape = counts @ (residuals / sizes) / counts.sum()
        return np.mean(residuals / shape, axis=1, keepdims=True) * shape

    def penalties(self, counts: Array, n_rows: float) -> Array:
        axes = axis_penalties(self.variances, counts, self.noise.shape[1], n_rows)
        return axes + parameter_penalty(counts)

    def common_penalty(self, n_rows: float) -> float:
        shape = (self.noise.shape[1] - 1) * parameter_penalty(n_rows)
        return super().common_penalty(n_rows) + float(shape)
