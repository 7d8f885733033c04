"""The model's moments m(theta), their derivatives, and the model's covariance of the monomials.

For a Gaussian, a change of parameter acts as a derivative of the integrand (Price's theorem):

    d/d mu_i  E f = E D_i f
    d/d V_ir  E f = E D_i (v_r . D) f
    d/d s     E f = E (D . D) f / 2

So every derivative of the moment vector is a sparse operator applied to that same vector.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from dgmm_dask.blocks import Array
from dgmm_dask.dense.monomials import Derivatives, Monomials
from dgmm_dask.dense.parameters import unpack


def component_moments(basis: Monomials, theta: Array) -> Array:
    """E phi under each component, shape (K, q), by Stein's identity.

    E[y_i f] = mu_i E[f] + sum_l Sigma_il E[D_l f] raises the degree by one.
    """
    _, means, factors, noise = unpack(theta, basis.n_features)
    covariances = factors @ factors.mT + noise[:, None, None] * np.eye(basis.n_features)
    padded = np.concatenate([np.zeros_like(means)[:, :, None], covariances], axis=2)  # y_0 = 1
    moments = np.ones((len(theta), len(basis)))
    for level, parents, features in basis.levels():
        couplings = padded[:, features[:, None], basis.variables[parents]]
        moments[:, level] = means[:, features] * moments[:, parents]
        moments[:, level] += np.vecdot(couplings, moments[:, basis.without[parents]])
    return moments


def mixture_moments(basis: Monomials, theta: Array) -> Array:
    """m(theta), shape (q,)."""
    return theta[:, 0] @ component_moments(basis, theta)


def moment_jacobian(basis: Monomials, theta: Array) -> Array:
    """The derivative of m(theta) by each entry of `theta`, shape (q, theta.size)."""
    rows = []
    for weight, factor, moments in _components(basis, theta):
        rows += [moments, weight * _apply(basis.derivatives, factor, moments)]
    return np.vstack(rows).T


def moment_curvature(basis: Monomials, theta: Array, coefficients: Array) -> Array:
    """The Hessian of c . m(theta) for coefficients c (q,), shape (theta.size, theta.size).

    With P_a the operator of parameter a, a component gives (P_a^T c) . (P_b m). The operator of
    V_ir itself depends on V_lr, which adds c . D_i D_l m within each column r.
    """
    d = basis.n_features
    blocks = []
    for weight, factor, moments in _components(basis, theta):
        left = _apply(basis.adjoints, factor, coefficients)
        right = _apply(basis.derivatives, factor, moments)
        inner = left @ right.T
        inner[d:-1, d:-1] += np.kron(inner[:d, :d], np.eye(factor.shape[1]))
        mixed = (right @ coefficients)[:, None]
        blocks.append(np.block([[0.0, mixed.T], [mixed, weight * inner]]))
    return block_diag(*blocks)


def monomial_covariance(basis: Monomials, theta: Array) -> Array:
    """The covariance of phi(y) under the model, shape (q, q).

    Expanding two polynomials in a Gaussian's Hermite polynomials gives

        E[f h] = sum_a E[D^a f] E[D^a h] / a!,

    where D differentiates along the columns of a square root of Sigma. So no moment above order L
    is needed.
    """
    d = basis.n_features
    mean = mixture_moments(basis, theta)
    covariance = np.zeros((len(basis), len(basis)))
    for (weight, factor, moments), noise in zip(
        _components(basis, theta), theta[:, -1], strict=True
    ):
        axes, lengths, _ = np.linalg.svd(factor)
        root = axes * np.sqrt(np.pad(lengths**2, (0, d - len(lengths))) + noise)
        derivatives = [basis.along(column) for column in root.T]
        hermite = np.empty_like(covariance)
        hermite[0] = moments
        for level, parents, features in basis.levels():
            for i, derivative in enumerate(derivatives):
                hermite[level][features == i] = (derivative @ hermite[parents[features == i]].T).T
        hermite[0] -= mean
        hermite *= np.sqrt(weight / basis.factorials)[:, None]
        covariance += hermite.T @ hermite
    return covariance


def _components(basis: Monomials, theta: Array) -> Iterator[tuple[float, Array, Array]]:
    """Each component's weight, factor (d, R) and moments (q,)."""
    weights, _, factors, _ = unpack(theta, basis.n_features)
    return zip(weights, factors, component_moments(basis, theta), strict=True)


def _apply(operators: Derivatives, factor: Array, vector: Array) -> Array:
    """The operators of mu, V and s, applied to a vector (q,), shape (d + d R + 1, q)."""
    d, rank = factor.shape
    by_mean = (operators.partials @ vector).reshape(d, -1)
    by_factor = (operators.partials @ (by_mean.T @ factor)).reshape(d, len(vector), rank)
    by_noise = operators.laplacian @ vector / 2
    return np.vstack([by_mean, by_factor.mT.reshape(d * rank, len(vector)), by_noise])
