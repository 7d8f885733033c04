"""Several fields as one, joined along their first axis."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.base import Field, call_all
from dgmm_dask.data.layout import Layout, Region, Tiling
from dgmm_dask.data.numbers import as_floats
from dgmm_dask.errors import DataError


class JoinedField(Field):
    """`orders` has, for each field, the order to put its last axis in, or None."""

    def __init__(self, fields: Sequence[Field], orders: Sequence[Array | None]) -> None:
        self.fields, self.orders = fields, orders
        self.starts = np.cumsum([0, *(field.shape[0] for field in fields)])
        self.shape = (int(self.starts[-1]), *fields[0].shape[1:])
        self.dtype = np.result_type(*{field.dtype for field in fields})
        self.in_memory = all(field.in_memory for field in fields)
        self.remote = all(field.remote for field in fields)
        self.sized = any(field.sized for field in fields)
        self.origin = fields[0].origin and f"{fields[0].origin} and {len(fields) - 1:,} more"
        probes = [field.probe for field in fields if field.probe]
        self.probe = partial(call_all, probes) if probes else None

    def tiling(self, layout: Layout) -> Tiling:
        """No tile spans two fields."""
        if 0 in layout.feature_axes:
            raise DataError(
                f"sources are joined along their first dimension, which {argument('feature_dims')} "
                "makes one of features; join them with xarray.concat, along a dimension of samples"
            )
        filled = [field for field in self.fields if field.shape[0]]
        own = [field.tiling(replace(layout, shape=field.shape)) for field in filled]
        return (tuple(size for tiling in own for size in tiling[0]), *own[0][1:])

    def read_bytes(self, n_values: int) -> int:
        floats = n_values * self.dtype.itemsize
        return max(field.read_bytes(n_values) for field in self.fields) + floats

    def select(self, regions: Sequence[Region]) -> "_Chained":
        return self.fetch(regions, 0)

    def fetch(self, regions: Sequence[Region], ahead: int) -> "_Chained":
        parts, owner = [], partial(self.starts.searchsorted, side="right")
        for after, own in groupby(regions, lambda region: int(owner(region[0].start))):
            start = int(self.starts[i := after - 1])
            moved = [(slice(cut.start - start, cut.stop - start), *rest) for cut, *rest in own]
            parts.append((self.fields[i].fetch(moved, ahead), self.orders[i]))
        return _Chained(parts, self.dtype)


@dataclass(frozen=True)
class _Chained:
    parts: list[tuple[Iterable[Any], Array | None]]
    dtype: np.dtype

    def __iter__(self) -> Iterator[Array]:
        for regions, order in self.parts:
            for values in regions:
                yield values if order is None else as_floats(values, self.dtype).take(order, -1)
