"""The rows of any input, as the layers above see them: parts to reduce, and per-row outputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, pairwise, starmap
from math import prod
from operator import attrgetter
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.array.core import Array as PlainArray
from dask.array.core import slices_from_chunks
from dask.task_spec import DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from dgmm_dask.blocks import Array, Block
from dgmm_dask.data.fields.ahead import MOST_AHEAD
from dgmm_dask.data.fields.base import Field, call_all
from dgmm_dask.data.fields.lazy import DaskField, graph_of, usual
from dgmm_dask.data.layout import Layout, Region, Tiling, extent
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.data.rows.codes import MissingCodes, code_table
from dgmm_dask.data.rows.features import Features
from dgmm_dask.data.rows.parts import Part, RowFunction, Taking

# Beside its features, a row has an index and perhaps a weight, and each is made from a temporary.
ROW_OVERHEAD_BYTES = 32
# The memory in which a task of per-row outputs may read ahead. Small, as its worker is not known.
MAPPED_AHEAD_BYTES = 2**27
# On a server's rows such a task begins with a wait that nothing hides. So it takes up to this many
# blocks, if its outputs stay this small and this many tasks are left.
MAPPED_BLOCKS, MAPPED_OUTPUT_BYTES, FEWEST_MAPPED_TASKS = 48, 2**25, 6


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """Rows in blocks, whose boundaries depend on nothing but the input."""

    data: Opened
    layout: Layout
    tiling: Tiling
    features: Features  # of the rows as they are handed out
    asked: str | None  # what is to be done with missing values, if that was said
    weights: Field | DaskField | None = None
    columns: Array | None = None  # (d,) the field's features to take, in order
    ahead: int = 0  # how many blocks a part may read beyond the one that is in use
    kinds: Mapping[str, Any] | None = None  # that were named, if the columns are to have any
    missing_codes: MissingCodes = ()
    origin: tuple[Any, Request] | None = None  # what was opened, and how

    @property
    def names(self) -> tuple[str, ...]:
        """Of the features; their numbers, if they have no names."""
        return self.features.names or tuple(map(str, range(self.n_features)))

    @property
    def as_levels(self) -> list[bool]:
        """For each feature, whether its cells are read as the keys of levels."""
        return [name in self.data.as_levels for name in self.names]

    @property
    def taking(self) -> Taking:
        codes = code_table(self.missing_codes, self.names) if self.missing_codes else None
        return Taking(self.columns, codes)

    @property
    def missing(self) -> str:
        return self.asked or "raise"

    @property
    def n_rows(self) -> int:
        """All rows, missing ones too."""
        return prod(self.layout.sample_shape)

    @property
    def n_features(self) -> int:
        return self.layout.n_features if self.columns is None else len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return self.data.field.dtype

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def in_memory(self) -> bool:
        """Whether the parts themselves hold the rows."""
        return self.data.field.in_memory

    @property
    def remote(self) -> bool:
        """Whether each part begins with a wait for a server, and gains by reading ahead."""
        return self.data.field.remote

    @property
    def sizing_passes(self) -> int:
        """1 if it took a sweep over the data to count the rows, else 0."""
        return int(self.data.field.sized)

    @property
    def block_bytes(self) -> int:
        """Peak memory needed to read the largest block."""
        n_rows = self._block_rows
        n_values = n_rows * self.layout.n_features
        copies = (list(self.layout.order) != sorted(self.layout.order)) + (self.columns is not None)
        reordering = copies * n_values * self.dtype.itemsize
        weights = self.weights.read_bytes(n_rows) if self.weights else 0
        return (
            self.data.field.read_bytes(n_values)
            + reordering
            + weights
            + n_rows * ROW_OVERHEAD_BYTES
        )

    @property
    def ahead_bytes(self) -> int:
        """What each block that is read ahead adds: also what its threads' heaps keep of it."""
        return 3 * self.block_bytes // 2

    @property
    def flight_bytes(self) -> int:
        """The size for `parts` that ask for all their blocks at once, wherever those lie."""
        if not self.ahead or self.weighted:  # weights may be a table's, which is read in sequence
            return 0
        return (1 + self.ahead) * self._block_rows * self.n_features * self.dtype.itemsize

    @property
    def probe(self) -> Callable[[], None] | None:
        """Raises in a process that cannot see the files. None if there are no files."""
        probes = [field.probe for field, _ in self._fields() if field.probe]
        return partial(call_all, probes) if probes else None

    def check_unchanged(self) -> None:
        """Raise `DataError` if a store has vanished, or has another shape, type or chunking."""
        for field, _ in self._fields():
            field.check_unchanged()

    def matching(self, wanted: Features) -> "Source":
        """With a model's features, in its order."""
        if (columns := wanted.found_in(self.features)) is None:
            return self
        features = Features.named(len(columns), wanted.names)
        taken = columns if self.columns is None else self.columns[columns]
        return replace(self, features=features, columns=taken)

    def parts(
        self,
        target_bytes: int,
        place: Callable[[list[Any]], list[Any]] = list,
        holding: Array | None = None,
    ) -> tuple[dict[Any, Any], list[Part | TaskRef]]:
        """A graph, and parts in row order of about `target_bytes` each, or else of one block.

        A part is an iterable of blocks, or a reference to the task in the graph that gives one.
        Values held in memory go through `place`, which may swap them for references. Given
        `holding`, the blocks are only those with one of the rows at these places.
        """
        tiles = slices_from_chunks(self.tiling)
        graph, keys = self._chunk_graph()
        row_bytes = self.n_features * self.dtype.itemsize
        if holding is not None:
            wanted = self.layout.tiles_holding(holding, self.tiling)
            tiles = list(compress(tiles, wanted))
            keys = {field: list(compress(own, wanted)) for field, own in keys.items()}
        spans = _spans([prod(extent(tile)) * row_bytes for tile in tiles], target_bytes)

        def pieces(field: Field | DaskField, layout: Layout) -> list[Any]:
            if isinstance(field, DaskField):
                return [List(*map(TaskRef, keys[field][span])) for span in spans]
            regions = list(map(layout.region, tiles))
            selected = [field.fetch(regions[span], self.ahead) for span in spans]
            return place(selected) if field.in_memory else selected

        name, taking = f"rows-{uuid4().hex}", self.taking
        parts: list[Part | TaskRef] = []
        for span, *inputs in zip(spans, *starmap(pieces, self._fields()), strict=True):
            make = partial(Part, self.layout, self.dtype, taking, tiles[span])
            if any(isinstance(each, TaskRef | List) for each in inputs):
                key = (name, len(parts))
                graph[key] = Task(key, make, *inputs)
                parts.append(TaskRef(key))
            else:
                parts.append(make(*inputs))
        return graph, parts

    def map_rows(
        self,
        function: Callable[[Array], Array],
        *,
        name: str,
        dtype: DTypeLike,
        width: int | None = None,
        fill: Any,
        watch: Callable[[Block], None] | None = None,
        work: int = RowFunction.work,
    ) -> Any:
        """Apply `function`, from usable rows (n, d) to (n,) or (n, width), keeping their places.

        The output has the shape of the sample dimensions, then `width`, with `fill` for missing
        rows. It is lazy unless the data are in memory, and a DataArray if their dimensions have
        names. See `RowFunction` for the rest.
        """
        trailing = () if width is None else (width,)
        apply = RowFunction(function, np.dtype(dtype), trailing, fill, self.missing, watch, work)
        output: Any
        if self.in_memory:
            output = np.empty(self.layout.sample_shape + trailing, dtype)
            _, parts = replace(self, weights=None).parts(0)
            for tile, part in zip(slices_from_chunks(self.tiling), parts, strict=True):
                output[tile] = _on_tiles(apply, part)
        else:
            output = usual(self._map_tiles(apply, name, apply.dtype, trailing))
            if self.data.partitions and self.layout.sample_axes == (0,):
                output = output.rechunk({0: self.data.partitions}, method="tasks")
        dims = self.data.sample_dims(self.layout)
        if dims is None or self.data.coordinates is None:
            return output
        coordinates = self.data.coordinates(dims)
        return xr.DataArray(output, coordinates, dims + ("component",) * len(trailing), name=name)

    def map_values(
        self, function: Callable[[Array], Array], watch: Callable[[Block], None] | None = None
    ) -> Any:
        """As `map_rows`, for a `function` that gives new rows, which get the source's own shape."""
        layout, data = self.layout, self.data
        plain = replace(self, data=replace(data, dims=None))
        rows = plain.map_rows(
            function,
            name="values",
            dtype=self.dtype,
            width=self.n_features,
            fill=np.nan,
            watch=watch,
        )
        shaped = rows.reshape([layout.shape[axis] for axis in layout.order])
        values = shaped.transpose(np.argsort(layout.order).tolist())
        if data.dims is None or data.coordinates is None:
            return values
        return xr.DataArray(values, data.coordinates(data.dims), data.dims)

    def to_dask(self) -> Any:
        """The decoded rows, shape (n_rows, d)."""
        rows = self._map_tiles(attrgetter("rows"), "samples", self.dtype, (self.n_features,))
        return usual(rows).reshape(self.n_rows, self.n_features)

    def _map_tiles(
        self,
        function: Callable[[Block], Array],
        name: str,
        dtype: np.dtype,
        trailing: tuple[int, ...],
    ) -> PlainArray:
        source, tiling = replace(self, weights=None), self.tiling
        task_bytes = 0
        if self.remote and len(tiling) == 1:
            output_bytes = 2 * self._block_rows * prod(trailing) * dtype.itemsize
            ahead = MAPPED_AHEAD_BYTES // (source.ahead_bytes + output_bytes)
            source = replace(source, ahead=min(ahead, MOST_AHEAD))
            n_blocks = min(MAPPED_BLOCKS, len(tiling[0]) // FEWEST_MAPPED_TASKS)
            n_blocks = min(n_blocks, MAPPED_OUTPUT_BYTES // max(output_bytes, 1))
            flights = max(1, n_blocks // (1 + source.ahead))
            task_bytes = flights * source.flight_bytes
        graph, parts = source.parts(task_bytes)
        if source.ahead:
            tiling = (tuple(_length(part.tiles) for part in parts if isinstance(part, Part)),)
        # A fresh name, since a store that was rewritten must not be answered from an old result.
        name = f"{name}-{uuid4().hex}"
        shared = f"function-{name}"
        graph[shared] = DataNode(shared, function)
        chunks = tiling + tuple((size,) for size in trailing)
        for position, part in zip(np.ndindex(*map(len, chunks)), parts, strict=True):
            key = (name, *position)
            graph[key] = Task(key, _on_tiles, TaskRef(shared), part)
        return PlainArray(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    @property
    def _block_rows(self) -> int:
        return prod(map(max, self.tiling))

    def _fields(self) -> list[tuple[Field | DaskField, Layout]]:
        """The data and any weights, each with its layout."""
        fields = [(self.data.field, self.layout)]
        if self.weights is not None:
            fields.append((self.weights, Layout(self.layout.sample_shape, ())))
        return fields

    def _chunk_graph(self) -> tuple[dict[Any, Any], dict[DaskField, list[Any]]]:
        """The graph behind the Dask fields, and each one's keys, in the order of the tiles."""
        arrays = {
            field: field.tiled(layout, self.tiling)
            for field, layout in self._fields()
            if isinstance(field, DaskField)
        }
        if not arrays:
            return {}, {}
        graph, keys = graph_of(list(arrays.values()))
        return graph, dict(zip(arrays, keys, strict=True))


def _spans(sizes: list[int], target: int) -> list[slice]:
    """Consecutive runs of `sizes`: the fewest that average at most `target`, and as even as can be.

    The total is cut into equal shares, and each member goes to the share that holds its middle.
    """
    ends = np.cumsum(sizes)
    share = ends[-1] / -(-ends[-1] // max(target, 1))
    owners = (ends - np.divide(sizes, 2)) // share
    starts = np.flatnonzero(np.diff(owners, prepend=-1)).tolist()
    return list(starmap(slice, pairwise([*starts, len(sizes)])))


def _length(tiles: Sequence[Region]) -> int:
    return sum(extent(tile)[0] for tile in tiles)


def _on_tiles(function: Callable[[Block], Array], part: Any) -> Array:
    """Apply a function to a part whose tiles lie along the first axis, and keep their shape."""
    outputs = list(map(function, part))
    output = np.concatenate(outputs) if len(outputs) > 1 else outputs[0]
    return output.reshape(_length(part.tiles), *extent(part.tiles[0])[1:], *output.shape[1:])
