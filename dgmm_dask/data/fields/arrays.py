"""Arrays in memory, and in a mapped file."""

import mmap
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.packing import Packing
from dgmm_dask.data.layout import Region
from dgmm_dask.data.numbers import float_type
from dgmm_dask.errors import DataError


class HeldField(Field):
    """A NumPy array, masked or not, or a sparse matrix that is stored by rows."""

    in_memory = True

    def __init__(self, values: Any, what: str = "the data") -> None:
        self.values, self.shape, self.dtype = values, values.shape, float_type(values.dtype, what)

    def select(self, regions: Sequence[Region]) -> list[Array]:
        return [self.values[region] for region in regions]


@dataclass(frozen=True)
class _MappedView:
    """Where in a file the values of a memory map lie."""

    path: str
    file_bytes: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def check(self) -> None:
        if not os.path.isfile(self.path) or os.path.getsize(self.path) != self.file_bytes:
            raise DataError(
                f"the mapped file {self.path} is not there or has changed size; every worker "
                "must see it at this path, and it must stay as it is while it is read"
            )

    def read(self, region: Region) -> Array:
        # Mapped pages count as a worker's memory, so the map lasts only as long as one copy.
        self.check()
        file = np.memmap(self.path, np.uint8, "r")
        return np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)[region].copy()


@dataclass(frozen=True)
class _MappedRegions:
    view: _MappedView
    regions: Sequence[Region]

    def __iter__(self) -> Iterator[Array]:
        return map(self.view.read, self.regions)


class MappedField(Field):
    """Any view of a memory map, which workers open again by its path."""

    def __init__(self, values: Array, root: np.memmap, what: str) -> None:
        self.shape, self.dtype = values.shape, float_type(values.dtype, what)
        path = str(root.filename)
        # A slice of a map keeps the `offset` of the whole, so only addresses tell where it starts.
        offset = root.offset + values.ctypes.data - root.ctypes.data
        self.view = _MappedView(
            path, os.path.getsize(path), offset, values.shape, values.strides, values.dtype
        )
        self.probe = self.view.check
        if root.flags.writeable:
            root.flush()  # for workers on other machines

    def check_unchanged(self) -> None:
        self.view.check()

    def select(self, regions: Sequence[Region]) -> _MappedRegions:
        return _MappedRegions(self.view, regions)


class MaskingField(Field):
    """One of the above, with NaN for the values that mark a gap."""

    def __init__(self, field: Field, packing: Packing) -> None:
        self.field, self.packing = field, packing
        self.shape, self.dtype = field.shape, field.dtype
        self.in_memory, self.probe = field.in_memory, field.probe

    def check_unchanged(self) -> None:
        self.field.check_unchanged()

    def select(self, regions: Sequence[Region]) -> "_Masked":
        return _Masked(self.field.select(regions), self.packing)


@dataclass(frozen=True)
class _Masked:
    regions: Iterable[Array]
    packing: Packing

    def __iter__(self) -> Iterator[Array]:
        return map(self.packing.decoded, self.regions)


def numpy_field(values: Array, what: str = "the data") -> Field:
    """A map is read from its file, unless the file lacks its changes (mode "c") or has no name."""
    root: Any = values
    while isinstance(root.base, np.ndarray):
        root = root.base
    if (
        isinstance(root, np.memmap)
        and isinstance(root.base, mmap.mmap)
        and root.mode != "c"
        and os.path.isfile(root.filename or "")
        and not np.ma.isMaskedArray(values)
    ):
        return MappedField(values, root, what)
    return HeldField(values, what)
