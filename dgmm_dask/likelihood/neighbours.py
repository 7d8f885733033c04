"""A sparse graph of the components that share rows, for steps of EM on the driver.

A row's responsibilities lie almost wholly in its most probable component and that one's neighbours:
the idea of Salwig, Kahlke, Hirschberger, Forster and Luecke (2025). The driver remembers its own
rows' labels, so a step's cost there hardly grows with K. Passes use `pruning` instead.
"""

from itertools import combinations_with_replacement

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.threads import each

FEW_COMPONENTS = 48  # so many are as quickly all evaluated
NEIGHBOURS = 24  # they hold all but 1% of a row's density, on speech and image patches
COMPARED = 512  # components with as many at once, so that no table grows with K squared


def neighbours(model: Model) -> Sets | None:
    """For each component, those that its rows are likeliest to share; None if K is small.

    Also None with categories, which may set rows apart whose numbers are alike.
    """
    if len(model) <= FEW_COMPONENTS or model.categories:
        return None
    lots = np.array_split(np.arange(len(model)), -(-len(model) // COMPARED))
    parts = [model.select(lot) for lot in lots] if len(lots) > 1 else [model]
    shape = len(model), len(lots), NEIGHBOURS
    nearest, costs = np.empty(shape, np.int32), np.empty(shape, np.float32)

    def shortlist(i: int, j: int, gaps: Array) -> None:
        """Of lot j's components, for each of lot i's."""
        own = gaps - np.log(parts[j].weights).astype(np.float32)
        if i == j:
            np.fill_diagonal(own, -np.inf)
        places = np.argpartition(own, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
        nearest[lots[i], j], costs[lots[i], j] = lots[j][places], np.take_along_axis(own, places, 1)

    def compare(pair: tuple[int, int]) -> None:
        i, j = pair
        there = _root_divergences(parts[i], parts[j])
        back = there if i == j else _root_divergences(parts[j], parts[i])
        # Either divergence alone would hide narrow components from a broad one, or the reverse.
        gaps = there * back.T / 4
        shortlist(i, j, gaps)
        if i != j:
            shortlist(j, i, np.ascontiguousarray(gaps.T))

    list(each(compare, combinations_with_replacement(range(len(lots)), 2)))
    order = np.argsort(costs.reshape(len(model), -1), axis=1)[:, :NEIGHBOURS]
    return Sets.of_table(np.take_along_axis(nearest.reshape(len(model), -1), order, axis=1))


def _root_divergences(model: Model, other: Model) -> Array:
    """The square root of KL(component i of `model`, component j of `other`), shape (K, K')."""
    own, theirs = model.covariance, other.covariance
    twice = own.cross_distances(model.means, theirs, other.means)
    twice += theirs.log_determinants - model.n_features
    twice -= own.log_determinants[:, None]
    return np.sqrt(np.abs(twice.clip(max=1e30, out=twice), dtype=np.float32) / 2)
