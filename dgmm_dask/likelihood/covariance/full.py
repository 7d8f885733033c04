"""Full covariances, each shrunk towards the components' common shape as far as its rows allow.

With Sigma = L L^T, z = L^-1 (y - mu) has the identity as its covariance. The moments of z are near
that however thin the component is, so float32 products lose nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dtrtri

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.kernel import Maps
from dgmm_dask.likelihood.covariance.base import PRIOR_ROWS, Covariance, Regularisation
from dgmm_dask.likelihood.covariance.directions import leading_axis, least_kurtosis, most_skewness
from dgmm_dask.likelihood.covariance.shrinkage import shrinkage
from dgmm_dask.likelihood.penalties import parameter_penalty
from dgmm_dask.mixture import Mixture
from dgmm_dask.mixture.structure import Kind
from dgmm_dask.threads import in_lots

BAND_HEIGHT, MOST_BANDS = 32, 8  # of L^-1: lower bands make a product slow, and more save little
# With more numbers than this in the covariances, their sums stay in the products' precision. That
# halves what every task holds, and loses digits only past the sixth.
HEAVY_VALUES = 4_000_000
ROUGH_PRIOR = 0.5  # rows for each feature: the weight of a component's last shape in a rough step
RIDGE = 1e-12  # of each variance: keeps a Cholesky factor clear of rounding


@dataclass(frozen=True)
class Full(Covariance):
    whiteners: Array  # (K, d, d): L^-1, lower triangular
    costs: Array  # (K,): see `shrinkage`

    kind: ClassVar[Kind] = "full"

    @classmethod
    def of(cls, mixture: Mixture, regularisation: Regularisation) -> Self:
        k, d, _ = mixture.factors.shape
        whiteners = np.empty((k, d, d))
        for whitener, factor, noise in zip(whiteners, mixture.factors, mixture.noise, strict=True):
            # By QR, since forming the covariance would square its condition number.
            floor = np.diag(np.sqrt(np.maximum(noise, regularisation.floor)))
            triangle = np.asarray(np.linalg.qr(np.vstack([factor.T, floor]), mode="r"))
            whitener[:] = _inverse(triangle.T * np.sign(triangle.diagonal()))
        return cls(regularisation, whiteners, np.zeros(k))

    def factors_and_noise(self) -> tuple[Array, Array]:
        return _inverses(self.whiteners), np.zeros(len(self.costs))

    def _z(self, j: int, offsets: Array) -> Array:
        """Shape (d, n). The product is taken in bands, which leave out most of the zeros."""
        whitener, d = self.whiteners[j].astype(offsets.dtype, copy=False), offsets.shape[1]
        edges = np.linspace(0, d, min(max(d // BAND_HEIGHT, 1), MOST_BANDS) + 1).astype(int)
        z = np.empty(offsets.shape[::-1], offsets.dtype)
        for top, bottom in pairwise(edges):
            np.matmul(whitener[top:bottom, :bottom], offsets[:, :bottom].T, out=z[top:bottom])
        return z

    def distances(self, j: int, offsets: Array) -> Array:
        z = self._z(j, offsets)
        return np.einsum("dn,dn->n", z, z)

    def moments(self, j: int, offsets: Array, weights: Array) -> tuple[Array, Array]:
        """The second is the lower triangle of the scatter matrix, row by row."""
        z, roots = self._z(j, offsets), np.sqrt(weights, dtype=offsets.dtype)
        z *= roots
        dtype = self.dtype if self.whiteners.size > HEAVY_VALUES else np.float64
        return (z @ roots).astype(float), (z @ z.T)[_lower(len(z))].astype(dtype)

    @cached_property
    def log_determinants(self) -> Array:
        return -2 * np.log(_diagonal(self.whiteners), dtype=float).sum(axis=1)

    @cached_property
    def floor_penalties(self) -> Array:
        return self.precision_diagonals @ self.regularisation.floor

    def sensitivities(self, means: Array) -> Array:
        deviations = np.array([np.linalg.norm(_inverse(each), axis=1) for each in self.whiteners])
        return np.vecdot(np.abs(means) + deviations, np.sqrt(self.precision_diagonals))

    def packed(self, means: Array) -> Maps | None:
        return Maps.full(self.whiteners, -self.whitened(means), self.dtype)

    def whitened(self, offsets: Array) -> Array:
        return np.einsum("kij,kj->ki", self.whiteners, offsets)  # with no float64 copy of L^-1

    def unwhitened(self, z: Array) -> Array:
        each = zip(self.whiteners, z, strict=True)
        return np.array([dtrsv(whitener.T, own, trans=1) for whitener, own in each])

    def centred(self, first: Array, second: Array) -> Array:
        # Rounding could else make the scatter of a few rows indefinite.
        d, first = first.shape[1], first.astype(second.dtype)
        rows, columns = _lower(d).nonzero()
        margin = 1 + (rows == columns) * (d * np.finfo(self.dtype).eps + RIDGE)
        found = first.take(rows, axis=1)
        found *= -first.take(columns, axis=1)
        found += second * margin.astype(second.dtype)
        return found

    def fitted(self, second: Array, counts: Array, ranks: Array | None, rough: bool) -> Self:
        if rough:
            return self._towards_last_shape(second, counts[:, None])
        return self._shrunk(self.scatters(second), counts)

    def scatters(self, second: Array) -> Array:
        """In the rows' own coordinates, shape (K, d, d), from the mean `second` moments."""
        found, places = np.empty(self.whiteners.shape), symmetric(self.whiteners.shape[1])

        def unwhiten(lot: slice) -> None:
            roots = _inverses(self.whiteners[lot])
            found[lot] = roots @ second[lot].take(places, axis=1) @ roots.mT

        in_lots(unwhiten, found)
        return found

    def fitted_to(self, scatters: Array, counts: Array) -> Self:
        """The exact M-step, for the `scatters` (K, d, d) of `counts` (K,) rows."""
        return self._shrunk(scatters.copy(), counts)

    def _shrunk(self, covariances: Array, counts: Array) -> Self:
        """The same, in the place of the scatter matrices, since they may be large."""
        diagonals = _diagonal(covariances)
        diagonals += self.regularisation.floor + RIDGE * diagonals
        costs = _shrink(covariances, counts, self.regularisation.pooled)
        whiteners = np.empty(covariances.shape, self.dtype)

        def factorise(lot: slice) -> None:
            whiteners[lot] = _inverses(np.linalg.cholesky(covariances[lot]))

        in_lots(factorise, covariances)
        return replace(self, whiteners=whiteners, costs=costs)

    def _towards_last_shape(self, second: Array, counts: Array) -> Self:
        """Each covariance is shrunk towards its own last shape, which needs no eigenvalues."""
        d, floor = self.whiteners.shape[1], self.regularisation.floor.astype(self.whiteners.dtype)
        prior = (kept := ROUGH_PRIOR * d + PRIOR_ROWS) / (kept + counts)
        whiteners = np.empty(self.whiteners.shape, np.result_type(self.dtype, floor))

        def step(lot: slice) -> None:
            last, scatters = self.whiteners[lot], second[lot].astype(self.dtype)
            scatters = scatters.take(symmetric(d), axis=1)
            scatters += last * floor @ last.mT
            diagonals = _diagonal(scatters)
            sizes = diagonals.mean(axis=1, keepdims=True)
            sizes += (1 - sizes) * np.maximum(1 - counts[lot] / PRIOR_ROWS, 0)
            scatters *= (1 - prior[lot, :, None]).astype(scatters.dtype)
            diagonals += np.maximum(prior[lot], 1e-4) * sizes
            whiteners[lot] = _inverses(np.linalg.cholesky(scatters)).astype(self.dtype) @ last

        in_lots(step, whiteners)
        return replace(self, whiteners=whiteners)

    def coordinates(self, near: Self) -> Array:
        """L in the units of `near`'s components, so that thin directions count as much as any."""
        roots = np.broadcast_to(np.eye(self.whiteners.shape[1]), self.whiteners.shape)
        if near is not self:
            roots = near.whiteners @ _inverses(self.whiteners)
        return roots.reshape(len(roots), -1)

    def moved(self, coordinates: Array) -> Self:
        roots = np.tril(coordinates.reshape(self.whiteners.shape))
        diagonals = _diagonal(roots)
        np.maximum(diagonals, 0.5, out=diagonals)
        return replace(self, whiteners=_inverses(roots) @ self.whiteners)

    def divergences(self, gaps: Array, other: Self) -> Array:
        twice = np.sum(other.whitened(gaps) ** 2, axis=1)
        for j, (own, theirs) in enumerate(zip(self.whiteners, other.whiteners, strict=True)):
            root = theirs @ _inverse(own)
            twice[j] += np.vdot(root, root) - len(root) - 2 * np.log(root.diagonal()).sum()
        return twice / 2

    def cross_distances(self, means: Array, other: Self, other_means: Array) -> Array:
        d, roots = means.shape[1], _inverses(self.whiteners)
        precisions, lower = (other.whiteners.mT @ other.whiteners).astype(float), _lower(d)
        pulls, seconds = np.matvec(precisions, other_means), roots @ roots.mT
        seconds += means[:, :, None] * means[:, None]
        own = np.hstack([seconds[:, lower] * (2 - np.eye(d))[lower], -2 * means])
        return own @ np.hstack([precisions[:, lower], pulls]).T + np.vecdot(pulls, other_means)

    @property
    def ranks(self) -> Array:
        return np.full(*self.whiteners.shape[:2])

    @property
    def noisy(self) -> Array:
        return np.zeros(len(self.costs), bool)

    def penalties(self, counts: Array, n_rows: float) -> Array:
        """The prior has two parameters of its own: a size, and a strength."""
        return self.costs + 2 * parameter_penalty(counts)

    def common_penalty(self, n_rows: float) -> float:
        """The common shape's own prior is diagonal."""
        diagonal = (self.whiteners.shape[1] - 1) * parameter_penalty(n_rows)
        return super().common_penalty(n_rows) + float(diagonal)

    @property
    def precision_diagonals(self) -> Array:
        """Shape (K, d)."""
        return np.einsum("kij,kij->kj", self.whiteners, self.whiteners)

    def traces(self, scatters: Array) -> Array:
        each = zip(self.whiteners, scatters, strict=True)
        return np.array([np.sum(whitener @ scatter * whitener) for whitener, scatter in each])

    def split_directions(self, j: int, offsets: Array, weights: Array) -> Iterator[Array]:
        """Thin clusters stack along the second, and clusters of a common shape along the others."""
        yield leading_axis(offsets, weights)
        whitened = self._z(j, offsets).T
        yield least_kurtosis(whitened, weights) @ self.whiteners[j]
        common = self.whiteners.mean(axis=0)
        yield leading_axis(offsets @ common.T, weights) @ common
        yield most_skewness(whitened, weights) @ self.whiteners[j]


def _shrink(covariances: Array, counts: Array, pooled: bool) -> Array:
    """Shrink the `covariances` (K, d, d) in place towards their common shape.

    That one is shrunk towards its diagonal. Returns what each costs, shape (K,).
    """
    weights, total = counts / counts.sum(), np.maximum(counts.sum(keepdims=True), PRIOR_ROWS)
    log_sizes = np.log(_diagonal(covariances)).mean(axis=1)
    common = np.einsum("k,kij->ij", weights * np.exp(weights @ log_sizes - log_sizes), covariances)
    spreads = np.sqrt(common.diagonal())
    against_diagonal = _spectra(common / np.outer(spreads, spreads))
    overall = shrinkage(total * against_diagonal[None], total, freely=pooled)
    common = (total * common + overall.size * np.diag(spreads**2)) / overall.rows

    padded = np.maximum(counts, PRIOR_ROWS)
    for j in np.flatnonzero(padded > counts).tolist():
        covariances[j] += (1 - counts[j] / padded[j]) * (common - covariances[j])
    whitener = _inverse(np.linalg.cholesky(common))

    def towards_common(lot: slice) -> Array:
        some, rows = covariances[lot], padded[lot]
        spectra = _spectra(whitener @ some @ whitener.T)
        own = shrinkage(rows[:, None] * spectra, rows, freely=pooled)
        some *= (rows / own.rows)[:, None, None]
        some += (own.size / own.rows)[:, None, None] * common
        return own.cost

    return np.concatenate(in_lots(towards_common, covariances)) + weights * overall.cost


def _spectra(matrices: Array) -> Array:
    values = np.linalg.eigvalsh(matrices)
    return np.maximum(values, np.finfo(float).eps * values[..., -1:])


def _diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def _inverse(triangle: Array) -> Array:
    """Of a lower triangle, in float64."""
    return dtrtri(triangle.T, lower=False)[0].T


def _inverses(triangles: Array) -> Array:
    inverses = np.empty(triangles.shape)
    for j, triangle in enumerate(triangles):
        inverses[j] = _inverse(triangle)
    return inverses


@cache
def symmetric(d: int) -> Array:
    """Where each entry of a symmetric matrix is among those that are sent, shape (d, d)."""
    places = np.zeros((d, d), int)
    places[_lower(d)] = places.T[_lower(d)] = np.arange(d * (d + 1) // 2)
    return places


@cache
def _lower(d: int) -> Array:
    """Which entries of a symmetric matrix are sent, shape (d, d)."""
    return np.tri(d, dtype=bool)
