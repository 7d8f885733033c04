"""The restart: components from a partition of the rows, which owes nothing to the model so far."""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.categories import Categories
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import assignment
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.search import tuning


def k_means(
    block: Block, size: int, rng: np.random.Generator, categories: Categories | None = None
) -> Array:
    """Labels (n,) for up to `size` groups, by Lloyd's steps from greedy k-means++ seeds."""
    if categories and block.codes is not None:
        levels = categories.levels
        block = block.with_rows(
            np.hstack([block.rows, levels.indicators(block.codes, levels.overall)])
        )
    rows = block.rows.astype(float)
    centres = _seeds(rows, block.counts, size, rng)
    for _ in range(tuning.LONG_STEPS):
        nearest = np.argmin(np.vecdot(centres, centres) / 2 - rows @ centres.T, axis=1)
        labels = np.unique(nearest, return_inverse=True)[1]
        centres = _means(block, labels)
    return labels


def grouped(like: Model, block: Block, labels: Array) -> Model:
    """A component for the rows with each of the `labels` (n,), from the first one of `like`."""
    means = _means(block, labels)
    members = assignment(labels, len(means), block.counts)
    return refitted(replace(like.take([0] * len(means)), means=means), block, members)


def _means(block: Block, labels: Array) -> Array:
    members = assignment(labels, int(labels.max()) + 1, block.counts)
    return members @ block.rows / np.maximum(members.sum(axis=1), np.finfo(float).tiny)[:, None]


def _seeds(rows: Array, counts: Array, size: int, rng: np.random.Generator) -> Array:
    """Each is the best of a few rows drawn by their squared distance (Arthur and Vassilvitskii)."""
    squares, draws = np.vecdot(rows, rows), 2 + int(np.log(size))
    gaps, seeds = np.full(len(rows), 4 * squares.max()), list[int]()  # no two rows are farther
    while len(seeds) < size and (odds := counts * gaps).any():
        tried = rng.choice(len(rows), draws, p=odds / odds.sum())
        left = np.clip(squares[tried, None] + squares - 2 * rows[tried] @ rows.T, 0, gaps)
        best = np.argmin(left @ counts)
        gaps = left[best]
        seeds.append(tried[best])
    return rows[seeds]
