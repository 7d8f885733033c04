"""A likelihood fit to the sample that finds the right basin: split, then prune.

Restarts of EM seldom find a small component. Instead we grow the mixture from one component,
splitting those whose rows gain most from it, grow a little past the size wanted, and drop the
components that are missed least. One score, a penalised likelihood, judges every move; so the
same search chooses the number of components and their ranks when they are not given.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.errors import ConvergenceWarning
from dgmm_dask.likelihood.em import Model
from dgmm_dask.solvers.start.moves import Scored, settle, split, with_children

SPARE_COMPONENTS = 2  # grown past the size wanted, to give pruning a choice
TRIAL_STEPS = 3  # of EM, enough to rank rival moves
SETTLE_STEPS = 10  # of EM, for the move that wins
# Splits that gain at least this share of the best one are made together. The rest may be an echo
# of the same missing component, and wait for the next sweep.
JOINT_SPLIT_SHARE = 0.3
PRUNING_TRIALS = 2
TIE = 0.05  # nats per row and feature: about the spread of EM's optima on real data
ROUNDS = 3
ROUND_GAIN = 0.02  # nats per row: a round that gains less found no new component


@dataclass
class Search:
    """The search for between `least` and `most` components."""

    least: int
    most: int
    rng: np.random.Generator
    scores: dict[int, float] = field(default_factory=dict)  # the best per row, by size
    exhausted: bool = False  # whether the last round pruned nothing, so another would only repeat

    def rounds(self, block: Block, model: Model) -> Iterator[Scored[Model]]:
        """The best model after each round of `improve`, for as long as those gain."""
        found = settle(block, model, SETTLE_STEPS)
        for _ in range(ROUNDS):
            before, found = found, self.improve(block, found)
            yield found
            if self.exhausted or found.score - before.score < ROUND_GAIN * len(block):
                return

    def improve(self, block: Block, present: Scored[Model]) -> Scored[Model]:
        """The better of `present` and the outcome of one round of growing and pruning it."""
        grown = self._grow(block, self._note(block, present))
        rival = self._prune(block, grown)
        self.exhausted = rival is grown
        return rival if rival.score > present.score or present.size < self.least else present

    def _note(self, block: Block, scored: Scored[Model]) -> Scored[Model]:
        per_row = scored.score / block.counts.sum()
        self.scores[scored.size] = max(per_row, self.scores.get(scored.size, -np.inf))
        return scored

    def _grow(self, block: Block, present: Scored[Model]) -> Scored[Model]:
        while (room := self.most + SPARE_COMPONENTS - present.size) > 0:
            model = present.model
            splits = [
                split(block, model.take([j]), shares, self.rng)
                for j, shares in enumerate(model.shares(block.rows))
            ]
            gains = np.array([each.score for each in splits])
            order = np.lexsort((-model.weights, -gains))
            forced = present.size < self.least
            # A split of overlapping components gains more once all can move, so try one that has
            # earned half its price.
            price = model.take(order[:1]).complexity(len(block))
            if gains.max() < -price / 2 and not forced:
                break
            together = np.sum(gains > JOINT_SPLIT_SHARE * max(gains.max(), 0))
            chosen = {j: splits[j].model for j in order[: np.clip(together, 1, room)]}
            grown = self._note(block, settle(block, with_children(model, chosen), SETTLE_STEPS))
            if grown.score <= present.score and not forced:
                break
            present = grown
        return present

    def _prune(self, block: Block, present: Scored[Model]) -> Scored[Model]:
        while present.size > self.least:
            model, everyone = present.model, np.arange(present.size)
            joint = model.joint(block.rows)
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


def k_means(rows: Array, n_groups: int, rng: np.random.Generator) -> Array | None:
    """Which of the rows (n, d) are in each group, shape (K, n); None if a group ran empty."""
    from scipy.cluster.vq import ClusterError, kmeans2  # slow to import, and seldom needed

    try:
        _, labels = kmeans2(rows, n_groups, minit="++", missing="raise", rng=rng)
    except ClusterError:
        return None
    return labels == np.arange(n_groups)[:, None]


def bound_warning(argument: str, option: str, bound: int) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"the search for {argument} hit its upper bound, {bound}, so the data may call for more. "
        f"Give {argument}, or raise Options.{option}"
    )
