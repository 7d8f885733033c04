"""What a sparse E-step takes and gives: candidate lists, and the responsibilities that count."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from dgmm_dask import compiled
from dgmm_dask.blocks import Array

Cutoff: TypeAlias = float | Array | Literal["labels", "densities"]
"""The least responsibility to list, one for all or (K,). A row's largest is always listed.

"densities" lists none, and "labels" spares the log-densities too.
"""


class Sets(NamedTuple):
    """Sets of indices. The i-th is ``members[starts[i]:starts[i + 1]]``."""

    starts: Array
    members: Array

    @classmethod
    def of_all(cls, size: int) -> Self:
        """One set."""
        return cls(np.array([0, size], np.int32), np.arange(size, dtype=np.int32))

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


class Candidates(NamedTuple):
    """The components to evaluate: for row n, those in the list that ``choices[n]`` names."""

    choices: Array  # (n,)
    lists: Sets

    def of(self, rows: Array | slice) -> "Candidates":
        return Candidates(self.choices[rows], self.lists)


class Posterior(NamedTuple):
    """The E-step's answer for n rows."""

    labels: Array  # (n,): the most probable component
    log_densities: Array  # (n,)
    distances: Array  # (n,): from that component. Each gap adds one, as it would on average.
    components: Array  # These three list the responsibilities. Those of a row add up to one.
    rows: Array
    values: Array

    @classmethod
    def assembled(cls, places: Sequence[Array], parts: Sequence[Self]) -> Self:
        """From the answers for the rows at some `places`, which together are all the rows."""
        if len(parts) == 1 and np.all(places[0][1:] > places[0][:-1]):
            return parts[0]
        moved = (part._replace(rows=at[part.rows]) for at, part in zip(places, parts, strict=True))
        joined = list(map(np.concatenate, zip(*moved, strict=True)))
        order = np.empty(len(joined[0]), int)
        order[np.concatenate(places)] = np.arange(len(order))
        return cls(*(part[order] for part in joined[:3]), *joined[3:])

    def amended(self, places: Array, again: Self) -> Self:
        """With another answer for the rows at `places`."""
        each_row = [part.copy() for part in self[:3]]
        for part, new in zip(each_row, again[:3], strict=True):
            part[places] = new
        kept = ~np.isin(self.rows, places, kind="table")
        later = (again.components, places[again.rows], again.values)
        return type(self)(*each_row, *map(np.append, (part[kept] for part in self[3:]), later))

    def only(self, kept: Array) -> Self:
        """With just the responsibilities that the mask `kept` picks from the list."""
        return type(self)(*self[:3], *(part[kept] for part in self[3:]))

    def responsibilities(self, k: int, weights: Array | None = None) -> csr_array:
        """Shape (K, n), times the rows' `weights` (n,)."""
        values = self.values if weights is None else self.values * weights[self.rows]
        shape = k, len(self.labels)
        if not compiled.takes(values):
            return coo_array((values, (self.components, self.rows)), shape=shape).tocsr()
        if len(values) and self.components.max() >= k:
            raise ValueError(f"the responsibilities are of more than {k} components")
        places = (np.ascontiguousarray(part, np.int32) for part in (self.components, self.rows))
        starts, rows = np.empty(k + 1, np.int32), np.empty(len(values), np.int32)
        out, work = np.empty_like(values), np.zeros((k, compiled.STREAMS), np.int32)
        listed = len(values), *places, values
        compiled.call("by_component", values.dtype, listed, k, starts, rows, out, work)
        return csr_array((out, rows, starts), shape=shape)


def assignment(labels: Array, k: int, weights: Array) -> csr_array:
    """The responsibilities (K, n) of rows that belong wholly to `labels`, times their `weights`."""
    starts, members = Sets.by_label(labels, k)
    return csr_array((weights[members], members, starts), shape=(k, len(labels)))


def with_values(pairs: csr_array, values: Array) -> csr_array:
    """The same entries, with other values."""
    return csr_array((values, pairs.indices, pairs.indptr), shape=pairs.shape)


def entries(pairs: csr_array, kept: Array) -> csr_array:
    """The entries that the mask `kept` picks, in their order."""
    starts = np.append(0, kept.cumsum())[pairs.indptr]
    return csr_array((pairs.data[kept], pairs.indices[kept], starts), shape=pairs.shape)
