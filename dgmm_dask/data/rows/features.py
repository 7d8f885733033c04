"""What a source's features are, so that a model can find them again in another."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from math import prod
from typing import Any, Self

import numpy as np
import xxhash

from dgmm_dask.blocks import Array
from dgmm_dask.data.layout import Layout
from dgmm_dask.data.names import as_names, positions_of
from dgmm_dask.data.opened.base import Opened
from dgmm_dask.errors import DataError, listed


@dataclass(frozen=True)
class Axis:
    dim: str | None
    size: int
    labels: tuple[str, ...] | None  # its coordinate, or the names of columns


@dataclass(frozen=True)
class Features:
    """In C order over the axes."""

    axes: tuple[Axis, ...]
    # Where an axis has no labels: a digest of each other coordinate that varies along the axes.
    digests: dict[str, str] = field(default_factory=dict)
    kept: tuple[int, ...] | None = None  # those that a model has, if some were never seen

    @classmethod
    def of(cls, data: Opened, layout: Layout) -> Self:
        dims = [data.dims[axis] if data.dims else None for axis in layout.feature_axes]
        found = data.coordinates(dims) if data.dims and data.coordinates else {}
        axes = []
        for dim, axis in zip(dims, layout.feature_axes, strict=True):
            labels = as_names(found[dim].values) if dim in found else None
            if not labels and layout.feature_axes == (len(layout.shape) - 1,):
                labels = _column_names(data.column_names, layout.n_features)
            axes.append(Axis(None if dim is None else str(dim), layout.shape[axis], labels))
        others = [] if all(axis.labels for axis in axes) else found.items()
        return cls(tuple(axes), {str(n): _digest(c) for n, c in others if c.ndim and n not in dims})

    @classmethod
    def named(cls, count: int, names: Sequence[str] | None) -> Self:
        return cls((Axis(None, count, tuple(names) if names else None),))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        axes = (
            Axis(a["dim"], a["size"], a["labels"] and tuple(a["labels"])) for a in saved["axes"]
        )
        return cls(tuple(axes), saved["digests"], saved["kept"] and tuple(saved["kept"]))

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def count(self) -> int:
        return prod(axis.size for axis in self.axes)

    @property
    def names(self) -> tuple[str, ...] | None:
        """Of those kept, if there is one axis and it has labels."""
        labels = self.axes[0].labels if len(self.axes) == 1 else None
        return tuple(labels[i] for i in self.kept) if labels and self.kept else labels

    @property
    def dims(self) -> list[str | None]:
        return [axis.dim for axis in self.axes]

    def found_in(self, data: "Features") -> Array | None:
        """Where each kept feature is among those of `data`; None if all are in their places."""
        if self.kept and data.count == len(self.kept):
            return Features.named(data.count, self.names).found_in(data)
        if self.names and data.names and data.dims == [None] and data.count != self.count:
            return _along(Axis(None, len(self.names), self.names), data.axes[0])  # columns, by name
        if data.count != self.count:
            named = f" ({listed(self.names)})" if self.names else ""
            raise DataError(
                f"the data have {data.count:,} features, but the model has {self.count:,}{named}; "
                "give the features that it was fitted to"
            )
        order = self._order(data)
        order = order[list(self.kept)] if self.kept else order
        return None if np.array_equal(order, np.arange(data.count)) else order

    def _order(self, data: "Features") -> Array:
        places = np.arange(data.count).reshape([axis.size for axis in data.axes])
        if len(self.axes) != len(data.axes):
            if all(any(axis.labels for axis in each.axes) for each in (self, data)):
                raise self._other_axes(data)
            return places.ravel()
        turn = list(range(len(self.axes)))
        if len(turn) > 1 and all(self.dims) and all(data.dims):
            if set(self.dims) != set(data.dims):
                raise self._other_axes(data)
            turn = [data.dims.index(dim) for dim in self.dims]
        pairs = [(axis, data.axes[i]) for axis, i in zip(self.axes, turn, strict=True)]
        if any(wanted.size != axis.size for wanted, axis in pairs):
            raise self._other_axes(data)
        if moved := [
            n for n, digest in self.digests.items() if data.digests.get(n, digest) != digest
        ]:
            raise DataError(
                f"the coordinates {listed(moved)} of the features are not those that the model was "
                "fitted to; put the features in the same order, or drop those coordinates"
            )
        return places.transpose(turn)[np.ix_(*(_along(*pair) for pair in pairs))].ravel()

    def _other_axes(self, data: "Features") -> DataError:
        ours, theirs = ([(axis.dim, axis.size) for axis in each.axes] for each in (self, data))
        return DataError(
            f"the features of the data span {theirs}, but those of the model {ours}; give the "
            "same dimensions, or a plain matrix in the model's order"
        )


def _along(wanted: Axis, axis: Axis) -> Array:
    names, labels = wanted.labels, axis.labels
    if not names or not labels or names == labels:
        return np.arange(axis.size)
    found = positions_of(names, labels)
    if lacking := [name for name, i in zip(names, found, strict=True) if i is None]:
        others = [labels[i] for i in sorted(set(range(axis.size)) - set(found))]
        where = f" along {wanted.dim!r}" if wanted.dim else ""
        raise DataError(
            f"the data have features [{listed(others)}]{where} where the model has "
            f"[{listed(lacking)}]; rename them, or give an array without names"
        )
    if len(set(found)) < len(found) or len(set(labels)) < len(labels):
        raise DataError(
            "the features are not in the model's order, and cannot be matched since names repeat; "
            "put them in order"
        )
    return np.array(found)


def _column_names(names: Any, count: int) -> tuple[str, ...] | None:
    if names is not None and (not isinstance(names, list) or len(names) != count):
        raise DataError(
            f"the attribute 'feature_names' must be a list of {count} names, one for each "
            f"feature, but is {names!r:.80}; correct or remove it"
        )
    return None if names is None else as_names(names)


def _digest(coordinate: Any) -> str:
    values = coordinate.transpose(*sorted(coordinate.dims, key=str)).values.ravel()
    rounded = values.astype(np.float32) if values.dtype.kind in "iuf" else values
    return xxhash.xxh3_64_hexdigest("\0".join(as_names(rounded)).encode(errors="replace"))
