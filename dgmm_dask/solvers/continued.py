"""EM that goes on from a given mixture: a start, a fit with gaps, or a model that gets new rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dgmm_dask.blocks import Block, Run, run_on
from dgmm_dask.likelihood.checks import has_gaussian_tails, with_scoring_noise
from dgmm_dask.likelihood.factored import Factored
from dgmm_dask.likelihood.full import Full
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.spectral import NOISE_FLOOR, Spectral
from dgmm_dask.likelihood.terms import StepOnTerms, Terms
from dgmm_dask.mixture import Mixture, canonical, feature_noise, with_columns
from dgmm_dask.options import Options
from dgmm_dask.solvers.column_warnings import some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.likelihood.em import expectation_maximisation, least_gain
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.start.columns import Columns
from dgmm_dask.solvers.start.survey import as_evidence
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.unit_free import PATIENT_PASSES, POLISH_SHARE, POLISH_STEPS, faults
from dgmm_dask.solvers.units import Frame

# The tolerance is in the standard errors of whole rows with known labels. With gaps, a fit's own
# are larger.
GAPS_SLACK = 3.0


@dataclass(frozen=True)
class Continued:
    """A `model` in a `frame`'s units, and the terms on which it climbs."""

    frame: Frame
    model: Gaussians
    terms: Terms
    choosing: bool = False  # whether each step lets the rows choose the ranks

    @classmethod
    def of(cls, start: Mixture, data: Data, filled: Block, pooled: bool = True) -> Self:
        """In the kind of covariance that `start` has. `filled` is the sample without gaps."""
        settings, (_, d, rank) = data.settings, start.factors.shape
        terms = Terms(data.survey.gaps, settings.tied, settings.fixed)
        if settings.noise != "diagonal" and rank < d:
            frame = Frame.around(start)
            model = Spectral.of(frame.into(start))
            scored = with_scoring_noise(model, frame.block(as_evidence(filled)))
            return cls(
                frame, scored.holding(model, [j for j in terms.held if start.noise[j]]), terms
            )
        columns = Columns.of(data.survey)
        frame = Frame(columns.centre, columns.spread)
        grain = Grain(columns.blur, max(1.0, data.survey.n_rows / data.survey.weight))
        if settings.noise == "diagonal":
            return cls(frame, Factored.of(frame.into(start), grain), terms)
        return cls(frame, Full.of(frame.into(start), grain, pooled), terms)

    def climbed(
        self,
        run: Run,
        n_rows: float,
        options: Options,
        passes: int,
        least: float,
        patience: int = 0,
    ) -> Outcome[Gaussians]:
        """On passes in the frame's units. See `expectation_maximisation`."""
        return expectation_maximisation(
            lambda step: run(self._step(step)),
            self.model,
            n_rows,
            max_passes=passes,
            tolerance=options.tolerance * (GAPS_SLACK if self.terms.gaps else 1),
            least=least,
            patience=patience,
        )

    def on_sample(self, sample: Block, options: Options, steps: int = POLISH_STEPS) -> Self:
        """Near the optimum for rows in the data's own units."""
        sample = as_evidence(sample)
        n_rows, run = sample.counts.sum(), self.frame.over(run_on(sample))
        least = POLISH_SHARE * least_gain(self.model, n_rows, options.tolerance)
        return replace(self, model=self.climbed(run, n_rows, options, steps, least).model)

    def mixture(self) -> Mixture:
        return self.frame.out_of(self.model.mixture())

    def concluded(
        self, outcome: Outcome[Gaussians], start: Mixture, rank: int | None, keep_order: bool
    ) -> Solution:
        """In the data's own units, with any held components just as they are in `start`."""
        found = canonical(replace(self, model=outcome.model).mixture(), keep_order)
        found = with_columns(found, max(1, int(found.ranks.max())) if rank is None else rank)
        noise, held = found.noise.copy(), list(self.terms.held)
        if isinstance(outcome.model, Spectral):
            noise = np.maximum(noise, NOISE_FLOOR * self.frame.scale**2)
        if held:
            parts = [part.copy() for part in vars(found).values()]
            own_noise = feature_noise(start) if noise.ndim == 2 else start.noise
            originals = (start.means, with_columns(start, parts[2].shape[2]).factors, own_noise)
            for part, original in zip(parts[1:], originals, strict=True):
                part[held] = original[held]
            found = Mixture(*parts)
            stands_in = isinstance(outcome.model, Spectral) & (found.noise == 0)
            noise = np.where(stands_in, noise, found.noise)
        frame = self.frame.levelled()
        return Solution(Outcome(found, *outcome[1:]), "em", "", frame, noise, {len(noise): 0.0})

    def _step(self, step: Any) -> Any:
        return StepOnTerms(step.model, None if self.choosing else step.ranks, None, self.terms)


@dataclass(frozen=True)
class ContinuedFit:
    """A start that has been fitted to the sample, and goes on to all rows."""

    data: Data
    start: Continued
    filled: Block  # the sample, with any gaps drawn
    reason: str
    size_scores: dict[int, float] | None = None

    def solve(self) -> Solution:
        data, start, settings = self.data, self.start, self.data.settings
        n_rows, options = data.survey.n_rows, settings.options
        fits = has_gaussian_tails(start.model, start.frame.block(some_of(as_evidence(self.filled))))
        least, patience = least_gain(start.model, n_rows, options.tolerance), PATIENT_PASSES * fits
        outcome = start.climbed(
            data.passes(start.frame), n_rows, options, data.passes_left, least, patience
        )
        data.warn(faults(outcome, n_rows))
        given = settings.init if isinstance(settings.init, Mixture) else start.mixture()
        solution = start.concluded(outcome, given, settings.rank, settings.keep_order)
        return solution._replace(
            reason=self.reason if settings.method == "auto" else "",
            size_scores=self.size_scores or solution.size_scores,
        )
