"""Each column's distribution in the fitted rows, and how far other rows are from it."""

from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds.columns import ROUNDING

KNOTS = 64  # one is zero, and the others are quantiles
EDGE = 0.004  # of the rows lie beyond the outermost, at each end
HIDDEN_ROWS = 5  # at each end of a column, in a model that is saved without rows
MOST_VALUES, FEWEST_ROWS = 2_000_000, 2000  # that are sorted
FALSE_ALARMS = 1e-3  # the chance that some column of rows like the fitted ones passes its bar


class Marginals(NamedTuple):
    """Of D columns. They say nothing of a category, whose shares are in the model."""

    knots: Array  # (D, KNOTS), rising; none is the value of only one row
    below: Array  # (D, KNOTS): the share of a column's values that are less than each
    up_to: Array  # (D, KNOTS): and that are no greater
    sizes: Array  # (D,): the effective number of values behind those
    bounds: Array  # (D, 2)
    whole: Array  # (D,) bool

    @classmethod
    def of(cls, rows: Block, knots: Array | None = None) -> Self:
        """From a sample of the table's `rows`, at its own quantiles or at these `knots`."""
        rows = rows[:: len(rows) // max(MOST_VALUES // rows.rows.shape[1], FEWEST_ROWS) + 1]
        ordered = np.sort(rows.rows.T, axis=1).astype(float)  # gaps come last
        counts = np.count_nonzero(~np.isnan(ordered), axis=1)
        last = np.maximum(counts - 1, 0)[:, None]
        if knots is None:
            places = (np.linspace(EDGE, 1 - EDGE, KNOTS - 1) * last).astype(int)
            sides = (np.take_along_axis(ordered, np.minimum(places + i, last), 1) for i in range(2))
            knots = np.sort(np.pad(np.nan_to_num(sum(sides) / 2), [(0, 0), (0, 1)]), axis=1)
        shares, sizes = np.zeros((2, *knots.shape)), counts.astype(float)
        margins, weights = ROUNDING * np.abs(knots), None
        for i in np.flatnonzero(counts):
            values = ordered[i, : counts[i]]
            if rows.weights is not None:
                weights = rows.weights[np.argsort(rows.rows[:, i])[: counts[i]]]
                sizes[i] = weights.sum() ** 2 / (weights @ weights)
            ranks = (
                values.searchsorted(knots[i] - margins[i]),
                values.searchsorted(knots[i] + margins[i], side="right"),
            )
            if weights is None:
                shares[:, i] = np.divide(ranks, counts[i])
            else:
                shares[:, i] = np.append(0, weights.cumsum())[np.array(ranks)] / weights.sum()
        bounds = np.column_stack([ordered[:, 0], np.take_along_axis(ordered, last, 1)])
        bounds = np.where(np.isnan(bounds), [np.inf, -np.inf], bounds)
        whole = ~np.any(np.abs(ordered - np.rint(ordered)) > 0, axis=1)
        return cls(knots, shares[0], shares[1], sizes, bounds, whole)

    def with_rows(self, rows: Block, share: float) -> Self:
        """After more rows, like these, which are this `share` of all."""
        candidates = np.sort(np.hstack([self.knots, self.of(rows).knots]), axis=1)
        old, new = self._at(candidates), self.of(rows, candidates)
        shares = np.where(new.sizes > 0, share, 0)
        below, up_to = (a + shares[:, None] * (b - a) for a, b in zip(old, new[1:3], strict=True))
        levels = np.linspace(EDGE, 1 - EDGE, KNOTS - 1)
        reached = [own.searchsorted(levels).clip(max=len(own) - 1) for own in up_to]
        places = np.sort(np.column_stack([reached, np.argmax(candidates == 0, axis=1)]), axis=1)
        knots, below, up_to = (
            np.take_along_axis(part, places, 1) for part in (candidates, below, up_to)
        )
        variances = (1 - shares) ** 2 / self.sizes.clip(1) + shares**2 / new.sizes.clip(1)
        both = np.stack([self.bounds, new.bounds])
        bounds = np.column_stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)])
        return type(self)(knots, below, up_to, 1 / variances, bounds, self.whole & new.whole)

    def without_extremes(self) -> Self:
        """With no knot among the outermost rows, and the last knots for bounds."""
        edges = np.clip(HIDDEN_ROWS / self.sizes.clip(1), EDGE / 2, 0.5)[:, None]
        inner = (self.up_to >= edges) & (self.below <= 1 - edges)
        ends = np.column_stack([inner.argmax(axis=1), KNOTS - 1 - inner[:, ::-1].argmax(axis=1)])
        places = np.arange(KNOTS).clip(ends[:, :1], ends[:, 1:])
        places = np.sort(np.where(self.knots == 0, np.arange(KNOTS), places), axis=1)
        knots, below, up_to = (np.take_along_axis(part, places, 1) for part in self[:3])
        bounds = np.take_along_axis(self.knots, ends, 1)
        return self._replace(knots=knots, below=below, up_to=up_to, bounds=bounds)

    @property
    def zeros(self) -> Array:
        """The share of each column's values that are zero."""
        return np.max((self.up_to - self.below) * (self.knots == 0), axis=1)

    def quantiles(self, levels: Array) -> Array:
        """The knots nearest to them, shape (D, len(levels))."""
        reached = (
            self.up_to[:, None] >= np.minimum(levels[:, None], self.up_to[:, None, -1:]) - EDGE / 2
        )
        reached &= self.up_to[:, None] > 0
        return np.take_along_axis(self.knots, reached.argmax(axis=2), 1)

    def possible(self, columns: Array, values: Array) -> Array:
        """The nearest to the `values` (n,) that these `columns` (n,) have been seen to allow."""
        values = np.clip(values, *self.bounds[columns].T)
        return np.where(self.whole[columns], np.round(values), values)

    def distances(self, other: Self) -> tuple[Array, Array]:
        """Kolmogorov's from `other`, which has the same knots; and the most that chance gives.

        Each has the shape (2, D): among all values, and among those that are not zero. A heap of
        zeros would otherwise hide a change of units in the rest.
        """
        pairs = (self, other), (self._without_zeros(), other._without_zeros())
        distances, bars = [], []
        for a, b in pairs:
            gaps = np.maximum(np.abs(a.below - b.below), np.abs(a.up_to - b.up_to))
            distances.append(gaps.max(axis=1) * (np.minimum(a.sizes, b.sizes) >= 1))
            bars.append(chance_bar(a.sizes, b.sizes, len(self.sizes)))
        return np.minimum(distances, 1), np.array(bars)

    def _without_zeros(self) -> Self:
        at_zero = self.zeros[:, None]
        left = np.maximum(1 - at_zero, np.finfo(float).eps)
        return self._replace(
            below=(self.below - at_zero * (self.knots > 0)) / left,
            up_to=(self.up_to - at_zero * (self.knots >= 0)) / left,
            sizes=self.sizes * left[:, 0],
        )

    def _at(self, knots: Array) -> tuple[Array, Array]:
        """`below` and `up_to` at other knots. Between its own, values are taken to lie evenly."""
        below, up_to = np.empty((2, *knots.shape))
        for i, wanted in enumerate(knots):
            distinct = np.unique(self.knots[i], return_index=True)[1]
            shares = np.column_stack([self.below[i, distinct], self.up_to[i, distinct]]).ravel()
            between = np.interp(wanted, self.knots[i, distinct].repeat(2), shares, 0, 1)
            own = self.knots[i].searchsorted(wanted).clip(max=KNOTS - 1)
            exact = self.knots[i, own] == wanted
            below[i] = np.where(exact, self.below[i, own], between)
            up_to[i] = np.where(exact, self.up_to[i, own], between)
        return below, up_to


def chance_bar(sizes: Array | float, others: Array | float, n_columns: int) -> Array:
    """By the inequality of Dvoretzky, Kiefer and Wolfowitz, for two samples of these sizes."""
    variances = 1 / np.maximum(sizes, 1) + 1 / np.maximum(others, 1)
    return np.sqrt(np.log(4 * n_columns / FALSE_ALARMS) / 2 * variances)
