"""Splits and merges tried for all components at once, each on its own rows.

One model holds every trial's components, and each group of rows meets only its own. So the cost is
that of a few steps of EM, however many components there are.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Generic, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Map
from dgmm_dask.likelihood.em import Model
from dgmm_dask.likelihood.meetings import NO_SHARES, Meeting, Route, Sets
from dgmm_dask.solvers.start.moves import LEAST_ROWS

MEMBERSHIP = 0.2  # a split leaves out the rows that are less a component's than this
TRIAL_SHARE = 0.05  # and its sums, those that are less a child's
RANKING_STEPS, SETTLING_STEPS = 1, 3  # of EM: for each way to cut, and for the best of them
SEAM_ROWS = 1000  # of a component's, to find where to cut it
LOT_COMPONENTS = 32  # are tried together, on one thread
PARTNERS = 2  # a component is tried for merging with this many, those that it overlaps most
OUTER = 0.4  # of a component's rows: the farthest, which one cut takes from the others


class Splits(NamedTuple, Generic[Model]):
    children: Model  # of component j: 2 j and 2 j + 1
    gains: Array  # (K,): in log-likelihood


def splits(batch: Block, model: Model, met: Meeting, each: Map) -> Splits[Model]:
    """The best two children for each component, given how the `batch` has met them."""
    counted = (met.values >= MEMBERSHIP) | (met.components == met.best[met.rows])
    members = Meeting(*met[:3], *(part[counted] for part in met[3:]))
    shares, k = members.shares(len(model), batch.weights), len(model)

    fewest = LEAST_ROWS
    if k >= LOT_COMPONENTS:  # among so many cuts, some always peel off a few rows and overfit them
        fewest = max(fewest, int(min(2 * model.means.shape[1], len(batch) / k / 4)))

    def tried(which: Array) -> Splits[Model]:
        return _tried(_Own.of(batch, shares[which]), model.take(which), fewest)

    # Dealt out by weight, in lots that are the same on any number of threads.
    order, count = np.argsort(-model.weights), min(k, 2 * ceil(k / 2 / LOT_COMPONENTS))
    lots = [order[i::count] for i in range(count)]
    children, gains = zip(*each(tried, lots), strict=True)
    places = np.argsort(np.concatenate(lots))
    every = model.joined(children, np.ones(count))
    return Splits(every.take((2 * places[:, None] + [0, 1]).ravel()), np.concatenate(gains)[places])


def _tried(own: "_Own", model: Model, fewest: int) -> Splits[Model]:
    """A cut counts only if it leaves each child the `fewest` rows."""
    k = len(model)
    if not len(own.block):
        return Splits(model.take(np.arange(2 * k) // 2), np.full(k, -np.inf))
    parents = model.roughly(model.gathered(own.block.rows, own.shares(k, own.parents)))
    alone = parents.meet(own.block.rows, TRIAL_SHARE, own.route(1))
    twins = parents.take(np.arange(2 * k) // 2)

    def viable(children: Model) -> Array:
        halves = children.weights.reshape(k, 2)
        return own.totals(own.block.counts) * halves.min(axis=1) >= fewest * halves.sum(axis=1)

    def trial(side: Array) -> tuple[Model, Array]:
        sums = twins.gathered(own.block.rows, own.shares(2 * k, 2 * own.parents + side))
        children, scores = own.settled(twins.roughly(sums), RANKING_STEPS)
        return children, np.where(viable(children), scores, -np.inf)

    trials = list(map(trial, own.cuts(parents, alone.surprises)))
    best = np.argmax([scores for _, scores in trials], axis=0).repeat(2)
    every = model.joined([children for children, _ in trials], np.ones(len(trials)))
    children, scores = own.settled(every.take(best * 2 * k + np.arange(2 * k)), SETTLING_STEPS)
    gains = scores - own.scores(alone, parents.weights)
    return Splits(children, np.where(viable(children), gains, -np.inf))


@dataclass(frozen=True)
class _Own:
    """Each component's rows in turn, weighted by their shares. A row may be there twice."""

    block: Block
    groups: Sets
    parents: Array  # (n,)

    @classmethod
    def of(cls, batch: Block, shares: csr_array) -> Self:
        members, groups = shares.indices, Sets(shares.indptr, np.arange(shares.nnz))
        return cls(Block(members, batch.rows[members], shares.data), groups, groups.labels())

    def route(self, family: int) -> Route:
        lists = np.arange((len(self.groups.starts) - 1) * family).reshape(-1, family)
        return Route(self.groups, Sets.of_table(lists))

    def shares(self, k: int, labels: Array) -> csr_array:
        starts, members = Sets.by_label(labels, k)
        return csr_array((self.block.counts[members], members, starts), shape=(k, len(labels)))

    def totals(self, values: Array) -> Array:
        return np.bincount(self.parents, values, len(self.groups.starts) - 1)

    def scores(self, met: Meeting, weights: Array) -> Array:
        """Each family's log-likelihood, given that the families have these `weights`."""
        counts = self.block.counts
        return self.totals(counts * met.log_densities) - self.totals(counts) * np.log(weights)

    def settled(self, children: Model, steps: int) -> tuple[Model, Array]:
        """After `steps` of EM in each family, with their scores."""
        rows, route = self.block.rows, self.route(2)
        for _ in range(steps):
            shares = children.meet(rows, TRIAL_SHARE, route).shares(
                len(children), self.block.counts
            )
            children = children.roughly(children.gathered(rows, shares))
        met = children.meet(rows, NO_SHARES, route)
        return children, self.scores(met, children.weights.reshape(-1, 2).sum(axis=1))

    def cuts(self, parents: Model, surprises: Array) -> Array:
        """Ways to cut each component's rows in two, shape (m, n), for what it may be hiding."""
        sides = []
        for j, (start, stop) in enumerate(pairwise(self.groups.starts.tolist())):
            if start < stop:
                own, far = self.block[start:stop], surprises[start:stop]
                seams = parents.take([j]).seams(own[:: len(own) // SEAM_ROWS + 1])
                across = (
                    seams.astype(own.rows.dtype) @ own.rows.T > seams @ parents.means[j, :, None]
                )
                bar = int((1 - OUTER) * len(far))
                sides.append(np.vstack([across, far >= np.partition(far, bar)[bar]]))
        return np.hstack(sides)


class Merges(NamedTuple, Generic[Model]):
    pairs: Array  # (m, 2), those that lose least first
    merged: Model  # one component for each, with a weight that means nothing


def merges(batch: Block, model: Model, met: Meeting) -> Merges[Model]:
    """Each component with those that it overlaps most, given how the `batch` has met them."""
    shares = met.shares(len(model))
    pairs = _partners(shares, model)
    joint = csr_array(shares[pairs[:, 0]] + shares[pairs[:, 1]])
    counts = batch.counts[joint.indices]
    heavier = model.take(pairs[np.arange(len(pairs)), model.weights[pairs].argmax(axis=1)])
    weighted = csr_array((joint.data * counts, joint.indices, joint.indptr), shape=joint.shape)
    merged = heavier.roughly(heavier.gathered(batch.rows, weighted))
    # Each row keeps the other components' part of its density, and gets the new one's.
    which, shifts = (
        Sets.of_matrix(joint).labels(),
        model.weights[pairs].sum(axis=1) / merged.weights,
    )
    new = (
        merged.joints_at(batch.rows, joint)
        + np.log(shifts)[which]
        - met.log_densities[joint.indices]
    )
    kept = np.log(np.maximum(1 - joint.data, np.finfo(joint.dtype).eps))
    order = np.argsort(
        -np.bincount(which, counts * np.logaddexp(kept, new), len(pairs)), kind="stable"
    )
    return Merges(pairs[order], merged.take(order))


def _partners(shares: csr_array, model: Model) -> Array:
    """Pairs of components that share rows; or whose means are nearest, if they lie apart."""
    roots = shares.power(0.25)
    overlaps = (roots @ roots.T).toarray().astype(float)
    overlaps /= np.sqrt(np.outer(*2 * [np.maximum(overlaps.diagonal(), 1)]))
    squares = np.vecdot(model.means, model.means)
    gaps = squares[:, None] + squares - 2 * model.means @ model.means.T
    np.fill_diagonal(overlaps, -1)
    nearest = np.lexsort((gaps, -overlaps), axis=1)[:, : min(PARTNERS, len(model) - 1)]
    pairs = np.column_stack([np.arange(len(model)).repeat(nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0)
