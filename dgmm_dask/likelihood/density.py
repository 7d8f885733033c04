"""The density of a mixture, from its principal axes.

With orthonormal axes U, variances v along them, noise s across them and z = U (y - mu),

    -2 log N(y) = d log 2 pi + sum log v + (d - R) log s + |y - mu|^2 / s + sum z^2 (1 / v - 1 / s).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Statistic, Sums
from dgmm_dask.mixture import Mixture

# The least noise variance, in standard units. Square distances carry rounding errors near 1e-16,
# and this keeps their effect on a log-density near 1e-6. A component at the floor is flat.
NOISE_FLOOR = 1e-10


class Spectral(NamedTuple):
    """A mixture by principal axes. Axes past a component's rank are carried, but not in use."""

    weights: Array  # (K,)
    means: Array  # (K, d)
    axes: Array  # (K, R, d), orthonormal rows
    eigenvalues: Array  # (K, R), falling: the whole variance along each axis
    noise: Array  # (K,), at least NOISE_FLOOR
    ranks: Array  # (K,)

    @classmethod
    def of(cls, model: Mixture) -> "Spectral":
        _, lengths, axes = np.linalg.svd(model.factors.mT, full_matrices=False)
        noise = np.maximum(model.noise, NOISE_FLOOR)
        eigenvalues = lengths**2 + noise[:, None]
        return cls(model.weights, model.means, axes, eigenvalues, noise, model.ranks)

    def take(self, which: Array | list[int]) -> "Spectral":
        """The mixture of some of the components."""
        chosen = Spectral(*(part[which] for part in self))
        return chosen._replace(weights=chosen.weights / chosen.weights.sum())

    @property
    def variances(self) -> Array:
        """The model's variance along each axis, shape (K, R)."""
        in_use = np.arange(self.axes.shape[1]) < self.ranks[:, None]
        return np.where(in_use, self.eigenvalues, self.noise[:, None])

    @property
    def flat(self) -> Array:
        """Which components have no noise that can be told from rounding, shape (K,)."""
        return self.noise <= NOISE_FLOOR

    def mixture(self, free_noise: Array) -> Mixture:
        """As a `Mixture`. Where noise is not free, the factor takes all variance on every axis."""
        bare = np.where(self.flat[:, None], self.variances, self.eigenvalues)
        bare = np.where(bare > NOISE_FLOOR, bare, 0)
        signal = np.where(free_noise[:, None], self.variances - self.noise[:, None], bare)
        factors = self.axes.mT * np.sqrt(signal)[:, None]
        return Mixture(self.weights, self.means, factors, self.noise * (free_noise & ~self.flat))


class Offsets(NamedTuple):
    """Where n rows lie with respect to each component."""

    along: Array  # (K, R, n): z
    square_norms: Array  # (K, n): |y - mu|^2


def offsets(model: Spectral, rows: Array) -> Offsets:
    """All components in one matrix product with the rows (n, d)."""
    columns = np.concatenate([model.means[:, None], model.axes], axis=1)
    projections = (columns.reshape(-1, rows.shape[1]) @ rows.T).reshape(*columns.shape[:2], -1)
    of_means = columns @ model.means[:, :, None]
    along = projections[:, 1:]
    along -= of_means[:, 1:]
    return Offsets(along, np.vecdot(rows, rows) - 2 * projections[:, 0] + of_means[:, 0])


def mahalanobis(model: Spectral, at: Offsets) -> Array:
    """Square Mahalanobis distances, shape (K, n)."""
    sharpening = 1 / model.variances - 1 / model.noise[:, None]
    along = (sharpening[:, None] @ (at.along * at.along))[:, 0]
    return at.square_norms / model.noise[:, None] + along


def log_joint(model: Spectral, at: Offsets) -> Array:
    """log pi_j + log N_j(y_n), shape (K, n)."""
    _, rank, d = model.axes.shape
    log_volume = np.log(model.variances).sum(axis=1) + (d - rank) * np.log(model.noise)
    constant = np.log(model.weights) - (d * np.log(2 * np.pi) + log_volume) / 2
    return constant[:, None] - mahalanobis(model, at) / 2


def posterior(joint: Array) -> tuple[Array, Array]:
    """From `log_joint`: the responsibilities (K, n) and the log-densities (n,)."""
    peak = joint.max(axis=0)
    # Odds below e^-100 add nothing, and subnormal numbers would slow every later product.
    odds = np.exp(np.maximum(joint - peak, -100))
    total = odds.sum(axis=0)
    return odds / total, peak + np.log(total)


@dataclass(frozen=True)
class MeanLogDensity(Statistic[tuple[float, float]]):
    """The mean log-density, and the number of rows (their total weight) that it is over."""

    model: Spectral

    def block(self, block: Block) -> Sums:
        _, log_densities = posterior(log_joint(self.model, offsets(self.model, block.rows)))
        return {"log_density": block.counts @ log_densities, "count": block.counts.sum()}

    def finish(self, total: Sums) -> tuple[float, float]:
        return float(total["log_density"] / total["count"]), float(total["count"])
