"""The likelihood of all rows: one E-step for each pass."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Sums, added, run_on
from dgmm_dask.likelihood.constraints import maximise
from dgmm_dask.likelihood.estep import EStep, expected_sums
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import EM, Acceleration, Squarem, Stop, allowed_loss, cutoffs
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.tuning import GAPS_SLACK
from dgmm_dask.solvers.variance_reduction import VarianceReduced
from dgmm_dask.threads import each

POOLS_IN_A_PASS = 5  # with fewer steps on the pool, squared extrapolation goes as far


@dataclass(frozen=True)
class Likelihood:
    """In the units of `start`, without the rows past a `threshold` of distance.

    In an update, earlier rows keep the responsibilities that they had. The start then holds all
    that matters of them: this is the incremental EM of Neal and Hinton (1998).
    """

    data: Data
    start: Start
    gaussian: bool
    threshold: float

    def e_step(self, model: Model) -> EStep:
        loss = allowed_loss(self._n_rows, self.data.settings.options.tolerance, self.gaussian)
        return EStep(model, cutoffs(model, loss), self.threshold, self.start.pruning)

    def counted(self, model: Model, sums: Sums) -> Sums:
        """The `sums` of a pass with any earlier rows', and with counts that are numbers of rows."""
        past, scale = self.start.plan.past, self.data.rows_per_weight
        if past:
            scale = max(1, self._n_rows / (past.weight + self.new_weight * self.data.survey.weight))
        own = scale * self.new_weight
        sums = sums if own == 1 else {name: own * part for name, part in sums.items()}
        if not past:
            return sums
        return added(sums, expected_sums(model, self.start.model, scale * past.weight))

    @property
    def new_weight(self) -> float:
        """What a unit of this data's weight is among the earlier rows' weights.

        Weights that sum to one are only relative. Beside such, new rows count as earlier ones did.
        """
        past, survey = self.start.plan.past, self.data.survey
        if not past:
            return 1.0
        unweighted = survey.weight == survey.n_rows
        relative = past.weight < 0.9 * past.n_rows if unweighted else np.isclose(survey.weight, 1)
        relative &= unweighted or survey.n_rows > 1
        return past.weight / past.n_rows * survey.n_rows / survey.weight if relative else 1.0

    def stepped(self, model: Model, sums: Sums) -> Model:
        constraints, ranks = self.start.plan.constraints, model.covariance.ranks
        return maximise(model, self.counted(model, sums), constraints, ranks)

    def maximised(self, first: Sums | None, slack: float) -> Outcome[Model]:
        """From the start, whose sums may be known as `first`, to `slack` times the tolerance."""
        data, model, plan = self.data, self.start.model, self.start.plan
        run, known = data.passes(self.start.standardiser), [first] if first else []

        def expect(model: Model) -> Sums:
            return self.counted(model, known.pop() if known else run(self.e_step(model)))

        slack = max(slack, GAPS_SLACK if data.survey.gaps else 1)
        thrift = (data.size / self._n_rows) ** 2  # only new rows can gain
        tolerance = data.settings.options.tolerance
        stop = Stop(self._n_rows, tolerance, self.gaussian, plan.constraints, slack, thrift)
        em = EM(expect, plan.constraints, model.covariance.ranks, self._acceleration)
        return stop.outcome(em.run(model, data.passes_left + len(known), stop))

    def _acceleration(self) -> Acceleration:
        """Where the optimum is wanted precisely, the pool takes up to a pass's worth of steps."""
        start, pool = self.start, self.start.reference
        if pool is None or not self.gaussian or self.data.size < POOLS_IN_A_PASS * len(pool):
            return Squarem()
        run = run_on(start.space.block(pool), each)
        constraints, ranks = start.plan.constraints, start.model.covariance.ranks

        def sampled(model: Model) -> Model:
            """With the pool's own counts, so that priors hold what it has too few rows of."""
            return maximise(model, run(self.e_step(model)), constraints, ranks)

        return VarianceReduced(sampled, int(self.data.size // len(pool)))

    @property
    def _n_rows(self) -> float:
        return self.data.size + (self.start.plan.past.n_rows if self.start.plan.past else 0)
