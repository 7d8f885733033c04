"""Arrays that can be read a region at a time: in memory, in a mapped file, or in a Dask graph."""

from __future__ import annotations

import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.layout import Chunks, Layout, Region, Tiling
from dgmm_dask.errors import DataError

if TYPE_CHECKING:  # a worker that reads a store has no use for them, and they take a second to load
    import dask.array as da
    import pandas as pd

_KINDS = {
    "c": "complex numbers; give the real and imaginary parts as separate features",
    "M": "dates; leave them out, or turn them into numbers",
    "m": "time spans; leave them out, or divide them by a unit of time",
    "O": "text or other Python objects; if they stand for numbers, convert with .astype(float)",
    "V": "records; stack the numeric fields as columns",
} | dict.fromkeys("SUT", "text; if it spells numbers, convert with .astype(float)")


def float_type(dtype: np.dtype, what: str = "the data") -> np.dtype:
    """float32 if that holds every value of `dtype`, else float64. Refuses all but real numbers."""
    if dtype.kind not in "biuf":
        raise DataError(f"{what} must be real numbers, but type {dtype} holds {_KINDS[dtype.kind]}")
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def as_floats(values: Any, dtype: np.dtype) -> Array:
    """A plain array with NaN for what is masked; `values` itself if it is one already."""
    if hasattr(values, "iloc"):
        return values.to_numpy(dtype, na_value=np.nan)
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(dtype), np.nan)
    return np.asarray(values, dtype)


class Field(ABC):
    """An array of real numbers, wherever it is."""

    shape: tuple[int, ...]
    dtype: np.dtype  # once decoded
    in_memory = False
    probe: Callable[[], object] | None = None

    @property
    def chunks(self) -> Chunks:
        """The pieces that are best read whole."""
        return (1,) * len(self.shape)

    def tiling(self, layout: Layout) -> Tiling:
        """How to cut the sample axes."""
        return layout.tiling(self.chunks, self.dtype.itemsize)

    def read_bytes(self, n_values: int) -> int:
        """Peak memory to read and decode a region: at most the stored values and their floats."""
        return 2 * n_values * self.dtype.itemsize

    def check_unchanged(self) -> None:  # noqa: B027
        """Raise `DataError` if the array is known to be no longer the one that was opened."""

    @abstractmethod
    def select(self, regions: Sequence[Region]) -> Iterable[Any]:
        """The values of each region, for `as_floats`. Picklable, and can be iterated again."""


class HeldField(Field):
    """A NumPy array, masked or not."""

    in_memory = True

    def __init__(self, values: Array, what: str = "the data") -> None:
        self.values, self.shape, self.dtype = values, values.shape, float_type(values.dtype, what)

    def select(self, regions: Sequence[Region]) -> list[Array]:
        return [self.values[region] for region in regions]


class FrameField(Field):
    """A pandas frame, whose columns may differ in type."""

    in_memory = True

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.shape, self.dtype = frame, frame.shape, frame_type(frame.dtypes)

    def select(self, regions: Sequence[Region]) -> list[pd.DataFrame]:
        return [self.frame.iloc[region] for region in regions]


def frame_type(dtypes: pd.Series) -> np.dtype:
    """The float type that holds every column. Refuses columns that are not numbers, by name."""
    unusable = [f"{name!r} ({dtype})" for name, dtype in dtypes.items() if dtype.kind not in "biuf"]
    if unusable:
        raise DataError(
            f"the data must be real numbers, but these columns are not: {', '.join(unusable)}; "
            "leave them out with frame.drop(columns=...), or convert them"
        )
    types = {float_type(getattr(dtype, "numpy_dtype", None) or _plain(dtype)) for dtype in dtypes}
    return np.result_type(np.float32, *types)


def _plain(dtype: Any) -> np.dtype:
    return getattr(dtype, "subtype", dtype)  # that of a sparse column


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


class DaskField:
    """A Dask array. Its regions are keys of a graph, which `Source` builds."""

    in_memory = False
    probe = None

    def __init__(self, array: da.Array, what: str = "the data", *, sized: bool = False) -> None:
        self.dtype = float_type(array.dtype, what)
        if not isinstance(array._meta, np.ndarray):
            raise DataError(
                f"{what} must have NumPy chunks, not {type(array._meta).__name__}; convert them "
                "with map_blocks, for example x.map_blocks(lambda chunk: chunk.todense())"
            )
        unknown = bool(np.isnan(array.shape).any())
        self.sized = sized or unknown  # whether finding the shape took a sweep over the data
        # compute_chunk_sizes works in place, and the array is the user's.
        self.array = array.copy().compute_chunk_sizes() if unknown else array
        self.shape: tuple[int, ...] = tuple(map(int, self.array.shape))

    def tiling(self, layout: Layout) -> Tiling:
        return layout.tiling(self.array.chunks, self.dtype.itemsize)

    def read_bytes(self, n_values: int) -> int:
        """The largest chunk, the pieces of a region, and the region made of them."""
        return (prod(map(max, self.array.chunks)) + 2 * n_values) * self.dtype.itemsize

    def check_unchanged(self) -> None:
        """What a graph reads cannot be known."""

    def tiled(self, layout: Layout, tiling: Tiling) -> da.Array:
        """The array with one chunk for each tile."""
        chunks = dict.fromkeys(layout.feature_axes, -1) | dict(
            zip(layout.sample_axes, tiling, strict=True)
        )
        # The other method, peer to peer, would write the whole array to the workers' disks.
        return self.array.rechunk(chunks, method="tasks")
