"""A fitted model takes in new rows, without the old ones.

The old rows keep the shares in the components that they had. The model then holds all that matters
of them: this is the incremental EM of Neal and Hinton (1998).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Block, Statistic, Sums, screened
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.full import Full
from dgmm_dask.likelihood.terms import Terms
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options
from dgmm_dask.settings import DEFAULT_PASSES
from dgmm_dask.solvers.continued import Continued
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.likelihood.em import least_gain
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.unit_free import faults


class Batch(NamedTuple):
    n_rows: int
    weight: float
    n_gappy: int


@dataclass(frozen=True)
class _Count(Statistic[Batch]):
    missing: str

    def block(self, block: Block) -> Sums:
        block = screened(block, self.missing)
        gappy = np.count_nonzero(np.isnan(block.rows).any(axis=1))
        return {"counts": np.array([len(block), block.counts.sum(), gappy])}

    def finish(self, total: Sums) -> Batch:
        n_rows, weight, n_gappy = total["counts"].tolist()
        if not n_rows:
            raise DataError("no row can be used: all are missing or have zero weight")
        return Batch(int(n_rows), weight, int(n_gappy))


def updated(
    model: Mixture, scored: Mixture, terms: Terms, rows: Rows
) -> tuple[Solution, Batch, list[Warning]]:
    """`scored` is the model with a density, and `terms` has the weight of the old rows."""
    batch, scorer, options = rows.run(_Count(rows.missing)), Scorer.of(scored), Options()
    frame, start = scorer.frame, scorer.model
    if isinstance(start, Full):
        start = replace(start, pooled=False)  # the old rows' covariances have been shrunk already
    fit = Continued(frame, start, replace(terms, gaps=batch.n_gappy > 0, past=frame.into(scored)))
    n_rows = batch.n_rows * (total := terms.past_weight + batch.weight) / batch.weight
    least = least_gain(start, n_rows, options.tolerance) * (batch.weight / total) ** 2
    run = frame.over(rows.run, rows.missing)
    outcome = fit.climbed(run, n_rows, options, DEFAULT_PASSES["auto"], least, patience=1)
    solution = fit.concluded(outcome, model, model.factors.shape[2], keep_order=True)
    return solution, batch, list(filter(None, faults(outcome, n_rows)))
