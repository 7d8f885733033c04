"""Low-rank covariances with isotropic noise: a mixture of probabilistic PCAs.

With orthonormal axes U, variances v along them, noise s across them and z = U (y - mu),

    -2 log N(y) = d log 2 pi + sum log v + (d - R) log s + |y - mu|^2 / s + sum z^2 (1 / v - 1 / s).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import TILE_ROWS, Array, Block, Sums
from dgmm_dask.likelihood import axes as low_rank
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.kernel import Kernel
from dgmm_dask.likelihood.seams import leading_axis
from dgmm_dask.mixture import Mixture

# The least noise variance, in standard units. Square distances carry rounding errors near 1e-16,
# and this keeps their effect on a log-density near 1e-6. A component at the floor is flat.
NOISE_FLOOR = 1e-10
EXACT_COMPONENTS = 32  # with no more, EM counts every share, however small
MANY_COLUMNS = 1500  # means and axes: with more, the projections of a usual tile take 100 MB


class Offsets(NamedTuple):
    distances: Array  # (K, n)
    along: Array  # (K, R, n): z
    square_norms: Array  # (K, n): |y - mu|^2


@dataclass(frozen=True)
class Spectral(Gaussians):
    """A mixture by principal axes. Axes past a component's rank are carried, but not in use."""

    axes: Array  # (K, R, d), orthonormal rows
    eigenvalues: Array  # (K, R), falling: the whole variance along each axis
    noise: Array  # (K,), at least NOISE_FLOOR
    ranks: Array  # (K,)

    @classmethod
    def of(cls, model: Mixture) -> Self:
        _, lengths, axes = np.linalg.svd(model.factors.mT, full_matrices=False)
        noise = np.maximum(model.noise, NOISE_FLOOR)
        eigenvalues = lengths**2 + noise[:, None]
        return cls(model.weights, model.means, axes, eigenvalues, noise, model.ranks)

    @classmethod
    def from_groups(cls, block: Block, groups: Array, probe: Array) -> Self:
        """A component for each row of `groups` (K, n), by subspace iteration from (K, R, d)."""
        k, rank, d = probe.shape
        ones, axes = np.ones(k), low_rank.orthonormal(probe)
        model = cls(ones / k, np.zeros((k, d)), axes, np.ones((k, rank)), ones, np.zeros(k, int))
        for _ in range(2):
            model = model.refitted(block, groups + 1e-12)
        return model

    @property
    def variances(self) -> Array:
        """The model's variance along each axis, shape (K, R)."""
        in_use = np.arange(self.axes.shape[1]) < self.ranks[:, None]
        return np.where(in_use, self.eigenvalues, self.noise[:, None])

    @property
    def flat(self) -> Array:
        """Which components have no noise that can be told from rounding, shape (K,)."""
        return self.noise <= NOISE_FLOOR

    def narrowed(self) -> Self:
        """Without the axes that no component uses."""
        rank = self.ranks.max()
        return replace(self, axes=self.axes[:, :rank], eigenvalues=self.eigenvalues[:, :rank])

    def in_precision(self, dtype: np.dtype) -> Self:
        parts = {name: part for name, part in self._arrays().items() if name != "ranks"}
        return replace(self, **{name: part.astype(dtype) for name, part in parts.items()})

    def offsets(self, rows: Array) -> Offsets:
        """All components in one matrix product."""
        columns = np.concatenate([self.means[:, None], self.axes], axis=1)
        projections = (columns.reshape(-1, rows.shape[1]) @ rows.T).reshape(
            *columns.shape[:2], len(rows)
        )
        of_means = columns @ self.means[:, :, None]
        along = projections[:, 1:]
        along -= of_means[:, 1:]
        return self.at(along, np.vecdot(rows, rows) - 2 * projections[:, 0] + of_means[:, 0])

    def at(self, along: Array, square_norms: Array) -> Offsets:
        """The offsets, from the parts of them that do not depend on the variances."""
        sharpening = 1 / self.variances - 1 / self.noise[:, None]
        inside = (sharpening[:, None] @ (along * along))[:, 0]
        return Offsets(square_norms / self.noise[:, None] + inside, along, square_norms)

    @property
    def log_volumes(self) -> Array:
        _, rank, d = self.axes.shape
        return np.log(self.variances).sum(axis=1) + (d - rank) * np.log(self.noise)

    def tile_rows(self) -> int | None:
        k, rank, _ = self.axes.shape
        return None if k * (1 + rank) <= MANY_COLUMNS else TILE_ROWS[0]

    def sums(self, block: Block, shares: Array, at: Offsets | None = None) -> Sums:
        at = at or self.offsets(block.rows)
        shares = shares if block.weights is None else shares * block.weights
        spread = np.vecdot(shares, at.square_norms)
        return low_rank.axis_sums(block.rows, at.along, shares) | {"spread": spread}

    @cached_property
    def kernel(self) -> Kernel | None:
        return Kernel.of_low_rank(*self._in_noise_units, self.peaks, self.means.dtype)

    @property
    def sparse(self) -> bool:
        return len(self) > EXACT_COMPONENTS and super().sparse

    def gathered(self, rows: Array, shares: csr_array) -> Sums:
        if not self.kernel:
            return super().gathered(rows, shares)
        loadings, products, squares = self.kernel.axis_sums(rows, shares)
        spreads = np.sqrt(self.noise)[:, None]
        loadings[:, 1:] *= spreads
        products[:, 1:] *= spreads[:, None]
        products = products * spreads[:, None] + loadings[:, :, None] * self.means[:, None]
        spread = self.noise * squares.sum(axis=1)
        return {"loadings": loadings, "products": products, "spread": spread}

    def cross_divergences(self) -> Array | None:
        if not self.kernel:
            return None
        squares = low_rank.cross_squares(*self.narrowed()._in_noise_units)
        return (squares - self.means.shape[1] + self.log_volumes - self.log_volumes[:, None]) / 2

    @property
    def _in_noise_units(self) -> tuple[Array, Array, Array, Array]:
        noise = np.broadcast_to(self.noise[:, None], self.means.shape)
        return self.means, noise, self.axes, np.maximum(self.variances / noise[:, :1], 1)

    def maximise(self, sums: Sums, ranks: Array | None = None) -> Self:
        _, rank, d = self.axes.shape
        counts, means, sketch = low_rank.means_and_sketch(sums)
        spread = sums["spread"] / counts
        traces = spread - np.sum((means - self.means) ** 2, axis=1)
        shift = low_rank.NYSTROM_SHIFT * (1 + np.abs(spread) + np.sum(means**2, axis=1))
        eigenvalues, axes = low_rank.nystrom(sketch, self.axes, shift)
        eigenvalues = np.maximum(eigenvalues, NOISE_FLOOR)

        # The noise and the expected log-likelihood at each rank r. Rank d is d - 1 plus noise.
        r = np.arange(min(rank, d - 1) + 1)
        padded = np.column_stack([np.ones_like(counts), eigenvalues])[:, r]
        leftover = traces[:, None] + 1 - padded.cumsum(axis=1)
        noise = np.maximum(leftover / (d - r), NOISE_FLOOR)
        deviance = np.log(padded).cumsum(axis=1) + r + (d - r) * np.log(noise) + leftover / noise
        merit = -counts[:, None] * deviance / 2
        if ranks is None:
            merit -= low_rank.axis_costs(r, d, counts.sum())
            ranks = counts // low_rank.ROWS_PER_AXIS
        merit[(r > 0) & ((padded <= noise) | (r > ranks[:, None]))] = -np.inf
        best = merit.argmax(axis=1)
        noise = noise[np.arange(len(best)), best]
        return type(self)(counts / counts.sum(), means, axes, eigenvalues, noise, best)

    def regrouped(self, block: Block, groups: Array, rng: np.random.Generator) -> Self:
        _, rank, d = self.axes.shape
        nudge = rng.normal(size=(len(groups), rank, d)) / d**0.5
        return self.from_groups(block, groups, self.axes + nudge / 2)

    def coordinates(self, near: Self) -> Array:
        factors = low_rank.turned_to(self._factors, near._factors).reshape(len(self), -1)
        return np.column_stack([self.weights, self.noise, self.means, factors])

    def moved(self, coordinates: Array) -> Self:
        weights, noise, means, factors = np.split(coordinates, [1, 2, 2 + self.axes.shape[2]], 1)
        weights = np.maximum(weights[:, 0], self.weights / 2)
        noise = np.maximum(noise[:, 0], np.maximum(self.noise / 2, NOISE_FLOOR))
        # A trace of the axes that are not in use keeps them from being forgotten.
        columns = factors.reshape(self.axes.shape) + NOISE_FLOOR * self.axes
        _, lengths, axes = np.linalg.svd(columns, full_matrices=False)
        eigenvalues = lengths**2 + noise[:, None]
        return type(self)(weights / weights.sum(), means, axes, eigenvalues, noise, self.ranks)

    def divergences(self, other: Self) -> Array:
        units = np.sqrt(other.noise)[:, None]
        traces = low_rank.divergences(
            (self.means - other.means) / units,
            np.broadcast_to(self.noise[:, None] / units**2, self.means.shape),
            self._factors / units[:, None],
            other.axes,
            other.variances / units**2,
        )
        return (traces + other.log_volumes - self.log_volumes) / 2

    @property
    def covariance_sizes(self) -> Array:
        return low_rank.factor_sizes(self.ranks, self.means.shape[1]) + ~self.flat

    @property
    def rank_limits(self) -> Array:
        return self.ranks

    def covariance_costs(self, n_rows: float) -> Array:
        return low_rank.axis_costs(self.ranks, self.means.shape[1], n_rows)

    def seams(self, block: Block) -> Array:
        if self.axes.size:
            return self.axes[0, :1]
        return leading_axis(block.rows - self.means, block.counts)[None]

    def mixture(self, free_noise: Array | bool = True) -> Mixture:
        """Where noise is not free (K,), the factor takes all variance on every axis."""
        bare = np.where(self.flat[:, None], self.variances, self.eigenvalues)
        bare = np.where(bare > NOISE_FLOOR, bare, 0)
        free = np.broadcast_to(free_noise, len(self))
        signal = np.where(free[:, None], self.variances - self.noise[:, None], bare)
        factors = self.axes.mT * np.sqrt(signal)[:, None]
        return Mixture(self.weights, self.means, factors, self.noise * (free & ~self.flat))

    @property
    def _factors(self) -> Array:
        return np.sqrt(self.variances - self.noise[:, None])[:, :, None] * self.axes
