"""A likelihood fit that is blind to each column's units, from its start to its verdict."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Run, run_on
from dgmm_dask.errors import ConvergenceWarning
from dgmm_dask.likelihood.checks import has_gaussian_tails
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.likelihood.factored import Factored
from dgmm_dask.likelihood.full import Full
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.screen import FEW_COMPONENTS, Screen
from dgmm_dask.mixture import canonical, with_columns
from dgmm_dask.options import Options
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.column_warnings import driving_columns, some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.likelihood.batches import STARVED, Batches, living, revived, thawed
from dgmm_dask.solvers.likelihood.em import expectation_maximisation, least_gain
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.start.columns import Columns
from dgmm_dask.solvers.start.search import bound_warning
from dgmm_dask.solvers.start.survey import as_evidence
from dgmm_dask.solvers.start.unit_free import (
    Sketch,
    UnitFree,
    compact,
    first_components,
    is_small_table,
)
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.structure.climbing import Climbing
from dgmm_dask.solvers.structure.findings import Findings
from dgmm_dask.solvers.threads import in_place_of_blas
from dgmm_dask.solvers.units import Frame

SAMPLE_COMPONENTS = 32  # any more are grown on the pool
# A search for K stops at this many components, or this many numbers in their covariances.
MOST_COMPONENTS, MOST_VALUES = 256, 16_000_000
MOST_FACTORS = 32  # and one for the rank of a factor analyser at this
# Products are in float32 from this many values on. A fit then depends on the chunking, and on the
# columns' units, from about the seventh digit.
SINGLE_VALUES = 5e6
SINGLE_BLUR = 1e-11  # the least that then hides their rounding
# But not if that is this many times a column's own blur, or a square could overflow.
COARSEST, SINGLE_REACH = 1e3, 1e11
LIFTED_VALUES = 4_000_000  # of the rows that first take a sketch's components to all features
# Real rows repay ever more components. The larger sample adds those that gain this for each row.
PLAIN_GAIN = 0.02
SCREENED_ROWS = 10.0  # of the pool: among many, a full covariance with fewer tends to lose them
POLISH_STEPS = 100
POLISH_SHARE = 0.2  # steps on the driver cost no pass, so they go on to this share of the gain
PATIENT_PASSES = 20  # for a model that fits, before it too may stop for creeping


@dataclass(frozen=True)
class UnitFreeFit:
    """A start on the sample. Its `model` is one of the rows in `sketch`."""

    data: Data
    reason: str
    whole: Sketch  # of all features
    sketch: Sketch  # that the search runs on
    model: UnitFree
    size_scores: dict[int, float]

    @classmethod
    def started(cls, data: Data, reason: str) -> Self:
        settings, rng = data.settings, np.random.default_rng(data.settings.seed)
        columns = Columns.of(data.survey)
        frame = Frame(columns.centre, columns.spread)
        large = data.survey.n_rows * len(frame.centre) >= SINGLE_VALUES
        single = large and _single_will_do(columns, data)
        blur = np.maximum(columns.blur, SINGLE_BLUR * single)
        unit = _unit(settings, Grain(blur, single=single), rng)
        whole, sample = Sketch(frame, unit), as_evidence(data.survey.sample)
        sketch = whole.narrowed(sample)
        least = min(settings.n_components or 1, SAMPLE_COMPONENTS)
        most = least if settings.n_components else _most_components(settings, unit)
        with in_place_of_blas() as each:
            batches: Batches[UnitFree] = Batches(sketch.block(sample), rng, each)
            model, scores = first_components(batches, sketch.unit, least, most, rng)
        return cls(data, reason, whole, sketch, model, scores)

    def because(self, reason: str) -> Self:
        return replace(self, reason=reason)

    @property
    def frame(self) -> Frame:
        return self.whole.frame

    def grouped(self, some: Block) -> list[tuple[Array, Array]]:
        """For each of the start's components, its rows among `some`: as given, and as sketched."""
        sketched = self.sketch.block(some).rows
        labels = self.model.labels(sketched)
        return [(some.rows[labels == j], sketched[labels == j]) for j in np.unique(labels)]

    def solve(self) -> Solution:
        data, settings = self.data, self.data.settings
        size, unit = settings.n_components or len(self.model), self.whole.unit
        data.run.make_room(size * EMStep(unit).result_bytes())
        outcome, notes = self._climb(*self._fit_on_driver())
        if not settings.n_components:
            outcome = outcome._replace(model=living(outcome.model, data.survey.n_rows))
        data.warn(self._doubts(outcome))
        # Each stage replaces the last, since a model may be large.
        found = Outcome(outcome.model.mixture(), *outcome[1:])
        del outcome
        found = found._replace(model=self.frame.out_of(found.model))
        found = found._replace(model=(mixture := canonical(found.model)))
        rank = max(1, int(mixture.ranks.max())) if settings.rank is None else settings.rank
        frame = self.frame.levelled()
        reason = self.reason if settings.method == "auto" else ""
        found = found._replace(model=with_columns(mixture, rank))
        return Solution(found, "em", reason, frame, mixture.noise, self.size_scores, notes)

    def _fit_on_driver(self) -> tuple[UnitFree, bool, Screen | None]:
        """The optimum for a larger sample, whether that passes for such a mixture, and a screen."""
        settings, survey = self.data.settings, self.data.survey
        pool = as_evidence(self.data.pool())
        larger, lifted = len(pool) > len(survey.sample), self.sketch.basis is not None
        some, rng = self.sketch.block(pool), np.random.default_rng([settings.seed, 1])
        model = self._searched(some, larger and not lifted, rng)
        run = run_on(some)
        if lifted:
            run, every = self.frame.over(run_on(pool)), pool.rows.size // LIFTED_VALUES + 1
            shares, some = model.shares(some.rows[::every]), self.whole.block(pool[::every])
            model = thawed(pool, self.frame, self.whole.unit.regrouped(some, shares, rng), rng)
        screened = (
            larger and isinstance(model, Full) and FEW_COMPONENTS < len(model) < len(pool) / 100
        )
        model = revived(some, model, rng, SCREENED_ROWS if screened else STARVED)
        fits = has_gaussian_tails(model, some_of(some))
        if lifted and len(pool) < survey.n_rows:
            return model, fits, None  # a step on so wide a sample costs as much as a pass saves
        if larger and model.kernel and not (fits or lifted):
            with in_place_of_blas() as each:  # more steps would only creep
                return model, fits, Screen.learnt(model, some.rows, each)
        n_rows, tolerance = pool.counts.sum(), settings.options.tolerance
        least = 0 if fits else POLISH_SHARE * least_gain(model, n_rows, tolerance)
        polished = expectation_maximisation(
            run, model, n_rows, max_passes=POLISH_STEPS, tolerance=tolerance, least=least
        )
        return polished.model, fits, None

    def _searched(self, pool: Block, may_grow: bool, rng: np.random.Generator) -> UnitFree:
        """The start at its full size, and in the best basin that `pool` shows."""
        model, settings = self.model, self.data.settings
        if len(model) >= (settings.n_components or 0) and is_small_table(pool, model):
            return compact(pool, model, rng)
        with in_place_of_blas() as each:
            batches = Batches[UnitFree](pool, rng, each)
            if may_grow and not settings.n_components:
                most = _most_components(settings, self.whole.unit)
                model = batches.grown_freely(model, most, PLAIN_GAIN)
            return batches.fitted(model, settings.n_components or len(model), exchanging=True)

    def _climb(
        self, model: UnitFree, fits: bool, screen: Screen | None
    ) -> tuple[Outcome[UnitFree], tuple[str, ...]]:
        """The optimum for all rows, and notes on what they added."""
        data, settings = self.data, self.data.settings
        unseen = len(data.survey.sample) < data.survey.n_rows
        data.keep_only(some_of(data.survey.sample))
        survey, tolerance = data.survey, settings.options.tolerance
        n_rows, worth = survey.n_rows, max(1.0, survey.n_rows / survey.weight)
        model = replace(model, grain=replace(model.grain, worth=worth))

        def climb(run: Run, model: UnitFree) -> Outcome[UnitFree]:
            useful = screen if screen and len(screen) == len(model) else None
            return expectation_maximisation(
                lambda step: run(replace(step, screen=useful)),
                model,
                n_rows,
                max_passes=data.passes_left,
                tolerance=tolerance,
                least=least_gain(model, n_rows, tolerance),
                patience=PATIENT_PASSES if fits else 0,
            )

        if not unseen:
            return climb(data.passes(self.frame), model), ()
        most = settings.n_components or _most_components(settings, self.whole.unit)
        sample = self.whole.block(as_evidence(survey.sample))
        run, findings = data.passes(self.frame), Findings(settings)
        climbing: Climbing[UnitFree] = Climbing(data, run, sample, most, findings)
        outcome = climbing.outcome(model, climb)
        data.warn(findings.warnings)
        return outcome, findings.notes

    def _doubts(self, outcome: Outcome[UnitFree]) -> list[Warning | None]:
        model, settings, survey = outcome.model, self.data.settings, self.data.survey
        rows = some_of(survey.sample).rows
        labels = model.labels(self.frame.rows(rows))
        doubts: list[Warning | None] = [driving_columns(rows, labels, self.data.feature_names)]
        if not settings.n_components and len(model) == _most_components(settings, self.whole.unit):
            doubts.append(bound_warning("n_components", "max_components", len(model)))
        if settings.rank is None and (ranks := model.rank_limits) is not None:
            most = _most_factors(settings.options, rows.shape[1])
            if ranks.max() == most < rows.shape[1] - 1:
                doubts.append(bound_warning("rank", "max_rank", most))
        return doubts + faults(outcome, survey.n_rows)


def faults(outcome: Outcome[Model], n_rows: float) -> list[Warning | None]:
    """Of any likelihood fit: a component without rows, and a climb that was cut short."""
    unfinished = ConvergenceWarning(f"the fit did not converge: {outcome.stop_reason}")
    return [_starved(outcome.model, n_rows), None if outcome.converged else unfinished]


def _starved(model: Gaussians, n_rows: float) -> ConvergenceWarning | None:
    if (fewest := n_rows * model.weights.min()) >= 0.5 * min(1, n_rows / len(model)):
        return None
    return ConvergenceWarning(
        f"a component is left with {fewest:.2g} rows, so the data hold fewer than {len(model)} "
        "that can be told apart. Lower n_components"
    )


def _unit(settings: Settings, grain: Grain, rng: np.random.Generator) -> UnitFree:
    if settings.noise != "diagonal":
        return Full.unit(grain, pooled=not settings.full)
    most = _most_factors(settings.options, len(grain.blur))
    return Factored.unit(grain, most if settings.rank is None else settings.rank, rng)


def _most_components(settings: Settings, unit: UnitFree) -> int:
    affordable = int(np.clip(MOST_VALUES // (2 * unit.sizes[0]), 1, MOST_COMPONENTS))
    return settings.options.max_components or affordable


def _most_factors(options: Options, d: int) -> int:
    return min(options.max_rank or MOST_FACTORS, d - 1)


def _single_will_do(columns: Columns, data: Data) -> bool:
    reach = np.abs(data.survey.farthest.rows - columns.centre).max() / columns.spread.min()
    return bool(COARSEST * columns.blur.min() >= SINGLE_BLUR and reach < SINGLE_REACH)
