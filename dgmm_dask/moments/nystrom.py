"""Sums over pairs of rows of the kernel gamma_k = (y . y')^k, from sums over single rows.

With C_k the kernel between rows and landmarks, and W_k that among the landmarks,

    sum_nn' f_n gamma_knn' g_n'  ~  (C_k^T f)^T W_k^+ (C_k^T g),

with equality once the landmarks' k-th tensor powers span those of the rows. The kernel is
homogeneous, so only a landmark's direction matters, and all have unit length.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dgmm_dask.blocks import Array

# A landmark this close to the span of those before it (its own kernel value is 1) adds only
# rounding error.
PIVOT_TOLERANCE = 1e-11


def choose_landmarks(rows: Array, count: int, order: int, rng: np.random.Generator) -> Array:
    """Up to `count` directions of `rows` (n, d), by kernel k-means++ (Oglic and Gartner, 2017)."""
    lengths = np.linalg.norm(rows, axis=1)
    directions = rows[lengths > 0] / lengths[lengths > 0, None]
    if len(directions) <= count:
        return directions
    distances = np.ones(len(directions))  # squared and halved, in the feature space of gamma_order
    chosen: list[int] = []
    while len(chosen) < count and distances.max() > PIVOT_TOLERANCE:
        chosen.append(_draw(distances, rng))
        kernel = np.abs(directions @ directions[chosen[-1]]) ** order
        distances = np.clip(1 - kernel, 0, distances)
    return directions[chosen]


def pivoted_cholesky(gram: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2025) of `gram` (m, m).

    Returns the pivots (r,) and the lower triangle T (r, r) with T T^T = gram[pivots][:, pivots].
    """
    factor = np.empty_like(gram)
    residual = gram.diagonal().copy()
    pivots: list[int] = []
    while residual.any():
        pivot, done = _draw(residual, rng), factor[: len(pivots)]
        factor[len(pivots)] = column = (gram[pivot] - done[:, pivot] @ done) / residual[
            pivot
        ] ** 0.5
        pivots.append(pivot)
        residual -= column * column
        residual[pivot] = 0
        residual[residual < PIVOT_TOLERANCE] = 0
    return np.array(pivots, dtype=int), factor[: len(pivots), pivots].T


def _draw(odds: Array, rng: np.random.Generator) -> int:
    running = odds.cumsum()
    return int(running.searchsorted(rng.random() * running[-1], side="right"))


@dataclass(frozen=True)
class Nystrom:
    """Landmarks (m, d), and the factored W_k for k = 1..2L. Only the landmarks go to workers."""

    landmarks: Array
    factors: list[tuple[Array, Array]]

    @classmethod
    def build(cls, landmarks: Array, order: int, rng: np.random.Generator) -> "Nystrom":
        # Landmarks that span the highest power span the lower ones too, so the others can go.
        cosines = landmarks @ landmarks.T
        needed, highest = pivoted_cholesky((cosines * cosines) ** order, rng)
        cosines = cosines[np.ix_(needed, needed)]
        gram, factors = np.ones_like(cosines), []
        for _ in range(2 * order - 1):
            gram *= cosines
            factors.append(pivoted_cholesky(gram, rng))
        return cls(landmarks[needed], [*factors, (np.arange(len(needed)), highest)])

    def whiten(self, k: int, products: Array) -> Array:
        """Map columns C_k^T f, shape (m, ...), to vectors whose dot products are the pair sums."""
        pivots, triangle = self.factors[k - 1]
        return solve_triangular(triangle, products[pivots], lower=True, check_finite=False)
