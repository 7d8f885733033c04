"""What PPCA and factor analysers share: a few axes over noise, without a d x d matrix.

In units of its noise, z = (y - mu) / sqrt(s), a component has the variances v along its orthonormal
axes U, and one across them. So

    distance = |z|^2 + sum (U z)^2 (1 / v - 1),    log-determinant = sum log s + sum log v.

The exact M-step (Tipping and Bishop, 1999) takes the top eigenvectors of the scatter matrix S of z.
We gather only its diagonal and U S. The Nystrom approximation

    S~ = (U S)^T (U S U^T)^-1 (U S)

lies below S and agrees with it on U. Putting it in the place of S, with the diagonal kept, gives a
lower bound on the expected log-likelihood that is tight at the present model. We maximise that
bound, so the likelihood never falls. The axes converge as in subspace iteration, by a factor
noise / eigenvalue each step: the smaller the noise, the faster, where the usual EM over latent
coordinates stalls.

That step takes the noise's shape as known, and finds its size, the rank and the axes. Each kind
then has its own way to update the shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.kernel import Maps
from dgmm_dask.likelihood.covariance.base import Covariance, Regularisation
from dgmm_dask.likelihood.covariance.directions import leading_axis, least_kurtosis
from dgmm_dask.likelihood.penalties import axis_penalties
from dgmm_dask.mixture import Mixture

# With fewer rows than this for each axis, a component would fit its rows exactly.
ROWS_PER_AXIS = 3
# A distance is a difference of terms as large as the sum of v. Past this, float32 spoils it.
LARGEST_SINGLE_TERM = 1e4
CROSS_VALUES = 2**18  # of the products between all components' axes are held at once


@dataclass(frozen=True)
class LowRank(Covariance):
    """Axes past a component's rank are carried, so that they can come into use."""

    noise: Array  # (K, d)
    axes: Array  # (K, R, d): U
    variances: Array  # (K, R): v, in decreasing order, and one past the rank

    m_steps: ClassVar[int] = 3

    @classmethod
    def over_noise(cls, mixture: Mixture, noise: Array, regularisation: Regularisation) -> Self:
        """The factors of a `mixture` over this `noise` (K, d)."""
        factors = mixture.factors.mT / np.sqrt(noise)[:, None]
        _, lengths, axes = np.linalg.svd(factors, full_matrices=False)
        lengths[np.arange(lengths.shape[1]) >= mixture.ranks[:, None]] = 0
        return cls(regularisation, noise, axes, 1 + lengths**2).with_axes(axes.shape[1])

    @property
    def factors(self) -> Array:
        """V^T, shape (K, R, d)."""
        return np.sqrt((self.variances - 1)[:, :, None] * self.noise[:, None]) * self.axes

    @cached_property
    def dtype(self) -> np.dtype:
        narrow = self.variances.sum(axis=1).max() < LARGEST_SINGLE_TERM
        return super().dtype if narrow else np.dtype(np.float64)

    def distances(self, j: int, offsets: Array) -> Array:
        z = offsets / np.sqrt(self.noise[j])
        return np.vecdot(z, z) + (z @ self.axes[j].T) ** 2 @ (1 / self.variances[j] - 1)

    def moments(self, j: int, offsets: Array, weights: Array) -> tuple[Array, Array]:
        """The second is (1 + R, d): the diagonal of S, and then U S."""
        z = offsets / np.sqrt(self.noise[j])
        return weights @ z, np.vstack([weights @ (z * z), self.axes[j] @ z.T * weights @ z])

    @cached_property
    def log_determinants(self) -> Array:
        return np.log(self.noise).sum(axis=1) + np.log(self.variances).sum(axis=1)

    @cached_property
    def floor_penalties(self) -> Array:
        precisions = (1 + np.vecmat(1 / self.variances - 1, self.axes**2)) / self.noise
        return precisions @ self.regularisation.floor

    def sensitivities(self, means: Array) -> Array:
        """Here a distance is also a difference of terms as large as the sum of v."""
        deviations = np.sqrt(1 + np.vecmat(self.variances - 1, self.axes**2))
        of_rows = np.sum(np.abs(self.whitened(means)) + deviations, axis=1)
        return of_rows + self.variances.sum(axis=1)

    def packed(self, means: Array) -> Maps | None:
        return Maps.low_rank(means, self.noise, self.axes, self.variances, self.dtype)

    def whitened(self, offsets: Array) -> Array:
        return offsets / np.sqrt(self.noise)

    def unwhitened(self, z: Array) -> Array:
        return z * np.sqrt(self.noise)

    def centred(self, first: Array, second: Array) -> Array:
        along = np.matvec(self.axes, first)[:, :, None] * first[:, None]
        return second - np.concatenate([first[:, None] ** 2, along], axis=1)

    def of_scatters(self, scatters: Array) -> Array:
        """The second `moments` of rows with these `scatters` (K, d, d)."""
        roots = np.sqrt(self.noise)[:, None]
        diagonals = np.einsum("kii->ki", scatters) / self.noise
        return np.concatenate([diagonals[:, None], (self.axes / roots) @ scatters / roots], axis=1)

    def traces(self, scatters: Array) -> Array:
        second = self.of_scatters(scatters)
        along = np.vecdot(second[:, 1:], self.axes)
        return second[:, 0].sum(axis=1) + np.vecdot(along, 1 / self.variances - 1)

    def with_best_axes(
        self, second: Array, extra: Array, counts: Array, ranks: Array | None, least: Array
    ) -> Self:
        """The M-step for a noise of the present shape. See `fitted` and `leading_axes`.

        The noise is multiplied by no less than `least` (K, 1).
        """
        _, most, d = self.axes.shape
        eigenvalues, axes = self.leading_axes(second, extra)
        eigenvalues = np.maximum(eigenvalues, least)
        traces = np.sum(second[:, 0] + extra, axis=1, keepdims=True)

        # The noise and the expected log-likelihood at each rank r. Rank d is d - 1 plus noise.
        r = np.arange(min(most, d - 1) + 1)
        values = np.column_stack([np.ones_like(counts), eigenvalues])[:, r]
        leftover = traces - np.cumsum(values * (r > 0), axis=1)
        sizes = np.maximum(leftover / (d - r), least)
        deviance = np.log(values).cumsum(axis=1) + r + (d - r) * np.log(sizes) + leftover / sizes
        merit = -counts[:, None] * deviance / 2
        in_use = np.arange(most) < r[:, None]
        variances = np.where(in_use, eigenvalues[:, None] / sizes[:, :, None], 1)  # (K, r, R)
        if ranks is None:
            merit -= axis_penalties(variances, counts[:, None], d, counts.sum())
            ranks = counts // ROWS_PER_AXIS
        merit[(r > 0) & ((values <= sizes) | (r > ranks[:, None]))] = -np.inf
        best = np.arange(len(counts)), merit.argmax(axis=1)
        noise = self.noise * sizes[best][:, None]
        return replace(self, noise=noise, axes=axes, variances=variances[best])

    def leading_axes(self, second: Array, extra: Array) -> tuple[Array, Array]:
        """The eigenvalues (K, R) and axes (K, R, d) of S~, with `extra` (K, d) on S's diagonal."""
        # A shift as large as the rounding of the sums keeps U S U^T positive definite.
        traces = np.sum(np.abs(second[:, 0]) + extra, axis=1, keepdims=True)
        shift = 5 * np.finfo(self.dtype).eps * (1 + traces)
        sketch = second[:, 1:] + self.axes * (extra + shift)[:, None]
        values, vectors = np.linalg.eigh(sketch @ self.axes.mT)
        root = vectors.mT @ sketch / np.sqrt(np.maximum(values, shift))[:, :, None]
        _, lengths, axes = np.linalg.svd(root, full_matrices=False)
        return lengths**2 - shift, axes

    def coordinates(self, near: Self) -> Array:
        """In the units of `near`'s noise, and with the factors rotated to be nearest to its."""
        own, theirs = (each.factors / np.sqrt(near.noise)[:, None] for each in (self, near))
        left, _, right = np.linalg.svd(theirs @ own.mT)
        turned = (left @ right @ own).reshape(len(own), -1)
        return np.column_stack([np.log(self.noise / near.noise), turned])

    def moved(self, coordinates: Array) -> Self:
        logs, factors = np.split(coordinates, [self.noise.shape[1]], axis=1)
        noise = np.maximum(self.noise * np.exp(np.clip(logs, -1, 1)), self.least_noise)
        # A trace of the axes that are not in use keeps them from being forgotten.
        columns = factors.reshape(self.axes.shape) + 1e-9 * self.axes
        _, lengths, axes = np.linalg.svd(columns, full_matrices=False)
        return self.over(noise, lengths * (self.variances > 1), axes)

    @property
    def least_noise(self) -> Array | float:
        return self.regularisation.floor

    def over(self, noise: Array, lengths: Array, axes: Array) -> Self:
        """The factors `lengths` (K, R) times `axes` (K, R, d), in z, over another `noise`."""
        # Orthonormalising in order keeps the axes that are not in use, too.
        basis, triangle = np.linalg.qr((axes * np.sqrt(self.noise / noise)[:, None]).mT)
        turn, found, _ = np.linalg.svd(triangle * np.maximum(lengths, 1e-9)[:, None])
        variances = np.where(lengths > 0, 1 + found**2, 1)
        return replace(self, noise=noise, axes=(basis @ turn).mT, variances=variances)

    def divergences(self, gaps: Array, other: Self) -> Array:
        ratios, units = self.noise / other.noise, np.sqrt(other.noise)[:, None]
        columns = np.concatenate([gaps[:, None], self.factors], axis=1) / units
        along = np.sum((other.axes @ columns.mT) ** 2, axis=2) + np.matvec(other.axes**2, ratios)
        traces = np.sum(columns**2, axis=(1, 2)) + np.sum(ratios - 1, axis=1)
        traces += np.vecdot(along, 1 / other.variances - 1)
        return (traces + other.log_determinants - self.log_determinants) / 2

    def cross_distances(self, means: Array, other: Self, other_means: Array) -> Array:
        factors, other = self.with_axes(None).factors, other.with_axes(None)
        (k, rank, d), width = other.axes.shape, 1 + factors.shape[1]
        probes = np.sqrt((1 - 1 / other.variances)[:, :, None] / other.noise[:, None]) * other.axes
        seconds = self.noise + np.sum(factors**2, axis=1) + means**2
        pulls = other_means / other.noise
        found = np.hstack([seconds, -2 * means]) @ np.hstack([1 / other.noise, pulls]).T
        found += np.vecdot(pulls, other_means)
        if not rank:
            return found
        found -= self.noise @ np.sum(probes**2, axis=1).T
        centres = np.matvec(probes, other_means).ravel()
        step = CROSS_VALUES // (k * width * rank) + 1
        for start in range(0, len(means), step):
            own = slice(start, start + step)
            columns = np.concatenate([means[own, None], factors[own]], axis=1).reshape(-1, d)
            along = (columns @ probes.reshape(-1, d).T).reshape(-1, width, k * rank)
            along[:, 0] -= centres
            found[own] -= np.einsum("icr,icr->ir", along, along).reshape(-1, k, rank).sum(axis=2)
        return found

    @property
    def ranks(self) -> Array:
        return np.sum(self.variances > 1, axis=1)

    def with_axes(self, count: int | None) -> Self:
        """Axes that are not in use are drawn afresh, so that they favour no feature."""
        (k, _, d), used = self.axes.shape, int(self.ranks.max())
        if count is None:
            return replace(self, axes=self.axes[:, :used], variances=self.variances[:, :used])
        variances = np.pad(self.variances[:, :used], [(0, 0), (0, count - used)], constant_values=1)
        axes = np.tile(np.random.default_rng(0).normal(size=(count, d)), (k, 1, 1))
        np.copyto(axes[:, :used], self.axes[:, :used], where=variances[:, :used, None] > 1)
        return replace(self, axes=orthonormal(axes), variances=variances)

    def split_directions(self, j: int, offsets: Array, weights: Array) -> Iterator[Array]:
        """The longest direction, and that of least kurtosis among the axes and the next longest."""
        roots, axes = np.sqrt(self.noise[j]), self.axes[j, : self.ranks[j]]
        z = offsets / roots
        along = z @ axes.T
        across = leading_axis(z - along @ axes, weights)
        span = np.vstack([axes / np.sqrt(self.variances[j, : len(axes), None]), across])
        yield span[0] / roots
        if len(axes):
            yield least_kurtosis(z @ span.T, weights) @ span / roots
        else:  # rows without correlations may still stack along a feature
            yield np.eye(1, len(roots), int(np.argmin(weights @ (z * z - 3) ** 2)))[0]


def orthonormal(vectors: Array) -> Array:
    """Rows (..., R, d) that span what the `vectors` do, taken in order."""
    return np.linalg.qr(vectors.mT)[0].mT
