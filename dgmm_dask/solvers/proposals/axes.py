"""The M-step on the scatter matrices of all rows, which sees axes too faint for any sample."""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt
from typing import NamedTuple, cast

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.low_rank import LowRank, orthonormal
from dgmm_dask.likelihood.families import Family
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.structures import Scatters
from dgmm_dask.mixture import Structure, with_columns
from dgmm_dask.solvers.plan import PAPERS

# Scatter matrices have at most this many rows, and this many numbers in all. Wider data are seen
# through the model's own directions and random ones, and show only stronger axes.
WIDEST, MOST_VALUES = 256, 4_000_000
LEAST_RANDOM = 32


def scatter_directions(model: Model, rng: np.random.Generator) -> Array | None:
    """Orthonormal rows (q, d) to take scatter matrices in; None for all features."""
    low_rank = cast(LowRank, model.covariance)
    (k, d), rank = model.means.shape, low_rank.ranks.max()
    own = np.vstack([model.means, low_rank.axes[low_rank.variances > 1]])
    q = max(min(WIDEST, int(sqrt(MOST_VALUES / k))), rank + LEAST_RANDOM)
    if q >= d:
        return None
    own = np.linalg.svd(own, full_matrices=False)[2][: q - LEAST_RANDOM]
    return orthonormal(np.vstack([own, rng.normal(size=(q - len(own), d))]))


class Restructured(NamedTuple):
    model: Model
    gain: float  # in the criterion


def restructured(
    model: Model,
    structures: Sequence[Structure],
    most_axes: int,
    matrices: Array,
    counts: Array,
    directions: Array | None,
) -> Restructured:
    """The best structure and ranks, with the weights and means of `model`.

    Parameters
    ----------
    matrices : (K, q, q) the covariances of each component's rows, in the `directions` (q, d).
    counts : (K,) the rows of evidence that each stands on.
    """
    if directions is not None:
        return _with_more_axes(model, _isotropic(matrices, counts, most_axes), directions)
    scatters = Scatters(
        counts, model.means, matrices, model.family, model.covariance.regularisation
    )
    best = scatters.ranked(structures, most_axes)[0]
    present = scatters.expected(model.covariance) - model.reweighted(counts).penalty(counts.sum())
    return Restructured(best.model.reweighted(model.weights), max(best.merit - present, 0))


def count_axes(matrices: Array, counts: Array, most: int) -> Array:
    """How many axes (K,) stand out of isotropic noise in covariances (K, q, q) of so many rows."""
    return _isotropic(matrices, counts, most).covariance.ranks


def _isotropic(matrices: Array, counts: Array, most: int) -> Model:
    k, q, _ = matrices.shape
    scatters = Scatters(counts, np.zeros((k, q)), matrices, Family(), Regularisation(np.zeros(q)))
    return scatters.ranked([PAPERS], most)[0].model


def _with_more_axes(model: Model, narrow: Model, directions: Array) -> Restructured:
    """With the axes past its own that the `narrow` model has found among the `directions`."""
    ranks, found = model.covariance.ranks, cast(LowRank, narrow.covariance)
    room = max(ranks.max(), found.ranks.max())
    mixture = with_columns(model.mixture(), room)
    columns = directions.T @ with_columns(narrow.mixture(), room).factors
    new = np.arange(room) >= ranks[:, None]
    factors = np.where(new[:, None], columns, mixture.factors)
    return Restructured(model.like(replace(mixture, factors=factors)), 0.0)
