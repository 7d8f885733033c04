"""What the Jacobian says about a fit: identification, Hansen's J test and standard errors."""

import numpy as np
from scipy.special import chdtrc

from dgmm_dask.blocks import Array, Run
from dgmm_dask.dense.criterion import Criterion, diagonal_criterion, natural_weights, regularised
from dgmm_dask.dense.optimal import RIDGE, fitted_weighting
from dgmm_dask.dense.parameters import Freedom, pack
from dgmm_dask.dense.sample import MomentPass, SampleMoments
from dgmm_dask.mixture import Mixture

# Singular values of a Jacobian with unit columns below this share of the largest are rounding.
RANK_TOLERANCE = 1e-11
# A quantity is undetermined if this share of its gradient lies along directions the moments miss.
NULL_SHARE = 1e-6
# J is chi-squared when the residual's covariance is a projection, whose trace equals that of its
# square. The ratio falls when eigenvalues of S lie near the ridge.
PROJECTION_SHARE = 0.95
# High powers are far from Gaussian, so J needs many rows per degree of freedom to reach its limit.
ROWS_PER_DEGREE = 50


def is_identified(sample: SampleMoments, freedom: Freedom, theta: Array) -> bool:
    """Whether every direction in which `theta` may move changes the moments."""
    criterion = diagonal_criterion(sample, natural_weights(sample))
    jacobian = criterion.jacobian(theta, freedom.tangent(theta))
    return len(_decompose(jacobian)[1]) == jacobian.shape[1]


def gmm_diagnostics(
    sample: SampleMoments, freedom: Freedom, theta: Array, ridge: float
) -> dict[str, float]:
    """The ridge, and the condition number of the matrix inverted; then the J test, if it applies.

    J = N Q. With B the covariance of the weighted residual and P the projection on its Jacobian,
    the degrees of freedom are tr (I - P) B. That is q - 1 - p when S is regular. On noise-free
    rows it leaves out the exact constraints, and the parameters that they fix.
    """
    criterion, covariance, ridge = fitted_weighting(sample, theta, ridge)
    spectrum = np.linalg.eigvalsh(regularised(sample, covariance, ridge)[0][1:, 1:])
    diagnostics = {"condition_number": float(spectrum[-1] / spectrum[0]), "ridge": ridge}

    fitted = _decompose(criterion.jacobian(theta, freedom.tangent(theta)))[0]
    left_over = criterion.root - fitted @ (fitted.T @ criterion.root)
    spread = left_over @ covariance @ left_over.T
    trace = float(np.trace(spread))
    dof = round(trace)
    if 0 < dof <= sample.count / ROWS_PER_DEGREE and np.sum(spread**2) >= PROJECTION_SHARE * trace:
        j = sample.count * criterion.value(theta)
        diagnostics |= {"j_statistic": j, "j_dof": float(dof), "j_pvalue": float(chdtrc(dof, j))}
    return diagnostics


def gmm_standard_errors(
    run: Run, model: Mixture, order: int, ridge: float = RIDGE
) -> tuple[Array, Array, Array]:
    """Standard errors of a GMM fit's weights (K,), means (K, d) and eigenvalues (K, R).

    The covariance is the sandwich (G^T W G)^-1 G^T W S W G (G^T W G)^-1 / N, with the fit's W and
    the rows' own S. `model` has orthogonal columns of falling length. Its zero columns and zero
    noise are held fixed. Whatever the moments do not determine has an infinite error.
    """
    n_components, d, rank = model.factors.shape
    sample = run(MomentPass(d, order))
    theta = pack(model)
    tangent = Freedom.of(model, model.noise > 0, sample.scale).tangent(theta)

    by_entry = tangent.reshape(*theta.shape, -1)
    by_factor = by_entry[:, 1 + d : -1].reshape(n_components, d, rank, tangent.shape[1])
    gradients = [
        by_entry[:, 0],
        by_entry[:, 1 : 1 + d].reshape(n_components * d, -1),
        2 * np.einsum("jir,jirp->jrp", model.factors, by_factor).reshape(-1, tangent.shape[1]),
    ]
    criterion = fitted_weighting(sample, theta, ridge)[0]
    errors = _sandwich(criterion, criterion.jacobian(theta, tangent), np.vstack(gradients))
    weights, means, eigenvalues = np.split(errors, [n_components, n_components * (1 + d)])
    return weights, means.reshape(n_components, d), eigenvalues.reshape(n_components, rank)


def _sandwich(criterion: Criterion, jacobian: Array, gradients: Array) -> Array:
    """The standard error (n,) of each quantity, given its gradient (n, p) in the coordinates."""
    left, singular, right, lengths = _decompose(jacobian)
    gradients = gradients / lengths
    seen = gradients @ right.T
    influence = (seen / singular) @ (left.T @ criterion.root)
    variances = np.vecdot(influence @ criterion.sample.covariance, influence)
    errors = np.sqrt(np.maximum(variances, 0.0) / criterion.sample.count)
    unseen = np.linalg.norm(gradients - seen @ right, axis=1)
    return np.where(unseen > NULL_SHARE * np.linalg.norm(gradients, axis=1), np.inf, errors)


def _decompose(jacobian: Array) -> tuple[Array, Array, Array, Array]:
    """The SVD, cut at the numerical rank, of a Jacobian with unit columns; and their lengths."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1.0
    left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    kept = singular > RANK_TOLERANCE * singular[0]
    return left[:, kept], singular[kept], right[kept], lengths
