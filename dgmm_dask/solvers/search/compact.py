"""Among optima that a small table cannot tell apart, prefer the one with separate components.

A table with fewer rows than full covariances have parameters has many optima of about equal
likelihood. If its tails are heavy, the likeliest tends to sort the rows by how far out they lie,
and not by their kind.
"""

from dataclasses import replace

import numpy as np

from dgmm_dask.likelihood.goodness import SIGNIFICANT
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.batches import State
from dgmm_dask.solvers.search.fitting import Point, Search
from dgmm_dask.solvers.search.partitions import grouped, k_means


def more_compact(search: Search, best: Point, unit: Model) -> Point | None:
    """For a K that was given: the optimum that k-means leads to, in the structure of `unit`.

    None unless it is about as good as `best`, and its means lie farther apart.
    """
    (k, d), rows, n_rows = best.model.means.shape, search.batches.rows, search.n_rows
    scant = n_rows < min(k * d * (d + 1) / 2, tuning.TRIAL_ROWS)
    if not (scant and search.least == search.most and best.kurtosis.overall > SIGNIFICANT):
        return None
    plain = replace(search, structures=(unit.covariance.structure,))
    unit = unit.regularised(pooled=False)  # or EM would slide back to the tails
    labels = k_means(rows, k, search.rng, unit.categories)
    rival = plain.fitted(State(grouped(unit, rows, labels)))
    if len(rival.model) < k or rival.criterion < best.criterion - tuning.TIE * d * n_rows:
        return None
    return rival if _between(rival.model) > _between(best.model) else None


def _between(model: Model) -> float:
    """The variance of the means."""
    offsets = model.means - model.weights @ model.means
    return float(model.weights @ np.vecdot(offsets, offsets))
