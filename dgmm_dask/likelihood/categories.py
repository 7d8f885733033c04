"""Each component's shares of the levels of the category columns.

A component's shares in one column have a Dirichlet prior about those of all rows. How many rows
that prior counts for is itself unknown, and is averaged over by its evidence. So a column that has
nothing to do with a component keeps the overall shares there, and costs next to nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from dgmm_dask import compiled
from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.kernel import structure
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.likelihood.stacked import Stacked
from dgmm_dask.mixture.product import Levels

# The rows that the prior may count for: from a component of one level, to one like all others.
STRENGTHS = 8.0 ** np.arange(-0.5, 7)


@dataclass(frozen=True)
class Categories(Stacked):
    levels: Levels
    shares: Array  # (K, L)
    costs: Array  # (K,): by how many nats the evidence trails the likelihood of these shares

    @classmethod
    def of(cls, levels: Levels, shares: Array) -> Self:
        return cls(levels, shares, np.zeros(len(shares)))

    @property
    def size(self) -> int:
        """The free parameters in one component."""
        return self.levels.size - len(self.levels.spans)

    # The E-step

    @cached_property
    def log_shares(self) -> Array:
        """Shape (L + 1, K). A gap's row is zero, which marginalises it."""
        return np.vstack([np.log(self.shares).T, np.zeros(len(self.shares))])

    def log_probabilities(self, codes: Array, which: Array | None = None) -> Array:
        """Of rows with these `codes` (n, m): shape (K, n), or (n,) under components `which`."""
        if which is None:
            return sum((self.log_shares[column] for column in codes.T), np.zeros(1)).T
        return self.log_shares[codes, which[:, None]].sum(axis=1)

    def table(self, codes: Array, pairs: csr_array) -> Array:
        """The weight of each level (K, L), for rows that are weighted as in `pairs` (K, n)."""
        k, width = len(self.shares), self.levels.size + 1
        own, table = Sets.of_matrix(pairs), np.zeros((k, width))
        if compiled.library(table.dtype):
            codes, weights = np.ascontiguousarray(codes, np.int32), pairs.data.astype(float)
            arguments = (codes.shape[1], codes, structure(own), weights, width, table)
            compiled.call("tally", table.dtype, *arguments)
        else:
            cells = own.labels()[:, None] * width + codes[pairs.indices]
            weights = pairs.data.repeat(codes.shape[1])
            table += np.bincount(cells.ravel(), weights, k * width).reshape(k, width)
        return table[:, :-1]

    # The M-step

    def fitted(self, table: Array) -> Self:
        """The posterior means, for a `table` (K, L) of numbers of rows."""
        levels, strengths = self.levels, STRENGTHS[:, None, None]
        totals, priors = levels.totals(table), strengths * levels.overall
        evidence = levels.totals(gammaln(table + priors) - gammaln(priors))
        evidence += gammaln(strengths) - gammaln(totals + strengths)
        peak = evidence.max(axis=0)
        odds = np.exp(evidence - peak)
        shares = levels.normalised(
            np.sum(levels.spread(odds / (totals + strengths)) * (table + priors), axis=0)
        )
        log_evidence = np.sum(peak + np.log(odds.mean(axis=0)), axis=1)
        costs = np.maximum(np.vecdot(table, np.log(shares)) - log_evidence, 0)
        return replace(self, shares=shares, costs=costs)

    # Comparing and extrapolating

    def divergences(self, other: Self) -> Array:
        return np.vecdot(self.shares, np.log(self.shares / other.shares))

    def coordinates(self) -> Array:
        """Shape (K, L). In these, a standard error is the same for a share of any size."""
        return 2 * np.sqrt(self.shares)

    def moved(self, coordinates: Array) -> Self:
        roots = np.maximum(coordinates, self.coordinates() / 2)
        return replace(self, shares=self.levels.normalised(roots**2))
