"""Arrays in memory, and in a mapped file."""

import mmap
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.files import File
from dgmm_dask.data.fields.base import Each, Field
from dgmm_dask.data.fields.packing import Packing
from dgmm_dask.data.layout import Region
from dgmm_dask.data.numbers import float_type
from dgmm_dask.data.tables.table import Stamp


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

    stamp: Stamp
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype

    def read(self, region: Region) -> Array:
        # Mapped pages count as a worker's memory, so the map lasts only as long as one copy.
        self.stamp.check()
        file = np.memmap(self.stamp.file.location, np.uint8, "r")
        return np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)[region].copy()


class MappedField(Field):
    """Any view of a memory map, which workers open again by its path."""

    def __init__(self, values: Array, root: np.memmap, what: str) -> None:
        self.shape, self.dtype = values.shape, float_type(values.dtype, what)
        stamp = Stamp.of(File(str(root.filename), str(root.filename)))
        # A slice of a map keeps the `offset` of the whole, so only addresses tell where it starts.
        offset = root.offset + values.ctypes.data - root.ctypes.data
        self.view = _MappedView(stamp, offset, values.shape, values.strides, values.dtype)
        self.probe = stamp.check
        if root.flags.writeable:
            root.flush()  # for workers on other machines

    def select(self, regions: Sequence[Region]) -> Each:
        return Each(self.view.read, regions)


class MaskingField(Field):
    """One of the above, with NaN for the values that mark a gap."""

    def __init__(self, field: Field, packing: Packing) -> None:
        self.field, self.packing = field, packing
        self.shape, self.dtype = field.shape, field.dtype
        self.in_memory, self.probe = field.in_memory, field.probe

    def select(self, regions: Sequence[Region]) -> Each:
        return Each(self.packing.decoded, self.field.select(regions))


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
