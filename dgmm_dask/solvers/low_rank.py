"""A low-rank model with isotropic noise, from its start to its verdict: by moments, or by EM."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from dgmm_dask.blocks import Array, Run, run_on
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.checks import with_scoring_noise
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import Mixture, canonical, random_mixture, with_columns
from dgmm_dask.moments.parameters import Chart
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.column_warnings import driving_columns, drowned_columns, some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.likelihood.em import expectation_maximisation, least_gain
from dgmm_dask.solvers.moments.gauss_newton import gauss_newton
from dgmm_dask.solvers.moments.lbfgs import lbfgs
from dgmm_dask.solvers.moments.objective import Objective, Weighing, diagonal_weighing
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.start.sizes import RARE_WEIGHT, Start
from dgmm_dask.solvers.start.survey import Survey
from dgmm_dask.solvers.stopping import Outcome, out_of_passes
from dgmm_dask.solvers.structure.growth import Grown, Growth
from dgmm_dask.solvers.structure.passes import Outgrown
from dgmm_dask.solvers.units import Frame
from dgmm_dask.solvers.verdict import Judge

# Products in float32 repay their error of about 1e-7 only on this many values or more.
SINGLE_PRECISION_VALUES = 5e7
# When the sample is all of the data, steps on the driver are so cheap that we go this much closer.
REHEARSAL_TOLERANCE = 1e-3
REHEARSAL_STEPS = 60
# Moments that were chosen get this many passes. They need two or three where they suit the rows.
MOMENT_PASSES, ENTANGLED_PASSES = 8, 5
# The tolerance is in an oracle's standard errors. Under the noise, any fit's are far larger.
ENTANGLED_SLACK = 10.0
UNDER_THE_NOISE = "the components overlap so much that only the moments of all rows part them"
MATCHED = "the moments of all rows are matched as closely as chance allows"
UNASKED: dict[str, Any] = {"rank": None, "noise": "auto", "init": "auto", "keep_order": False}

Optimum: TypeAlias = tuple["LowRankFit", Outcome[Mixture]]  # and the fit that reached it


@dataclass(frozen=True)
class LowRankFit:
    """Surveyed data and a start: all that a solver needs."""

    data: Data
    start: Start
    method: str
    reason: str  # for that method, if it was chosen
    slack: float = 1.0  # times the tolerance

    def solve(self) -> Solution:
        self.data.drawn = None
        self.warn_early()
        if not Growth.can_add(self.data, self.start):
            return LowRankFit.conclude(*self._optimum())
        growth = Growth(self.data, self.start)
        fit, outcome = self._watched_optimum(growth) or self._grown_optimum(growth.grown())
        self.data.warn(growth.findings.warnings)
        return fit.conclude(outcome)._replace(notes=growth.findings.notes)

    def _watched_optimum(self, growth: Growth) -> Optimum | None:
        """From the sample's start, unless all rows call for more."""
        if not (watch := growth.watch()):
            return None
        try:
            optimum = replace(self, data=replace(self.data, route=watch))._optimum()
            watch.finish()
        except Outgrown:
            return None
        growth.confirm()
        return optimum

    def _grown_optimum(self, grown: Grown) -> Optimum:
        """Components that are where they belong are held, and the solver sees the others' rows."""
        fit, chosen = replace(self, start=grown.start), self.settings.method == "auto"
        if chosen and self.method == "dgmm" and (reason := grown.against_moments()):
            fit = replace(fit, method="em", reason=reason)
        held = grown.rare & (fit.method != "em")
        if grown.matched.any():
            fit = replace(
                fit,
                reason=UNDER_THE_NOISE if chosen and fit.method != "em" else fit.reason,
                slack=ENTANGLED_SLACK,
            )
        if not grown.alone and (chosen or fit.method != "em"):
            held |= grown.matched  # beside far components, their own moments would drown
        fit = replace(fit, data=grown.data_without(self.data, held & ~held.all()))
        if not held.any():
            return fit._optimum()
        whole = fit.start.model
        if held.all():
            return fit, Outcome(fit.initial(), True, MATCHED, fit._weighing().weights, [], {})
        rest = replace(fit.start, model=whole.take(np.flatnonzero(~held)))
        solved, outcome = replace(
            fit, start=rest, slack=fit.slack if grown.matched[~held].any() else 1
        )._optimum()
        fit = replace(solved, start=fit.start)
        return fit, outcome._replace(model=_with_others(fit.initial(), ~held, outcome.model))

    def _optimum(self) -> Optimum:
        if self.method == "em":
            return self, self._maximise_likelihood()
        chosen = self.settings.method == "auto" and self.settings.init == "auto"
        if not chosen or self.settings.noise == "none" or self.data.passes_left <= MOMENT_PASSES:
            return self, self._match_moments(self.data.passes_left)
        passes = ENTANGLED_PASSES if self.slack > 1 else MOMENT_PASSES
        if (outcome := self._match_moments(passes)).converged:
            return self, outcome
        reason = f"moments did not settle in {passes} passes"
        return replace(self, method="em", reason=reason)._optimum()

    def warn_early(self) -> None:
        """Of what the start has shown."""
        settings, model, names = self.settings, self.start.model, self.data.feature_names
        rows = (some := some_of(self.start.sample)).rows
        remedy = "Pass noise='diagonal', which is blind to units, or rescale the columns"
        if settings.moments_only:
            remedy = "Rescale the columns, or fit by the likelihood with the rank left out"
        elif replace(settings, **UNASKED).may_be_full(rows.shape[1]):
            remedy += "; or leave out the rank and the noise, for full covariances"
        driving = driving_columns(rows, model.labels(rows), names)
        self.data.warn([*self.start.warnings, drowned_columns(some, model, names, remedy), driving])

    def conclude(self, outcome: Outcome[Mixture]) -> Solution:
        """In the data's own units, after warning of all that is wrong with it."""
        model = canonical(self.frame.out_of(outcome.model), self.settings.keep_order)
        verdict, noise = self.judge.verdict(model, outcome), self.judge.scoring_noise(model)
        self.data.warn(verdict.warnings)
        if self.settings.method == "auto" and self.free_noise.all():
            # Moments pin a small noise poorly, even to zero. The rows' own distances do it well.
            model = Mixture(model.weights, model.means, model.factors, noise)
        judged = Outcome(model, verdict.converged, verdict.stop_reason, *outcome[3:])
        frame = Frame(self.frame.centre.astype(float), self.frame.scale)
        return Solution(judged, self.method, self.reason, frame, noise, self.start.scores)

    @property
    def settings(self) -> Settings:
        return self.data.settings

    @property
    def survey(self) -> Survey:
        return self.data.survey

    @cached_property
    def frame(self) -> Frame:
        """The units that the solver works in."""
        return _working_units(self.survey, self.settings, self.method)

    @property
    def run(self) -> Run:
        return self.data.passes(self.frame)

    @property
    def judge(self) -> Judge:
        return Judge(self.settings, self.survey, self.start, self.method)

    @property
    def free_noise(self) -> Array:
        """Which components get a noise variance, shape (K,)."""
        free = self.start.free_noise(self.settings.noise)
        # Another start's components are not the sample fit's, so they are all treated alike.
        return free if self.settings.init == "auto" else np.full_like(free, free.any())

    def initial(self) -> Mixture:
        """Where the solver starts, in its units."""
        init, free_noise = self.settings.init, self.free_noise
        if isinstance(init, Mixture):
            init = Mixture(init.weights, init.means, init.factors, init.noise * free_noise)
            return self.frame.into(with_columns(init, self.start.rank))
        if init == "auto":
            return self.frame.into(self.start.mixture(self.start.model, free_noise))
        # Spawned, or data simulated with the same seed would be started at their own truth.
        k, rng = len(free_noise), np.random.default_rng(self.settings.seed).spawn(1)[0]
        ranks, d = np.full(k, self.start.rank), len(self.survey.mean)
        return random_mixture(np.full(k, 1 / k), ranks, d, rng, eigenvalues=(1, 1))

    def _weighing(self) -> Weighing:
        order, options, seed = self.settings.order, self.settings.options, self.settings.seed
        if self.method != "dgmm":
            return Weighing(np.ones(order))
        sample, project = self.frame.block(self.survey.sample), self.settings.init == "auto"
        n_rows = self.survey.n_rows
        return diagonal_weighing(sample, n_rows, self.initial(), project, order, options, seed)

    def _match_moments(self, max_passes: int) -> Outcome[Mixture]:
        if max_passes < 1:
            weights = np.ones(self.settings.order)
            return Outcome(self.initial(), False, out_of_passes(np.inf), weights, [], {})
        settings, options, n_rows = self.settings, self.settings.options, self.survey.n_rows
        options = replace(options, tolerance=self.slack * options.tolerance)
        model, sample = self.initial(), self.survey.sample
        n_components, d, rank = model.factors.shape
        chart = Chart((n_components, 1 + rank, d), self.free_noise, options.temperature)
        objective = Objective(self.run, chart, self._weighing(), n_rows, max_passes)
        if settings.solver == "lbfgs":
            return lbfgs(objective, model, options)

        def hopeless(model: Mixture, passes: int) -> str | None:
            return self.judge.hopeless(self.frame.out_of(model), passes)

        rounding, misfit = 10 * float(np.finfo(self.frame.centre.dtype).eps), self.start.misfit
        if len(sample) == n_rows and settings.init == "auto" and not misfit:
            rehearsal = replace(objective, run=run_on(self.frame.block(sample)))
            rehearsal.passes_left = REHEARSAL_STEPS
            closer = replace(options, tolerance=REHEARSAL_TOLERANCE * options.tolerance)
            model = gauss_newton(rehearsal, model, closer, rounding, None).model
        bold = self.data.large and settings.method == settings.init == "auto" and not misfit
        return gauss_newton(objective, model, options, rounding, hopeless if misfit else None, bold)

    def _maximise_likelihood(self) -> Outcome[Mixture]:
        start, d = self.start, len(self.survey.mean)
        if self.settings.noise == "none" and start.rank < d and not start.model.flat.all():
            raise DataError(
                f"the rows do not lie on flats of rank {start.rank}, so a model without noise "
                "gives them no likelihood; with method='em', use noise='auto'"
            )
        model = Spectral.of(self.initial())
        # A noise-free or moment-fitted start may give the rows next to no density.
        if self.settings.init != "auto" or start.model.weights.min() >= RARE_WEIGHT:
            model = with_scoring_noise(model, self.frame.block(self.survey.sample))
        n_rows, tolerance = self.survey.n_rows, self.settings.options.tolerance
        outcome = expectation_maximisation(
            self.run,
            model,
            n_rows,
            max_passes=self.data.passes_left,
            tolerance=self.slack * tolerance,
            least=least_gain(model, n_rows, tolerance)
            if start.misfit or start.surplus or start.crowded
            else 0,
        )
        free_noise = self.settings.noise != "none" and start.rank < d
        return Outcome(outcome.model.mixture(free_noise), *outcome[1:])


def _with_others(model: Mixture, which: Array, others: Mixture) -> Mixture:
    """With `others` in the places `which` (K,), and at their joint weight."""
    parts = [part.copy() for part in vars(model).values()]
    for part, new in zip(parts, vars(others).values(), strict=True):
        part[which] = new
    parts[0][which] *= model.weights[which].sum()
    return Mixture(*parts)


def _working_units(survey: Survey, settings: Settings, method: str) -> Frame:
    if not settings.standardize and method != "em":  # the likelihood is blind to units
        size = np.hypot(np.linalg.norm(survey.mean), survey.scale)
        if 4 * settings.order * abs(np.log10(size)) > 200:
            raise DataError(
                f"rows of length {size:.3g} would overflow or underflow in the powers that order "
                f"{settings.order} needs; use standardize=True"
            )
        return Frame(np.zeros_like(survey.mean), 1.0)
    single = (
        survey.n_rows * len(survey.mean) >= SINGLE_PRECISION_VALUES
        # L-BFGS and EM compare values closely, and high orders overflow.
        and settings.solver == "auto"
        and method != "em"
        and not settings.dense
        and settings.order <= 4
        # Rounding the centre must not shift it noticeably, nor may the scale be extreme.
        and np.linalg.norm(survey.mean) < 1e3 * survey.scale
        and 1e-30 < survey.scale < 1e30
    )
    return Frame(survey.mean.astype(np.float32 if single else np.float64), survey.scale)
