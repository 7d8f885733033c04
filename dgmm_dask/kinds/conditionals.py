"""The distribution of a gap given the rest of its row, which is a mixture too, and its centre."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, stdtr

from dgmm_dask.blocks import Array
from dgmm_dask.kinds.columns import Number
from dgmm_dask.mixture.seen import Gaps, Seen

CUTOFF = 1e-4  # a component with a smaller responsibility has no say in a gap
BISECTIONS, REACH = 30, 40.0  # of a range of so many standard deviations about the components
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


class Conditionals(NamedTuple):
    """Of the numbers of n rows, in p pairs of a row and a component."""

    n_rows: int
    rows: Array  # (p,)
    components: Array  # (p,)
    weights: Array  # (p,)
    means: Array  # (p, d), or (p,) for one number
    deviations: Array  # likewise
    dof: Array  # (p,)

    @classmethod
    def of(cls, model: Seen, numbers: Array, responsibilities: Array) -> Self:
        """For `numbers` (n, d) with gaps, which have these `responsibilities` (K, n)."""
        components, rows = responsibilities.nonzero()
        means, deviations = np.empty((2, len(rows), numbers.shape[1]))
        dof = model.dof[components] + np.count_nonzero(~np.isnan(numbers), axis=1)[rows]
        for j in np.unique(components).tolist():
            own, shape = np.flatnonzero(components == j), model.shapes[j]
            gaps = Gaps(numbers[rows[own]])
            seen = shape.complete(gaps, model.means[j])
            dims = numbers.shape[1] - gaps.counts
            scales = (1 + seen.distances / model.dof[j]) / (1 + dims / model.dof[j])
            means[own] = model.means[j] + seen.offsets
            deviations[own] = np.sqrt(shape.variances(gaps, seen.roots) * scales[:, None])
        weights = responsibilities[components, rows]
        return cls(len(numbers), rows, components, weights, means, deviations, dof)

    def of_number(self, i: int, among: Array) -> Self:
        """Of the i-th number alone, in the rows of the mask `among` (n,)."""
        own, places = among[self.rows], among.cumsum() - 1
        pairs = (places[self.rows[own]], self.components[own], self.weights[own])
        return type(self)(
            int(among.sum()), *pairs, self.means[own, i], self.deviations[own, i], self.dof[own]
        )

    def totals(self, values: Array | float) -> Array:
        """Each row's weighted sum of the `values` (p,)."""
        return np.bincount(self.rows, self.weights * values, self.n_rows)

    def mean(self, column: Number, shares: Array) -> Array:
        """In the table's units. `shares` (K, 1 + h) are those off the heaps, and on each."""
        values = self.means
        if not column.is_linear:
            nodes = self.means[:, None] + self.deviations[:, None] * NODES
            values = np.clip(column.transform.inverse(nodes), column.low, column.high)
            values = values @ NODE_WEIGHTS / NODE_WEIGHTS.sum()
        own = shares[self.components]
        return self.totals(own[:, 0] * values + own[:, 1:] @ np.array(column.heaps))

    def median(self, column: Number, shares: Array) -> Array:
        """Likewise."""
        own = shares[self.components]
        spread = self._replace(weights=self.weights * own[:, 0])
        wanted, on_heap = np.full(self.n_rows, 0.5), np.full(self.n_rows, np.nan)
        for code, heap in enumerate(column.heaps, 1):
            number = column.transform.forward(np.full(self.n_rows, heap))
            below, mass = spread._below(number), self.totals(own[:, code])
            reached = np.isnan(on_heap) & (below < wanted)
            on_heap[reached & (below + mass >= wanted)] = heap
            wanted -= reached * mass
        values = column.transform.inverse(spread._quantiles(wanted))
        return np.where(np.isnan(on_heap), values, on_heap)

    def _below(self, numbers: Array) -> Array:
        z = (numbers[self.rows] - self.means) / np.maximum(self.deviations, np.finfo(float).tiny)
        return self.totals(ndtr(z) if np.isinf(self.dof).all() else stdtr(self.dof, z))

    def _quantiles(self, masses: Array) -> Array:
        low, high = np.full(self.n_rows, np.inf), np.full(self.n_rows, -np.inf)
        np.minimum.at(low, self.rows, self.means - REACH * self.deviations)
        np.maximum.at(high, self.rows, self.means + REACH * self.deviations)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            short = self._below(middle) < masses
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2
