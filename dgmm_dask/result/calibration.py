"""From a statistic of a row to how rare so large a value is."""

from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.compiled.rows import interpolated

STEP = 0.1  # between the levels that are kept


class Calibration(NamedTuple):
    """A value has the level L if one row in 10^L has a larger one."""

    quantiles: Array  # the values at the levels 0, STEP, 2 STEP, ...

    @classmethod
    def of(cls, values: Array, weights: Array, n_rows: float | None = None) -> Self:
        """From `values` (n,) with `weights` (n,), up to the level that so many rows can show."""
        order = np.argsort(-values)
        shares = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        levels = np.arange(0, np.log10(max(n_rows or len(values), 2)) + STEP / 2, STEP)
        return cls(np.interp(-levels, np.log10(shares), values[order]))

    def levels(self, values: Array, of_levels: bool = False) -> Array:
        """Past the last quantile they go on rising, as they would in a tail of a power law.

        Values that are themselves levels already rise so.
        """
        # Tied quantiles give the lowest of their levels: as many rows are as odd.
        knots, firsts = np.unique(self.quantiles, return_index=True)
        levels = interpolated(values, knots, STEP * firsts)
        far = np.flatnonzero(values > knots[-1])
        beyond = values[far] - knots[-1]
        if not of_levels:
            decade = np.ptp(self.quantiles[-1 - round(1 / STEP) :])
            beyond = np.log10(1 + np.log(10) * beyond / (decade or 1))
        levels[far] += beyond
        return levels

    def with_rows(self, values: Array, weights: Array, share: float) -> Self:
        """After more rows, which are this `share` of all."""
        fine = np.arange(0, len(self.quantiles) - 0.95, 0.1)
        earlier = np.interp(fine + 0.05, np.arange(len(self.quantiles)), self.quantiles)
        masses = -np.diff(10 ** (-STEP * fine), append=0)
        both = np.append((1 - share) * masses, share * weights / weights.sum())
        n_rows = max(10 ** (STEP * fine[-1]), len(values))
        return self.of(np.append(earlier, values), both + 1e-300, n_rows)
