"""How components share the sample's rows, and what that does to a test on all rows."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.gaussians import Gaussians

# Two components are entangled if the lighter gives the other this share of its rows.
ENTANGLED = 0.25
# A test weighs rows by the sample's model. That one's error passes into the test by about this many
# times the share of rows that are in doubt.
LEAK = 3.0


class Overlap(NamedTuple):
    shared: Array  # (K, K): sums over the sample of the products of two responsibilities

    @classmethod
    def of(cls, model: Gaussians, sample: Block) -> Self:
        shares = model.shares(sample.rows)
        return cls(shares * sample.counts @ shares.T)

    @property
    def counts(self) -> Array:
        return self.shared.sum(axis=1)

    def families(self) -> list[Array]:
        """The components, in sets that are entangled."""
        linked = self.shared > ENTANGLED * np.minimum.outer(self.counts, self.counts)
        count, labels = connected_components(linked, directed=False)
        return [np.flatnonzero(labels == family) for family in range(count)]

    def telling_rows(self, members: Array, n_rows: float) -> float:
        """How many rows, of the `n_rows` that these components have, a test may count on."""
        if members.max() >= len(self.shared):  # one that all rows have added
            return n_rows
        count = self.counts[members].sum()
        doubtful = 1 - self.shared[np.ix_(members, members)].sum() / count
        return float(n_rows / (1 + n_rows / count * (LEAK * doubtful) ** 2))
