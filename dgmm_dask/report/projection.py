"""The plane in which a mixture's components are easiest to tell apart.

Principal axes miss differences of small variance, and discriminant axes see only the means, which
crossing flats share. So we minimise the overlap of the projected components: the Bhattacharyya
coefficient, summed over pairs, which falls when either means or covariances differ.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture, feature_noise, feature_variances, rescaled
from dgmm_dask.mixture.product import selected

SEARCHED_AXES = 64  # the mixture's leading principal axes; the plane is sought among them
# Each component is blurred by this share of the mixture's covariance, as the eye blurs it. A gap
# too fine to see then earns nothing, and a flat has a finite overlap.
BLUR = 3e-3
# And in every direction by this share of the mixture's largest variance: in fainter directions,
# what a model says is mostly its own error.
FAINT = 1e-4
# Flats that pass close by each other overlap least when seen end on, as points. If that happens,
# we search again with each thickened by this share of the shortest one's largest variance.
THICKNESS = 0.02
VISIBLE = 0.01  # of the picture's variance: a component with less looks like a point
STARTS = 4  # the principal plane, and random ones
ITERATIONS = 100
MOST_COMPONENTS = 64  # the heaviest; the search's cost grows with the square


def best_plane(model: Mixture, groups: Array | None = None) -> Array:
    """Axes (d, 2), the one of larger variance first. With d <= 2, the features.

    They are orthonormal; for full covariances or diagonal noise, in units of the features' spreads.
    Components of the same one of the `groups` (K,) are free to overlap.
    """
    d = model.means.shape[1]
    if d <= 2:
        return np.eye(d)
    kept = np.sort(np.argsort(-model.weights)[:MOST_COMPONENTS])
    groups = kept if groups is None or not np.ptp(groups[kept]) else groups[kept]
    if len(model.weights) > MOST_COMPONENTS:
        model = selected(model, kept)
    if model.noise.ndim == 1 and model.factors.shape[2] < d:
        return _best_plane(model, groups)
    # Such a model is blind to units, and so the search must be, or small features would not show.
    offsets = model.means - model.weights @ model.means
    spreads = np.sqrt(model.weights @ (offsets**2 + feature_variances(model)))
    spreads[spreads == 0] = 1
    return _best_plane(rescaled(model, 1 / spreads, 0), groups) / spreads[:, None]


def _best_plane(model: Mixture, groups: Array) -> Array:
    n_components = len(model.weights)
    axes, variances = _principal_axes(model)
    if n_components == 1:
        return axes[:, :2]
    haze = FAINT * variances[0]
    plane = _search(model, groups, axes, variances, haze)
    spreads = plane.T @ axes * np.sqrt(variances + haze)
    sizes = np.linalg.solve(spreads @ spreads.T, projected(model, plane)[1]).trace(axis1=1, axis2=2)
    if sizes.min() < VISIBLE:
        haze += THICKNESS * np.linalg.eigvalsh(projected(model, axes)[1])[:, -1].min()
        plane = _search(model, groups, axes, variances, haze)
    # Uncorrelated axes fill the picture.
    return plane @ np.linalg.svd(plane.T @ axes * np.sqrt(variances))[0]


def _search(model: Mixture, groups: Array, axes: Array, variances: Array, haze: float) -> Array:
    """The best plane (d, 2) among principal axes (d, q), with `haze` added to every variance."""
    # In these units the mixture's covariance is near I, which makes the search well conditioned.
    basis = axes / np.sqrt(variances + haze)
    means, covariances = projected(model, basis)
    covariances += BLUR * np.eye(len(variances)) + haze * basis.T @ basis
    starts = np.random.default_rng(0).normal(size=(STARTS, len(variances), 2))
    starts[0] = np.eye(len(variances), 2)
    arguments = (model.weights, means - model.weights @ means, covariances, groups)
    trials = [
        minimize(
            log_overlap, x, arguments, method="L-BFGS-B", jac=True, options={"maxiter": ITERATIONS}
        )
        for x in starts.reshape(STARTS, -1)
    ]
    return np.linalg.qr(basis @ min(trials, key=lambda trial: trial.fun).x.reshape(-1, 2))[0]


def projected(model: Mixture, axes: Array) -> tuple[Array, Array]:
    """The means (K, q) and covariances (K, q, q) of ``rows @ axes``, for axes (d, q)."""
    factors = axes.T @ model.factors
    noise = np.array([(axes.T * variances) @ axes for variances in feature_noise(model)])
    return model.means @ axes, factors @ factors.mT + noise


def log_overlap(
    x: Array, weights: Array, means: Array, covariances: Array, groups: Array
) -> tuple[float, Array]:
    """``log sum sqrt(w_i w_j) exp(-D_ij)`` in the plane `x` (2 q,), and its gradient.

    The sum is over pairs of different `groups` (K,). D is the Bhattacharyya distance, given means
    (K, q) and covariances (K, q, q). It depends on the plane and not on the axes chosen in it, so
    `x` needs no constraint.
    """
    plane = x.reshape(-1, 2)
    centres, spread = means @ plane, covariances @ plane
    own = plane.T @ spread
    pooled, gaps = (own[:, None] + own) / 2, centres[:, None] - centres
    precisions = np.linalg.inv(pooled)
    pulls = np.einsum("ijab,ijb->ija", precisions, gaps)
    scales = np.log(weights) / 2 + np.linalg.slogdet(own)[1] / 4
    terms = scales[:, None] + scales - np.linalg.slogdet(pooled)[1] / 2 - np.vecdot(gaps, pulls) / 8
    terms[groups[:, None] == groups] = -np.inf
    value = logsumexp(terms)

    shares = np.exp(terms - value)
    slopes = np.linalg.inv(own)[:, None] - precisions + pulls[..., None] * pulls[..., None, :] / 4
    by_covariance = np.einsum("ij,ijab->iab", shares, slopes)
    by_centre = -np.einsum("ij,ija->ia", shares, pulls) / 2
    return float(value), (np.sum(spread @ by_covariance, axis=0) + means.T @ by_centre).ravel()


def _principal_axes(model: Mixture) -> tuple[Array, Array]:
    """The mixture's leading axes (d, q) and their variances (q,), without a d x d matrix."""
    offsets = model.means - model.weights @ model.means
    columns = np.concatenate([offsets[:, :, None], model.factors], axis=2)
    root = np.hstack(list(np.sqrt(model.weights)[:, None, None] * columns))
    noise = model.weights @ feature_noise(model)
    # Besides, the variance lies along the noisiest features; any two will do if all are alike.
    if np.ptp(noise) or root.shape[1] < 2:
        noisiest = np.argsort(-noise, kind="stable")[: SEARCHED_AXES if np.ptp(noise) else 2]
        features = np.arange(len(noise))[:, None] == noisiest
        root = np.hstack([root, features * np.sqrt(noise[noisiest] - (1 - 1e-6) * noise.min())])
    axes = np.linalg.svd(root, full_matrices=False)[0][:, :SEARCHED_AXES]
    means, covariances = projected(model, axes)
    spreads = (means - model.weights @ means) ** 2 + covariances.diagonal(axis1=1, axis2=2)
    order = np.argsort(-(variances := model.weights @ spreads), kind="stable")
    return axes[:, order], variances[order]
