"""An E-step in which each group of rows meets its own list of components, and its sparse result."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import coo_array, csr_array

from dgmm_dask.blocks import Array

# A component's sums leave out the rows that it has a smaller share in, and so most of their cost.
LEAST_SHARE = 1e-3
# As least shares: if the densities are wanted but no shares, and if not even those.
NO_SHARES, ONLY_BEST = 2.0, np.inf


class Sets(NamedTuple):
    """The i-th is ``members[starts[i]:starts[i + 1]]``."""

    starts: Array
    members: Array

    @classmethod
    def of_table(cls, table: Array) -> Self:
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())

    @classmethod
    def of_matrix(cls, matrix: csr_array) -> Self:
        return cls(matrix.indptr, matrix.indices)

    @classmethod
    def by_label(cls, labels: Array, count: int) -> Self:
        """The places that have each of `count` labels."""
        order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
        return cls(np.append(0, np.bincount(labels, minlength=count).cumsum()), order)

    def labels(self) -> Array:
        """The set that each member is in."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Route(NamedTuple):
    """The i-th group of rows meets the i-th list of components. Each row is in one group."""

    groups: Sets
    lists: Sets

    @classmethod
    def everywhere(cls, n: int, k: int) -> Self:
        return cls(Sets.of_table(np.arange(n)[None]), Sets.of_table(np.arange(k)[None]))

    @classmethod
    def from_homes(cls, homes: Array, lists: Sets) -> Self:
        """Each row meets the list that `homes` (n,) names."""
        return cls(Sets.by_label(homes, len(lists.starts) - 1), lists)


class Meeting(NamedTuple):
    best: Array  # (n,)
    log_densities: Array  # (n,)
    surprises: Array  # (n,): the square distance from the best
    components: Array  # these three list the shares that count; a row's add up to one
    rows: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Of consecutive pieces of the rows."""
        starts = accumulate((len(part.best) for part in parts), initial=0)
        moved = (p._replace(rows=p.rows + start) for p, start in zip(parts, starts, strict=False))
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def shares(self, k: int, weights: Array | None = None) -> csr_array:
        """Shape (K, n), times the rows' `weights`."""
        values = self.values if weights is None else self.values * weights[self.rows]
        listed = coo_array((values, (self.components, self.rows)), shape=(k, len(self.best)))
        listed.has_canonical_format = True  # no pair repeats, which spares SciPy a sort
        return listed.tocsr()

    def amended(self, places: Array, again: Self) -> Self:
        """With the rows at `places` as they were met `again`."""
        each_row = [part.copy() for part in self[:3]]
        for part, new in zip(each_row, again[:3], strict=True):
            part[places] = new
        kept = ~np.isin(self.rows, places, kind="table")
        later = (again.components, places[again.rows], again.values)
        return type(self)(*each_row, *map(np.append, (part[kept] for part in self[3:]), later))
