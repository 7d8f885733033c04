"""The one search for K, the ranks and the right basin: split, merge, and take steps of EM.

Restarts of EM seldom find a small component. Instead we grow the mixture from one component,
splitting those whose rows gain most from it, and merge those that are missed least. One score, a
penalised likelihood, judges every move.

Far from an optimum, a step on a few rows for each parameter is as good as one on all. So steps are
on random batches that grow with the model. With few components every step has a fresh batch, which
keeps a component from clinging to the rows that it was fitted to. With many, the batch stays, so
that a row's candidates need be only the neighbours of its last label.
"""

from functools import reduce
from itertools import count
from math import ceil
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, added
from dgmm_dask.likelihood.estep import EStep, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.pruning import NEIGHBOURS, neighbours
from dgmm_dask.likelihood.sparse import Candidates, Cutoff, Posterior, Sets
from dgmm_dask.solvers.em import EM, Acceleration, Momentum, settled
from dgmm_dask.solvers.initialise.trials import merges, splits
from dgmm_dask.solvers.threads import each
from dgmm_dask.solvers.tuning import QUICK, SEARCH_CUTOFF, Effort

GROWING_ROWS, EXCHANGE_ROWS = 12, 32  # in a batch, for each component and feature
ROUGH_ROWS = 8  # with fewer, covariances need all the care of their shrinkage
# Features count as far as they have covariances, but within these bounds: many also set the
# components farther apart.
WIDTHS = (8, 40)
LEAST_BATCH = 10_000  # heavy tails need this many rows, however few the features
GROWTH = 0.5  # at most this share of the components split at once
DOUBLING = 0.13  # but all do, below this share of the size wanted
LAST_GROWTH, LAST_GAIN = 0.05, 0.01  # a free search ends once a sweep adds less, and gains less
EXCHANGED = 0.25  # of the components split in an exchange, and as many merge
# Exchanges go on for this many values in their batches, as with many components no one's place
# matters much; and past that, while each gains this much for each row and 32 components.
EXCHANGE_VALUES, LARGE_GAIN, MOST_EXCHANGES = 5_200_000, 0.1, 10
# After an exchange that gains less than this for each row, the next shuffles its moves' ranks by
# about so many places more.
IDLE_GAIN, JITTER = 3e-3, 1.5
LAST_STEPS = 12  # of EM, on all the rows
EMPTY_ROWS = 0.9  # a component with less will never win any back


class State(NamedTuple):
    model: Model
    labels: Array = np.zeros(0, int)  # of the first rows, as far as they are known
    score: float = -np.inf  # the penalised log-likelihood for each row, if it is known


class Search:
    """On complete, standardised `rows`, whose weights count rows of evidence."""

    def __init__(self, rows: Block, rng: np.random.Generator, effort: Effort = QUICK) -> None:
        self.rows, self._rng, self._effort = rows[rng.permutation(len(rows))], rng, effort
        self._cursor, self._count = 0, float(rows.counts.sum())
        self.scores: dict[int, float] = {}  # the best at each size

    def scored(self, model: Model, steps: int = 0) -> State:
        """After `steps` of EM on all the rows, or the effort's own number."""
        return self._scored(State(model), steps)

    def sized(self, model: Model, least: int, most: int, plain: float = 0.0) -> State:
        """With between `least` and `most` components: as many as earn their penalties.

        A split must also promise `plain` nats for each row.
        """
        present = self.scored(model)
        grown = self._grown_freely(present, least, most + self._effort.spare, plain)
        found = grown if plain else self._merged_freely(grown, least, most)
        return found if found.score > present.score or len(model) < least else present

    def grown(self, model: Model, size: int, fewest: float = EMPTY_ROWS) -> Model:
        """With `size` components, after dropping those with under the `fewest` rows."""
        return self._grown(self._without_empty(State(model), fewest), size).model

    def exchanged(self, model: Model, size: int) -> Model:
        """With `size` components, after splitting some and merging as many while that gains."""
        state, n_rows = self._grown(State(model), size), _batch_rows(model, size, EXCHANGE_ROWS)
        values = n_rows * model.n_features * (1 if model.kernel else max(1, size / NEIGHBOURS))
        jitter, gain = 0.0, np.inf
        for done in range(MOST_EXCHANGES if size > 1 else 0):
            if (done + 1) * values > EXCHANGE_VALUES and gain < LARGE_GAIN * max(size / 32, 1):
                break
            state, gain = self._exchange(self._without_empty(state), size, n_rows, jitter)
            jitter = 0 if gain > IDLE_GAIN else jitter + JITTER
        state = self._grown(self._without_empty(state), size)
        return self._stepped(state, len(self.rows), LAST_STEPS, exactly=True).model

    def without_needless(self, model: Model) -> Model:
        """With pairs of components made one, for as long as that raises the score."""
        fewer = self._merged_freely(self.scored(model), 1, len(model)).model
        return fewer if len(fewer) < len(model) else model

    def with_one_less(self, model: Model) -> tuple[Model, float]:
        """And how much that lowers the score."""
        present = self.scored(model)
        fewer = self._scored(self._merged(present, len(self.rows), 1))
        return fewer.model, present.score - fewer.score

    # Sequences of moves

    def _grown(self, state: State, size: int) -> State:
        while (k := len(state.model)) < size:
            more = min(size - k, k if k < DOUBLING * size else ceil(GROWTH * k))
            n_rows = _batch_rows(state.model, k + more, GROWING_ROWS)
            state = self._stepped(self._split(state, n_rows, more), n_rows)
        return state

    def _grown_freely(self, state: State, least: int, most: int, plain: float) -> State:
        room = most
        while (k := len(state.model)) < most:
            bar = None if k < least else plain
            grown = self._split(state, len(self.rows), min(room, most - k), bar)
            if not (more := len(grown.model) - k):
                break
            if (grown := self._scored(grown)).score > state.score or k < least:
                state, gain, room = grown, grown.score - state.score, 2 * room
                if more < LAST_GROWTH * k and gain < LAST_GAIN and k >= least:
                    break
            elif not (room := more // 3):  # the best few may pay where all do not
                break
        return state

    def _merged_freely(self, state: State, least: int, most: int) -> State:
        pairs = 1
        while (k := len(state.model)) > least:
            fewer = self._scored(self._merged(state, len(self.rows), min(pairs, k - least)))
            if fewer.score > state.score or k > most:
                state, pairs = fewer, 2 * pairs if fewer.score > state.score else 1
            elif not (pairs := pairs // 4):
                break
        return state

    def _exchange(self, state: State, size: int, n_rows: int, jitter: float) -> tuple[State, float]:
        """The better of `state` and a rival, and what the rival gains for each row."""
        rival = self._split(state, n_rows, ceil(EXCHANGED * size), jitter=jitter)
        rival = self._stepped(rival, n_rows)
        while (surplus := len(rival.model) - size) > 0:
            rival = self._stepped(self._merged(rival, n_rows, surplus, jitter), n_rows)
        cursor, before = self._cursor, self._score(state, n_rows)
        self._cursor = cursor  # for the same rows
        gain = self._score(rival, n_rows) - before
        return rival if gain > 0 else state, gain

    # Moves

    def _split(
        self, state: State, n_rows: int, most: int, plain: float | None = None, jitter: float = 0.0
    ) -> State:
        """With up to `most` components split: those that gain most, and given `plain`, enough."""
        (batch, found, labels), model = self._posterior(state, n_rows, SEARCH_CUTOFF), state.model
        children, gains = splits(batch, model, found, self._effort, each)
        chosen = self._jittered(np.lexsort((-model.weights, -gains)), jitter)
        if plain is not None:  # they gain more once all can move, so half the penalty will do
            total = batch.counts.sum()
            own, theirs = model.penalties(total), children.penalties(total)
            more = theirs.reshape(-1, 2).sum(axis=1) - own
            bars = np.maximum(more - own / 2, plain * total if plain else -np.inf)
            chosen = chosen[gains[chosen] > bars[chosen]]
        if self._effort.together:  # the rest may be an echo of the same missing component
            chosen = chosen[: max(1, np.sum(gains > self._effort.together * max(gains.max(), 0)))]
        chosen, k = chosen[:most], len(model)
        halves = children.weights.reshape(-1, 2)[chosen]
        halves *= (model.weights[chosen] / halves.sum(axis=1))[:, None]
        which, weights = np.arange(k), model.weights.copy()
        which[chosen], weights[chosen] = k + 2 * chosen, halves[:, 0]
        grown = model.concatenated(children).select(np.append(which, k + 2 * chosen + 1))
        grown = grown.reweighted(np.append(weights, halves[:, 1]))
        if len(labels):  # twins may lie too far apart to be neighbours, so each row picks its own
            twins = np.column_stack([np.arange(k)] * 2)
            twins[chosen, 1] = k + np.arange(len(chosen))
            moving, labels = np.flatnonzero(np.isin(labels, chosen)), labels.copy()
            candidates = Candidates(labels[moving], Sets.of_table(twins))
            labels[moving] = posterior(grown, batch.rows[moving], "labels", candidates).labels
        return State(grown, labels)

    def _merged(self, state: State, n_rows: int, most: int, jitter: float = 0.0) -> State:
        """With between one and `most` pairs made one: those that lose least by it."""
        (batch, found, labels), model = self._posterior(state, n_rows, SEARCH_CUTOFF), state.model
        pairs, merged = merges(batch, model, found)
        heirs, made = np.arange(k := len(model)), 0
        for i in self._jittered(np.arange(len(pairs)), jitter).tolist():
            if made < most and heirs[pairs[i]].max() < k:
                heirs[pairs[i]], made = k + i, made + 1
        which, heirs = np.unique(heirs, return_inverse=True)
        fewer = model.concatenated(merged).select(which)
        return State(fewer.reweighted(np.bincount(heirs, model.weights)), heirs[labels])

    def _without_empty(self, state: State, fewest: float = EMPTY_ROWS) -> State:
        weights = state.model.weights
        if (kept := weights >= min(fewest / self._count, weights.max())).all():
            return state
        heirs = np.maximum(kept.cumsum() - 1, 0)
        return State(state.model.take(np.flatnonzero(kept)), heirs[state.labels])

    def _jittered(self, order: Array, jitter: float) -> Array:
        return order[np.argsort(np.arange(len(order)) + jitter * self._rng.normal(size=len(order)))]

    # EM on batches

    def _scored(self, state: State, steps: int = 0) -> State:
        state = self._stepped(state, len(self.rows), steps, exactly=True)
        score, k = self._score(state, len(self.rows)), len(state.model)
        self.scores[k] = max(score, self.scores.get(k, -np.inf))
        return state._replace(score=score)

    def _score(self, state: State, n_rows: int) -> float:
        batch, found, _ = self._posterior(state, n_rows, "densities")
        total = batch.counts.sum()
        penalised = batch.counts @ found.log_densities - state.model.penalties(total).sum()
        return float(penalised / total)

    def _stepped(self, state: State, n_rows: int, steps: int = 0, exactly: bool = False) -> State:
        """`exactly`: the last M-step is not rough, and so sets the covariances' penalties."""
        labels, near, numbers, effort = state.labels, None, count(), self._effort

        def expect(model: Model) -> Sums:
            nonlocal labels, near
            near = near if next(numbers) % effort.steps else neighbours(model)
            batch, step = self._batch(n_rows, near), EStep(model, SEARCH_CUTOFF)

            def part(at: slice) -> tuple[Sums, Array]:
                candidates = _candidates(model, batch.rows[at], labels[at], near)
                sums, found, _ = step.expect(batch[at], candidates)
                return sums, found.labels

            sums, found = zip(*each(part, _pieces(batch, model)), strict=True)
            labels = np.concatenate(found) if near else labels[:0]
            return reduce(added, sums)

        steps, plenty = steps or effort.steps, ROUGH_ROWS * state.model.means.size
        rough = not effort.careful and min(n_rows, len(self.rows)) >= plenty
        acceleration = Acceleration if effort.careful else Momentum
        em = EM(expect, acceleration=acceleration, rough_steps=rough * (steps - exactly))
        model = em.run(state.model, steps, settled if effort.careful else None)
        return State(model, labels)

    def _posterior(
        self, state: State, n_rows: int, cutoff: Cutoff
    ) -> tuple[Block, Posterior, Array]:
        """The next batch, its posterior, and the labels that are then known."""
        model = state.model
        batch = self._batch(n_rows, near := neighbours(model))

        def part(at: slice) -> Posterior:
            rows = batch.rows[at]
            return posterior(model, rows, cutoff, _candidates(model, rows, state.labels[at], near))

        pieces, places = _pieces(batch, model), np.arange(len(batch))
        found = Posterior.assembled([places[at] for at in pieces], list(each(part, pieces)))
        return batch, found, found.labels[: len(batch) if near else 0]

    def _batch(self, n_rows: int, near: Sets | None) -> Block:
        n_rows = min(n_rows, len(self.rows))
        start = 0 if near else min(self._cursor, len(self.rows) - n_rows)
        self._cursor = (start + n_rows) % len(self.rows)
        return self.rows[start : start + n_rows]


def _candidates(model: Model, rows: Array, labels: Array, near: Sets | None) -> Candidates | None:
    if near and len(labels) < len(rows):
        labels = np.append(labels, posterior(model, rows[len(labels) :], "labels").labels)
    return Candidates(labels[: len(rows)], near) if near else None


def _pieces(batch: Block, model: Model) -> list[slice]:
    """For threads to share. They are the same on any number of those."""
    tiles = len(batch) / EStep(model, SEARCH_CUTOFF).tile_rows()
    size = 1 if 2 * len(batch) <= LEAST_BATCH else 2 * ceil(tiles / 2)
    edges = np.linspace(0, len(batch), size + 1).astype(int).tolist()
    return list(map(slice, edges, edges[1:]))


def _batch_rows(model: Model, size: int, rows_each: float) -> int:
    """For `size` components like the model's."""
    width = np.clip(2 * model.covariance.sizes.max() / model.n_features, *WIDTHS)
    return max(LEAST_BATCH, int(rows_each * size * width))
