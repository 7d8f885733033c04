"""A mixture whose components also have a categorical distribution for each of some columns.

The levels of all m such columns are numbered in one run, from 0 to L - 1. A row's codes are its m
numbers in that run, with L for a gap.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dgmm_dask.mixture.model import Mixture

Array: TypeAlias = NDArray[Any]


class Levels(NamedTuple):
    starts: Array  # (m + 1,): where each column's levels begin, and then L
    overall: Array  # (L,): their shares of all rows, all positive

    @property
    def size(self) -> int:
        return len(self.overall)

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    def totals(self, table: Array) -> Array:
        """The sum of each column's part of a `table` (..., L), shape (..., m)."""
        return np.add.reduceat(table, self.starts[:-1], axis=-1)

    def spread(self, values: Array) -> Array:
        """Each column's one of the `values` (..., m) for all its levels, shape (..., L)."""
        return np.repeat(values, np.diff(self.starts), axis=-1)

    def normalised(self, table: Array) -> Array:
        return table / self.spread(self.totals(table))

    def indicators(self, codes: Array, shares: Array) -> Array:
        """One for a row's own levels and else zero, less the `shares` (L,): shape (n, L).

        A gap has zeros.
        """
        found = np.zeros((len(codes), self.size + 1), np.float32)
        np.put_along_axis(found, codes, 1, axis=1)
        return found[:, :-1] - shares.astype(np.float32) * self.spread(codes < self.size)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ProductMixture(Mixture):
    """The methods of a `Mixture` see its numbers alone."""

    shares: Array  # (K, L)
    levels: Levels

    def __init__(self, *numbers: Any, shares: ArrayLike, levels: Levels, **named: Any) -> None:
        super().__init__(*numbers, **named)
        object.__setattr__(self, "shares", np.array(shares, np.float64))
        object.__setattr__(self, "levels", levels)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_shares, (Mixture(*numeric_parts(self)), self.shares, self.levels)


def numeric_parts(model: Mixture) -> tuple[Array, ...]:
    """As `Mixture` takes them."""
    return model.weights, model.means, model.factors, model.noise, model.dof


def with_shares(model: Mixture, shares: Array, levels: Levels) -> ProductMixture:
    return ProductMixture(*numeric_parts(model), shares=shares, levels=levels)


def with_categories_of(model: Mixture, other: Mixture) -> Mixture:
    """With those of `other`, if that has any."""
    if not isinstance(other, ProductMixture):
        return model
    return with_shares(model, other.shares, other.levels)


def drawn_codes(model: ProductMixture, labels: Array, rng: np.random.Generator) -> Array:
    """Shape (n, m), for rows of the components `labels` (n,)."""
    codes = np.empty((len(labels), len(model.levels.spans)), np.int32)
    for j in np.unique(labels).tolist():
        own = np.flatnonzero(labels == j)
        for column, span in zip(codes.T, model.levels.spans, strict=True):
            shares = model.shares[j, span]
            column[own] = span.start + rng.choice(len(shares), len(own), p=shares / shares.sum())
    return codes


def selected(model: Mixture, which: Array | list[int]) -> Mixture:
    """The mixture of the components with these indices."""
    weights, *others = (part[which] for part in numeric_parts(model))
    if len(weights) != len(model.weights):
        weights = weights / weights.sum()
    own = with_categories_of(Mixture(weights, *others), model)
    return replace(own, shares=own.shares[which]) if isinstance(own, ProductMixture) else own
