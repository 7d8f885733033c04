"""Match the moments of all rows, from a start that the likelihood found on the sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Array, Run, Statistic, run_on
from dgmm_dask.errors import DataError
from dgmm_dask.mixture import Mixture, with_columns
from dgmm_dask.moments.parameters import Chart
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm.checks import hopeless
from dgmm_dask.solvers.dgmm.gauss_newton import gauss_newton
from dgmm_dask.solvers.dgmm.lbfgs import lbfgs
from dgmm_dask.solvers.dgmm.objective import Objective, Weighing, diagonal_weighing
from dgmm_dask.solvers.initialise.given import random_start
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import RowFilter
from dgmm_dask.solvers.pilot import is_large
from dgmm_dask.solvers.standardiser import Standardised, Standardiser
from dgmm_dask.solvers.stopping import Outcome, out_of_passes
from dgmm_dask.solvers.survey import Survey
from dgmm_dask.solvers.tuning import SINGLE_MOMENT_VALUES

# When the sample is all of the data, steps on the driver are so cheap that we go this much closer.
REHEARSAL_TOLERANCE, REHEARSAL_STEPS = 1e-3, 60

Matcher: TypeAlias = Callable[[Run, Mixture, Array], Outcome[Mixture]]
"""Another solver. It takes passes, a start in their units, and which noise (K,) is free."""


@dataclass
class Moments:
    """Of all rows, or of those that pass a filter."""

    data: Data
    start: Start
    filter: RowFilter | None = None
    first: Any = None  # the answer to `statistic`, if that pass has been made

    def statistic(self) -> Statistic[Any]:
        """The first pass that `matched` will ask for."""
        objective = self._objective
        moments = objective.statistic(objective.chart.coordinates(self.initial), reweigh=True)
        return Standardised(moments, self.standardiser, self.data.missing)

    def matched(
        self, passes: int, slack: float, matcher: Matcher | None = None
    ) -> Outcome[Mixture]:
        """In the data's own units, after up to so many more `passes`."""
        if matcher:
            outcome = matcher(self._run, self.initial, self.start.free_noise)
        else:
            outcome = self._solved(passes + (self.first is not None), slack)
        return outcome._replace(model=self.standardiser.out_of(outcome.model))

    @cached_property
    def standardiser(self) -> Standardiser:
        survey, settings = self._survey, self.data.settings
        if not settings.standardize:
            size = np.hypot(np.linalg.norm(survey.mean), survey.scale)
            if 4 * settings.order * abs(np.log10(size)) > 200:
                raise DataError(
                    f"rows of length {size:.3g} would overflow or underflow in the powers that "
                    f"order {settings.order} needs; use {argument('standardize', True)}"
                )
            return Standardiser(np.zeros_like(survey.mean), 1.0)
        units = Standardiser(survey.mean, survey.scale)
        # L-BFGS compares values closely, and high orders overflow.
        tolerant = settings.solver == "auto" and not settings.dense and settings.order <= 4
        large = survey.n_rows * len(survey.mean) >= SINGLE_MOMENT_VALUES
        return units.in_single(survey.sample.rows[:100]) if tolerant and large else units

    @cached_property
    def initial(self) -> Mixture:
        """Where the solver starts, in its units."""
        start, init = self.start, self.data.settings.init
        if init == "random":
            return random_start(start)
        if not isinstance(init, Mixture):
            return self.standardiser.into(start.mixture())
        init = Mixture(init.weights, init.means, init.factors, init.noise * start.free_noise)
        return self.standardiser.into(with_columns(init, start.rank))

    @cached_property
    def weighing(self) -> Weighing:
        settings, survey = self.data.settings, self._survey
        if self.start.plan.estimator != "dgmm":
            return Weighing(np.ones(settings.order))
        sample, project = self.standardiser.block(survey.sample), self.start.plan.own_start
        how = (project, settings.order, settings.options, settings.seed)
        return diagonal_weighing(sample, survey.n_rows, self.initial, *how)

    @cached_property
    def _survey(self) -> Survey:
        if not self.filter:
            return self.data.survey
        survey, rest = self.data.survey, Standardiser.of_model(self.start.mixture())
        n_rows = round(survey.n_rows * self.filter.model.weights @ ~self.filter.held)
        sample = self.filter.passed(survey.sample)
        return replace(
            survey, mean=rest.centre, scale=float(rest.scale), n_rows=n_rows, sample=sample
        )

    def _run(self, statistic: Statistic[Any], /) -> Any:
        if (first := self.first) is not None:
            self.first = None
            return first
        data = self.data
        run = self.filter.over(data.rows.run, data.missing) if self.filter else data.rows.run
        return self.standardiser.over(run, data.missing)(statistic)

    @cached_property
    def _objective(self) -> Objective:
        k, d, rank = self.initial.factors.shape
        temperature = self.data.settings.options.temperature
        chart = Chart((k, 1 + rank, d), self.start.free_noise, temperature)
        return Objective(self._run, chart, self.weighing, self._survey.n_rows, 0)

    def _solved(self, passes: int, slack: float) -> Outcome[Mixture]:
        data, start, model = self.data, self.start, self.initial
        if passes < 1:
            weights = np.ones(data.settings.order)
            return Outcome(model, False, out_of_passes(np.inf), weights, [], {})
        options = replace(data.settings.options, tolerance=slack * data.settings.options.tolerance)
        objective = replace(self._objective, passes_left=passes)
        if data.settings.solver == "lbfgs":
            return lbfgs(objective, model, options)
        rounding, trusted = 10 * float(np.finfo(self.standardiser.dtype).eps), start.gaussian
        if data.complete and trusted and start.plan.own_start:
            run = run_on(self.standardiser.block(self._survey.sample))
            rehearsal = replace(objective, run=run, passes_left=REHEARSAL_STEPS)
            closer = replace(options, tolerance=REHEARSAL_TOLERANCE * options.tolerance)
            model = gauss_newton(rehearsal, model, closer, rounding, None).model
        give_up = None if trusted else partial(hopeless, data, start, self.standardiser)
        large = is_large(data.rows.shape, options.sample_rows)
        bold = large and trusted and start.plan.chosen and start.plan.own_start
        return gauss_newton(objective, model, options, rounding, give_up, bold)
