"""Among optima that a small table cannot tell apart, prefer the one with separate components.

A table with fewer rows than full covariances have parameters has many optima of about equal
likelihood. If its tails are heavy, the likeliest tends to sort the rows by how far out they lie, and not by their kind.
"""

import numpy as np

from dgmm_dask.likelihood.goodness import SIGNIFICANT
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.moves import Moves, Point


def most_compact(moves: Moves, best: Point) -> Point:
    """`best`, or for a K that was given perhaps the optimum that k-means leads to."""
    k, d = best.model.means.shape
    scant = moves.n_rows < min(k * d * (d + 1) / 2, tuning.TRIAL_ROWS)
    if not (scant and moves.least == moves.most and best.kurtosis.overall > SIGNIFICANT):
        return best
    rival = moves.restart(best)
    allowed = tuning.TIE * d * moves.n_rows
    if rival is None or rival.criterion < best.criterion - allowed:
        return best
    return rival if _between(rival.model) > _between(best.model) else best


def _between(model: Model) -> float:
    """The variance of the means."""
    offsets = model.means - model.weights @ model.means
    return float(model.weights @ np.vecdot(offsets, offsets))
