"""Which axes of an array are features, and how the others are cut into tiles.

A *tile* spans every feature and a box of the sample axes. Its rows make one block.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, product
from math import prod
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Array
from dgmm_dask.errors import DataError

Region: TypeAlias = tuple[slice, ...]
Chunks: TypeAlias = tuple[int | tuple[int, ...], ...]  # per axis, one size or every size
Tiling: TypeAlias = tuple[tuple[int, ...], ...]  # per sample axis, every size

# Small chunks are merged up to this size, at which Python's cost per block no longer shows.
BLOCK_BYTES = 2**22
# Gathering features from many chunks stops at this size, a few of which fit on a small worker.
GATHER_BYTES = 2**27


@dataclass(frozen=True)
class Layout:
    """An array seen as rows: C order over the sample axes, and over the feature axes."""

    shape: tuple[int, ...]
    feature_axes: tuple[int, ...]

    @property
    def sample_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.feature_axes)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.sample_axes)

    @property
    def n_features(self) -> int:
        return prod(self.shape[axis] for axis in self.feature_axes)

    @property
    def order(self) -> tuple[int, ...]:
        """The transposition that puts the features last."""
        return self.sample_axes + self.feature_axes

    def region(self, tile: Region) -> Region:
        """The slices of the whole array that a tile stands for."""
        cuts = dict(zip(self.sample_axes, tile, strict=True))
        return tuple(cuts.get(axis, slice(0, size)) for axis, size in enumerate(self.shape))

    def index(self, tile: Region) -> Array:
        """The global numbers of a tile's rows, shape (n,), rising."""
        index = np.arange(tile[0].start, tile[0].stop, dtype=np.int64)
        for cut, size in zip(tile[1:], self.sample_shape[1:], strict=True):
            index = np.add.outer(index * size, np.arange(cut.start, cut.stop)).ravel()
        return index

    def tiles_holding(self, index: Array, tiling: Tiling) -> Array:
        """For each tile in C order, whether it has one of the rows with these numbers."""
        places = np.unravel_index(index, self.sample_shape)
        held = np.zeros([*map(len, tiling)], bool)
        axes = zip(tiling, places, strict=True)
        held[tuple(np.cumsum(sizes).searchsorted(at, "right") for sizes, at in axes)] = True
        return held.ravel()

    def gathered_bytes(self, chunks: Chunks, itemsize: int) -> int:
        """The size of the largest tile that is one chunk wide along each sample axis."""
        widest = [min(int(np.max(chunks[axis])), self.shape[axis]) for axis in self.sample_axes]
        return prod(widest) * self.n_features * itemsize

    def tiling(self, chunks: Chunks, itemsize: int) -> Tiling:
        """Tiles of whole chunks, merged if they are tiny and cut only if they gather too much."""
        row_bytes = self.n_features * itemsize
        chunk_bytes = itemsize * prod(int(np.max(sizes)) for sizes in chunks)
        most = max(GATHER_BYTES, chunk_bytes, row_bytes) // row_bytes
        sizes = [chunks[axis] for axis in self.sample_axes]
        widest = [min(int(np.max(s)), n) for s, n in zip(sizes, self.sample_shape, strict=True)]
        cutting = prod(widest) > most
        # Cutting the first axes, and merging the last, keeps runs of memory long.
        axes = range(len(sizes)) if cutting else reversed(range(len(sizes)))
        tiling: list[tuple[int, ...]] = [()] * len(sizes)
        for i in axes:
            others = prod(widest) // widest[i]
            length = self.sample_shape[i]
            if cutting:
                tiling[i] = _cut(spelt_out(sizes[i], length), max(1, most // others))
            else:
                tiling[i] = _merged(sizes[i], length, BLOCK_BYTES // (row_bytes * others))
            widest[i] = max(tiling[i])
        return tuple(tiling)


def extent(region: Region) -> tuple[int, ...]:
    """The shape of a region."""
    return tuple(cut.stop - cut.start for cut in region)


def spelt_out(sizes: int | tuple[int, ...], length: int) -> tuple[int, ...]:
    """Every chunk's size along an axis."""
    if isinstance(sizes, tuple):
        return sizes
    whole, rest = divmod(length, sizes)
    return (sizes,) * whole + ((rest,) if rest else ())


def _cut(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(piece for size in sizes for piece in spelt_out(most, size))


def _merged(sizes: int | tuple[int, ...], length: int, most: int) -> tuple[int, ...]:
    if not isinstance(sizes, tuple):
        return spelt_out(sizes * max(1, most // sizes), length)
    merged: list[int] = []
    for size in filter(None, sizes):
        if merged and merged[-1] + size <= most:
            merged[-1] += size
        else:
            merged.append(size)
    return tuple(merged)


def chunks_in(region: Region, chunks: Chunks) -> Iterator[tuple[tuple[int, ...], Region]]:
    """The position in the grid of each chunk that `region` touches, and what they share."""

    def along(cut: slice, sizes: int | tuple[int, ...]) -> list[tuple[int, slice]]:
        edges: Sequence[int] = (
            list(accumulate(sizes, initial=0))
            if isinstance(sizes, tuple)
            else range(0, cut.stop + sizes, sizes)
        )
        return [
            (i, slice(max(cut.start, edges[i]), min(cut.stop, edges[i + 1])))
            for i in range(bisect_right(edges, cut.start) - 1, bisect_left(edges, cut.stop))
        ]

    for pairs in product(*map(along, region, chunks)):
        position, shared = zip(*pairs, strict=True)
        yield position, shared


def choose_layout(
    shape: tuple[int, ...], dims: Sequence[Hashable] | None, feature_dims: Any
) -> Layout:
    """Resolve `feature_dims`, given as names or axis numbers, and refuse shapes without rows."""
    ndim = len(shape)
    if ndim < 2:
        raise DataError(
            f"the data have shape {shape}, but need a dimension of samples and one of features; "
            "for a single feature, give shape (n, 1), as from x.reshape(-1, 1)"
        )
    names = list(dims or range(ndim))
    choices = ", ".join(f"{name!r} ({size:,})" for name, size in zip(names, shape, strict=True))
    if feature_dims is None and ndim > 2:
        raise DataError(
            f"the data have {ndim} dimensions: {choices}; say which hold the features, "
            f"for example {argument('feature_dims', names[-1])}"
        )

    def axis_of(dim: Any) -> int:
        if isinstance(dim, Hashable) and dim in names:
            return names.index(dim)
        if isinstance(dim, Integral) and -ndim <= int(dim) < ndim:
            return int(dim) % ndim
        raise DataError(f"{argument('feature_dims')} has {dim!r}, but the dimensions are {choices}")

    wanted = -1 if feature_dims is None else feature_dims
    axes = tuple(map(axis_of, wanted if isinstance(wanted, list | tuple) else [wanted]))
    if not 0 < len(set(axes)) == len(axes) < ndim:
        raise DataError(
            f"{argument('feature_dims', feature_dims)} must name some but not all of {choices}, "
            "each once"
        )
    layout = Layout(shape, axes)
    if 0 in shape:
        lacking = "rows" if layout.n_features else "features"
        raise DataError(f"the data have no {lacking}: their shape is {shape}")
    return layout
