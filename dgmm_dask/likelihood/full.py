"""Full covariances, each shrunk towards the components' common shape as far as its rows allow.

With Sigma = L L^T, a row's offset z = L^-1 (y - mu) has the identity as its covariance. The E-step
needs |z|^2, and the M-step gathers the moments of z, not of y: they are near the identity however
thin the component is, so float32 products lose nothing.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise, product
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Sums
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.kernel import Kernel
from dgmm_dask.likelihood.meetings import LEAST_SHARE
from dgmm_dask.likelihood.seams import leading_axis, least_kurtosis
from dgmm_dask.likelihood.shrinkage import shrinkage
from dgmm_dask.mixture import Mixture

PRODUCT_VALUES = 2**17  # in the result of one product of the E-step, which then stays in cache
PRODUCT_ROWS = 256  # but no fewer rows, or the product itself is slow
BAND_HEIGHT, MOST_BANDS = 32, 8  # lower bands make a product slow, and more save little
# A tile gives each component enough rows for a product of its own, in bounded memory.
TILE_ROWS, TILE_VALUES = 8192, 2**20
# A component with fewer rows is made up to this many with rows of the common shape and size, or
# it could shrink to a point.
FEWEST_ROWS = 4.0
# With more numbers than this in the covariances, their sums stay in the products' precision. That
# halves what every task holds, and loses digits only past the sixth.
HEAVY_VALUES = 4_000_000
TRIAL_ROWS = 0.5  # for each feature: the weight of a component's last shape in a rough step
RIDGE = 1e-12  # of each variance: keeps a Cholesky factor clear of rounding


class Offsets(NamedTuple):
    distances: Array  # (K, n)


@dataclass(frozen=True)
class Full(Gaussians):
    whiteners: Array  # (K, d, d): L^-1, lower triangular, in the precision of the products
    costs: Array  # (K,): see `shrinkage`
    grain: Grain
    pooled: bool = True  # False: shrink no more than keeps every covariance positive definite

    @classmethod
    def unit(cls, grain: Grain, pooled: bool = True) -> Self:
        """One standard Gaussian."""
        d = len(grain.blur)
        return cls(
            np.ones(1),
            np.zeros((1, d)),
            np.eye(d, dtype=grain.dtype)[None],
            np.zeros(1),
            grain,
            pooled,
        )

    @classmethod
    def of(cls, model: Mixture, grain: Grain, pooled: bool = True) -> Self:
        k, d, _ = model.factors.shape
        roots = np.empty((k, d, d))
        for root, factor, noise in zip(roots, model.factors, model.noise, strict=True):
            # By QR, since forming the covariance would square its condition number.
            floor = np.diag(np.sqrt(np.maximum(noise, grain.blur)))
            triangle = np.asarray(np.linalg.qr(np.vstack([factor.T, floor]), mode="r"))
            root[:] = triangle.T * np.sign(triangle.diagonal())
        return cls(model.weights, model.means, _inverses(roots), np.zeros(k), grain, pooled)

    def _whiten(self, vectors: Array) -> Array:
        """Each component's own of `vectors` (K, d), with no float64 copy of the whiteners."""
        return np.einsum("kij,kj->ki", self.whiteners, vectors)

    def _shifted(self, moves: Array) -> Array:
        """The means after `moves` (K, d) in z: forward substitution, for all components at once."""
        steps = np.empty(moves.shape)
        for i, row in enumerate(self.whiteners.swapaxes(0, 1)):
            steps[:, i] = (moves[:, i] - np.vecdot(row[:, :i], steps[:, :i])) / row[:, i]
        return self.means + steps

    @cached_property
    def _bands(self) -> list[Array]:
        """The map from (1, y) to z in bands (K, height, width), which leave out most zeros."""
        d, shifts = self.means.shape[1], -self._whiten(self.means)[:, :, None]
        edges = np.linspace(0, d, np.clip(d // BAND_HEIGHT, 1, MOST_BANDS) + 1).astype(int)
        return [
            np.concatenate([shifts[:, a:b], self.whiteners[:, a:b, :b]], 2, dtype=self.grain.dtype)
            for a, b in pairwise(edges)
        ]

    def offsets(self, rows: Array) -> Offsets:
        k, height = self._bands[0].shape[:2]
        together = min(k, max(1, PRODUCT_VALUES // (PRODUCT_ROWS * height)))
        step = max(PRODUCT_ROWS, PRODUCT_VALUES // (together * height))
        distances = np.zeros((k, len(rows)), self.grain.dtype)
        for start in range(0, len(rows), step):
            extended = self._extended(rows[start : start + step]).T
            for band, j in product(self._bands, range(0, k, together)):
                maps, width = band[j : j + together], band.shape[2]
                z = (maps.reshape(-1, width) @ extended[:width]).reshape(*maps.shape[:2], -1)
                distances[j : j + together, start : start + step] += np.einsum("kdn,kdn->kn", z, z)
        return Offsets(distances)

    def _extended(self, rows: Array) -> Array:
        extended = np.empty((len(rows), 1 + rows.shape[1]), self.grain.dtype)
        extended[:, 0], extended[:, 1:] = 1, rows
        return extended

    def _whitened(self, extended: Array, j: int) -> Array:
        """Component j's z, shape (d, n), for rows (1, y)."""
        z, top = np.empty((self.means.shape[1], len(extended)), extended.dtype), 0
        for band in self._bands:
            _, height, width = band.shape
            np.matmul(band[j], extended[:, :width].T, out=z[top : top + height])
            top += height
        return z

    @cached_property
    def log_volumes(self) -> Array:
        precisions = np.einsum("kij,kij->kj", self.whiteners, self.whiteners)
        diagonals = _diagonal(self.whiteners)
        return precisions @ self.grain.blur - 2 * np.log(diagonals, dtype=float).sum(axis=1)

    @cached_property
    def kernel(self) -> Kernel | None:
        return Kernel.of_full(
            self.whiteners, -self._whiten(self.means), self.peaks, self.grain.dtype
        )

    def gathered(self, rows: Array, shares: csr_array) -> Sums:
        if not self.kernel:
            return super().gathered(rows, shares)
        return dict(zip(("loadings", "scatters"), self.kernel.scatters(rows, shares), strict=True))

    def cross_divergences(self) -> Array | None:
        if not self.kernel:
            return None
        d, roots = self.means.shape[1], _inverses(self.whiteners)
        precisions, lower = (self.whiteners.mT @ self.whiteners).astype(float), _lower(d)
        pulls, seconds = np.matvec(precisions, self.means), roots @ roots.mT
        seconds += self.means[:, :, None] * self.means[:, None]
        traces = (seconds * (2 - np.eye(d)))[:, lower] @ precisions[:, lower].T
        squares = traces - 2 * self.means @ pulls.T + np.vecdot(pulls, self.means)
        return (squares - d + self.log_volumes - self.log_volumes[:, None]) / 2

    def tile_rows(self) -> int:
        return min(TILE_ROWS, TILE_VALUES // max(self.means.shape))

    def sums(self, block: Block, shares: Array, at: Offsets | None = None) -> Sums:
        k, d = self.means.shape
        shares = shares * (shares >= min(LEAST_SHARE, 1 / k))
        shares *= (block.counts / shares.sum(axis=0)).astype(shares.dtype)
        extended, lower = self._extended(block.rows), _lower(d)
        dtype = extended.dtype if self.whiteners.size > HEAVY_VALUES else np.float64
        loadings, scatters = np.empty((k, 1 + d)), np.empty((k, d * (d + 1) // 2), dtype)
        for j, own in enumerate(shares):
            members = np.flatnonzero(own > 0)
            roots = np.sqrt(own[members], dtype=extended.dtype)
            z = self._whitened(extended.take(members, axis=0), j)
            z *= roots
            loadings[j, 0], loadings[j, 1:] = own.sum(dtype=float), z @ roots
            scatters[j] = (z @ z.T)[lower]
        return {"loadings": loadings, "scatters": scatters}

    def maximise(self, sums: Sums, ranks: Array | None = None) -> Self:
        counts = np.maximum(sums["loadings"][:, 0], np.finfo(float).eps * sums["loadings"].max())
        means, lower = self.means.copy(), _lower(self.means.shape[1])
        covariances, scatter = [], np.empty(lower.shape)
        rounding = 1 + len(lower) * np.finfo(self.grain.dtype).eps
        for j, whitener in enumerate(self.whiteners):  # one at a time, as they may be large
            root, move = _inverse(whitener), sums["loadings"][j, 1:] / counts[j]
            scatter[lower] = scatter.T[lower] = sums["scatters"][j] / counts[j]
            _diagonal(scatter)[:] *= rounding  # which could else make that of a few rows indefinite
            ridge = RIDGE * (root**2 @ scatter.diagonal())
            scatter -= np.outer(move, move)
            means[j] += root @ move
            covariances.append(root @ scatter @ root.T)
            _diagonal(covariances[j])[:] += self.grain.blur + ridge
        costs = _shrink(covariances, counts * self.grain.worth, self.pooled)
        whiteners = np.empty(self.whiteners.shape, self.grain.dtype)
        for j in range(len(whiteners)):
            whiteners[j] = _inverse(np.linalg.cholesky(covariances.pop(0)))
        weights = counts / counts.sum()
        return replace(self, weights=weights, means=means, whiteners=whiteners, costs=costs)

    def roughly(self, sums: Sums) -> Self:
        """Each covariance is shrunk towards its own last shape, which needs no eigenvalues."""
        d, loadings = self.means.shape[1], sums["loadings"]
        counts = np.maximum(loadings[:, :1], np.finfo(float).eps * loadings.max())
        moves, scatters = loadings[:, 1:] / counts, sums["scatters"] / counts
        scatters = scatters.astype(self.grain.dtype).take(symmetric(d), axis=1)
        scatters -= np.einsum("ki,kj->kij", *2 * [moves.astype(scatters.dtype)])
        scatters += (
            self.whiteners * self.grain.blur.astype(self.whiteners.dtype) @ self.whiteners.mT
        )
        diagonals, rows = _diagonal(scatters), counts * self.grain.worth
        prior = (kept := TRIAL_ROWS * d + FEWEST_ROWS) / (kept + rows)
        sizes = diagonals.mean(axis=1, keepdims=True) + 1e-4 * np.sum(moves**2, 1, keepdims=True)
        sizes += (1 - sizes) * np.maximum(1 - rows / FEWEST_ROWS, 0)
        scatters *= (1 - prior[:, :, None]).astype(scatters.dtype)
        diagonals += np.maximum(prior, 1e-4) * sizes
        means = self._shifted(moves)
        whiteners = (
            _inverses(np.linalg.cholesky(scatters)).astype(self.grain.dtype) @ self.whiteners
        )
        return replace(self, weights=counts[:, 0] / counts.sum(), means=means, whiteners=whiteners)

    def regrouped(self, block: Block, groups: Array, rng: np.random.Generator) -> Self:
        shares = groups.astype(float)
        means = (shares * block.counts).astype(block.rows.dtype) @ block.rows
        means = means / np.maximum(shares @ block.counts, np.finfo(float).tiny)[:, None]
        copies = replace(self.take([0] * len(groups)), means=means)
        return copies.refitted(block, shares)

    def coordinates(self, near: Self) -> Array:
        """In the units of `near`'s components, so that thin directions count as much as any."""
        roots = np.broadcast_to(np.eye(self.means.shape[1]), self.whiteners.shape)
        if near is not self:
            roots = near.whiteners @ _inverses(self.whiteners)
        moves = near._whiten(self.means - near.means)
        return np.column_stack([np.log(self.weights), moves, roots.reshape(len(self), -1)])

    def moved(self, coordinates: Array) -> Self:
        logits, moves, roots = np.split(coordinates, [1, 1 + self.means.shape[1]], axis=1)
        weights = np.maximum(np.exp(logits[:, 0] - logits.max()), np.finfo(float).eps)
        roots = np.tril(roots.reshape(self.whiteners.shape))
        diagonals = _diagonal(roots)
        np.maximum(diagonals, 0.5, out=diagonals)
        means, whiteners = self._shifted(moves), _inverses(roots) @ self.whiteners
        return replace(self, weights=weights / weights.sum(), means=means, whiteners=whiteners)

    def divergences(self, other: Self) -> Array:
        twice = np.sum(other._whiten(self.means - other.means) ** 2, axis=1)
        for j, (own, theirs) in enumerate(zip(self.whiteners, other.whiteners, strict=True)):
            root = theirs @ _inverse(own)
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
        stack = least_kurtosis(self._whitened(self._extended(block.rows), 0).T, block.counts)
        return np.array([longest, stack @ self.whiteners[0]])

    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, _inverses(self.whiteners))


def _shrink(covariances: list[Array], counts: Array, pooled: bool) -> Array:
    """Shrink each (d, d) in place towards their common shape, and that towards its diagonal.

    Returns what each costs, shape (K,).
    """
    shares, total = counts / counts.sum(), np.maximum(counts.sum(keepdims=True), FEWEST_ROWS)
    log_sizes = np.log([each.diagonal() for each in covariances]).mean(axis=1)
    common = np.zeros_like(covariances[0])
    for part, each in zip(
        shares * np.exp(shares @ log_sizes - log_sizes), covariances, strict=True
    ):
        common += part * each
    spreads = np.sqrt(common.diagonal())
    against_diagonal = _spectrum(common / np.outer(spreads, spreads))
    overall = shrinkage(total * against_diagonal[None], total, freely=pooled)
    common = (total * common + overall.size * np.diag(spreads**2)) / overall.rows

    padded = np.maximum(counts, FEWEST_ROWS)
    for j in np.flatnonzero(padded > counts).tolist():
        covariances[j] += (1 - counts[j] / padded[j]) * (common - covariances[j])
    whitener = _inverse(np.linalg.cholesky(common))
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
