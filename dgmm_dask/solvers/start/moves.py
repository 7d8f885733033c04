"""The careful search's moves: settle a mixture, or try every way to split one of its components.

A split is tried on the component's own rows, and judged by a penalised likelihood.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.likelihood.em import EMStep, Model

SETTLED_GAIN = 2e-3  # nats per row: an EM step that gains less changes no decision
LEAST_ROWS = 8  # a smaller component would be fitted to chance
MEMBERSHIP = 0.02  # a split leaves out the rows that are less a component's than this
RANKING_STEPS, SETTLING_STEPS = 3, 10  # of EM: for each way to cut, and for the best of them


class Scored(NamedTuple, Generic[Model]):
    score: float
    model: Model

    @property
    def size(self) -> int:
        return len(self.model)


def settle(block: Block, model: Model, steps: int, gain: float = SETTLED_GAIN) -> Scored[Model]:
    """Up to `steps` of EM. The score lags the model by one step, and so is a lower bound."""
    run, n_rows, score = run_on(block), block.counts.sum(), -np.inf
    for _ in range(steps):
        previous = score
        mean, following = run(EMStep(model))
        score, model = n_rows * mean - model.complexity(n_rows), following
        if score - previous < gain * n_rows:
            break
    return Scored(score, model)


def split(block: Block, parent: Model, shares: Array, rng: np.random.Generator) -> Scored[Model]:
    """The best two children for a component with `shares` (n,), and what they gain over it."""
    own = _weighted(block, shares, shares >= min(MEMBERSHIP, shares.max()))
    whole = settle(own, parent, 2)
    trials = []
    for side in _cuts(own, whole.model, rng):
        children = parent.regrouped(own, np.array([side, ~side]), rng)
        trials.append(_viable(own, settle(own, children, RANKING_STEPS)))
    best = max(trials, key=lambda trial: trial.score)
    if best.score > -np.inf:
        best = _viable(own, settle(own, best.model, SETTLING_STEPS))
    return Scored(best.score - whole.score, best.model)


def with_children(model: Model, children: dict[int, Model]) -> Model:
    families = [children[j] if j in children else model.take([j]) for j in range(len(model))]
    return model.joined(families, model.weights)


def _cuts(own: Block, parent: Model, rng: np.random.Generator) -> Iterator[Array]:
    """Ways to cut a component's rows in two, each of shape (n,), for what it may be hiding."""
    centred, seams = own.rows - parent.means, parent.seams(own)
    yield from seams @ centred.T > 0  # two clusters side by side
    distances = parent.offsets(own.rows).distances[0]
    yield distances >= np.quantile(distances, 0.9)  # one that it fits badly
    lengths = np.linalg.norm(centred, axis=1) + np.finfo(float).tiny
    for direction in (seams[0], centred[rng.integers(len(own))]):
        alignment = np.abs(centred @ direction) / lengths
        yield alignment > np.quantile(alignment, 0.7)  # two flats that cross


def _weighted(block: Block, shares: Array, members: Array) -> Block:
    return Block(block.index[members], block.rows[members], (shares * block.counts)[members])


def _viable(own: Block, pair: Scored[Model]) -> Scored[Model]:
    too_small = pair.model.weights.min() * own.counts.sum() < LEAST_ROWS
    return pair._replace(score=-np.inf) if too_small else pair
