"""The distinct monomials up to some degree, and differentiation as a sparse matrix on them."""

from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import factorial

from dgmm_dask.blocks import Array


class Derivatives(NamedTuple):
    """Operators that take the vector of all E[y^a] to the vector of all E[D y^a]."""

    partials: sparse.csr_array  # (d q, q): D_1, ..., D_d, stacked
    laplacian: sparse.csr_array  # (q, q): sum_i D_i D_i


class Monomials:
    """The q = C(d + L, L) monomials of degree 0 to L in d variables, by rising degree.

    With y_0 = 1, each is a product of exactly L of y_0, ..., y_d, held as a sorted index tuple.

    Attributes
    ----------
    variables : (q, L) those tuples.
    without : (q, L) the monomial left when one place of the tuple is set to y_0.
    degrees : (q,)
    factorials : (q,) a! = prod_i a_i!, for the exponents a.
    multiplicities : (q,) how often the full tensor holds the monomial: degree! / a!.
    """

    def __init__(self, n_features: int, order: int) -> None:
        self.n_features, self.order = n_features, order
        tuples = list(combinations_with_replacement(range(n_features + 1), order))
        place = {indices: a for a, indices in enumerate(tuples)}
        self.variables = np.array(tuples)
        self.without = np.array(
            [
                [place[0, *indices[:t], *indices[t + 1 :]] for t in range(order)]
                for indices in tuples
            ]
        )
        self.degrees = np.count_nonzero(self.variables, axis=1)
        repeats = np.tril(self.variables[:, :, None] == self.variables[:, None, :]).sum(axis=2)
        self.factorials = np.prod(repeats, axis=1, where=self.variables > 0, dtype=np.float64)
        self.multiplicities = factorial(self.degrees) / self.factorials

    def __len__(self) -> int:
        return len(self.variables)

    def levels(self) -> list[tuple[slice, Array, Array]]:
        """For degree 1 to L: its monomials, each written as a parent times a feature (from 0)."""
        ends = [comb(self.n_features + k, k) for k in range(self.order + 1)]
        return [
            (level, self.without[level, -1], self.variables[level, -1] - 1)
            for level in map(slice, ends, ends[1:])
        ]

    def evaluate(self, rows: Array) -> Array:
        """Every monomial at every one of the rows (n, d), shape (q, n)."""
        columns = np.ascontiguousarray(rows.T)
        values = np.ones((len(self), len(rows)))
        for level, parents, features in self.levels():
            np.multiply(values[parents], columns[features], out=values[level])
        return values

    def tensor_sums(self, values: Array) -> Array:
        """Sum values (q,) over all entries of the full tensor of each order 1 to L, shape (L,)."""
        return np.bincount(self.degrees, self.multiplicities * values)[1:]

    def spread(self, per_order: Array) -> Array:
        """The diagonal (q,) that weighs each entry of the full k-tensor by per_order[k - 1]."""
        return self.multiplicities * np.append(0.0, per_order)[self.degrees]

    def along(self, direction: Array) -> sparse.csr_array:
        """The derivative along a direction (d,), by the product rule, shape (q, q)."""
        entries = np.append(0.0, direction)[self.variables]
        monomials, places = np.nonzero(entries)
        where = (monomials, self.without[monomials, places])
        return sparse.csr_array((entries[monomials, places], where), shape=(len(self), len(self)))

    @cached_property
    def derivatives(self) -> Derivatives:
        """The operators that act on moments."""
        return _stacked([self.along(axis) for axis in np.eye(self.n_features)])

    @cached_property
    def adjoints(self) -> Derivatives:
        """Their transposes, which differentiate a polynomial given by its coefficients."""
        return _stacked([self.along(axis).T for axis in np.eye(self.n_features)])


def _stacked(partials: list[sparse.csr_array]) -> Derivatives:
    tall = sparse.vstack(partials, format="csr")
    return Derivatives(tall, sparse.hstack(partials, format="csr") @ tall)


@lru_cache(maxsize=4)
def monomials(n_features: int, order: int) -> Monomials:
    """The tables, built once in each process so that they need not travel with a pass."""
    return Monomials(n_features, order)
