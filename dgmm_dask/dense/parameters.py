"""The parameters as one array, and the directions in which a fit may move them.

`theta` has shape (K, 2 + d + d R). Row j holds pi_j, mu_j, V_j in C order, and s_j.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture


def pack(model: Mixture) -> Array:
    """The `theta` of a mixture."""
    weights = model.weights / model.weights.sum()
    factors = model.factors.reshape(len(weights), -1)
    return np.column_stack([weights, model.means, factors, model.noise])


def unpack(theta: Array, n_features: int) -> tuple[Array, Array, Array, Array]:
    """Weights (K,), means (K, d), factors (K, d, R) and noise (K,), of `theta` or a gradient."""
    factors = theta[:, 1 + n_features : -1].reshape(len(theta), n_features, -1)
    return theta[:, 0], theta[:, 1 : 1 + n_features], factors, theta[:, -1]


@dataclass(frozen=True)
class Freedom:
    """Which parameters are estimated, and local coordinates in which none is redundant."""

    n_features: int
    columns: Array  # (K, R) bool: the columns of the factors that are not held at zero
    noise: Array  # (K,) bool
    scale: float  # the unit of length, so that coordinates are comparable with each other

    @classmethod
    def of(cls, model: Mixture, free_noise: Array, scale: float) -> "Freedom":
        """Free everything but the model's zero columns and the noise not in `free_noise` (K,)."""
        columns = np.any(model.factors != 0, axis=1)
        return cls(model.means.shape[1], columns, np.asarray(free_noise, dtype=bool), scale)

    def mask(self) -> Array:
        """True for each entry of `theta` that is estimated."""
        always = np.ones((len(self.noise), 1 + self.n_features), dtype=bool)
        return np.column_stack([always, np.tile(self.columns, self.n_features), self.noise])

    def aligned(self, theta: Array) -> Array:
        """The same mixture with each factor's free columns orthogonal and of falling length."""
        theta = theta.copy()
        for factor, free in zip(unpack(theta, self.n_features)[2], self.columns, strict=True):
            factor[:, free] = factor[:, free] @ np.linalg.svd(factor[:, free]).Vh.T
        return theta

    def tangent(self, theta: Array) -> Array:
        """The change in an aligned `theta` per unit of each coordinate, shape (theta.size, p).

        The K - 1 coordinates of the weights are logits with a zero sum. Rotations of V_j are
        left out by letting each column move only at right angles to the longer ones. The last
        coordinates are the free noise variances.
        """
        d = self.n_features
        weights, _, factors, _ = unpack(theta, d)
        contrasts = np.linalg.svd(np.ones((1, len(weights)))).Vh[1:].T
        places = unpack(np.arange(theta.size).reshape(theta.shape), d)
        blocks = [(places[0], weights[:, None] * (contrasts - weights @ contrasts))]
        for j, free in enumerate(self.columns):
            axes = self.scale * np.linalg.qr(factors[j][:, free], mode="complete").Q
            blocks.append((places[1][j], axes))
            blocks += [(column, axes[:, r:]) for r, column in enumerate(places[2][j].T[free])]
        blocks.append((places[3], self.scale**2 * np.eye(len(weights))[:, self.noise]))
        compact = block_diag(*(block for _, block in blocks))
        tangent = np.zeros((theta.size, compact.shape[1]))
        tangent[np.concatenate([where for where, _ in blocks])] = compact
        return tangent

    def moved(self, theta: Array, change: Array) -> Array:
        """Follow a tangent vector (theta.size,), keeping weights positive and noise at least 0."""
        change = change.reshape(theta.shape)
        weights = theta[:, 0] * np.exp(change[:, 0] / theta[:, 0])
        theta = theta + change
        theta[:, 0] = weights / weights.sum()
        theta[:, -1] = np.maximum(theta[:, -1], 0.0)
        return self.aligned(theta)
