"""Low-rank covariances with a noise variance for each feature: a mixture of factor analysers.

In units of its own noise, x = (y - mu) / sqrt(s), a component is a probabilistic PCA of unit noise.
With that one's axes U, variances v along them and z = U x,

    -2 log N(y) = d log 2 pi + sum log s + sum log v + |x|^2 + sum z^2 (1 / v - 1).

The M-step finds the best axes for the present noise, as in `axes`. The noise then takes what they
leave of each feature's variance, which is EM's own update. With no axes, covariances are diagonal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Sums, tile_rows
from dgmm_dask.likelihood import axes as low_rank
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.kernel import Kernel
from dgmm_dask.likelihood.seams import leading_axis
from dgmm_dask.mixture import Mixture

# Square distances are differences of terms as large as y^2 / s. Past this, float32 spoils them.
LARGEST_SINGLE_TERM = 1e4
LEAST_NOISE = 1e-11  # of a feature's mean square in the component: less would be rounding
# A component with fewer rows is made up to this many with rows of the usual variances, or it could
# shrink to a point.
FEWEST_ROWS = 4.0
SEEDING_STEPS = 3  # of subspace iteration, for a new component


class Offsets(NamedTuple):
    distances: Array  # (K, n)
    along: Array  # (K, R, n): z
    rows: Array  # (n, d), in the precision of the products
    squares: Array  # (n, d)


@dataclass(frozen=True)
class Factored(Gaussians):
    """Axes past a component's rank are carried, but not in use."""

    noise: Array  # (K, d)
    axes: Array  # (K, R, d), orthonormal rows in units of the noise
    variances: Array  # (K, R), in those units; one past the rank
    grain: Grain

    @classmethod
    def unit(cls, grain: Grain, rank: int, rng: np.random.Generator) -> Self:
        """One standard Gaussian, with room for `rank` axes."""
        d = len(grain.blur)
        axes = low_rank.orthonormal(rng.normal(size=(1, rank, d)))
        return cls(np.ones(1), np.zeros((1, d)), np.ones((1, d)), axes, np.ones((1, rank)), grain)

    @classmethod
    def of(cls, model: Mixture, grain: Grain) -> Self:
        noise = np.maximum(model.noise.reshape(len(model.weights), -1), grain.blur)
        factors = model.factors.mT / np.sqrt(noise)[:, None]
        _, lengths, axes = np.linalg.svd(factors, full_matrices=False)
        return cls(model.weights, model.means, noise, axes, 1 + lengths**2, grain)

    @cached_property
    def _maps(self) -> tuple[Array, Array, Array]:
        """The weights of y^2 (K, d), those of y (K, 1 + R, d), and the constants (K, 1 + R)."""
        precisions, probes = 1 / self.noise, self.axes / np.sqrt(self.noise)[:, None]
        linear = np.concatenate([-2 * (self.means * precisions)[:, None], probes], axis=1)
        constants = -np.matvec(linear, self.means)
        constants[:, 0] /= 2
        terms = constants[:, 0] + self.variances.sum(axis=1)
        dtype = self.grain.dtype if terms.max() < LARGEST_SINGLE_TERM else np.dtype(float)
        return precisions.astype(dtype), linear.astype(dtype), constants.astype(dtype)

    def offsets(self, rows: Array) -> Offsets:
        precisions, linear, constants = self._maps
        rows = rows.astype(linear.dtype, copy=False)
        squares = rows * rows
        projections = (linear.reshape(-1, rows.shape[1]) @ rows.T).reshape(
            *constants.shape, len(rows)
        )
        projections += constants[:, :, None]
        distances, along = precisions @ squares.T, projections[:, 1:]
        distances += projections[:, 0]
        if along.size:
            sharpening = (1 / self.variances - 1).astype(rows.dtype)
            distances += (sharpening[:, None] @ (along * along))[:, 0]
        return Offsets(distances, along, rows, squares)

    @cached_property
    def log_volumes(self) -> Array:
        precisions = (1 + np.vecmat(1 / self.variances - 1, self.axes**2)) / self.noise
        volumes = np.log(self.noise).sum(axis=1) + np.log(self.variances).sum(axis=1)
        return volumes + precisions @ self.grain.blur

    def tile_rows(self) -> int:
        k, rank, d = self.axes.shape
        return tile_rows(self.grain.dtype.itemsize * (k * (2 + rank) + d))

    def sums(self, block: Block, shares: Array, at: Offsets | None = None) -> Sums:
        at = at or self.offsets(block.rows)
        shares = shares if block.weights is None else shares * block.weights
        shares = shares.astype(at.rows.dtype, copy=False)
        squares = (shares @ at.squares).astype(float)
        return low_rank.axis_sums(at.rows, at.along, shares) | {"squares": squares}

    @cached_property
    def kernel(self) -> Kernel | None:
        dtype = self._maps[0].dtype if self.axes.size else self.grain.dtype
        parts = (self.means, self.noise, self.axes, self.variances, self.peaks)
        return Kernel.of_low_rank(*parts, dtype)

    def gathered(self, rows: Array, shares: csr_array) -> Sums:
        if not self.kernel:
            return super().gathered(rows, shares)
        loadings, products, squares = self.kernel.axis_sums(rows, shares)
        products *= np.sqrt(self.noise)[:, None]
        moves, counts = products[:, 0], loadings[:, :1]
        squares = squares * self.noise + self.means * (2 * moves + counts * self.means)
        products += loadings[:, :, None] * self.means[:, None]
        return {"loadings": loadings, "products": products, "squares": squares}

    def cross_divergences(self) -> Array | None:
        if not self.kernel:
            return None
        squares = low_rank.cross_squares(self.means, self.noise, self.axes, self.variances)
        return (squares - self.means.shape[1] + self.log_volumes - self.log_volumes[:, None]) / 2

    def maximise(self, sums: Sums, ranks: Array | None = None) -> Self:
        _, rank, d = self.axes.shape
        counts, means, sketch = low_rank.means_and_sketch(sums)
        rows = counts * self.grain.worth
        squares = np.maximum(sums["squares"] / counts[:, None], means**2)
        floor = self.grain.blur + LEAST_NOISE * squares
        diagonals = squares - means**2 + floor
        usual = np.exp(counts @ np.log(diagonals) / counts.sum())
        padding = np.maximum(1 - rows / FEWEST_ROWS, 0)[:, None] * usual

        spreads = np.sqrt(self.noise)
        sketch = sketch / spreads[:, None] + self.axes * ((floor + padding) / self.noise)[:, None]
        rounding = low_rank.NYSTROM_SHIFT / np.finfo(float).eps * np.finfo(self._maps[0].dtype).eps
        shift = rounding / 100 * np.sum((squares + padding) / self.noise, axis=1)
        variances, axes = low_rank.nystrom(sketch, self.axes, shift)
        variances = np.maximum(variances, 1)
        if ranks is None:
            gains = rows[:, None] * (variances - 1 - np.log(variances)) / 2
            costs = np.diff(low_rank.axis_costs(np.arange(rank + 1), d, rows.sum()))
            ranks = np.minimum(np.sum(gains > costs, axis=1), rows // low_rank.ROWS_PER_AXIS)
        variances[np.arange(rank) >= ranks[:, None]] = 1

        axes = axes * spreads[:, None]
        noise = np.maximum(diagonals + padding - np.vecmat(variances - 1, axes**2), floor)
        return self._with(counts, means, noise, np.sqrt(variances - 1), axes)

    def _with(self, counts: Array, means: Array, noise: Array, lengths: Array, axes: Array) -> Self:
        """The model whose factors are `lengths` (K, R) times `axes` (K, R, d)."""
        # Orthonormalising in order keeps the axes that are not in use from being forgotten.
        basis, triangle = np.linalg.qr((axes / np.sqrt(noise)[:, None]).mT)
        turn, found, _ = np.linalg.svd(triangle * np.maximum(lengths, 1e-9)[:, None])
        variances = np.where(lengths > 0, 1 + found**2, 1)
        parts = {"noise": noise, "axes": (basis @ turn).mT, "variances": variances}
        return replace(self, weights=counts / counts.sum(), means=means, **parts)

    def regrouped(self, block: Block, groups: Array, rng: np.random.Generator) -> Self:
        model = self.take([0] * len(groups))
        for _ in range(SEEDING_STEPS if self.axes.size else 1):
            model = model.refitted(block, groups + 1e-12)
        return model

    def coordinates(self, near: Self) -> Array:
        """In the units of `near`'s noise."""
        units = np.sqrt(near.noise)
        factors = low_rank.turned_to(*(each._factors / units[:, None] for each in (self, near)))
        logs = np.log(np.column_stack([self.weights, self.noise / near.noise]))
        return np.column_stack([logs, self.means / units, factors.reshape(len(self), -1)])

    def moved(self, coordinates: Array) -> Self:
        d, units = self.means.shape[1], np.sqrt(self.noise)
        logits, logs, means, factors = np.split(coordinates, [1, 1 + d, 1 + 2 * d], axis=1)
        weights = np.maximum(np.exp(logits[:, 0] - logits.max()), np.finfo(float).eps)
        noise = np.maximum(self.noise * np.exp(np.clip(logs, -1, 1)), self.grain.blur)
        columns = factors.reshape(self.axes.shape) + 1e-9 * self.axes
        _, lengths, axes = np.linalg.svd(columns, full_matrices=False)
        lengths[self.variances == 1] = 0
        return self._with(weights, means * units, noise, lengths, axes * units[:, None])

    def divergences(self, other: Self) -> Array:
        units, ratios = np.sqrt(other.noise), self.noise / other.noise
        gap, factors = (self.means - other.means) / units, self._factors / units[:, None]
        traces = low_rank.divergences(gap, ratios, factors, other.axes, other.variances)
        volumes = np.log(ratios).sum(axis=1) + np.log(self.variances / other.variances).sum(axis=1)
        return (traces - volumes) / 2

    @property
    def covariance_sizes(self) -> Array:
        d = self.means.shape[1]
        return low_rank.factor_sizes(self.rank_limits, d) + d

    @property
    def rank_limits(self) -> Array:
        return np.sum(self.variances > 1, axis=1)

    def covariance_costs(self, n_rows: float) -> Array:
        d = self.means.shape[1]
        variances = (d - 1) * np.log1p(n_rows * self.weights) / 2
        return variances + low_rank.axis_costs(self.rank_limits, d, n_rows)

    def seams(self, block: Block) -> Array:
        """The longest direction in units of the spreads, and the feature of least kurtosis."""
        centred, shares = block.rows - self.means, block.counts / block.counts.sum()
        squares = centred * centred
        variances = shares @ squares + self.grain.blur
        units = np.sqrt(variances)
        kurtosis = (shares @ squares**2 + 6 * variances * self.grain.blur) / variances**2
        feature = np.arange(len(units)) == kurtosis.argmin()
        return np.array([leading_axis(centred / units, block.counts) / units, feature])

    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, self._factors.mT, self.noise)

    @property
    def _factors(self) -> Array:
        return np.sqrt((self.variances - 1)[:, :, None] * self.noise[:, None]) * self.axes
