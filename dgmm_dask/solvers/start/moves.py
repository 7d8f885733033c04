"""The moves that take a mixture out of a poor optimum: split a component, or merge two.

Each is tried on the rows of the components concerned, and judged by a penalised likelihood.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.likelihood.gaussians import posterior

SETTLED_GAIN = 2e-3  # nats per row: an EM step that gains less changes no decision
LEAST_ROWS = 8  # a smaller component would be fitted to chance
STARVED = 0.9  # rows: a component with less will never win any back
MERGING_STEPS = 6
PARTNERS = 2  # a component is tried for merging with this many, those that it overlaps most


class Scored(NamedTuple, Generic[Model]):
    score: float
    model: Model

    @property
    def size(self) -> int:
        return len(self.model)


class Effort(NamedTuple):
    """How hard to try a split."""

    membership: float  # rows less a component's than this are left out
    ranking_steps: int  # of EM, for each way to cut it
    settling_steps: int  # and for the best of them


THOROUGH = Effort(0.02, 3, 10)
BRISK = Effort(0.1, 2, 4)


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


def split(
    block: Block, parent: Model, shares: Array, effort: Effort, rng: np.random.Generator
) -> Scored[Model]:
    """The best two children for a component with `shares` (n,), and what they gain over it."""
    own = _weighted(block, shares, shares >= min(effort.membership, shares.max()))
    whole = settle(own, parent, 2)
    trials = []
    for side in _cuts(own, whole.model, effort is THOROUGH, rng):
        children = parent.regrouped(own, np.array([side, ~side]), rng)
        trials.append(_viable(own, settle(own, children, effort.ranking_steps)))
    best = max(trials, key=lambda trial: trial.score)
    if best.score > -np.inf:
        best = _viable(own, settle(own, best.model, effort.settling_steps))
    return Scored(best.score - whole.score, best.model)


def with_children(model: Model, children: dict[int, Model]) -> Model:
    families = [children[j] if j in children else model.take([j]) for j in range(len(model))]
    return model.joined(families, model.weights)


def revived(block: Block, model: Model, rng: np.random.Generator) -> Model:
    """With each component that has lost its rows replaced, by splitting the heaviest."""
    size, alive = len(model), model.weights * block.counts.sum() >= STARVED
    model = model if alive.all() or not alive.any() else model.take(np.flatnonzero(alive))
    while len(model) < size:
        j = int(model.weights.argmax())
        children = split(block, model.take([j]), model.shares(block.rows)[j], BRISK, rng).model
        model = with_children(model, {j: children})
    return model


def without_needless(block: Block, model: Model, rng: np.random.Generator) -> Model:
    """With pairs of components made one, for as long as that raises the score."""
    present = settle(block, model, 1)._replace(model=model)
    while present.size > 1:
        rival = settle(block, merged(block, present.model, 1, rng), MERGING_STEPS)
        if rival.score <= present.score:
            break
        present = rival
    return present.model


def merged(block: Block, model: Model, most: int, rng: np.random.Generator) -> Model:
    """With between one and `most` pairs of components made one: those that lose least by it."""
    shares, log_densities = posterior(model.joint(block.rows))

    def trial(pair: tuple[int, int]) -> Scored[Model]:
        joint = shares[pair[0]] + shares[pair[1]]
        members = joint >= min(THOROUGH.membership, joint.max())
        own, weight = _weighted(block, joint, members), model.weights[list(pair)].sum()
        heavier = max(pair, key=lambda j: model.weights[j])
        one = model.take([heavier]).regrouped(own, np.ones((1, len(own))), rng)
        # Each row keeps the other components' part of its density, and gets this one's.
        kept = np.log(np.maximum(1 - joint[members], np.finfo(joint.dtype).eps))
        new = one.joint(own.rows)[0] + np.log(weight) - log_densities[members]
        return Scored(block.counts[members] @ np.logaddexp(kept, new), one)

    trials = {pair: trial(pair) for pair in _neighbours(shares)}
    groups: dict[tuple[int, ...], Model] = {}
    alone = set(range(len(model)))
    for pair in sorted(trials, key=lambda pair: -trials[pair].score):
        if len(groups) < most and alone.issuperset(pair):
            groups[pair] = trials[pair].model
            alone -= set(pair)
    groups |= {(j,): model.take([j]) for j in sorted(alone)}
    weights = np.array([model.weights[list(group)].sum() for group in groups])
    return model.joined(list(groups.values()), weights)


def _neighbours(shares: Array) -> list[tuple[int, int]]:
    """Pairs of components that share rows; or that come nearest to it, if they lie apart."""
    roots = shares**0.25
    overlaps = (roots @ roots.T).astype(float)
    overlaps /= np.sqrt(np.outer(overlaps.diagonal(), overlaps.diagonal()))
    np.fill_diagonal(overlaps, -1)
    nearest = np.argsort(-overlaps, axis=1, kind="stable")[:, : min(PARTNERS, len(shares) - 1)]
    return sorted({(min(i, j), max(i, j)) for i, row in enumerate(nearest.tolist()) for j in row})


def _cuts(own: Block, parent: Model, crossings: bool, rng: np.random.Generator) -> Iterator[Array]:
    """Ways to cut a component's rows in two, each of shape (n,), for what it may be hiding."""
    centred, seams = own.rows - parent.means, parent.seams(own)
    yield from seams @ centred.T > 0  # two clusters side by side
    distances = parent.offsets(own.rows).distances[0]
    yield distances >= np.quantile(distances, 0.9 if crossings else 0.6)  # one that it fits badly
    if crossings:
        lengths = np.linalg.norm(centred, axis=1) + np.finfo(float).tiny
        for direction in (seams[0], centred[rng.integers(len(own))]):
            alignment = np.abs(centred @ direction) / lengths
            yield alignment > np.quantile(alignment, 0.7)  # two flats that cross


def _weighted(block: Block, shares: Array, members: Array) -> Block:
    return Block(block.index[members], block.rows[members], (shares * block.counts)[members])


def _viable(own: Block, pair: Scored[Model]) -> Scored[Model]:
    too_small = pair.model.weights.min() * own.counts.sum() < LEAST_ROWS
    return pair._replace(score=-np.inf) if too_small else pair
