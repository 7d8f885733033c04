"""The last work on the driver before the passes: EM to the optimum, and candidate lists."""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, run_on
from dgmm_dask.likelihood import pruning
from dgmm_dask.likelihood.constraints import Constraints
from dgmm_dask.likelihood.covariance.low_rank import ROWS_PER_AXIS
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.neighbours import FEW_COMPONENTS
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.solvers import tuning
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import EM, Squarem, Stop, allowed_loss, cutoffs
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.threads import each, in_place_of_blas

# Times the tolerance: on all the rows, so that one pass confirms it; and on only some of them.
WHOLE_SLACK, PARTIAL_SLACK = 0.5, 10.0


def polished(start: Start, raw: Block, constraints: Constraints, every: bool) -> Start:
    """At the optimum for some `raw` rows, or unless they are `every` row, near it."""
    options, n_rows = start.plan.settings.options, raw.counts.sum()
    run = run_on(start.space.block(raw), each)
    loss = allowed_loss(n_rows, options.tolerance, start.gaussian)

    def expect(model: Model) -> Sums:
        return run(EStep(model, cutoffs(model, loss)))

    slack = WHOLE_SLACK if every else PARTIAL_SLACK
    if has_gaps(raw.rows):
        slack *= tuning.GAPS_SLACK
    stop = Stop(n_rows, options.tolerance, start.gaussian, constraints, slack, tuning.POLISH_THRIFT)
    em = EM(expect, constraints, _ranks(start, n_rows), Squarem)
    return start.at(em.run(start.model, start.plan.settings.most_driver_steps, stop))


def with_pruning(data: Data, start: Start, raw: Block) -> Start:
    """With candidate lists from some `raw` rows, if the passes can repay that work."""
    if data.survey.n_rows < 2 * len(raw) or len(start.model) <= FEW_COMPONENTS:
        return start
    loss = allowed_loss(data.size, data.settings.options.tolerance, start.gaussian)
    with in_place_of_blas():
        lists = pruning.learn(start.model, start.space.block(raw).rows, loss)
    return replace(start, pruning=lists)


def _ranks(start: Start, n_rows: float) -> Array | None:
    """Those of the caller's own start; the most allowed for a model without noise; else free."""
    plan, model = start.plan, start.model
    if not (plan.own_start or plan.by_moments):
        return model.covariance.ranks
    if start.ppca and not np.any(start.free_noise | start.ppca.flat):
        return np.minimum(min(start.rank, plan.most_axes), n_rows * model.weights // ROWS_PER_AXIS)
    return None
