"""Full covariances, each shrunk towards the components' common shape as far as its rows allow.

With Sigma = L L^T, a row's offset z = L^-1 (y - mu) has the identity as its covariance. The E-step
needs |z|^2, and the M-step gathers the moments of z, not of y: they are near the identity however
thin the component is, so float32 products lose nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from dgmm_dask.blocks import Array, Block, Sums
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.seams import leading_axis, least_kurtosis
from dgmm_dask.likelihood.shrinkage import shrinkage
from dgmm_dask.mixture import Mixture

# A component's sums leave out the rows that it has a smaller share in, and so most of their cost.
LEAST_SHARE = 1e-3
PRODUCT_VALUES = 2**17  # in the result of one product of the E-step, which then stays in cache
PRODUCT_ROWS = 256  # but no fewer rows, or the product itself is slow
TILE_ROWS = 8192  # so that each component has enough of them for a product of its own
# A component with fewer rows is made up to this many with rows of the common shape and size, or
# it could shrink to a point.
FEWEST_ROWS = 4.0
RIDGE = 1e-12  # of each variance: keeps a Cholesky factor clear of rounding


class Offsets(NamedTuple):
    distances: Array  # (K, n)


@dataclass(frozen=True)
class Full(Gaussians):
    whiteners: Array  # (K, d, d): L^-1, lower triangular
    costs: Array  # (K,): see `shrinkage`
    grain: Grain
    pooled: bool = True  # False: shrink no more than keeps every covariance positive definite

    @classmethod
    def unit(cls, grain: Grain, pooled: bool = True) -> Self:
        """One standard Gaussian."""
        d = len(grain.blur)
        return cls(np.ones(1), np.zeros((1, d)), np.eye(d)[None], np.zeros(1), grain, pooled)

    @classmethod
    def of(cls, model: Mixture, grain: Grain, pooled: bool = True) -> Self:
        k, d, _ = model.factors.shape
        roots = np.empty((k, d, d))
        for root, factor, noise in zip(roots, model.factors, model.noise, strict=True):
            # By QR, since forming the covariance would square its condition number.
            floor = np.diag(np.sqrt(np.maximum(noise, grain.blur)))
            triangle = np.asarray(np.linalg.qr(np.vstack([factor.T, floor]), mode="r"))
            root[:] = triangle.T * np.sign(triangle.diagonal())
        return cls(model.weights, model.means, _inverted(roots), np.zeros(k), grain, pooled)

    def like(self, model: Mixture) -> Self:
        """`model` as one of this kind."""
        return self.of(model, self.grain, self.pooled)

    @cached_property
    def _maps(self) -> Array:
        """From (y, 1) to each component's z, shape (K, d, d + 1)."""
        k, d = self.means.shape
        maps = np.empty((k, d, d + 1), self.grain.dtype)
        maps[:, :, :d], maps[:, :, d] = self.whiteners, -np.matvec(self.whiteners, self.means)
        return maps

    def offsets(self, rows: Array) -> Offsets:
        (k, d), maps = self.means.shape, self._maps
        together = min(k, max(1, PRODUCT_VALUES // (PRODUCT_ROWS * d)))
        step = max(PRODUCT_ROWS, PRODUCT_VALUES // (together * d))
        distances = np.empty((k, len(rows)), maps.dtype)
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            extended = _with_ones(rows[some], maps.dtype).T
            for j in range(0, k, together):
                group = slice(j, j + together)
                z = (maps[group].reshape(-1, d + 1) @ extended).reshape(-1, d, extended.shape[1])
                np.einsum("kdn,kdn->kn", z, z, out=distances[group, some])
        return Offsets(distances)

    @cached_property
    def log_volumes(self) -> Array:
        precisions = np.einsum("kij,kij->kj", self.whiteners, self.whiteners)
        diagonals = _diagonal(self.whiteners)
        return precisions @ self.grain.blur - 2 * np.log(diagonals).sum(axis=1)

    def tile_rows(self) -> int:
        return TILE_ROWS

    def sums(self, block: Block, at: Offsets | None, shares: Array) -> Sums:
        (k, d), maps = self.means.shape, self._maps
        least = min(LEAST_SHARE, 1 / k)
        shares = shares * (shares >= least)
        shares *= (block.counts / shares.sum(axis=0)).astype(shares.dtype)
        extended = _with_ones(block.rows, maps.dtype)
        loadings, scatters = np.empty((k, 1 + d)), np.empty((k, d, d))
        for j, own in enumerate(shares):
            members = np.flatnonzero(own > 0)
            roots = np.sqrt(own[members], dtype=maps.dtype)
            z = extended.take(members, axis=0) @ maps[j].T
            z *= roots[:, None]
            loadings[j, 0], loadings[j, 1:] = own.sum(dtype=float), roots @ z
            scatters[j] = z.T @ z
        return {"loadings": loadings, "scatters": scatters}

    def maximise(self, sums: Sums, ranks: Array | None = None) -> Self:
        counts = np.maximum(sums["loadings"][:, 0], np.finfo(float).eps * sums["loadings"].max())
        covariances, means = _inverted(self.whiteners.copy()), self.means.copy()
        rounding = 1 + means.shape[1] * np.finfo(self.grain.dtype).eps
        for j, root in enumerate(covariances):  # one at a time and in place, as they may be large
            move, scatter = sums["loadings"][j, 1:] / counts[j], sums["scatters"][j] / counts[j]
            _diagonal(scatter)[:] *= rounding  # which would else make a few rows' indefinite
            means[j] += root @ move
            covariances[j] = root @ (scatter - np.outer(move, move)) @ root.T
        _diagonal(covariances)[:] += self.grain.blur + RIDGE * _diagonal(covariances)
        costs = _shrink(covariances, counts * self.grain.worth, self.pooled)
        for covariance in covariances:
            covariance[:] = np.linalg.cholesky(covariance)
        weights, whiteners = counts / counts.sum(), _inverted(covariances)
        return replace(self, weights=weights, means=means, whiteners=whiteners, costs=costs)

    def regrouped(self, block: Block, groups: Array, rng: np.random.Generator) -> Self:
        shares = groups.astype(float)
        means = (shares * block.counts).astype(block.rows.dtype) @ block.rows
        means = means / np.maximum(shares @ block.counts, np.finfo(float).tiny)[:, None]
        copies = replace(self.take([0] * len(groups)), means=means)
        return copies.maximise(copies.sums(block, None, shares))

    def coordinates(self, near: Self) -> Array:
        """In the units of `near`'s components, so that thin directions count as much as any."""
        roots = near.whiteners @ _inverted(self.whiteners.copy())
        moves = np.matvec(near.whiteners, self.means - near.means)
        return np.column_stack([np.log(self.weights), moves, roots.reshape(len(self), -1)])

    def moved(self, coordinates: Array) -> Self:
        logits, moves, roots = np.split(coordinates, [1, 1 + self.means.shape[1]], axis=1)
        weights = np.maximum(np.exp(logits[:, 0] - logits.max()), np.finfo(float).eps)
        roots = np.tril(roots.reshape(self.whiteners.shape))
        diagonals = _diagonal(roots)
        np.maximum(diagonals, 0.5, out=diagonals)
        means = self.means + np.matvec(_inverted(self.whiteners.copy()), moves)
        whiteners = _inverted(roots) @ self.whiteners
        return replace(self, weights=weights / weights.sum(), means=means, whiteners=whiteners)

    def divergences(self, other: Self) -> Array:
        twice = np.sum(np.matvec(other.whiteners, self.means - other.means) ** 2, axis=1)
        for j, (own, theirs) in enumerate(zip(self.whiteners, other.whiteners, strict=True)):
            root = theirs @ _inverted(own[None].copy())[0]
            twice[j] += np.vdot(root, root) - len(root) - 2 * np.log(root.diagonal()).sum()
        return twice / 2

    @property
    def covariance_sizes(self) -> Array:
        k, d = self.means.shape
        return np.full(k, d * (d + 1) // 2)

    @property
    def rank_limits(self) -> None:
        return None

    def covariance_costs(self, n_rows: float) -> Array:
        return self.costs

    def seams(self, block: Block) -> Array:
        """The longest direction, and that of least kurtosis, along which thin clusters stack."""
        centred = block.rows - self.means.astype(block.rows.dtype)
        longest = leading_axis(centred, block.counts)
        stack = least_kurtosis(centred @ self._maps[0, :, :-1].T, block.counts)
        return np.array([longest, stack @ self.whiteners[0]])

    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, _inverted(self.whiteners.copy()))


def _shrink(covariances: Array, counts: Array, pooled: bool) -> Array:
    """Shrink (K, d, d) in place towards their common shape, and that towards its diagonal.

    Returns what each costs, shape (K,).
    """
    shares, total = counts / counts.sum(), np.maximum(counts.sum(keepdims=True), FEWEST_ROWS)
    sizes = np.exp(np.log(_diagonal(covariances)).mean(axis=1))
    common = np.tensordot(shares / sizes, covariances, axes=1) * np.exp(shares @ np.log(sizes))
    spreads = np.sqrt(common.diagonal())
    against_diagonal = _spectrum(common / np.outer(spreads, spreads))
    overall = shrinkage(total * against_diagonal[None], total, freely=pooled)
    common = (total * common + overall.size * np.diag(spreads**2)) / overall.rows

    padded = np.maximum(counts, FEWEST_ROWS)
    for j in np.flatnonzero(padded > counts).tolist():
        covariances[j] += (1 - counts[j] / padded[j]) * (common - covariances[j])
    whitener = _inverted(np.linalg.cholesky(common)[None])[0]
    spectra = np.array([_spectrum(whitener @ each @ whitener.T) for each in covariances])
    own = shrinkage(padded[:, None] * spectra, padded, freely=pooled)
    for j, covariance in enumerate(covariances):
        covariance *= padded[j] / own.rows[j]
        covariance += own.size[j] / own.rows[j] * common
    return own.cost + shares * overall.cost


def _spectrum(matrix: Array) -> Array:
    values = np.linalg.eigvalsh(matrix)
    return np.maximum(values, np.finfo(float).eps * values[-1])


def _diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def _inverted(triangles: Array) -> Array:
    """Lower triangles (K, d, d), inverted in place."""
    for triangle in triangles:
        triangle[:] = dtrtri(triangle.T, lower=False)[0].T
    return triangles


def _with_ones(rows: Array, dtype: np.dtype) -> Array:
    extended = np.ones((len(rows), rows.shape[1] + 1), dtype)
    extended[:, :-1] = rows
    return extended
