"""The merge: one component for two, tried for each component with those that it overlaps most."""

from functools import partial
from math import ceil
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.constraints import FREE, Constraints
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import TILE_VALUES
from dgmm_dask.likelihood.sparse import Sets, with_values
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.batches import Seen, State
from dgmm_dask.threads import each


class Merges(NamedTuple):
    """Of m pairs, of which no two share a component. Those that gain most come first."""

    seen: Seen
    pairs: Array  # (m, 2)
    merged: Model  # one component for each, with a weight that means nothing
    losses: Array  # (m,): in the batch's log-likelihood, while all other components stand still
    savings: Array  # (m,): in penalty

    @classmethod
    def tried(cls, seen: Seen, rough: bool) -> Self:
        responsibilities = seen.posterior.responsibilities(len(seen.model))
        pairs = _partners(responsibilities, seen.model)
        lots = np.array_split(pairs, ceil(len(pairs) / tuning.LOT_PAIRS))
        models, *figures = zip(
            *each(partial(_merged, seen, responsibilities, rough), lots), strict=True
        )
        merged, (losses, saved) = Model.joined(models), map(np.concatenate, figures)
        chosen = _disjoint(pairs, np.argsort(losses - saved, kind="stable"))
        return cls(seen, pairs[chosen], merged.take(chosen), losses[chosen], saved[chosen])

    def made(self, count: int) -> State:
        """With the first `count` pairs made one."""
        model, pairs = self.seen.model, self.pairs[:count]
        heirs = np.arange(len(model))
        heirs[pairs] = len(model) + np.arange(len(pairs))[:, None]
        which, heirs = np.unique(heirs, return_inverse=True)
        fewer = Model.joined([model, self.merged]).select(which)
        labels = heirs[self.seen.posterior.labels]
        return State(fewer.reweighted(np.bincount(heirs, model.weights)), labels)


def _merged(
    seen: Seen, responsibilities: csr_array, rough: bool, pairs: Array
) -> tuple[Model, Array, Array]:
    """One component for each of the `pairs`, with their losses and savings."""
    model, batch, found = seen
    joint = csr_array(responsibilities[pairs[:, 0]] + responsibilities[pairs[:, 1]])
    counts, which = batch.counts[joint.indices], Sets.of_matrix(joint).labels()
    weights = model.weights[pairs]
    heavier = model.take(pairs[np.arange(len(pairs)), weights.argmax(axis=1)])
    held = Constraints(covariances=tuple(range(len(pairs)))) if model.covariance.tied else FREE
    merged = refitted(heavier, batch, with_values(joint, joint.data * counts), held, rough)

    # Each row keeps the other components' part of its density, and gets the new one's.
    new = merged.log_joint(which, estep.distances(merged, batch.rows, joint))
    if merged.categories and batch.codes is not None:
        new += merged.categories.log_probabilities(batch.codes[joint.indices], which)
    new += np.log(weights.sum(axis=1) / merged.weights)[which]
    kept = np.log(np.maximum(1 - joint.data, np.finfo(joint.dtype).eps))
    changes = counts * np.logaddexp(kept, new - found.log_densities[joint.indices])
    n_rows = batch.counts.sum()
    saved = model.penalties(n_rows)[pairs].sum(axis=1)
    saved -= merged.penalties(n_rows, n_rows * weights.sum(axis=1))
    return merged, -np.bincount(which, changes, len(pairs)), saved


def _partners(responsibilities: csr_array, model: Model) -> Array:
    """Pairs with the largest Bhattacharyya coefficient; or if they lie apart, the nearest means."""
    roots, k, means = responsibilities.sqrt(), len(model), model.means
    overlaps, squares = csr_array(roots @ roots.T), np.vecdot(means, means)
    own, count = np.sqrt(np.maximum(overlaps.diagonal(), 1)), min(tuning.PARTNERS, k - 1)
    nearest = np.empty((k, count), int)
    for lot in np.array_split(np.arange(k), k * k // TILE_VALUES + 1):
        shared = overlaps[lot].toarray() / own
        gaps = squares[lot, None] + squares - 2 * means[lot] @ means.T
        apart = np.where(shared > 0, -shared, np.maximum(gaps, 0))
        apart[np.arange(len(lot)), lot] = np.inf
        nearest[lot] = np.argpartition(apart, count - 1, axis=1)[:, :count]
    pairs = np.column_stack([np.arange(len(model)).repeat(nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _disjoint(pairs: Array, order: Array) -> list[int]:
    """In this `order`, each pair that shares no component with one taken before."""
    taken: set[int] = set()
    chosen = []
    for i in order.tolist():
        if taken.isdisjoint(pairs[i].tolist()):
            taken.update(pairs[i].tolist())
            chosen.append(i)
    return chosen
