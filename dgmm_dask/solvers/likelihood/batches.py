"""The early steps of a likelihood fit, on random batches of rows that the driver holds.

Far from an optimum, a step on a few rows for each parameter is as good as one on all. So the batch
grows with the model, and then with its nearness to the optimum. With few components every step has
a fresh batch, which keeps a component from clinging to the rows that it was fitted to. With many,
the batch stays, so that each row need meet only the neighbours of its last best component.
"""

from functools import reduce
from math import ceil
from typing import Generic, NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Map, Sums, added, run_on
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.likelihood.meetings import NO_SHARES, ONLY_BEST, Meeting, Route, Sets
from dgmm_dask.likelihood.screen import NEIGHBOURS, neighbours
from dgmm_dask.solvers.likelihood.trials import merges, splits
from dgmm_dask.solvers.start.moves import LEAST_ROWS
from dgmm_dask.solvers.threads import in_place_of_blas
from dgmm_dask.solvers.units import Frame

GROWING_ROWS, EXCHANGE_ROWS = 12, 32  # in a batch, for each component and feature
ROUGH_ROWS = 8  # with fewer, covariances need all the care of their shrinkage
# Features count as far as they have covariances, but within these bounds: many also set the
# components farther apart.
WIDTHS = (8, 40)
LEAST_BATCH = 10_000  # heavy tails need this many rows, however few the features
GROWTH = 0.5  # at most this share of the components split at once
DOUBLING = 0.13  # but all do, below this share of the size wanted
EXCHANGED = 0.25  # and this share in an exchange
# Exchanges go on for this many values in their batches, as with many components no one's place
# matters much; and past that, while each gains this much for each row and 32 components.
EXCHANGE_VALUES, LARGE_GAIN, MOST_EXCHANGES = 5_200_000, 0.1, 10
# After an exchange that gains less than this for each row, the next picks its moves more loosely.
IDLE_GAIN, WHIM = 3e-3, 1.5
LAST_GROWTH = 0.05  # a free search ends once a sweep adds less than this share
THAWING_SHARE, THAWING_STEPS = 0.5, 10  # on a smaller share of the rows, small components starve
STARVED = 0.9  # rows: a component with less will never win any back
STEPS, LAST_STEPS = 5, 12  # of EM: after each move, and on all rows
# Nesterov's momentum: a step goes on by this share of the last, but no farther than one spread.
MOMENTUM, FARTHEST = 0.8, 1.0
LEAST_SHARE = 0.01  # smaller ones move a component by far less than a batch's own error


class Placed(NamedTuple, Generic[Model]):
    """A model, and the best component of each of the first rows, as far as those are known."""

    model: Model
    homes: Array


class Batches(Generic[Model]):
    """Random batches of `rows`, and the moves of a search on them."""

    def __init__(self, rows: Block, rng: np.random.Generator, each: Map = map) -> None:
        self.rows, self._cursor, self._map = rows[rng.permutation(len(rows))], 0, each
        self._rng = rng
        self.scores: dict[int, float] = {}  # per row, by size, of `grown_freely`

    def fitted(self, model: Model, size: int, exchanging: bool) -> Model:
        """With `size` components, by splitting those that gain most; and then by exchanges."""
        placed = self._grown(_unplaced(model), size)
        if not exchanging:
            return placed.model
        n_rows = _batch_rows(model, size, EXCHANGE_ROWS)
        values = n_rows * model.means.shape[1] * (1 if model.kernel else max(1, size / NEIGHBOURS))
        whim, gain = 0.0, np.inf
        for done in range(MOST_EXCHANGES if size > 1 else 0):
            if (done + 1) * values > EXCHANGE_VALUES and gain < LARGE_GAIN * max(size / 32, 1):
                break
            placed, gain = self._exchanged(self._without_starved(placed), size, n_rows, whim)
            whim = 0 if gain > IDLE_GAIN else whim + WHIM
        placed = self._grown(self._without_starved(placed), size)
        return self._stepped(placed, len(self.rows), LAST_STEPS, exactly=True).model

    def grown_freely(self, model: Model, most: int, plain: float = 0.0) -> Model:
        """With as many components, up to `most`, as earn their cost on all the rows.

        A split must also promise `plain` nats for each row.
        """
        score, present = self._scored(_unplaced(model))
        room = most
        while (k := len(present.model)) < most:
            grown = self._split(present, len(self.rows), min(room, most - k), plain)
            if len(grown.model) == k:
                break
            if (rival := self._scored(grown))[0] <= score:  # the best few may pay where all do not
                if not (room := (len(grown.model) - k) // 3):
                    break
                continue
            score, present = rival
            if len(grown.model) - k < LAST_GROWTH * k:
                break
        # Splits made together may leave two where one would do.
        return present.model if plain else self._pruned(score, present)

    def without_needless(self, model: Model) -> Model:
        """With pairs of components made one, for as long as that raises the score."""
        fewer = self._pruned(*self._scored(_unplaced(model)))
        return fewer if len(fewer) < len(model) else model

    def with_one_less(self, model: Model) -> tuple[Model, float]:
        """And how much that lowers the score, for each row."""
        score, present = self._scored(_unplaced(model))
        lower, fewer = self._scored(self._merged(present, len(self.rows), 1))
        return fewer.model, score - lower

    def _grown(self, placed: Placed[Model], size: int) -> Placed[Model]:
        while (k := len(placed.model)) < size:
            more = min(size - k, k if k < DOUBLING * size else ceil(GROWTH * k))
            n_rows = _batch_rows(placed.model, k + more, GROWING_ROWS)
            placed = self._stepped(self._split(placed, n_rows, more), n_rows)
        return placed

    def _without_starved(self, placed: Placed[Model]) -> Placed[Model]:
        model, homes = placed
        alive = model.weights >= min(STARVED / self.rows.counts.sum(), model.weights.max())
        heirs = np.maximum(alive.cumsum() - 1, 0)
        return placed if alive.all() else Placed(model.take(np.flatnonzero(alive)), heirs[homes])

    def _pruned(self, score: float, present: Placed[Model]) -> Model:
        pairs = 1
        while len(present.model) > 1:
            if (rival := self._scored(self._merged(present, len(self.rows), pairs)))[0] > score:
                (score, present), pairs = rival, 2 * pairs
            elif (pairs := pairs // 4) == 0:
                break
        return present.model

    def _scored(self, placed: Placed[Model]) -> tuple[float, Placed[Model]]:
        """After some steps on all rows: the penalised log-likelihood for each of them."""
        n_rows, count = len(self.rows), self.rows.counts.sum()
        model = (placed := self._stepped(placed, n_rows, exactly=True)).model
        score = (self._likelihood(placed, n_rows) - model.complexity(count)) / count
        self.scores[len(model)] = max(score, self.scores.get(len(model), -np.inf))
        return score, placed

    def _exchanged(
        self, placed: Placed[Model], size: int, n_rows: int, whim: float
    ) -> tuple[Placed[Model], float]:
        """After splitting some components and merging as many, if that gains; and the gain."""
        more = ceil(EXCHANGED * size)
        rival = self._stepped(self._split(placed, n_rows, more, whim=whim), n_rows)
        while (surplus := len(rival.model) - size) > 0:
            rival = self._stepped(self._merged(rival, n_rows, surplus, whim), n_rows)
        cursor, scores = self._cursor, []
        for each in (placed, rival):  # on the same rows
            self._cursor = cursor
            scores.append(self._likelihood(each, n_rows) - each.model.complexity(n_rows))
        gain = (scores[1] - scores[0]) / min(n_rows, len(self.rows))
        return rival if gain > 0 else placed, gain

    def _split(
        self,
        placed: Placed[Model],
        n_rows: int,
        most: int,
        plain: float | None = None,
        whim: float = 0.0,
    ) -> Placed[Model]:
        """With up to `most` components split: those that gain most, and given `plain`, enough."""
        (batch, met, homes), model = self._met(placed, n_rows, LEAST_SHARE), placed.model
        children, gains = splits(batch, model, met, self._map)
        chosen = self._shaken(np.lexsort((-model.weights, -gains)), whim)[:most]
        if plain is not None:  # they gain more once all can move, so half the price will do
            bars = np.maximum(model.prices(count := batch.counts.sum()) / 2, plain * count)
            chosen = chosen[gains[chosen] > bars[chosen]]
        halves = children.weights.reshape(-1, 2)[chosen]
        halves *= (model.weights[chosen] / halves.sum(axis=1))[:, None]
        which, weights = np.arange(k := len(model)), model.weights.copy()
        which[chosen], weights[chosen] = k + 2 * chosen, halves[:, 0]
        both = model.joined([model, children], np.ones(2))
        grown = both.take(np.append(which, k + 2 * chosen + 1))
        grown = grown.reweighted(np.append(weights, halves[:, 1]))
        if len(homes):  # twins may lie too far apart to be neighbours, so each row picks its own
            twins = np.column_stack([np.arange(len(grown))] * 2)
            twins[chosen, 1] = k + np.arange(len(chosen))
            moving, homes = np.flatnonzero(np.isin(homes, chosen)), homes.copy()
            route = Route.from_homes(homes[moving], Sets.of_table(twins))
            homes[moving] = grown.meet(batch.rows[moving], ONLY_BEST, route).best
        return Placed(grown, homes)

    def _merged(
        self, placed: Placed[Model], n_rows: int, most: int, whim: float = 0.0
    ) -> Placed[Model]:
        """With between one and `most` pairs made one: those that lose least by it."""
        (batch, met, homes), model = self._met(placed, n_rows, LEAST_SHARE), placed.model
        pairs, merged = merges(batch, model, met)
        heirs, made = np.arange(k := len(model)), 0
        for i in self._shaken(np.arange(len(pairs)), whim).tolist():
            if made < most and heirs[pairs[i]].max() < k:
                heirs[pairs[i]], made = k + i, made + 1
        which, heirs = np.unique(heirs, return_inverse=True)
        fewer = model.joined([model, merged], np.ones(2)).take(which)
        return Placed(fewer.reweighted(np.bincount(heirs, model.weights)), heirs[homes])

    def _shaken(self, order: Array, whim: float) -> Array:
        """With each place moved at random, by about `whim` places."""
        return order[np.argsort(np.arange(len(order)) + whim * self._rng.normal(size=len(order)))]

    def _stepped(
        self, placed: Placed[Model], n_rows: int, steps: int = STEPS, exactly: bool = False
    ) -> Placed[Model]:
        """`exactly`: the last step is EM's own, which also prices the covariances."""
        rough = min(n_rows, len(self.rows)) >= ROUGH_ROWS * placed.model.means.size
        last = placed.model
        for steps_left in reversed(range(steps)):
            model = placed.model
            if (steps - 1 - steps_left) % STEPS == 0:
                near = neighbours(model)
            sums, homes = self._sums(placed, self._batch(n_rows, near), near)
            careful = not rough or (exactly and not steps_left)
            after = model.maximise(sums) if careful else model.roughly(sums)
            placed = Placed(_carried_on(last, after) if steps_left else after, homes)
            last = after
        return placed

    def _sums(self, placed: Placed[Model], batch: Block, near: Sets | None) -> tuple[Sums, Array]:
        model, homes = placed

        def part(piece: slice) -> tuple[Sums, Array]:
            own = batch[piece]
            met = _meeting(Placed(model, homes[piece]), own, near, LEAST_SHARE)
            return model.gathered(own.rows, met.shares(len(model), own.weights)), met.best

        sums, bests = zip(*self._map(part, _pieces(batch, model)), strict=True)
        return reduce(added, sums), np.concatenate(bests) if near else homes[:0]

    def _likelihood(self, placed: Placed[Model], n_rows: int) -> float:
        batch, met, _ = self._met(placed, n_rows, NO_SHARES)
        return float(batch.counts @ met.log_densities)

    def _met(
        self, placed: Placed[Model], n_rows: int, least_share: float
    ) -> tuple[Block, Meeting, Array]:
        """The next batch, its E-step, and the homes that are then known."""
        batch = self._batch(n_rows, near := neighbours(placed.model))

        def part(piece: slice) -> Meeting:
            own = placed._replace(homes=placed.homes[piece])
            return _meeting(own, batch[piece], near, least_share)

        met = Meeting.joined(list(self._map(part, _pieces(batch, placed.model))))
        return batch, met, met.best[: len(batch) if near else 0]

    def _batch(self, n_rows: int, near: Sets | None) -> Block:
        n_rows = min(n_rows, len(self.rows))
        start = 0 if near else min(self._cursor, len(self.rows) - n_rows)
        self._cursor = (start + n_rows) % len(self.rows)
        return self.rows[start : start + n_rows]


def living(model: Model, n_rows: float, least: float = STARVED) -> Model:
    """Without the components that have under `least` of the rows."""
    alive = model.weights * n_rows >= least
    return model if alive.all() or not alive.any() else model.take(np.flatnonzero(alive))


def revived(block: Block, model: Model, rng: np.random.Generator, least: float = STARVED) -> Model:
    """With those replaced, by splitting others."""
    if (rest := living(model, block.counts.sum(), least)) is model:
        return model
    with in_place_of_blas() as each:
        return Batches[Model](block, rng, each).fitted(rest, len(model), False)


def _unplaced(model: Model) -> Placed[Model]:
    return Placed(model, np.zeros(0, int))


def _pieces(batch: Block, model: Model) -> list[slice]:
    """For threads to share. They are the same on any number of those."""
    count = 2 * ceil(len(batch) / 2 / model.kernel.tile_rows) if model.kernel else 1
    edges = np.unique(np.linspace(0, len(batch), count + 1).astype(int))
    return list(map(slice, edges, edges[1:]))


def _batch_rows(model: Model, size: int, rows_each: float) -> int:
    """For `size` components like the model's."""
    width = np.clip(2 * model.covariance_sizes.max() / model.means.shape[1], *WIDTHS)
    return max(LEAST_BATCH, int(rows_each * size * width))


def _carried_on(before: Model, after: Model) -> Model:
    """Past `after`; but a component that has moved far is no longer on a straight line."""
    there = after.coordinates(after)
    steps = there - before.coordinates(after)
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return after.moved(there + steps / np.maximum(lengths / FARTHEST, 1 / MOMENTUM))


def _meeting(placed: Placed[Model], batch: Block, near: Sets | None, least_share: float) -> Meeting:
    model, homes = placed
    if not near:
        return model.meet(batch.rows, least_share)
    if len(homes) < len(batch):
        homes = np.append(homes, model.labels(batch.rows[len(homes) :]))
    return model.meet(batch.rows, least_share, Route.from_homes(homes[: len(batch)], near))


def thawed(rows: Block, frame: Frame, model: Model, rng: np.random.Generator) -> Model:
    """After steps on random halves of the `rows`, which are in the data's own units.

    With few rows for each parameter, a row's own part in its component's covariance holds it
    there. A component that has not seen the row judges it fairly.
    """
    size = max(ceil(THAWING_SHARE * len(rows)), 4 * LEAST_ROWS * len(model))
    for _ in range(THAWING_STEPS):
        which = drawn(rows, size, rng)
        model = frame.over(run_on(rows, which))(EMStep(model))[1]
    return model


def drawn(rows: Block, size: int, rng: np.random.Generator) -> Array | None:
    """The places of `size` random rows, in order; None for all."""
    return np.sort(rng.choice(len(rows), size, replace=False)) if size < len(rows) else None
