"""The parameters of a mixture, and what follows from them alone."""

from dgmm_dask.mixture.comparing import covariance_gap, estimation_errors, matched
from dgmm_dask.mixture.forms import (
    canonical,
    random_mixture,
    rescaled,
    with_columns,
    with_noise_in_factors,
)
from dgmm_dask.mixture.model import Mixture, draw, feature_noise, feature_variances, partly_seen
from dgmm_dask.mixture.structure import Structure, n_parameters

__all__ = [
    "Mixture",
    "Structure",
    "canonical",
    "covariance_gap",
    "draw",
    "estimation_errors",
    "feature_noise",
    "feature_variances",
    "matched",
    "n_parameters",
    "partly_seen",
    "random_mixture",
    "rescaled",
    "with_columns",
    "with_noise_in_factors",
]
