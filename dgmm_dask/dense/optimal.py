"""Which estimate of S the GMM weighting inverts.

The rows' own S is always available, but its errors are correlated with those of the moments, which
biases the fit by a term of order q / N. The S that the fitted model implies has no such errors, but
is right only near a model that fits. A fit is found under the first and refined under the second.
"""

from dgmm_dask.blocks import Array
from dgmm_dask.dense.criterion import Criterion, full_criterion
from dgmm_dask.dense.population import monomial_covariance
from dgmm_dask.dense.sample import SampleMoments

# Small enough that the estimate no longer depends on it; large enough that the Hessian, whose
# condition grows as its inverse, keeps half its digits.
RIDGE = 1e-8
# L-BFGS keeps to this one: from 1e-4 down, Q is too stiff for it to leave a random start.
LOOSE_RIDGE = 1e-2
# Tightening the ridge by stages lets the exact constraints take hold gradually.
RIDGE_LADDER = (LOOSE_RIDGE, 1e-5, RIDGE)
# With fewer rows per monomial, the small eigenvalues of the rows' S are artefacts.
ROWS_PER_MONOMIAL = 10
# N Q is about q at most if the model holds. Far beyond that, the model's S is not the rows' S.
GROSS_MISFIT = 10


def sample_ridges(sample: SampleMoments) -> tuple[float, ...]:
    """The falling ridges under which the rows' own S is inverted."""
    plenty = sample.count >= ROWS_PER_MONOMIAL * len(sample.basis)
    return RIDGE_LADDER if plenty else RIDGE_LADDER[:1]


def model_criterion(sample: SampleMoments, theta: Array) -> Criterion:
    """GMM's criterion under the S that the model at `theta` implies."""
    return full_criterion(sample, monomial_covariance(sample.basis, theta), RIDGE)


def model_holds(sample: SampleMoments, value: float) -> bool:
    """Whether a Q under `model_criterion` is small enough to trust that criterion."""
    return sample.count * value <= GROSS_MISFIT * len(sample.basis)


def fitted_weighting(
    sample: SampleMoments, theta: Array, ridge: float
) -> tuple[Criterion, Array, float]:
    """The criterion that a GMM fit ending at `theta` minimises, with its S (q, q) and ridge.

    `ridge` is the least that its solver goes down to.
    """
    if ridge < LOOSE_RIDGE:
        covariance = monomial_covariance(sample.basis, theta)
        criterion = full_criterion(sample, covariance, ridge)
        if model_holds(sample, criterion.value(theta)):
            return criterion, covariance, ridge
        ridge = sample_ridges(sample)[-1]
    return full_criterion(sample, sample.covariance, ridge), sample.covariance, ridge
