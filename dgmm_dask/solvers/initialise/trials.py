"""Splits and merges tried for all components at once, each on its own rows.

One model holds every trial's components, and each row has only its own trial's as candidates. So
the cost is that of a few steps of EM, however many components there are.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Map
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Candidates, Posterior, Sets, assignment, with_values
from dgmm_dask.solvers.em import EM, refitted, settled
from dgmm_dask.solvers.tuning import LEAST_ROWS, Effort

TRIAL_CUTOFF = 0.05  # of a child's responsibilities
DIRECTION_ROWS = 1000  # of a component's, to find where to cut it
LOT_COMPONENTS = 32  # are tried together, on one thread
SHARED_VALUES = 100_000  # if the only lot has more in its rows, threads share its cuts
PARTNERS = 2  # a component is tried for merging with this many, those that it overlaps most


class Splits(NamedTuple):
    children: Model  # of component j: 2 j and 2 j + 1
    gains: Array  # (K,): in log-likelihood


def splits(batch: Block, model: Model, found: Posterior, effort: Effort, each: Map) -> Splits:
    """The best two children for each component, given the posterior of the `batch`."""
    counted = (found.values >= effort.membership) | (found.components == found.labels[found.rows])
    pairs, k = found.only(counted).responsibilities(len(model), batch.weights), len(model)
    fewest = LEAST_ROWS
    if not effort.careful:  # on a batch, a few rows that are peeled off and overfitted gain most
        fewest = max(fewest, int(min(2 * model.n_features, len(batch) / k / 4)))

    def tried(which: Array) -> Splits:
        own = pairs[which]
        members = Block(own.indices, batch.rows[own.indices], own.data)
        trial = _Trial(members, Sets.of_matrix(own).labels(), len(which), effort, fewest)
        shared = len(which) == k and members.rows.size > SHARED_VALUES
        return trial.best(model.take(which), each if shared else map)

    # Dealt out by weight, in lots that are the same on any number of threads.
    count = 1 if effort.careful else min(k, 2 * ceil(k / 2 / LOT_COMPONENTS))
    lots = [np.argsort(-model.weights)[i::count] for i in range(count)]
    children, gains = zip(*each(tried, lots), strict=True)
    places = np.argsort(np.concatenate(lots))
    every = Model.joined(children).take((2 * places[:, None] + [0, 1]).ravel())
    return Splits(every, np.concatenate(gains)[places])


@dataclass(frozen=True)
class _Trial:
    """Each of k components' rows in turn, weighted by responsibility. A row may be there twice."""

    block: Block
    parents: Array  # (n,)
    k: int
    effort: Effort
    fewest: int  # rows that a cut must leave each child

    def best(self, model: Model, each: Map) -> Splits:
        k, rows, counts, effort = self.k, self.block.rows, self.block.counts, self.effort
        if not len(rows):
            return Splits(model.take(np.arange(2 * k) // 2), np.full(k, -np.inf))
        parents = refitted(model, rows, assignment(self.parents, k, counts), rough=True)
        alone = estep.posterior(parents, rows, "densities", self._candidates(1))
        twins = parents.take(np.arange(2 * k) // 2)

        def cut(side: Array) -> Splits:
            halves = assignment(2 * self.parents + side, 2 * k, counts)
            return self._settled(refitted(twins, rows, halves, rough=True), effort.ranking_steps)

        trials = list(each(cut, self._cuts(parents, alone.distances)))
        best = np.argmax([trial.gains for trial in trials], axis=0).repeat(2)
        every = Model.joined([trial.children for trial in trials])
        found = self._settled(every.take(best * 2 * k + np.arange(2 * k)), effort.settling_steps)
        return found._replace(gains=found.gains - self._scores(alone, parents.weights))

    def _settled(self, children: Model, steps: int) -> Splits:
        """After `steps` of EM in each family, with their log-likelihoods."""
        candidates = self._candidates(2)
        em = EM(
            lambda model: estep.EStep(model, TRIAL_CUTOFF).expect(self.block, candidates)[0],
            rough_steps=steps,
        )
        children = em.run(children, steps, settled if self.effort.careful else None)
        halves = children.weights.reshape(-1, 2)
        found = estep.posterior(children, self.block.rows, "densities", candidates)
        smaller = self._totals(self.block.counts) * halves.min(axis=1) / halves.sum(axis=1)
        scores = self._scores(found, halves.sum(axis=1))
        return Splits(children, np.where(smaller >= self.fewest, scores, -np.inf))

    def _candidates(self, size: int) -> Candidates:
        return Candidates(self.parents, Sets.of_table(np.arange(self.k * size).reshape(-1, size)))

    def _totals(self, values: Array) -> Array:
        return np.bincount(self.parents, values, self.k)

    def _scores(self, found: Posterior, weights: Array) -> Array:
        """Each family's log-likelihood, given that the families have these `weights`."""
        counts = self.block.counts
        return self._totals(counts * found.log_densities) - self._totals(counts) * np.log(weights)

    def _cuts(self, parents: Model, distances: Array) -> Array:
        """Ways to cut each component's rows in two, shape (m, n), for what it may be hiding."""
        sides = []
        for j, (start, stop) in enumerate(pairwise(self.parents.searchsorted(range(self.k + 1)))):
            if start == stop:
                continue
            own, far = self.block[start:stop], distances[start:stop]
            offsets = own.rows - parents.means[j].astype(own.rows.dtype)
            some = slice(None, None, len(own) // DIRECTION_ROWS + 1)
            directions = parents.covariance.split_directions(j, offsets[some], own.counts[some])
            along = directions.astype(offsets.dtype) @ offsets.T
            cuts = [along > 0, _largest(far, self.effort.outer)]  # side by side; badly fitted
            if self.effort.careful:  # two flats that cross
                lengths = np.linalg.norm(offsets, axis=1) + np.finfo(offsets.dtype).tiny
                across = (along[0], offsets @ offsets[len(own) // 2])
                cuts += [_largest(np.abs(side) / lengths, 0.3) for side in across]
            sides.append(np.vstack(cuts))
        return np.hstack(sides)


def _largest(values: Array, share: float) -> Array:
    place = int((1 - share) * len(values))
    return values >= np.partition(values, place)[place]


class Merges(NamedTuple):
    pairs: Array  # (m, 2), those that lose least first
    merged: Model  # one component for each, with a weight that means nothing


def merges(batch: Block, model: Model, found: Posterior) -> Merges:
    """Each component with those that it overlaps most, given the posterior of the `batch`."""
    responsibilities = found.responsibilities(len(model))
    pairs = _partners(responsibilities, model)
    joint = csr_array(responsibilities[pairs[:, 0]] + responsibilities[pairs[:, 1]])
    counts, which = batch.counts[joint.indices], Sets.of_matrix(joint).labels()
    heavier = model.take(pairs[np.arange(len(pairs)), model.weights[pairs].argmax(axis=1)])
    merged = refitted(heavier, batch.rows, with_values(joint, joint.data * counts), rough=True)
    # Each row keeps the other components' part of its density, and gets the new one's.
    new = merged.log_joint(which, estep.distances(merged, batch.rows, joint))
    new += np.log(model.weights[pairs].sum(axis=1) / merged.weights)[which]
    kept = np.log(np.maximum(1 - joint.data, np.finfo(joint.dtype).eps))
    changes = counts * np.logaddexp(kept, new - found.log_densities[joint.indices])
    order = np.argsort(-np.bincount(which, changes, len(pairs)), kind="stable")
    return Merges(pairs[order], merged.take(order))


def _partners(responsibilities: csr_array, model: Model) -> Array:
    """Pairs of components that share rows; or whose means are nearest, if they lie apart."""
    roots = responsibilities.power(0.25)
    overlaps = (roots @ roots.T).toarray().astype(float)
    overlaps /= np.sqrt(np.outer(*2 * [np.maximum(overlaps.diagonal(), 1)]))
    squares = np.vecdot(model.means, model.means)
    gaps = squares[:, None] + squares - 2 * model.means @ model.means.T
    np.fill_diagonal(overlaps, -1)
    nearest = np.lexsort((gaps, -overlaps), axis=1)[:, : min(PARTNERS, len(model) - 1)]
    pairs = np.column_stack([np.arange(len(model)).repeat(nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0)
