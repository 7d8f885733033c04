"""How far each column of some rows is from the fitted rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds.columns import GAP, Category, Number
from dgmm_dask.kinds.schema import Place
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.mixture import feature_variances
from dgmm_dask.result.marginals import Marginals, chance_bar

# A column has drifted from the first distance on, if chance cannot explain that. From the second
# on, every output warns. Months of real flights differ by up to 0.1 in their delays, and a factor
# of 1.5 moves a lognormal column whose logarithm has the spread 2.5 by 0.065.
DRIFTED, GROSS = 0.05, 0.15
SIMULATED_GROSS = 0.5  # in place of both, if the model's own draws stand in for the fitted rows
# Other weights account for a distance if they leave less than this share of it. They cannot leave
# none, since real components are not Gaussian.
UNEXPLAINED, WEIGHT_STEPS = 1 / 3, 5


class Distances(NamedTuple):
    distances: Array  # (D,), from 0 to 1
    significant: Array  # (D,): the largest of a column's that chance cannot explain, or 0
    bars: Array  # (D,): what chance may give
    new: Marginals


@dataclass(frozen=True)
class Drift:
    table: TableModel
    marginals: Marginals
    n_fitted: float
    simulated: bool = False

    def measured(self, rows: Block) -> Distances:
        """For a sample of the table's `rows`.

        A category's distance is the total variation, and any other column's Kolmogorov's.
        """
        new = Marginals.of(rows, self.marginals.knots)
        distances, bars = self.marginals.distances(new)
        for place in self.table.schema.coded:
            if isinstance(place.column, Category):
                i, fitted = place.position, self.fitted_shares(place)
                distances[:, i] = _variation(fitted, self.new_shares(place, rows))
                variance = 1 / self.n_fitted + 1 / max(new.sizes[i], 1)
                usual = np.sqrt(fitted * (1 - fitted) * variance).sum() / 2
                bars[:, i] = usual + chance_bar(self.n_fitted, new.sizes[i], len(new.sizes))
        significant = np.max(distances * (distances > bars), axis=0)
        return Distances(np.maximum(distances[0], significant), significant, bars[0], new)

    def drifted(self, found: Distances) -> Array:
        """Shape (D,)."""
        return found.significant > (SIMULATED_GROSS if self.simulated else DRIFTED)

    def gross(self, rows: Block) -> tuple[Array, Distances]:
        """Which columns (D,) have moved so far that outputs for the `rows` may mean little.

        A selection of rows like the fitted ones has not. That may be some of the components, in
        any proportions, or a stretch of a sorted column.
        """
        found = self.measured(rows)
        gross = found.significant > (SIMULATED_GROSS if self.simulated else GROSS)
        if not gross.any():
            return gross, found
        change = self._weights_in(rows) - self.table.mixture.weights
        for i in np.flatnonzero(gross).tolist():
            left = self._unexplained(self.table.schema.places[i], change, rows, found.new)
            allowed = max(found.bars[i], UNEXPLAINED * found.distances[i])
            gross[i] = left > allowed and not self._is_a_stretch(i, rows.rows[:, i])
        return gross, found

    def fitted_shares(self, place: Place) -> Array:
        return self.table.mixture.weights @ self.table.shares(place)

    def new_shares(self, place: Place, rows: Block) -> Array:
        """The fitted ones, if the `rows` have only gaps there."""
        codes = place.column.codes(rows.rows[:, place.position].astype(float))
        seen = codes != GAP
        totals = np.bincount(codes[seen], rows.counts[seen], len(place.column.overall))
        return totals / totals.sum() if seen.any() else self.fitted_shares(place)

    def _weights_in(self, rows: Block) -> Array:
        """The components' weights (K,) that suit these `rows`, by EM on the weights alone."""
        fitted = weights = self.table.mixture.weights
        first = self.table.posterior(rows.rows, 1e-3).responsibilities(len(fitted))
        for _ in range(WEIGHT_STEPS):
            ratios = weights / fitted
            weights = ratios * (first @ (rows.counts / (ratios @ first))) / rows.counts.sum()
        return weights

    def _unexplained(self, place: Place, change: Array, rows: Block, new: Marginals) -> float:
        """The distance that is left, once the components' weights have made this `change` (K,)."""
        column, i, shares = place.column, place.position, self.table.shares(place)
        if isinstance(column, Category):
            expected = self.fitted_shares(place) + change @ shares
            return _variation(expected, self.new_shares(place, rows))
        knots, moved = self.marginals.knots[i], np.zeros((2, 1))
        if isinstance(column, Number):
            mixture, number = self.table.mixture, place.numbers.start
            deviations = np.sqrt(feature_variances(mixture)[:, [number]]) + np.finfo(float).tiny
            z = (column.transform.forward(knots) - mixture.means[:, [number]]) / deviations
            heaps = np.array(column.heaps)[:, None]
            on_heaps = shares[:, 1:] @ np.array([heaps < knots, heaps <= knots])
            moved = change @ (shares[:, :1] * ndtr(z) + on_heaps)
        old = np.array([self.marginals.below[i], self.marginals.up_to[i]])
        return float(np.abs([new.below[i], new.up_to[i]] - old - moved).max())

    def _is_a_stretch(self, i: int, values: Array) -> bool:
        values, (low, high) = values[~np.isnan(values)], self.marginals.bounds[i]
        steps = np.diff(values)
        return bool((steps.min(initial=0) < 0) != (steps.max(initial=0) > 0)) and (
            low <= np.median(values) <= high
        )


def _variation(shares: Array, others: Array) -> float:
    return float(np.abs(shares - others).sum() / 2)
