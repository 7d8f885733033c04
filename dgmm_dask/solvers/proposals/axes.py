"""Faint axes: the eigenvalues of a component's scatter on all rows that noise cannot explain."""

from math import log, pi, sqrt

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.low_rank import ROWS_PER_AXIS, orthonormal
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE, PPCA

# Scatter matrices have at most this many rows, and this many numbers in all. Wider data are seen
# through the model's own directions and random ones, and show only stronger axes.
WIDEST, MOST_VALUES = 256, 4_000_000
LEAST_RANDOM = 32


def scatter_directions(means: Array, ppca: PPCA, rng: np.random.Generator) -> Array | None:
    """Orthonormal rows (q, d) to take scatter matrices in; None for all features."""
    (k, d), rank = means.shape, ppca.ranks.max()
    own = np.vstack([means, ppca.axes[ppca.variances > 1]])
    q = max(min(WIDEST, int(sqrt(MOST_VALUES / k))), rank + LEAST_RANDOM)
    if q >= d:
        return None
    own = np.linalg.svd(own, full_matrices=False)[2][: q - LEAST_RANDOM]
    return orthonormal(np.vstack([own, rng.normal(size=(q - len(own), d))]))


def count_axes(eigenvalues: Array, known: int, n_rows: float, chance: float) -> int:
    """How many of a covariance's decreasing eigenvalues stand out, given that the first `known` do.

    Each is held against the mean from it on. Noise passes with at most this `chance`: its
    largest eigenvalue follows the Tracy-Widom law (Johnstone, 2001), whose tail is below
    exp(-2 t^1.5 / 3) / (4 sqrt(pi)).
    """
    deviate = (-1.5 * log(4 * sqrt(pi) * chance)) ** (2 / 3)
    for rank in range(known, min(len(eigenvalues) - 1, int(n_rows // ROWS_PER_AXIS))):
        n, p = sqrt(n_rows - rank - 1), sqrt(len(eigenvalues) - rank)
        edge = (n + p) * (n + p + deviate * (1 / n + 1 / p) ** (1 / 3)) / n**2
        if eigenvalues[rank] <= edge * max(eigenvalues[rank:].mean(), LEAST_NOISE):
            return rank
        known = rank + 1
    return known
