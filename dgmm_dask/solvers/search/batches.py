"""Steps of EM on the rows that the driver holds, or on batches of them.

Far from an optimum, a step on a few rows for each parameter is as good as one on all. With few
components every step has a fresh batch, which keeps a component from clinging to the rows that it
was fitted to. With many, the batch stays, so that a row's candidates need be only the neighbours of
its last label.
"""

from functools import reduce
from itertools import count, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, added
from dgmm_dask.likelihood.estep import MOST_ROWS, EStep, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.neighbours import neighbours
from dgmm_dask.likelihood.sparse import Candidates, Posterior, Sets
from dgmm_dask.solvers.em import EM, Momentum, Squarem, Step
from dgmm_dask.solvers.search import tuning
from dgmm_dask.threads import each


class State(NamedTuple):
    model: Model
    labels: Array = np.zeros(0, int)  # of the first rows, as far as they are known
    near: Sets | None = None  # the components' neighbours, if they were found a few steps ago


class Seen(NamedTuple):
    """A model's E-step on a batch."""

    model: Model
    batch: Block
    posterior: Posterior


class Batches:
    """Of complete, standardised `rows`, whose weights count rows of evidence."""

    def __init__(self, rows: Block, rng: np.random.Generator) -> None:
        self.rows, self._cursor = rows[rng.permutation(len(rows))], 0
        self.work = 0  # the values in all the steps so far, of rows no narrower than LEAST_WIDTH

    def seen(self, state: State, n_rows: int) -> Seen:
        """On the first `n_rows` rows, so that two models are judged on the same."""
        model, near = state.model, state.near or neighbours(state.model)
        batch = self.rows[:n_rows]

        pieces = _pieces(model, batch, state.labels, near)
        parts = each(
            lambda own: posterior(model, batch[own.at], tuning.CUTOFF, own.candidates), pieces
        )
        places = np.arange(len(batch))
        found = Posterior.assembled([places[own.at] for own in pieces], list(parts))
        return Seen(model, batch, found)

    def stepped(self, state: State, n_rows: int, steps: int, exactly: bool = True) -> State:
        """After up to so many `steps`, each on `n_rows` rows.

        With plenty of rows the M-steps are rough, but for the last one if `exactly`. Only an exact
        one sets a full covariance's penalty.
        """
        labels, near, numbers = state.labels, None, count()

        def expect(model: Model) -> Sums:
            nonlocal labels, near
            if next(numbers) % tuning.STEPS == 0:
                near = neighbours(model)
            batch, step = self._next(n_rows, near), EStep(model, tuning.CUTOFF)

            pieces, labels = _pieces(model, batch, labels, near), np.empty(len(batch), int)

            def part(own: _Piece) -> Sums:
                sums, found, _ = step.expect(batch[own.at], own.candidates)
                labels[own.at] = found.labels
                return sums

            return reduce(added, each(part, pieces))

        n_rows = min(n_rows, len(self.rows))
        if n_rows >= max(tuning.ROUGH_ROWS * state.model.means.size, tuning.LEAST_BATCH):
            em = EM(expect, acceleration=Momentum, rough_steps=steps - exactly)
            model = em.run(state.model, steps)
        else:
            model = EM(expect, acceleration=Squarem).run(state.model, tuning.LONG_STEPS, settled)
        return State(model, labels, near)

    def _next(self, n_rows: int, near: Sets | None) -> Block:
        n_rows = min(n_rows, len(self.rows))
        start = 0 if near else min(self._cursor, len(self.rows) - n_rows)
        self.work += n_rows * max(self.rows.rows.shape[1], tuning.LEAST_WIDTH)
        self._cursor = (start + n_rows) % len(self.rows)
        return self.rows[start : start + n_rows]


def settled(step: Step) -> bool:
    """The stop of EM in a search."""
    return step.gain < tuning.SETTLED_GAIN


def batch_rows(model: Model, size: int, rows_each: float) -> int:
    """For `size` components like the model's, with `rows_each` for each component and feature.

    Features count as far as they have covariances, but within bounds: many of them also set the
    components farther apart.
    """
    width = 2 * model.covariance.sizes.max() / model.n_features
    width = np.clip(width, tuning.LEAST_WIDTH, tuning.SEARCH_FEATURES)
    return max(tuning.LEAST_BATCH, int(rows_each * size * width))


class _Piece(NamedTuple):
    at: slice | Array
    candidates: Candidates | None


def _pieces(model: Model, batch: Block, labels: Array, near: Sets | None) -> list[_Piece]:
    """For threads to share. They are the same on any number of those.

    Rows with the same candidates stay together, so that they fill the kernel's vectors.
    """
    n = len(batch)
    tile_rows = MOST_ROWS // 2 if near else EStep(model, tuning.CUTOFF).tile_rows()
    size = 1 if n < tuning.LEAST_BATCH else 2 * ceil(n / tile_rows / 2)
    if not near:
        edges = [i * n // size for i in range(size + 1)]
        return [_Piece(slice(*ends), None) for ends in pairwise(edges)]
    if len(labels) < n:
        unseen = batch.rows[len(labels) :]
        found = each(
            lambda rows: posterior(model, rows, "labels").labels, np.array_split(unseen, size)
        )
        labels = np.concatenate([labels, *found])
    order = Sets.by_label(labels[:n], len(model)).members
    return [_Piece(at, Candidates(labels[at], near)) for at in np.array_split(order, size)]
