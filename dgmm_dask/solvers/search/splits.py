"""The split: two children for a component, tried for all components at once, each on its own rows.

One model holds every trial's components, and each row has only its own trial's as candidates. So
the cost is that of a few steps of EM, however many components there are.
"""

from dataclasses import dataclass, replace
from itertools import islice, pairwise
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Map
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.categories import Categories
from dgmm_dask.likelihood.covariance.directions import leading_axis
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Candidates, Posterior, Sets, assignment, entries
from dgmm_dask.solvers.em import EM, refitted
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.batches import Seen, State, settled
from dgmm_dask.threads import MOST_THREADS, each


class Splits(NamedTuple):
    seen: Seen
    children: Model  # of component j: 2 j and 2 j + 1
    gains: Array  # (K,): in the batch's log-likelihood, estimated
    costs: Array  # (K,): in penalty

    @classmethod
    def tried(cls, seen: Seen, on_batch: bool = False) -> Self:
        """On a batch, the trials are quicker, and no cut may peel off a few rows to overfit."""
        model, batch, found = seen
        counted = found.values >= tuning.MEMBERSHIP
        counted |= found.components == found.labels[found.rows]
        pairs = found.only(counted).responsibilities(len(model), batch.weights)
        counts, parents = estep.totals(pairs, pairs.data), Sets.of_matrix(pairs).labels()
        so_far = pairs.data.cumsum() - (counts.cumsum() - counts)[parents]
        fewest, effort = float(tuning.LEAST_ROWS), tuning.CAREFUL
        if on_batch:
            by_share = tuning.CHILD_SHARE * len(batch) / len(model)
            fewest = max(fewest, min(tuning.CHILD_ROWS * model.n_features, by_share))
            effort = tuning.QUICK
        enough = np.maximum(tuning.TRIAL_ROWS, effort.rows_per_parameter * model.sizes)
        pairs = entries(pairs, so_far <= enough[parents])  # the rows are in a random order

        # Dealt out by weight, in lots that are the same on any number of threads.
        n_lots = min(ceil(len(model) / tuning.LOT_COMPONENTS), 2 * MOST_THREADS)
        lots = [np.argsort(-model.weights)[i::n_lots] for i in range(n_lots)]

        def of_lot(which: Array) -> tuple[Model, Array]:
            own = pairs[which]
            members = replace(batch[own.indices], weights=own.data)
            trial = _Trial(members, Sets.of_matrix(own).labels(), len(which), fewest, effort)
            return trial.best(model.take(which), each if n_lots == 1 else map)

        children, gains = zip(*each(of_lot, lots), strict=True)
        order = np.argsort(np.concatenate(lots))
        every = Model.joined(children).take((2 * order[:, None] + [0, 1]).ravel())
        halves = every.weights.reshape(-1, 2)
        halves = halves / halves.sum(axis=1, keepdims=True)
        every = every.reweighted((halves * model.weights[:, None]).ravel())
        n_rows = batch.counts.sum()
        costs = every.penalties(n_rows).reshape(-1, 2).sum(axis=1) - model.penalties(n_rows)
        scales = counts / np.maximum(estep.totals(pairs, pairs.data), np.finfo(float).tiny)
        # What chance gains on a trial's rows does not grow with the rest of them.
        chance = model.sizes / 2
        gains = np.maximum(scales, 1) * (np.concatenate(gains)[order] - chance) + chance
        return cls(seen, every, gains, costs)

    def promising(self, share: float, least_gain: float) -> Array:
        """The components whose split gains this `share` of its cost, and so much; the best first.

        Chance alone gains up to a nat for each of a component's parameters.
        """
        bars = np.maximum(share * self.costs, np.maximum(self.seen.model.sizes, least_gain))
        order = np.argsort(self.costs - self.gains, kind="stable")
        return order[self.gains[order] > bars[order]]

    def best(self, count: int) -> State:
        """With the `count` splits that gain most, whatever they cost."""
        return self.made(np.lexsort((-self.seen.model.weights, -self.gains))[:count])

    def made(self, chosen: Array) -> State:
        """With each of the `chosen` components replaced by its children."""
        (model, batch, found), k = self.seen, len(self.gains)
        which = 2 * k + np.arange(k)
        which[chosen] = 2 * chosen
        grown = Model.joined([self.children, model]).take(np.append(which, 2 * chosen + 1))
        # Twins may lie too far apart to be neighbours, so each row picks its own.
        twins = np.column_stack([np.arange(k), np.arange(k)])
        twins[chosen, 1] = k + np.arange(len(chosen))
        labels = found.labels.copy()
        moving = np.flatnonzero(np.isin(labels, chosen))
        candidates = Candidates(labels[moving], Sets.of_table(twins))
        labels[moving] = estep.posterior(grown, batch[moving], "labels", candidates).labels
        return State(grown, labels)


@dataclass(frozen=True)
class _Trial:
    """Each of k components' rows in turn, weighted by responsibility. A row may be there twice."""

    block: Block
    parents: Array  # (n,)
    k: int
    fewest: float  # rows that a cut must leave each child
    effort: tuning.Effort

    def best(self, model: Model, each: Map) -> tuple[Model, Array]:
        """The children of each component's best cut, and what they gain on these rows."""
        k, rows, counts = self.k, self.block, self.block.counts
        if not len(rows):
            return model.take(np.arange(2 * k) // 2), np.full(k, -np.inf)
        parents = refitted(model, rows, assignment(self.parents, k, counts), rough=True)
        alone = estep.posterior(parents, rows, "densities", self._candidates(1))
        twins = parents.take(np.arange(2 * k) // 2)

        def cut(side: Array) -> tuple[Model, Array]:
            halves = assignment(2 * self.parents + side, 2 * k, counts)
            return self._settled(
                refitted(twins, rows, halves, rough=True), self.effort.ranking_steps
            )

        models, scores = zip(*each(cut, self._cuts(parents, alone.distances)), strict=True)
        best = np.argmax(scores, axis=0).repeat(2)
        children = Model.joined(models).take(best * 2 * k + np.arange(2 * k))
        children, likelihoods = self._settled(children, self.effort.settling_steps)
        return children, likelihoods - self._likelihoods(alone, parents.weights)

    def _settled(self, children: Model, steps: int) -> tuple[Model, Array]:
        """After `steps` of EM in each family, with their log-likelihoods (k,)."""
        candidates = self._candidates(2)
        em = EM(
            lambda model: estep.EStep(model, tuning.CUTOFF).expect(self.block, candidates)[0],
            rough_steps=steps,
        )
        children = em.run(children, steps, settled)
        halves = children.weights.reshape(-1, 2)
        found = estep.posterior(children, self.block, "densities", candidates)
        smaller = self._totals(self.block.counts) * halves.min(axis=1) / halves.sum(axis=1)
        likelihoods = self._likelihoods(found, halves.sum(axis=1))
        return children, np.where(smaller >= self.fewest, likelihoods, -np.inf)

    def _candidates(self, size: int) -> Candidates:
        return Candidates(self.parents, Sets.of_table(np.arange(self.k * size).reshape(-1, size)))

    def _totals(self, values: Array) -> Array:
        return np.bincount(self.parents, values, self.k)

    def _likelihoods(self, found: Posterior, weights: Array) -> Array:
        """Each family's, given that the families have these `weights`."""
        counts = self.block.counts
        return self._totals(counts * found.log_densities) - self._totals(counts) * np.log(weights)

    def _cuts(self, parents: Model, distances: Array) -> Array:
        """Ways to cut each component's rows in two, shape (m, n), for what it may be hiding."""
        sides = []
        for j, (start, stop) in enumerate(pairwise(self.parents.searchsorted(range(self.k + 1)))):
            if start == stop:
                continue
            own = self.block[start:stop]
            offsets = own.rows - parents.means[j].astype(own.rows.dtype)
            directions = parents.covariance.split_directions(j, offsets, own.counts)
            tried = np.array(list(islice(directions, self.effort.directions)), offsets.dtype)
            along = tried @ offsets.T
            if parents.categories and own.codes is not None:
                along = np.vstack(
                    [along, _along_levels(parents.categories, j, own.codes, own.counts)]
                )
            far = distances[start:stop]
            outer = far > np.sort(far)[(len(far) - 1) // 2]  # for concentric ones
            sides.append(np.vstack([along > 0, outer]))
        return np.hstack(sides)


def _along_levels(categories: Categories, j: int, codes: Array, counts: Array) -> Array:
    """Where rows lie (n,) on the first axis of a correspondence analysis of their `codes`."""
    shares = categories.shares[j]
    # A rare level is taken for one of the mean share, or its few rows would make the axis.
    usual = categories.levels.spread(1 / np.diff(categories.levels.starts))
    residuals = categories.levels.indicators(codes, shares)
    residuals /= np.sqrt(np.maximum(shares, usual))
    return residuals @ leading_axis(residuals, counts)
