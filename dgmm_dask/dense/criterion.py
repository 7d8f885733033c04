"""The objective Q(theta) = g^T W g for one fixed weighting, and the ways to choose W."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack

from dgmm_dask.blocks import Array
from dgmm_dask.dense.population import mixture_moments, moment_curvature, moment_jacobian
from dgmm_dask.dense.sample import SampleMoments

# A moment is a sum of many products, so it is off by several units in the last place.
MOMENT_ROUNDING = 8 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Criterion:
    """Q(theta) = |A g(theta)|^2, so that W = A^T A."""

    sample: SampleMoments
    root: Array | sparse.dia_array  # (q, q): A
    moment_weights: Array  # (L,) the mean of W's diagonal over the full tensor of each order

    def residual(self, theta: Array) -> Array:
        """A g, shape (q,)."""
        return self.root @ moment_gap(self.sample, theta)

    def value(self, theta: Array) -> float:
        """Q."""
        residual = self.residual(theta)
        return float(residual @ residual)

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        """Q, and its derivative by each entry of `theta`, the weights taken as unconstrained."""
        residual = self.residual(theta)
        gradient = 2 * (self.root.T @ residual) @ moment_jacobian(self.sample.basis, theta)
        return float(residual @ residual), gradient.reshape(theta.shape)

    def jacobian(self, theta: Array, tangent: Array) -> Array:
        """The derivative of the residual along the columns of `tangent`, shape (q, p)."""
        return self.root @ (moment_jacobian(self.sample.basis, theta) @ tangent)

    def curvature(self, theta: Array, tangent: Array) -> Array:
        """The part of half Q's Hessian that Gauss-Newton leaves out, shape (p, p)."""
        coefficients = self.root.T @ self.residual(theta)
        return tangent.T @ moment_curvature(self.sample.basis, theta, coefficients) @ tangent

    def rounding(self, value: float) -> float:
        """The rounding error to expect in a computed Q of this size."""
        error = MOMENT_ROUNDING * np.sqrt(self._diagonal @ self.sample.squares)
        return float(error * (2 * np.sqrt(value) + error))

    @cached_property
    def sampling_level(self) -> float:
        """tr(W S) / N: what Q would be, on average, at the true parameters."""
        if sparse.issparse(self.root):
            return float(self._diagonal @ self.sample.variances) / self.sample.count
        return float(np.vdot(self.root @ self.sample.covariance, self.root)) / self.sample.count

    @cached_property
    def _diagonal(self) -> Array:
        return (self.root * self.root).sum(axis=0)


def moment_gap(sample: SampleMoments, theta: Array) -> Array:
    """g(theta), shape (q,)."""
    return mixture_moments(sample.basis, theta) - sample.mean


def uncentred_covariance(sample: SampleMoments, theta: Array) -> Array:
    """The paper's S(theta) = mean_n g_n g_n^T, with g_n = m(theta) - phi(y_n), shape (q, q)."""
    gap = moment_gap(sample, theta)
    return sample.covariance + np.outer(gap, gap)


def diagonal_weights(sample: SampleMoments, theta: Array) -> Array:
    """DGMM's w_k = tr S_kk / sum_k' |S_kk'|_F^2 over the full tensors, shape (L,)."""
    basis, s = sample.basis, uncentred_covariance(sample, theta)
    return basis.tensor_sums(np.diag(s)) / basis.tensor_sums(s**2 @ basis.multiplicities)


def diagonal_criterion(sample: SampleMoments, moment_weights: Array) -> Criterion:
    """Q = sum_k w_k |M_k - mean_n y_n^(x)k|^2, for `moment_weights` w (L,)."""
    root = sparse.diags_array(np.sqrt(sample.basis.spread(moment_weights)))
    return Criterion(sample, root, moment_weights)


def natural_weights(sample: SampleMoments) -> Array:
    """The w (L,) under which the monomials of each order have a mean square of one."""
    basis = sample.basis
    return np.bincount(basis.degrees)[1:] / basis.tensor_sums(sample.squares)


def regularised(sample: SampleMoments, covariance: Array, ridge: float) -> tuple[Array, Array]:
    """T S T + ridge I for a covariance S (q, q), and the diagonal (q,) of the scaling T.

    T^2 is the diagonal of `natural_weights`. Under it the ridge means the same in any units, and
    a rotation of the rows changes nothing.
    """
    scaling = np.sqrt(sample.basis.spread(natural_weights(sample)))
    matrix = covariance * np.outer(scaling, scaling)
    matrix[np.diag_indices_from(matrix)] += ridge
    return matrix, scaling


def full_criterion(sample: SampleMoments, covariance: Array, ridge: float) -> Criterion:
    """GMM's Q, with W = T (T S T + ridge I)^-1 T for a covariance S (q, q).

    A polynomial that vanishes on every row is in S's null space and has no sampling error at all.
    The ridge gives it the largest weight, where a pseudo-inverse would give it none.
    """
    matrix, scaling = regularised(sample, covariance, ridge)
    root = lapack.dtrtri(cholesky(matrix, lower=True), lower=True)[0] * scaling
    basis = sample.basis
    # A monomial's weight is shared among all the pairs of its copies in the full tensor.
    traces = np.bincount(basis.degrees, np.sum(root**2, axis=0) / basis.multiplicities)[1:]
    return Criterion(sample, root, traces / basis.tensor_sums(np.ones(len(basis))))
