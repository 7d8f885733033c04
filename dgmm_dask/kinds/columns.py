"""What each kind makes of a column's values (n,): some numbers, and perhaps a code."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dgmm_dask.blocks import Array
from dgmm_dask.kinds.transforms import TRANSFORMS, Transform

# In a fit, an angle lies at a radius with this standard deviation about one. On a bare circle,
# ever shorter arcs would be ever likelier.
RADIAL_SPREAD = 0.25
ROUNDING = 2e-7  # of a value: float32's, which is no difference
GAP = -1  # as a column's own code
RARE_KEY = -1e100  # stands for a level that is not known by name; no cell has this key

Uniform: TypeAlias = Callable[[], Array] | None
"""Gives a number in [0, 1) for each row, to dequantise it by. None when rows are scored."""


@dataclass(frozen=True)
class Column(ABC):
    name: str
    overall: tuple[float, ...] = field(default=(), kw_only=True)  # each code's share of all rows

    @property
    @abstractmethod
    def kind(self) -> Any:
        """As `FitResult.kinds` has it."""

    @property
    def features(self) -> tuple[str, ...]:
        """The names of its numbers."""
        return ()

    def numbers(self, values: Array, uniform: Uniform) -> list[Array]:
        return []

    def codes(self, values: Array) -> Array:
        """Counted from 0, for a column with `overall` shares."""
        raise NotImplementedError

    @abstractmethod
    def values(self, numbers: Array, codes: Array | None) -> Array:
        """The way back, from `numbers` (n, w): to values that the column can take."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"type": type(self).__name__}


@dataclass(frozen=True)
class Number(Column):
    """A number, a skewed amount or a count. Code 0 is off the heaps, and code i on the i-th."""

    transform: Transform = field(default_factory=Transform)
    low: float = -np.inf
    high: float = np.inf
    whole: bool = False
    is_count: bool = False
    step: float = 0.0  # between neighbouring values, if they repeat
    heaps: tuple[float, ...] = ()  # rising
    zero_edge: float = 0.5  # where a count turns from 0 to 1; see `TableModel.with_zeros`

    @property
    def kind(self) -> str:
        if self.is_count:
            return "count"
        return "skewed" if self.heaps or not self.is_linear else "number"

    @property
    def is_linear(self) -> bool:
        return type(self.transform) is Transform

    @property
    def features(self) -> tuple[str, ...]:
        return (self.name,)

    def numbers(self, values: Array, uniform: Uniform) -> list[Array]:
        if self.heaps:
            values = np.where(self.codes(values) > 0, np.nan, values)
        if uniform and self.step:
            values = self.dequantised(values, uniform())
        return [self.transform.forward(values)]

    def dequantised(self, values: Array, uniforms: Array) -> Array:
        """Spread over their step, so that no component gains by closing in on one of them."""
        room = values + self.is_count if self.transform.bounded else np.inf  # half of it is used
        return values + np.minimum(self.step, room) * (uniforms - 0.5)

    def codes(self, values: Array) -> Array:
        codes = np.where(np.isnan(values), GAP, 0)
        for code, heap in enumerate(self.heaps, 1):
            codes[_is_at(values, heap)] = code
        return codes

    def values(self, numbers: Array, codes: Array | None) -> Array:
        values = self.transform.inverse(numbers[:, 0])
        if self.is_count:  # as in `cells`
            values = np.where(values < self.zero_edge, 0, np.maximum(np.round(values), 1))
            for heap in self.heaps:
                values[values == heap] += 1
        values = self.possible(values)
        if codes is None:
            return values
        return np.where(codes > 0, np.array([np.nan, *self.heaps])[codes], values)

    def possible(self, values: Array) -> Array:
        """The nearest within its bounds, and whole if it is."""
        values = np.clip(values, self.low, self.high)
        return np.round(values) if self.whole else values

    def beyond_bounds(self, numbers: Array) -> Array:
        """Whether `values` would clip them. A count's lowest cell reaches down without end."""
        values, margin = self.transform.inverse(numbers), self.whole / 2
        low = -np.inf if self.is_count and self.low == 0 else self.low - margin
        return (values < low) | (values > self.high + margin)

    def cells(self, values: Array) -> tuple[Array, Array]:
        """The numbers between which a count has each of the `values`, none of which is a heap.

        The cells fill the line: a heap's goes to the next count, and the lowest has no lower end.
        """
        counts = np.round(values)
        lowest = counts.copy()
        for heap in reversed(self.heaps):
            lowest[lowest - 1 == heap] -= 1
        edges = np.array([lowest - 0.5, counts + 0.5])
        low, high = self.transform.forward(np.where(edges == 0.5, self.zero_edge, edges))
        return np.where(lowest == 0, -np.inf, low), np.where(counts < 0, low, high)

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"transform_name": self.transform.name}


@dataclass(frozen=True)
class Category(Column):
    """The last code is shared by the rare levels, and by those that the fit never saw."""

    keys: tuple[float, ...] = ()
    labels: tuple[Any, ...] = field(default=(), compare=False)  # as the table had them
    n_rare: int = 0

    @property
    def kind(self) -> str:
        return "category"

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(np.array(self.keys, float))

    def codes(self, values: Array) -> Array:
        # Whole numbers are hashed in a third of the time.
        places, bits = pd.factorize(np.asarray(values, float).view(np.int64), size_hint=4096)
        found = self._index.get_indexer(keys := bits.view(float))
        for code in np.flatnonzero(np.array(self.keys) % 1):
            found[(found < 0) & _is_at(keys, self.keys[code])] = code
        others = np.where(np.isnan(keys), GAP, len(self.keys))
        return np.where(found < 0, others, found).take(places)

    def values(self, numbers: Array, codes: Array | None) -> Array:
        return np.array([*self.keys, RARE_KEY, np.nan])[codes]

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_index"}


@dataclass(frozen=True)
class Angle(Column):
    period: float = 360
    start: float = 0.0  # of the period that values are given in
    whole: bool = False

    @property
    def kind(self) -> tuple[str, float]:
        return "angle", self.period

    @property
    def features(self) -> tuple[str, ...]:
        return f"{self.name} (sine)", f"{self.name} (cosine)"

    def numbers(self, values: Array, uniform: Uniform) -> list[Array]:
        radii = 1.0
        if uniform:
            radii = 1 + RADIAL_SPREAD * ndtri(uniform().clip(1e-4, 1 - 1e-4))
        if uniform and self.whole:
            values = values + uniform() - 0.5
        radians = 2 * np.pi / self.period * values
        return [radii * np.sin(radians), radii * np.cos(radians)]

    def values(self, numbers: Array, codes: Array | None) -> Array:
        values = np.arctan2(numbers[:, 0], numbers[:, 1]) * self.period / (2 * np.pi)
        values = np.round(values) if self.whole else values
        return self.start + (values - self.start) % self.period % self.period


def column_from(saved: dict[str, Any]) -> Column:
    """The inverse of `Column.as_dict`."""
    parts: Any = {
        name: tuple(part) if isinstance(part, list) else part for name, part in saved.items()
    }
    kind = {each.__name__: each for each in (Number, Category, Angle)}[parts.pop("type")]
    if kind is Number:
        parts["transform"] = TRANSFORMS[parts.pop("transform_name")](**parts["transform"])
    return kind(**parts)


def _is_at(values: Array, point: float) -> Array:
    """A fraction is the same in either precision."""
    return np.abs(values - point) <= ROUNDING * abs(point) if point % 1 else values == point
