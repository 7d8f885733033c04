"""Dask arrays, with or without query planning.

Only the plain kind of array can be built from a graph, or learn its chunks' sizes. So we work on
that, and the other is turned into it on the way in, and back on the way out.
"""

from collections.abc import Iterable
from functools import partial
from math import prod
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
from dask.array.core import Array as PlainArray
from dask.array.core import slices_from_chunks
from dask.array.optimization import optimize
from dask.array.utils import meta_from_array
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.layout import Layout, Tiling
from dgmm_dask.data.numbers import as_floats, float_type


class DaskField:
    """Its regions are keys of a graph, which `Source` builds."""

    in_memory = remote = False
    origin = probe = None

    def __init__(self, array: Any, what: str = "the data", *, sized: bool = False) -> None:
        self.dtype, array = float_type(array.dtype, what), plain(array)
        if not isinstance(meta_from_array(array), np.ndarray):  # sparse chunks
            array = array.map_blocks(as_floats, self.dtype, meta=np.empty(0, self.dtype))
        unknown = bool(np.isnan(array.shape).any())
        self.sized = sized or unknown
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

    def tiled(self, layout: Layout, tiling: Tiling) -> PlainArray:
        """The array with one chunk for each tile."""
        chunks = dict.fromkeys(layout.feature_axes, -1) | dict(
            zip(layout.sample_axes, tiling, strict=True)
        )
        # The other method, peer to peer, would write the whole array to the workers' disks.
        return self.array.rechunk(chunks, method="tasks")


def as_array(field: Field | DaskField) -> PlainArray:
    """Any field, to be reshaped or joined to others."""
    if isinstance(field, DaskField):
        return field.array
    layout = Layout(field.shape, tuple(range(1, len(field.shape))))
    chunks = field.tiling(layout) + tuple((size,) for size in field.shape[1:])
    name, graph = f"field-{uuid4().hex}", {}
    for at, tile in zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True):
        key = (name, *at)
        graph[key] = Task(key, partial(_only, field.select([tile]), field.dtype))
    return PlainArray(graph, name, chunks, meta=np.empty((0,) * len(chunks), field.dtype))


def _only(regions: Iterable[Any], dtype: np.dtype) -> Array:
    (values,) = regions
    return as_floats(values, dtype)


def graph_of(arrays: list[PlainArray]) -> tuple[dict[Any, Any], list[list[Any]]]:
    """One graph, so that work which they share is done once; and the keys of each, in C order."""
    keys = [list(flatten(array.__dask_keys__())) for array in arrays]
    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    return dict(optimize(graph, keys)), keys


def plain(array: Any) -> PlainArray:
    if isinstance(array, PlainArray):
        return array
    array = array.optimize()
    name = next(flatten(array.__dask_keys__()))[0]
    return PlainArray(dict(array.__dask_graph__()), name, array.chunks, meta=meta_from_array(array))


def usual(array: PlainArray) -> Any:
    """As the kind of array that `dask.array` is set to make."""
    if isinstance(array, dask.array.Array):
        return array
    like = dask.array.empty(array.shape, chunks=array.chunks, dtype=array.dtype, name=array.name)
    graph, (keys,) = graph_of([array])
    graph |= dict(zip(flatten(like.__dask_keys__()), [graph[key] for key in keys], strict=True))
    rebuild, arguments = like.__dask_postpersist__()
    return rebuild(graph, *arguments)
