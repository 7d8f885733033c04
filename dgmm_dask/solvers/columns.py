"""What each column of the sample is like: its spread, and how finely its values are recorded.

Every figure follows the column's own units, so that a fit in terms of them is equivariant.
"""

from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.solvers.survey import Survey

CLIPPED_SHARE = 0.005  # of the values at either end are drawn in, so that they set no scale
# The least variance, against that of the column's clusters. It bounds the likelihood where columns
# are constant or repeat each other, and is far below what sampling error lets anyone see.
FLOOR = 1e-8
# In square steps. Rounding to a grid has the variance 1 / 12. With only that, cutting a cluster by
# the values of unrelated indicator columns would still gain; from 1 / 4 on it always loses.
ROUNDING, INDICATOR = 1 / 12, 1 / 4
FEW_LEVELS = 5  # a column with no more is taken as an indicator


class Columns(NamedTuple):
    """Each field has shape (d,)."""

    centre: Array
    spread: Array
    floor: Array  # see `Regularisation`; in units of the spread

    @classmethod
    def of(cls, rows: Array, survey: Survey) -> "Columns":
        """From some `rows` (n, d) of the surveyed data."""
        described = [_describe(column[~np.isnan(column)]) for column in rows.T]
        centre, spread, floor = np.array(described).T.copy()
        # A column may be constant in the sample, and not in all rows. Its mean then bounds the
        # variance of a few odd values, and no component may be narrower than that.
        total = np.abs(survey.mean - centre) * survey.n_rows
        rare, whole = total / np.sqrt(survey.n_rows), np.abs(total - total.round().clip(1)) < 1e-3
        rare[whole] = np.maximum(rare[whole], np.sqrt(INDICATOR))  # as if the sample had seen a 1
        constant = spread == 0
        rare[rare < FLOOR * np.abs(centre)] = 0
        spread[constant] = np.where(rare > 0, rare, np.where(centre, np.abs(centre), 1))[constant]
        floor[constant & (rare > 0)] = 1
        return cls(centre, spread, floor)


def _describe(column: Array) -> tuple[float, float, float]:
    ordered = np.sort(column).astype(np.float64)
    middle, clipped = ordered[len(ordered) // 2], int(CLIPPED_SHARE * len(ordered))
    ordered -= middle
    firsts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    values, repeats = ordered[firsts], np.diff(firsts, append=len(ordered))
    if len(values) == 1:
        return middle, 0.0, FLOOR
    tame = np.clip(ordered, ordered[clipped], ordered[-1 - clipped])
    tame = tame if tame[0] < tame[-1] else ordered
    reach = tame[-1] - tame[0]
    spread = reach * np.std(tame / reach)
    values /= spread

    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    # By rows, a heap of one value would set the step; by values, a sparse tail of counts would.
    step = min(np.median(nearest.repeat(repeats)), np.median(nearest))
    # A tenth of the values spans about a quarter of a spread: that of a cluster, if they lie apart.
    tenth = max(1, len(values) // 10)
    least = FLOOR * min(4 * np.median(values[tenth:] - values[:-tenth]), 1) ** 2
    floor = least + step**2 * (INDICATOR if len(values) <= FEW_LEVELS else ROUNDING)
    return middle + tame.mean(), spread, floor
