"""EM on all rows that also looks for rare components, for any kind of covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from dgmm_dask.blocks import Block, Run
from dgmm_dask.likelihood.checks import has_gaussian_tails, surprises, wild_surprise
from dgmm_dask.likelihood.em import Model
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.likelihood.batches import Batches
from dgmm_dask.solvers.start.sizes import RARE_WEIGHT
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.structure.findings import Findings
from dgmm_dask.solvers.structure.rare import (
    FEWEST_ROWS,
    Keeper,
    KeepingStep,
    Rare,
    RareSearch,
    Strays,
    with_rare,
)

MOST_ROUNDS = 3


@dataclass
class Climbing(Generic[Model]):
    """`sample` and `run` are in the model's units."""

    data: Data
    run: Run
    sample: Block
    most: int  # components
    findings: Findings

    def outcome(
        self, model: Model, climb: Callable[[Run, Model], Outcome[Model]]
    ) -> Outcome[Model]:
        """`climb` from `model`, and again whenever its last pass bears out more components."""
        survey, seed = self.data.survey, self.data.settings.seed
        weights: list[float] = []
        rng = np.random.default_rng([seed, 2])
        gaussian = self._passes_for_gaussian(model)
        search = RareSearch(self.sample, survey.n_rows, survey.weight, gaussian, rng)
        for rounds_left in reversed(range(MOST_ROUNDS + 1)):
            self._keeper = Keeper.calibrated(model, self.sample, survey.n_rows, seed)
            outcome = climb(self._keeping, model)
            model, before = outcome.model, len(weights)
            for rare in list(search.found(model, self._strays, 0)) if outcome.converged else ():
                if not (rounds_left and self.data.passes_left):
                    self.findings.cut_short(self.data.run.count, rounds_left > 0)
                    break
                if (roomier := self._with_room(model, rare, rng)) is None:
                    self.findings.refused_rare(rare, self.most, gaussian)
                    break
                model = with_rare(roomier, rare)
                weights.append(rare.weight)
            if len(weights) == before:
                break
        self.findings.rare(np.array(weights))
        return outcome

    def _passes_for_gaussian(self, model: Model) -> bool:
        """But for a few rows, which may be a rare component's."""
        sample = self.sample
        tame = surprises(model, sample.rows) < wild_surprise(sample.rows.shape[1], len(sample))
        return tame.mean() >= 1 - RARE_WEIGHT and has_gaussian_tails(model, sample[tame])

    def _keeping(self, step: Any) -> Any:
        result, strays = self.run(KeepingStep(step, self._keeper))
        self._strays: Strays = strays
        return result

    def _with_room(self, model: Model, rare: Rare[Model], rng: np.random.Generator) -> Model | None:
        """Two components make way for `rare`, if they lose less by merging than it gains."""
        if len(model) < self.most:
            return model
        # Other rare components have too few rows in the sample to speak for themselves.
        n_rows = self.sample.counts.sum()
        common = model.weights >= min(FEWEST_ROWS / n_rows, model.weights.max())
        common |= surprises(model.take(np.flatnonzero(common)), model.means) < self._keeper.first
        if common.sum() < 2:
            return None
        rival, loss = Batches[Model](self.sample, rng).with_one_less(
            model.take(np.flatnonzero(common))
        )
        if loss > rare.gain / self.data.survey.n_rows:
            return None
        if common.all():
            return rival
        share = model.weights[common].sum()
        return model.joined(
            [rival, model.take(np.flatnonzero(~common))], np.array([share, 1 - share])
        )
