"""A likelihood fit to the sample that finds the right basin: split, then prune.

Restarts of EM seldom find a small component. Instead we grow the mixture from one component,
splitting those whose rows gain most from it, grow a little past the size wanted, and drop the
components that are missed least. One score, a penalised likelihood, judges every move; so the
same search chooses the number of components and their ranks when they are not given.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.likelihood.density import Spectral, log_joint, mahalanobis, offsets, posterior
from dgmm_dask.likelihood.em import EMStep, axis_costs, maximise, scatter_sums

SPARE_COMPONENTS = 2  # grown past the size wanted, to give pruning a choice
TRIAL_STEPS = 3  # of EM, enough to rank rival moves
SETTLE_STEPS = 10  # of EM, for the move that wins
SETTLED_GAIN = 2e-3  # nats per row: an EM step that gains less changes no decision
LEAST_ROWS = 8  # a smaller component would be fitted to chance
MEMBERSHIP = 0.02  # rows less a component's than this are left out when it is split
# Splits that gain at least this share of the best one are made together. The rest may be an echo
# of the same missing component, and wait for the next sweep.
JOINT_SPLIT_SHARE = 0.3
PRUNING_TRIALS = 2


class Scored(NamedTuple):
    score: float
    model: Spectral

    @property
    def size(self) -> int:
        return len(self.model.weights)


def complexity(model: Spectral, n_rows: float) -> float:
    """The log-likelihood that a model must earn: BIC's price, but a lower one for axes."""
    n_components, d = model.means.shape
    return n_components * (d + 2) * np.log1p(n_rows) / 2 + axis_costs(model.ranks, d, n_rows).sum()


def settle(block: Block, model: Spectral, steps: int, gain: float = SETTLED_GAIN) -> Scored:
    """Up to `steps` of EM. The score lags the model by one step, and so is a lower bound."""
    run, n_rows, score = run_on(block), block.counts.sum(), -np.inf
    for _ in range(steps):
        previous = score
        mean, following = run(EMStep(model))
        score, model = n_rows * mean - complexity(model, n_rows), following
        if score - previous < gain * n_rows:
            break
    return Scored(score, model)


def from_groups(block: Block, groups: Array, probe: Array) -> Spectral:
    """A component for each row of `groups` (K, n), by subspace iteration from axes (K, R, d)."""
    k, rank, d = probe.shape
    axes = np.linalg.qr(probe.mT)[0].mT
    ones = np.ones(k)
    model = Spectral(ones / k, np.zeros((k, d)), axes, np.ones((k, rank)), ones, np.zeros(k, int))
    for _ in range(2):
        model = maximise(model, scatter_sums(block, offsets(model, block.rows), groups + 1e-12))
    return model


@dataclass
class Search:
    """The search for between `least` and `most` components."""

    least: int
    most: int
    rng: np.random.Generator
    scores: dict[int, float] = field(default_factory=dict)  # the best per row, by size
    exhausted: bool = False  # whether the last round pruned nothing, so another would only repeat

    def improve(self, block: Block, present: Scored) -> Scored:
        """The better of `present` and the outcome of one round of growing and pruning it."""
        grown = self._grow(block, self._note(block, present))
        rival = self._prune(block, grown)
        self.exhausted = rival is grown
        return rival if rival.score > present.score or present.size < self.least else present

    def _note(self, block: Block, scored: Scored) -> Scored:
        per_row = scored.score / block.counts.sum()
        self.scores[scored.size] = max(per_row, self.scores.get(scored.size, -np.inf))
        return scored

    def _grow(self, block: Block, present: Scored) -> Scored:
        while (room := self.most + SPARE_COMPONENTS - present.size) > 0:
            model = present.model
            shares, _ = posterior(log_joint(model, offsets(model, block.rows)))
            splits = [self._split(block, model.take([j]), row) for j, row in enumerate(shares)]
            gains = np.array([split.score for split in splits])
            order = np.lexsort((-model.weights, -gains))
            forced = present.size < self.least
            # A split of overlapping components gains more once all can move, so try one that has
            # earned half its price.
            price = complexity(model.take(order[:1]), len(block))
            if gains.max() < -price / 2 and not forced:
                break
            together = np.sum(gains > JOINT_SPLIT_SHARE * max(gains.max(), 0))
            chosen = {j: splits[j].model for j in order[: np.clip(together, 1, room)]}
            grown = self._note(block, settle(block, _with_children(model, chosen), SETTLE_STEPS))
            if grown.score <= present.score and not forced:
                break
            present = grown
        return present

    def _split(self, block: Block, parent: Spectral, shares: Array) -> Scored:
        """The best two children for one component's rows, and what they gain over it."""
        members = shares >= min(MEMBERSHIP, shares.max())
        own = Block(block.index[members], block.rows[members], (shares * block.counts)[members])
        whole = settle(own, parent, 2)
        trials = []
        for side in self._cuts(own, whole.model):
            nudge = self.rng.normal(size=(2, *parent.axes.shape[1:])) / own.rows.shape[1] ** 0.5
            children = from_groups(own, np.array([side, ~side]), parent.axes + nudge / 2)
            trials.append(_viable(own, settle(own, children, TRIAL_STEPS)))
        best = max(trials, key=lambda trial: trial.score)
        if best.score > -np.inf:
            best = _viable(own, settle(own, best.model, SETTLE_STEPS))
        return Scored(best.score - whole.score, best.model)

    def _cuts(self, own: Block, parent: Spectral) -> Iterator[Array]:
        """Ways to cut a component's rows in two, each of shape (n,), for what it may be hiding."""
        at = offsets(parent, own.rows)
        yield at.along[0, 0] > 0  # two clusters side by side
        distances = mahalanobis(parent, at)[0]
        yield distances >= np.quantile(distances, 0.9)  # a small one that it fits badly
        centred = own.rows - parent.means
        lengths = np.sqrt(np.abs(at.square_norms[0])) + np.finfo(float).tiny
        for direction in (parent.axes[0, 0], centred[self.rng.integers(len(own))]):
            alignment = np.abs(centred @ direction) / lengths
            yield alignment > np.quantile(alignment, 0.7)  # two flats that cross

    def _prune(self, block: Block, present: Scored) -> Scored:
        while present.size > self.least:
            model, everyone = present.model, np.arange(present.size)
            joint = log_joint(model, offsets(model, block.rows))
            # Without component j, the rows that it explains best fall back on their second best.
            second, first = np.partition(joint, -2, axis=0)[-2:]
            losses = np.bincount(joint.argmax(axis=0), (first - second) * block.counts, len(joint))
            trials = [
                settle(block, model.take(everyone[everyone != j]), TRIAL_STEPS)
                for j in np.argsort(losses)[:PRUNING_TRIALS]
            ]
            best = max(trials, key=lambda trial: trial.score)
            pruned = self._note(block, settle(block, best.model, SETTLE_STEPS))
            if present.size <= self.most and pruned.score <= present.score:
                break
            present = pruned
        return present


def _viable(own: Block, pair: Scored) -> Scored:
    too_small = pair.model.weights.min() * own.counts.sum() < LEAST_ROWS
    return pair._replace(score=-np.inf) if too_small else pair


def _with_children(model: Spectral, children: dict[int, Spectral]) -> Spectral:
    families = [children.get(j) or model.take([j]) for j in range(len(model.weights))]
    weights = [w * family.weights for w, family in zip(model.weights, families, strict=True)]
    joined = Spectral(*map(np.concatenate, zip(*families, strict=True)))
    return joined._replace(weights=np.concatenate(weights))
