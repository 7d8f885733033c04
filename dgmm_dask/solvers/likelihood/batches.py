"""The early steps of a likelihood fit, on random batches of rows that the driver holds.

Far from an optimum, a step on a few rows for each parameter is as good as one on all. So the batch
grows with the model, and then with its nearness to the optimum. Every step draws a fresh one, which
keeps a component from clinging to the rows that it was fitted to.
"""

from dataclasses import dataclass, field
from math import ceil
from typing import Generic

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.solvers.start.moves import (
    BRISK,
    LEAST_ROWS,
    Scored,
    merged,
    settle,
    split,
    with_children,
)
from dgmm_dask.solvers.units import Frame

# Batches, in rows for each component and feature: while growing, and for each round of exchanges.
GROWING_ROWS = 12
EXCHANGE_ROWS = (32, 32, 64, 64)
WIDE = 40  # more features count for no more, as they also set the components farther apart
LEAST_BATCH = 10_000  # heavy tails need this many rows, however few the features
GROWTH = 0.5  # at most this share of the components split at once
EXCHANGED = 0.25  # and this share in an exchange
LAST_GROWTH = 0.05  # a free search ends once a sweep adds less than this share
THAWING_SHARE, THAWING_STEPS = 0.5, 10  # on a smaller share of the rows, small components starve
STEPS = 4  # of EM after each move


@dataclass
class Batches(Generic[Model]):
    """Random batches of `rows`, and the moves of a search on them."""

    rows: Block
    rng: np.random.Generator
    scores: dict[int, float] = field(default_factory=dict)  # per row, by size, of `grown_freely`

    def grown(self, model: Model, size: int) -> Model:
        """With `size` components, by splitting those that gain most."""
        while len(model) < size:
            more = min(size - len(model), ceil(GROWTH * len(model)))
            n_rows = self._batch_rows(model, GROWING_ROWS * (1 + GROWTH))
            model = self._steps(self._split(self._draw(n_rows), model, more, -np.inf), n_rows)
        return model

    def grown_freely(self, model: Model, most: int) -> Model:
        """With as many components, up to `most`, as earn their cost on all the rows."""

        def scored(model: Model) -> Scored[Model]:
            found = settle(self.rows, model, 2 * STEPS)
            per_row = found.score / self.rows.counts.sum()
            self.scores[found.size] = max(per_row, self.scores.get(found.size, -np.inf))
            return found

        present = scored(model)
        while present.size < most:
            grown = self._split(self.rows, present.model, most - present.size, 0)
            if len(grown) == present.size or (rival := scored(grown)).score <= present.score:
                break
            few, present = rival.size - present.size < LAST_GROWTH * present.size, rival
            if few:
                break
        pairs = 1
        while present.size > 1:  # splits made together may leave two where one would do
            rival = scored(merged(self.rows, present.model, pairs, self.rng))
            if rival.score > present.score:
                present, pairs = rival, 2 * pairs
            elif (pairs := pairs // 4) == 0:
                break
        return present.model

    def exchanged(self, model: Model) -> Model:
        """After rounds of splitting some components and merging as many, while that gains."""
        for rows_each in EXCHANGE_ROWS if len(model) > 1 else ():
            n_rows = self._batch_rows(model, rows_each)
            model = self._steps(model, n_rows)
            more = ceil(EXCHANGED * len(model))
            rival = self._steps(self._split(self._draw(n_rows), model, more, -np.inf), n_rows)
            while (surplus := len(rival) - len(model)) > 0:
                most = max(ceil(surplus / 2), min(surplus, ceil(more / 2)))
                rival = self._steps(merged(self._draw(n_rows), rival, most, self.rng), n_rows)
            jury = self._draw(n_rows)
            old, new = (settle(jury, each, 2, -np.inf) for each in (model, rival))
            model = max(old, new, key=lambda each: each.score).model
        return model

    def _split(self, batch: Block, model: Model, most: int, least_gain: float) -> Model:
        """With up to `most` components split: those that gain most, and at least `least_gain`."""
        trials: dict[int, Scored[Model]] = {}
        counts = (shares := model.shares(batch.rows)) @ batch.counts
        for j in np.flatnonzero(counts >= min(2 * LEAST_ROWS, counts.max())).tolist():
            trials[j] = split(batch, model.take([j]), shares[j], BRISK, self.rng)
        best = sorted(trials, key=lambda j: (-trials[j].score, -counts[j]))[:most]
        return with_children(
            model, {j: trials[j].model for j in best if trials[j].score >= least_gain}
        )

    def _steps(self, model: Model, n_rows: int) -> Model:
        for _ in range(STEPS):
            model = run_on(self.rows, drawn(self.rows, n_rows, self.rng))(EMStep(model))[1]
        return model

    def _batch_rows(self, model: Model, rows_each: float) -> int:
        return max(LEAST_BATCH, int(rows_each * len(model) * min(model.means.shape[1], WIDE)))

    def _draw(self, n_rows: int) -> Block:
        which = drawn(self.rows, n_rows, self.rng)
        return self.rows if which is None else self.rows[which]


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
