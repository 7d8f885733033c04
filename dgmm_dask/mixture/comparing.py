"""How far one mixture is from another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgmm_dask.mixture.model import Mixture, feature_noise, feature_variances


def covariance_gap(a: Mixture, i: int, b: Mixture, j: int) -> NDArray[np.float64]:
    """The d eigenvalues of a's i-th covariance less b's j-th.

    Neither is formed, unless their noise differs from one feature to another.
    """
    noise = feature_noise(a)[i] - feature_noise(b)[j]
    if np.ptp(noise):
        signal = a.factors[i] @ a.factors[i].T - b.factors[j] @ b.factors[j].T
        return np.linalg.eigvalsh(signal + np.diag(noise))
    _, triangle = np.linalg.qr(np.hstack([a.factors[i], b.factors[j]]))
    left, right = np.hsplit(triangle, [a.factors.shape[2]])
    gap = np.zeros(a.means.shape[1])
    gap[: len(triangle)] = np.linalg.eigvalsh(left @ left.T - right @ right.T)
    return gap + noise


def matched(estimate: Mixture, truth: Mixture) -> NDArray[np.intp]:
    """For each true component, the estimated one paired with it, shape (K,).

    The pairing minimises the total squared distance between means and between covariances, the
    latter divided by the mean total variance so that both have the same units.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and workers never need it

    if estimate.means.shape != truth.means.shape:
        raise ValueError(
            "components can be matched only between mixtures of the same K and d; got (K, d) = "
            f"{estimate.means.shape} and {truth.means.shape}"
        )
    variance = feature_variances(truth).sum(axis=1).mean() or 1.0
    # Of |A - B|^2, only -2 tr(AB) depends on the pairing.
    overlap = feature_noise(truth) @ feature_variances(estimate).T
    overlap += np.vecdot(truth.factors, truth.factors) @ feature_noise(estimate).T
    overlap += [np.sum((factor.T @ estimate.factors) ** 2, axis=(1, 2)) for factor in truth.factors]
    cost = np.sum((truth.means[:, None] - estimate.means) ** 2, axis=2) - 2 * overlap / variance
    return linear_sum_assignment(cost)[1]


def _largest_variances(model: Mixture) -> NDArray[np.float64]:
    point = Mixture([1.0], model.means[:1], model.factors[:1, :, :0])
    return np.array([covariance_gap(model, j, point, 0).max() for j in range(len(model.weights))])


class EstimationErrors(NamedTuple):
    """Relative errors, each a mean over components."""

    weights: float
    means: float
    covariances: float


def estimation_errors(estimate: Mixture, truth: Mixture) -> EstimationErrors:
    """The paper's three error measures, after matching components.

    Each is the mean over components of ``|estimate - truth| / |truth|``, in the Euclidean norm
    for means and the spectral norm for covariances.
    """
    pairs = matched(estimate, truth)
    mean_gaps = np.linalg.norm(estimate.means[pairs] - truth.means, axis=1)
    spectral_gaps = [
        np.abs(covariance_gap(estimate, i, truth, j)).max() for j, i in enumerate(pairs.tolist())
    ]
    return EstimationErrors(
        float(np.mean(np.abs(estimate.weights[pairs] / truth.weights - 1))),
        float(np.mean(mean_gaps / np.linalg.norm(truth.means, axis=1))),
        float(np.mean(spectral_gaps / _largest_variances(truth))),
    )
