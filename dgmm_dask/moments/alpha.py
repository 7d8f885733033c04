"""Inner products of two mixtures' moment tensors, from one Gram matrix of their columns.

For independent X ~ N(mu, A) and Y ~ N(nu, B), <E X^(x)k, E Y^(x)k> = E (X.Y)^k. With the chains

    x_0 = mu,   x_(l+1) = A y_l,        y_0 = nu,   y_(l+1) = B x_l,

the l-th cumulant of X.Y, divided by l!, is

    c_l = (mu . y_(l-1) + nu . x_(l-1)) / 2  +  [l even] tr (AB)^(l/2) / l.

The moments, divided by k!, follow from k m_k = sum_l l c_l m_(k-l), and dm_k / dc_l = m_(k-l). Also

    dc_l / dmu = y_(l-1),
    2 dc_l / dA = sum_(a+b=l-2) y_a y_b^T  +  [l even] (BA)^(l/2-1) B.

All of these vectors lie in the span of the pair's n = 2 (1 + R) means and factor columns, so they
are held as n coefficients. A covariance V V^T + s I acts on coefficients as the rows of the Gram
matrix that belong to V, plus s I; on the other d - n dimensions it acts as s.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.moments.parameters import Parameters


class InnerProducts(NamedTuple):
    """<M_k(left), M_k(right)> for each order, and the derivatives of their weighted sum."""

    values: Array  # (L,)
    gradient: Parameters  # by `left`
    coupling: Array  # (K (1 + R), K (1 + R)): how much of each right column is in that gradient


def alpha(parameters: Parameters, moment_weights: Array) -> tuple[Array, Parameters]:
    """alpha_k for each order, shape (L,), and the gradient of sum_k w_k alpha_k."""
    values, half, _ = inner_products(parameters, parameters, moment_weights)
    return values, Parameters(*(2 * part for part in half))


def inner_products(left: Parameters, right: Parameters, moment_weights: Array) -> InnerProducts:
    """See the module's docstring. `right` may be complex: nothing here conjugates."""
    order = len(moment_weights)
    n_components, m, d = left.columns.shape
    gram = _pair_grams(left.columns, right.columns)  # (K, K, n, n), like all matrices below
    s, t = left.noise[:, None], right.noise[None, :]
    a, b = _covariance(gram, s, slice(1, m)), _covariance(gram, t, slice(m + 1, None))

    x, y = np.zeros((2, order, *gram.shape[:-1], 1), gram.dtype)
    x[0, ..., 0, 0] = y[0, ..., m, 0] = 1
    for step in range(1, order):
        x[step], y[step] = a @ y[step - 1], b @ x[step - 1]
    x_dots, y_dots = (gram @ x)[..., 0], (gram @ y)[..., 0]  # products with each of the n columns

    cumulants = (y_dots[..., 0] + x_dots[..., m]) / 2  # (L, K, K); index l - 1 holds c_l
    chains = [b]  # (BA)^(p-1) B
    while len(chains) < order // 2:
        chains.append(b @ a @ chains[-1])
    for p, chain in enumerate(chains[: order // 2], start=1):
        trace = (a * chain.mT).sum(axis=(2, 3)) + (d - 2 * m) * (s * t) ** p
        cumulants[2 * p - 1] += trace / (2 * p)

    moments = _moments(cumulants)  # (L + 1, K, K)
    factorials = np.array([factorial(k) for k in range(1, order + 1)], dtype=float)
    pair_weights = np.outer(left.weights, right.weights)
    values = factorials * (moments[1:] * pair_weights).sum(axis=(1, 2))

    # Backwards: slopes[l - 1] is the derivative of the weighted sum by c_l.
    scaled = moment_weights * factorials
    slopes = [
        pair_weights * np.einsum("k,kij->ij", scaled[i:], moments[: order - i])
        for i in range(order)
    ]
    by_columns = np.zeros((*gram.shape[:-1], m), gram.dtype)  # coefficients of each gradient
    by_columns[..., 0] = np.einsum("lij,lijn->ijn", slopes, y[..., 0])
    by_covariance = np.zeros_like(gram)  # twice the derivative by A, acting on coefficients
    off_span = np.zeros_like(moments[0])  # and what it is on the other d - n dimensions
    for i in range(order - 1):
        partners = np.einsum("lij,lijn->ijn", slopes[i + 1 :], y_dots[: order - 1 - i])
        by_covariance += y[i] * partners[..., None, :]
    for p, chain in enumerate(chains[: order // 2], start=1):
        by_covariance += slopes[2 * p - 1][..., None, None] * chain
        off_span += slopes[2 * p - 1] * t * (s * t) ** (p - 1)
    by_columns[..., 1:] = by_covariance[..., 1:m]

    own = by_columns[:, :, :m].sum(axis=1).mT
    coupling = by_columns[:, :, m:].transpose(0, 3, 1, 2).reshape(n_components * m, -1)
    gradient = Parameters(
        np.einsum("k,kij,j->i", scaled, moments[1:], right.weights),
        own @ left.columns + (coupling @ right.columns.reshape(-1, d)).reshape(-1, m, d),
        (np.einsum("ijnn->ij", by_covariance) + (d - 2 * m) * off_span).sum(axis=1) / 2,
    )
    return InnerProducts(values, gradient, coupling)


def _pair_grams(left: Array, right: Array) -> Array:
    """For each pair (i, j), the Gram matrix of left[i]'s columns followed by right[j]'s."""
    k, m, d = left.shape
    cross = (left.reshape(-1, d) @ right.reshape(-1, d).T).reshape(k, m, k, m).swapaxes(1, 2)
    gram = np.empty((k, k, 2 * m, 2 * m), cross.dtype)
    gram[..., :m, :m] = (left @ left.mT)[:, None]
    gram[..., m:, m:] = (right @ right.mT)[None, :]
    gram[..., :m, m:] = cross
    gram[..., m:, :m] = cross.mT
    return gram


def _covariance(gram: Array, noise: Array, factor: slice) -> Array:
    operator = (noise[..., None, None] * np.eye(gram.shape[-1])) + np.zeros_like(gram)
    operator[..., factor, :] += gram[..., factor, :]
    return operator


def _moments(cumulants: Array) -> Array:
    """m_0..m_L from c_1..c_L: the complete Bell polynomials, each divided by k!."""
    moments = np.ones((len(cumulants) + 1, *cumulants.shape[1:]), cumulants.dtype)
    weighted = np.arange(1, len(moments))[:, None, None] * cumulants
    for k in range(1, len(moments)):
        moments[k] = (weighted[:k] * moments[k - 1 :: -1]).sum(axis=0) / k
    return moments
