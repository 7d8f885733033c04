"""Standard errors of a fit, in one pass."""

from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Run
from dgmm_dask.dense import gmm_standard_errors
from dgmm_dask.likelihood import inference
from dgmm_dask.mixture import Mixture
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.moments.sandwich import InfluenceVariance, influence

# A variance from this many rows is good to a few per cent, and each row costs O(p K d).
VARIANCE_ROWS = 100_000
# A matrix over the parameters is formed and diagonalised: here that is 128 MB and some ten seconds.
MAX_PARAMETERS = 4000


class StandardErrors(NamedTuple):
    """Asymptotic standard errors, in the order of the model's components.

    Zero marks what was held fixed (an eigenvalue past a component's rank), and infinity what the
    rows do not determine.
    """

    weights: Array  # (K,)
    means: Array  # (K, d)
    eigenvalues: Array  # (K, R), of V V^T

    def rescaled(self, scale: float) -> "StandardErrors":
        return StandardErrors(self.weights, scale * self.means, scale**2 * self.eigenvalues)


def check_size(model: Mixture) -> None:
    size = sum(part.size for part in (model.weights, model.means, model.factors, model.noise))
    if size > MAX_PARAMETERS:
        raise ValueError(
            f"standard errors form a matrix over all {size:,} parameters, and the limit is "
            f"{MAX_PARAMETERS:,}. Fit disjoint parts of the data and use the spread of those fits"
        )


def of_likelihood_fit(
    sample: Block, model: Mixture, scored: Mixture, n_fitted: float
) -> StandardErrors:
    """For EM on `n_fitted` rows; `scored` has the noise that densities are taken with."""
    errors = np.sqrt(inference.variances(model, scored, sample) / n_fitted)
    weights, means, eigenvalues = np.split(errors, [1, 1 + model.means.shape[1]], axis=1)
    return StandardErrors(weights[:, 0], means, eigenvalues)


def of_diagonal_fit(
    run: Run, n_rows: int, model: Mixture, moment_weights: Array, n_fitted: float
) -> StandardErrors:
    """For DGMM and MM, fitted to `n_fitted` rows; `run` passes over `n_rows`."""
    rows, undetermined = influence(model, moment_weights)
    statistic = InfluenceVariance(
        Parameters.of(model), moment_weights, rows, VARIANCE_ROWS / n_rows
    )
    errors = np.where(undetermined, np.inf, np.sqrt(run(statistic) / n_fitted))
    k, d = model.means.shape
    weights, means, eigenvalues = np.split(errors, [k, k + k * d])
    return StandardErrors(
        weights, means.reshape(k, d), eigenvalues.reshape(k, len(eigenvalues) // k)
    )


def of_gmm_fit(run: Run, model: Mixture, order: int, ridge: float) -> StandardErrors:
    return StandardErrors(*gmm_standard_errors(run, model, order, ridge))
