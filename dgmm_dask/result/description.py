"""What each cluster or component is like, in the table's own units."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.kinds.columns import Angle, Category, Number
from dgmm_dask.kinds.schema import Place
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.mixture import Mixture, feature_variances
from dgmm_dask.result import traits
from dgmm_dask.result.marginals import Marginals

RARE_LEVEL = "(a rare or new level)"
TOLD_HEAP = 0.05  # of a group's rows: a heap with fewer is not mentioned


@dataclass(frozen=True)
class Description(ABC):
    """Of G groups in D columns."""

    table: TableModel
    members: Array  # (K,): each component's group
    names: list[str]  # fit to print

    centre: ClassVar[str]
    legend: ClassVar[str]

    @cached_property
    def weights(self) -> Array:
        return np.bincount(self.members, self.table.mixture.weights)

    @cached_property
    def parts(self) -> Array:
        """Each component's share of each group, and last of all rows: shape (G + 1, K)."""
        weights = self.table.mixture.weights
        own = (self.members == np.arange(len(self.weights))[:, None]) * weights
        return np.vstack([own / self.weights[:, None], weights])

    @cached_property
    def numbers(self) -> Mixture:
        """With a component for each group, of its means and variances."""
        model, parts = self.table.mixture, self.parts[:-1]
        means = parts @ model.means
        variances = parts @ (feature_variances(model) + (model.means - means[self.members]) ** 2)
        return Mixture(self.weights, means, np.zeros((*means.shape, 0)), variances)

    def telling(self, count: int) -> Array:
        """The places of the columns that best tell the groups apart."""
        return traits.telling(self.weights, self.departures, count)

    @property
    @abstractmethod
    def departures(self) -> Array:
        """Of each group from all rows, in standard deviations: shape (G, D)."""

    @abstractmethod
    def traits(self) -> list[list[str]]:
        """For each group, what sets it apart, the plainest first."""

    @abstractmethod
    def centres(self, i: int) -> list[str]:
        """Of the i-th column, for each group and last for all rows."""

    @abstractmethod
    def shown(self, i: int, value: float) -> str:
        """A value of the i-th column."""


class OfNumbers(Description):
    centre = "mean"
    legend = "sd: how far its mean is from that of all rows, in their standard deviations."

    @cached_property
    def departures(self) -> Array:
        return traits.departures(self.numbers)

    def traits(self) -> list[list[str]]:
        return traits.traits(self.numbers, self.names)

    def centres(self, i: int) -> list[str]:
        return [self.shown(i, mean) for mean in self.parts @ self.table.mixture.means[:, i]]

    def shown(self, i: int, value: float) -> str:
        return rounded(value, self._spreads[i])

    @cached_property
    def _spreads(self) -> Array:
        return traits.overall(self.numbers)[1]


@dataclass(frozen=True)
class OfKinds(Description):
    marginals: Marginals

    centre = "median"
    legend = "A number is its median under the model, and a percentage a share of its rows."

    @cached_property
    def departures(self) -> Array:
        pairs = self._of_numbers, self._of_codes[0]
        return np.where(np.abs(pairs[0]) >= np.abs(pairs[1]), *pairs)

    def traits(self) -> list[list[str]]:
        leading = (traits.leading(own, traits.LEAST_DEPARTURE) for own in self.departures)
        return [[self._trait(g, i) for i in own] for g, own in enumerate(leading)]

    def centres(self, i: int) -> list[str]:
        place, texts = self.table.schema.places[i], []
        for median, shares in zip(self._medians[:, i], self.shares(place), strict=True):
            text = self.shown(i, median)
            if isinstance(place.column, Category):
                text += f" {shares[:-1].max():.0%}"
            elif isinstance(place.column, Number) and shares[1:].max(initial=0) >= TOLD_HEAP:
                heap = self.shown(i, place.column.heaps[shares[1:].argmax()])
                share = f"{shares[1:].max():.0%}"
                text += f" ({share})" if heap == text else f" ({share} at {heap})"
            texts.append(text)
        return texts

    def shown(self, i: int, value: float) -> str:
        column = self.table.schema.columns[i]
        if isinstance(column, Category):
            return self.levels(column)[column.codes(np.array([value], float))[0]]
        if self.marginals.whole[i] and value % 1 == 0:
            return rounded(value, 100)  # so wide a spread gives no decimals
        return rounded(value, min(self._spreads[i], abs(value) * 10))

    def levels(self, column: Any) -> list[str]:
        """For each code."""
        labels = (f"{each:g}" if isinstance(each, float) else str(each) for each in column.labels)
        return [*map(traits.printable, labels), RARE_LEVEL]

    def shares(self, place: Place) -> Array:
        """Of the column's codes in each group, and last in all rows."""
        return self.parts @ self.table.shares(place)

    def _trait(self, g: int, i: int) -> str:
        place, code = self.table.schema.places[i], int(self._of_codes[1][g, i])
        column, name, share = place.column, self.names[i], self.shares(place)[g, code]
        if isinstance(column, Category):
            return f"{name} = {self.levels(column)[code]} ({share:.0%})"
        if isinstance(column, Number) and code and self.departures[g, i] == self._of_codes[0][g, i]:
            return f"{name} = {self.shown(i, column.heaps[code - 1])} ({share:.0%})"
        side = (
            "about" if isinstance(column, Angle) else "high" if self.departures[g, i] > 0 else "low"
        )
        return f"{name} {side} ({self.shown(i, self._medians[g, i])})"

    @cached_property
    def _spreads(self) -> Array:
        return np.ptp(self.marginals.quantiles(np.array([0.05, 0.95])), axis=1) / 3

    @cached_property
    def _medians(self) -> Array:
        """Or the likeliest levels. Shape (G + 1, D)."""
        unseen = np.full((len(self.parts), len(self.names)), np.nan)
        table = replace(self.table, residuals=None)
        return table.centres(np.isnan(unseen), table.schema.encoded(unseen), self.parts.T, "median")

    @cached_property
    def _of_numbers(self) -> Array:
        """The departures of the transformed numbers, as far as a group's rows are off the heaps."""
        shifts, found = (
            traits.departures(self.numbers),
            np.zeros((len(self.weights), len(self.names))),
        )
        for place in self.table.schema.places:
            own = shifts[:, place.numbers]
            if isinstance(place.column, Number):
                found[:, place.position] = own[:, 0] * self.shares(place)[:-1, 0]
            elif isinstance(place.column, Angle):
                found[:, place.position] = np.sqrt(np.mean(own**2, axis=1))
        return found

    @cached_property
    def _of_codes(self) -> tuple[Array, Array]:
        """The departure of the code that each group has most in excess, and that code."""
        found, codes = np.zeros((2, len(self.weights), len(self.names)))
        for place in self.table.schema.coded:
            shares = self.shares(place)
            excess = 2 * (shares[:-1] - shares[-1])  # in the deviations of an even split
            codes[:, place.position] = best = excess.argmax(axis=1)
            found[:, place.position] = excess.max(axis=1)
            if isinstance(place.column, Number):
                middle = self.marginals.quantiles(np.array([0.95]))[place.position, 0]
                sides = np.sign(np.array(place.column.heaps) - middle + np.finfo(float).tiny)
                found[:, place.position] *= np.append(-sides[0], sides)[best]
        return found, codes


def rounded(value: float, spread: float) -> str:
    """To about a hundredth of the feature's spread, however large the value."""
    if not (spread > 0 and value):
        return f"{value:.6g}"
    places = 2 - math.floor(math.log10(spread))
    if 0 < places < 4 and 1000 <= value < 1e4:  # a year
        places = int(value % 1 != 0)
    if -6 < places < 8 and abs(value) < 1e15:
        commas = "," if abs(value) >= 1e4 else ""  # a year has none
        return f"{value:z{commas}.{max(places, 0)}f}"
    return f"{value:.{int(np.clip(places + math.log10(abs(value)), 2, 15))}e}"
