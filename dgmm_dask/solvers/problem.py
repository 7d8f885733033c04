"""The stages of a fit, in order: survey, start, solve, judge."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dgmm_dask.blocks import Array, Run, run_on
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.checks import with_scoring_noise
from dgmm_dask.likelihood.density import Spectral
from dgmm_dask.mixture import Mixture, random_mixture
from dgmm_dask.moments.parameters import Chart
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.likelihood.em import expectation_maximisation
from dgmm_dask.solvers.moments.gauss_newton import gauss_newton
from dgmm_dask.solvers.moments.lbfgs import lbfgs
from dgmm_dask.solvers.moments.objective import Objective, Weighing, diagonal_weighing
from dgmm_dask.solvers.start.sizes import Start, find_start
from dgmm_dask.solvers.start.survey import Survey, outliers, take_survey
from dgmm_dask.solvers.stopping import Outcome, out_of_passes
from dgmm_dask.solvers.units import Frame
from dgmm_dask.solvers.verdict import Judge

# Products in float32 repay their error of about 1e-7 only on this many values or more.
SINGLE_PRECISION_VALUES = 5e7
# When the sample is all of the data, steps on the driver are so cheap that we go this much closer.
REHEARSAL_TOLERANCE = 1e-3
REHEARSAL_STEPS = 60


@dataclass(frozen=True)
class Problem:
    """Surveyed data and a start: all that a solver needs."""

    settings: Settings
    survey: Survey
    start: Start
    frame: Frame  # the units that the solver works in
    run: Run  # passes over the usable rows, in those units
    warnings: list[Warning]  # given so far

    @classmethod
    def prepare(
        cls, run: Run, shape: tuple[int, int], missing: str, settings: Settings
    ) -> "Problem":
        """Survey the data, of `shape` with their missing rows, and fit the sample."""
        options, seed = settings.options, settings.seed
        survey = take_survey(run, shape, options.sample_rows, missing, seed)
        early = _warned([outliers(survey)])
        start = find_start(survey.sample, settings.n_components, settings.rank, options, seed)
        given = early + _warned(start.warnings)
        frame = _working_units(survey, settings)
        skipping = "drop" if survey.n_rows < shape[0] else None
        return cls(settings, survey, start, frame, frame.over(run, skipping), given)

    @property
    def judge(self) -> Judge:
        return Judge(self.settings, self.survey, self.start)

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
            factors = np.zeros((*init.means.shape, self.start.rank))
            factors[:, :, : init.factors.shape[2]] = init.factors
            return self.frame.into(
                Mixture(init.weights, init.means, factors, init.noise * free_noise)
            )
        if init == "auto":
            return self.frame.into(self.start.mixture(self.start.model, free_noise))
        # Spawned, or data simulated with the same seed would be started at their own truth.
        k, rng = len(free_noise), np.random.default_rng(self.settings.seed).spawn(1)[0]
        ranks, d = np.full(k, self.start.rank), len(self.survey.mean)
        return random_mixture(np.full(k, 1 / k), ranks, d, rng, eigenvalues=(1, 1))

    def solve(self, max_passes: int) -> Outcome:
        """The minimiser on all rows, in the solver's units, in at most `max_passes` more passes."""
        if max_passes < 1:
            weights = np.ones(0 if self.settings.method == "em" else self.settings.order)
            return Outcome(self.initial(), False, out_of_passes(np.inf), weights, [], {})
        if self.settings.method == "em":
            return self._maximise_likelihood(max_passes)
        return self._match_moments(max_passes)

    def _match_moments(self, max_passes: int) -> Outcome:
        settings, options, n_rows = self.settings, self.settings.options, self.survey.n_rows
        model, sample = self.initial(), self.frame.block(self.survey.sample)
        n_components, d, rank = model.factors.shape
        chart = Chart((n_components, 1 + rank, d), self.free_noise, options.temperature)
        weighing = Weighing(np.ones(settings.order))
        if settings.method == "dgmm":
            project = settings.init == "auto"
            weighing = diagonal_weighing(
                sample, n_rows, model, project, settings.order, options, settings.seed
            )
        objective = Objective(self.run, chart, weighing, n_rows, max_passes)
        if settings.solver == "lbfgs":
            return lbfgs(objective, model, options)

        def hopeless(model: Mixture, passes: int) -> str | None:
            return self.judge.hopeless(self.frame.out_of(model), passes)

        rounding, misfit = 10 * float(np.finfo(self.frame.centre.dtype).eps), self.start.misfit
        if len(sample) == n_rows and settings.init == "auto" and not misfit:
            rehearsal = replace(objective, run=run_on(sample), passes_left=REHEARSAL_STEPS)
            closer = replace(options, tolerance=REHEARSAL_TOLERANCE * options.tolerance)
            model = gauss_newton(rehearsal, model, closer, rounding, None).model
        return gauss_newton(objective, model, options, rounding, hopeless if misfit else None)

    def _maximise_likelihood(self, max_passes: int) -> Outcome:
        start, d = self.start, len(self.survey.mean)
        if self.settings.noise == "none" and start.rank < d and not start.model.flat.all():
            raise DataError(
                f"the rows do not lie on flats of rank {start.rank}, so a model without noise "
                "gives them no likelihood; with method='em', use noise='auto'"
            )
        model = Spectral.of(self.initial())
        # A noise-free or moment-fitted start may give the rows next to no density.
        model = with_scoring_noise(model, self.frame.block(self.survey.sample))
        return expectation_maximisation(
            self.run,
            model,
            np.full_like(self.free_noise, self.settings.noise != "none" and start.rank < d),
            self.survey.n_rows,
            max_passes=max_passes,
            tolerance=self.settings.options.tolerance,
            misfit=start.misfit,
        )


def _warned(found: Iterable[Warning | None]) -> list[Warning]:
    """Warn now, before the passes that the user may want to spare."""
    given = [warning for warning in found if warning]
    for warning in given:
        warnings.warn(warning, stacklevel=4)
    return given


def _working_units(survey: Survey, settings: Settings) -> Frame:
    if not settings.standardize and settings.method != "em":  # the likelihood is blind to units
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
        and settings.method != "em"
        and not settings.dense
        and settings.order <= 4
        # Rounding the centre must not shift it noticeably, nor may the scale be extreme.
        and np.linalg.norm(survey.mean) < 1e3 * survey.scale
        and 1e-30 < survey.scale < 1e30
    )
    return Frame(survey.mean.astype(np.float32 if single else np.float64), survey.scale)
