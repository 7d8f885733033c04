"""Components on rows of which only some features are seen. NaN marks the gaps.

Every row needs a small matrix of its own. With the precision P, that is P on the row's m gaps:

    cov(gaps | seen) = P_mm^-1,    log |Sigma_seen| = log |Sigma| + log |P_mm|.

With Sigma = V V^T + diag(s) it is the precision of the R factors, M = I + V^T diag(seen / s) V:

    cov(gaps | seen) = V_m M^-1 V_m^T + diag(s_m),    log |Sigma_seen| = sum_seen log s + log |M|.

In both, a row's distance is taken at its conditional mean, as a sum of squares, so that nothing
cancels however thin the Gaussian is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

Array: TypeAlias = NDArray[Any]

TRACE = 1e-10  # of the mixture's variance: the noise that a singular covariance is given
SWEPT = 16  # up to this size, eliminating in all rows' matrices at once beats LAPACK on each
TILE_VALUES, TILE_ROWS = 2**22, (16, 8192)


def log_density(dof: Array | float, distances: Array, dims: Array | int) -> Array:
    """At squared Mahalanobis `distances` in `dims` features, for a scale of determinant one.

    It is Student's t with `dof` degrees of freedom; or if all are infinite, the Gaussian.
    """
    if np.isinf(dof).all():
        return -(dims * np.log(2 * np.pi) + distances) / 2
    constants = gammaln((dof + dims) / 2) - gammaln(dof / 2) - dims * np.log(np.pi * dof) / 2
    return constants - (dof + dims) * np.log1p(distances / dof) / 2


class Gaps:
    """Where some rows (n, d) have them."""

    def __init__(self, rows: Array) -> None:
        self.rows, self.missing = rows, np.isnan(rows)

    @cached_property
    def counts(self) -> Array:
        return np.einsum("nd->n", self.missing.view(np.uint8), dtype=np.int32)

    @cached_property
    def seen(self) -> Array:
        """As numbers, shape (n, d); or (1, d) if all rows are alike."""
        alike = (self.missing == self.missing[:1]).all()
        return 1.0 - self.missing[: 1 if alike else None]

    @cached_property
    def groups(self) -> list[tuple[Array, Array]]:
        """For each number m > 0 of gaps: the rows (n,) with so many, and their gaps (m, n)."""
        members = (np.flatnonzero(self.counts == m) for m in np.unique(self.counts) if m)
        return [(own, self.missing[own].nonzero()[1].reshape(len(own), -1).T) for own in members]

    @cached_property
    def _zeroed(self) -> Array:
        return np.where(self.missing, 0, self.rows)

    def offsets(self, mean: Array) -> Array:
        """From `mean`, and zero in the gaps."""
        return (self._zeroed - mean) * self.seen


class Completion(NamedTuple):
    """What one component makes of some rows."""

    offsets: Array  # (n, d): the conditional means, less the component's
    distances: Array  # (n,): the squared Mahalanobis distances of what is seen
    log_determinants: Array  # (n,): of the covariance of what is seen
    roots: Any  # of the rows' own matrices


@dataclass(frozen=True)
class FullShape:
    whitener: Array  # (d, d): the lower triangle W, with P = W^T W

    def complete(self, gaps: Gaps, mean: Array) -> Completion:
        offsets, logs, roots = self._filled(gaps, mean)
        z = offsets @ self.whitener.T
        return Completion(offsets, np.vecdot(z, z), logs + self.log_determinant, roots)

    @cached_property
    def log_determinant(self) -> float:
        return -2 * np.log(np.abs(self.whitener.diagonal())).sum()

    def covariance_roots(self, gaps: Gaps, roots: Any, weights: Array) -> Iterator[Array]:
        """Arrays C (p, d), whose C^T C add up to the weighted conditional covariances."""
        total = self._covariance(gaps, roots, weights)
        scales = np.sqrt(total.diagonal().clip(np.finfo(float).tiny))
        variances, axes = np.linalg.eigh(total / scales / scales[:, None])
        yield (axes * np.sqrt(variances.clip(0))).T * scales

    @cached_property
    def _precision(self) -> Array:
        return self.whitener.T @ self.whitener

    def _filled(self, gaps: Gaps, mean: Array) -> tuple[Array, Array, Any]:
        """The offsets (n, d), each row's log |P_mm|, and the roots."""
        offsets, logs = gaps.offsets(mean), np.zeros(len(gaps.rows))
        pulls, roots = offsets @ self._precision, []
        for own, at in gaps.groups:
            roots.append(_inverse_roots(self._precision.take(at[:, None] * len(mean) + at)))
            offsets[own, at] = -_solved(roots[-1], pulls[own, at])
            logs[own] = -2 * _log_determinants(roots[-1])
        return offsets, logs, roots

    def _covariance(self, gaps: Gaps, roots: Any, weights: Array) -> Array:
        d = len(self.whitener)
        total = np.zeros(d * d)
        for (own, at), root in zip(gaps.groups, roots, strict=True):
            covariances = np.einsum("kin,kjn->ijn", root * weights[own], root)
            total += np.bincount((at[:, None] * d + at).ravel(), covariances.ravel(), d * d)
        return total.reshape(d, d)

    def deviations(self, gaps: Gaps, roots: Any, rng: np.random.Generator) -> Array:
        drawn = np.zeros(gaps.rows.shape)
        for (own, at), root in zip(gaps.groups, roots, strict=True):
            drawn[own, at] = np.einsum("ijn,in->jn", root, rng.normal(size=at.shape))
        return drawn

    def variances(self, gaps: Gaps, roots: Any) -> Array:
        """Of each gap, given what is seen: shape (n, d), and zero elsewhere."""
        found = np.zeros(gaps.rows.shape)
        for (own, at), root in zip(gaps.groups, roots, strict=True):
            found[own, at] = np.einsum("ijn,ijn->jn", root, root)
        return found

    def pulls(self, offsets: Array) -> tuple[Array, Array]:
        """The products (n, d) of complete `offsets` with the precision, and its diagonal (d,)."""
        return offsets @ self._precision, self._precision.diagonal()


@dataclass(frozen=True)
class _LowRank:
    factor: Array  # (d, R)
    noise: Array  # (d,)

    def complete(self, gaps: Gaps, mean: Array) -> Completion:
        (d, rank), offsets = self.factor.shape, gaps.offsets(mean)
        probes = self.factor / self.noise[:, None]
        terms = (probes[:, :, None] * self.factor[:, None]).reshape(d, rank * rank)
        own = (terms.T @ gaps.seen.T).reshape(rank, rank, len(gaps.seen))
        root = _inverse_roots(own + np.eye(rank)[:, :, None])
        latent = _solved(root, probes.T @ offsets.T)
        explained = latent.T @ self.factor.T
        squares = ((offsets - explained) * gaps.seen) ** 2 @ (1 / self.noise)
        log_determinants = gaps.seen @ np.log(self.noise) - 2 * _log_determinants(root)
        np.copyto(offsets, explained, where=gaps.missing)
        return Completion(offsets, squares + np.sum(latent**2, axis=0), log_determinants, root)

    def covariance_roots(self, gaps: Gaps, roots: Any, weights: Array) -> Iterator[Array]:
        scales = gaps.missing * np.sqrt(weights)[:, None]
        for row in roots:
            yield row.T @ self.factor.T * scales
        yield np.diag(np.sqrt(weights @ gaps.missing * self.noise))

    def deviations(self, gaps: Gaps, roots: Any, rng: np.random.Generator) -> Array:
        latent = np.einsum("ijn,in->nj", roots, rng.normal(size=(len(roots), len(gaps.rows))))
        noise = rng.normal(size=gaps.rows.shape) * np.sqrt(self.noise)
        return (latent @ self.factor.T + noise) * gaps.missing

    def variances(self, gaps: Gaps, roots: Any) -> Array:
        along = sum(((row.T @ self.factor.T) ** 2 for row in roots), self.noise)
        return along * gaps.missing

    def pulls(self, offsets: Array) -> tuple[Array, Array]:
        roots = np.sqrt(self.noise)
        axes, lengths, _ = np.linalg.svd(self.factor / roots[:, None], full_matrices=False)
        explained, z = lengths**2 / (1 + lengths**2), offsets / roots
        diagonal = np.maximum(1 - axes**2 @ explained, np.finfo(float).eps)
        return (z - (z @ axes * explained) @ axes.T) / roots, diagonal / self.noise


@dataclass(frozen=True)
class Seen:
    """A mixture. Its methods take up to `tile_rows` rows (n, d) at a time."""

    weights: Array  # (K,)
    means: Array  # (K, d)
    dof: Array  # (K,)
    shapes: Sequence[FullShape | _LowRank]

    @classmethod
    def of(cls, weights: Array, means: Array, factors: Array, noise: Array, dof: Array) -> Self:
        """From factors (K, d, R) and each feature's noise (K, d)."""
        variances = np.vecdot(factors, factors) + noise
        overall = weights @ (variances + (means - weights @ means) ** 2)
        if factors.shape[2] < means.shape[1]:
            used = factors[:, :, factors.any(axis=(0, 1))]
            floored = np.where(noise > 0, noise, TRACE * (overall.sum() or 1))
            return cls(weights, means, dof, list(map(_LowRank, used, floored)))
        floor = TRACE * np.where(overall > 0, overall, 1)
        whiteners = (_whitener(*own, floor) for own in zip(factors, noise, strict=True))
        return cls(weights, means, dof, list(map(FullShape, whiteners)))

    @property
    def tile_rows(self) -> int:
        shape, d = self.shapes[0], self.means.shape[1]
        each = d * (1 + shape.factor.shape[1]) if isinstance(shape, _LowRank) else d * d // 4 + 1
        return int(np.clip(TILE_VALUES // max(each, len(self.weights)), *TILE_ROWS))

    def marginals(self, gaps: Gaps) -> tuple[Array, Array]:
        """The distances and the log-determinants of what is seen, each of shape (K, n)."""
        found = np.empty((2, len(self.weights), len(gaps.rows)))
        for j, mean in enumerate(self.means):
            _, found[0, j], found[1, j], _ = self.shapes[j].complete(gaps, mean)
        return found[0], found[1]

    def joint(self, rows: Array) -> Array:
        """log pi_j + log N_j(what is seen), shape (K, n)."""
        distances, logs = self.marginals(gaps := Gaps(rows))
        dims = rows.shape[1] - gaps.counts
        each = [log_density(dof, own, dims) for dof, own in zip(self.dof, distances, strict=True)]
        return np.log(self.weights)[:, None] + each - logs / 2

    def filled(self, j: int, rows: Array, rng: np.random.Generator | None = None) -> Array:
        """The rows with their gaps' means under component j; or given `rng`, with draws."""
        shape, gaps = self.shapes[j], Gaps(rows)
        seen = shape.complete(gaps, self.means[j])
        offsets = seen.offsets
        if rng:
            scales = spreads(self.dof[j], seen.distances, rows.shape[1] - gaps.counts, rng)
            offsets = offsets + scales * shape.deviations(gaps, seen.roots, rng)
        return np.where(gaps.missing, self.means[j] + offsets, rows)


def spreads(dof: float, distances: Array, dims: Array | int, rng: np.random.Generator) -> Any:
    """Draws (n, 1) of what scales a row's Gaussian part, given its `distances` (n,) in `dims`."""
    if np.isinf(dof):
        return 1.0
    return np.sqrt((dof + distances) / rng.chisquare(dof + dims, len(distances)))[:, None]


def _whitener(factor: Array, noise: Array, floor: Array) -> Array:
    """By QR, since forming the covariance would square its condition number."""
    stacked = np.vstack([factor.T, np.diag(np.sqrt(noise))])
    triangle, lengths = np.asarray(np.linalg.qr(stacked, mode="r")), np.linalg.norm(stacked, axis=0)
    if np.any(np.abs(triangle.diagonal()) <= 1e3 * np.finfo(float).eps * lengths):
        return _whitener(factor, noise + floor, floor)
    return np.linalg.inv(triangle / lengths).T / lengths


def _inverse_roots(matrices: Array) -> Array:
    """T = L^-1 for each positive definite A = L L^T, in arrays (m, m, n). Overwrites them."""
    if len(matrices) > SWEPT:
        return np.linalg.inv(np.linalg.cholesky(matrices.transpose(2, 0, 1))).transpose(1, 2, 0)
    for k, row in enumerate(matrices):  # columns before k already hold T, and the others still A
        pivot = np.sqrt(np.maximum(row[k], np.finfo(float).tiny))
        row[k], matrices[k + 1 :, k] = 1, 0
        row /= pivot
        matrices[k + 1 :] -= row[k + 1 :, None] * row
        row[k + 1 :] = 0
    return matrices


def _solved(roots: Array, vectors: Array) -> Array:
    """A^-1 b = T^T T b, for vectors (m, n)."""
    return np.einsum("ijn,in->jn", roots, np.einsum("ijn,jn->in", roots, vectors))


def _log_determinants(roots: Array) -> Array:
    return np.log(np.einsum("iin->in", roots)).sum(axis=0)
