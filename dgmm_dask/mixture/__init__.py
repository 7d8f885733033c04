"""The parameters of a mixture, and what follows from them alone."""

from dgmm_dask.mixture.comparing import covariance_gap, estimation_errors, matched
from dgmm_dask.mixture.forms import canonical, n_parameters, random_mixture, rescaled, with_columns
from dgmm_dask.mixture.model import Mixture, draw, feature_noise, feature_variances, partly_seen

__all__ = [
    "Mixture",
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
]
