"""Some columns of one or more tables, as a field."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.locations import is_url
from dgmm_dask.data.fields.ahead import read_ahead
from dgmm_dask.data.fields.base import Field, call_all
from dgmm_dask.data.layout import Chunks, Region, spelt_out
from dgmm_dask.data.tables.table import Batch, Segment, regrouped

# A longer segment is cut into tiles of this size. A task that starts inside one decodes it from its
# beginning, so they must not be small.
TILE_BYTES = 2**26

Span = tuple[Segment, list[int]]  # and where the columns are in its own table


class ColumnsField(Field):
    def __init__(self, spans: list[Span], row_shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.spans, self.starts = spans, [0, *accumulate(segment.n_rows for segment, _ in spans)]
        self.shape, self.dtype = (self.starts[-1], *row_shape), dtype
        stamps = dict.fromkeys(filter(None, (segment.stamp for segment, _ in spans)))
        self.in_memory = not stamps
        self.probe = partial(call_all, [stamp.check for stamp in stamps]) if stamps else None
        self.origin = str(next(iter(stamps)).file) if stamps else None
        # A segment is read ahead whole, so none may be longer than a tile.
        served = stamps and all(is_url(stamp.file.location) for stamp in stamps)
        self.remote = bool(served) and max(own.n_rows for own, _ in spans) <= self._tile_rows

    @property
    def _tile_rows(self) -> int:
        return max(1, TILE_BYTES // (self.dtype.itemsize * int(np.prod(self.shape[1:]))))

    @property
    def chunks(self) -> Chunks:
        if self.in_memory:
            return super().chunks
        sizes = (spelt_out(self._tile_rows, segment.n_rows) for segment, _ in self.spans)
        return (tuple(chain.from_iterable(sizes)), *self.shape[1:])

    def read_bytes(self, n_values: int) -> int:
        """Also the file's own bytes, and Arrow's columns."""
        return (2 if self.in_memory else 5) * n_values * self.dtype.itemsize

    def select(self, regions: Sequence[Region]) -> "_Streamed":
        """The regions must follow one another."""
        start, stop, parts = regions[0][0].start, regions[-1][0].stop, []
        for i in range(bisect_right(self.starts, start) - 1, bisect_left(self.starts, stop)):
            (segment, own), at = self.spans[i], self.starts[i]
            parts.append((segment.cut(max(start - at, 0), min(stop - at, segment.n_rows)), own))
        sizes = [region[0].stop - region[0].start for region in regions]
        return _Streamed(parts, sizes, self.shape[1:], self.dtype)

    def fetch(self, regions: Sequence[Region], ahead: int) -> "_Streamed":
        if not (ahead and self.remote):
            return self.select(regions)
        each = [self.select([region]) for region in regions]
        parts = [part for own in each for part in own.parts]
        return replace(each[0], parts=parts, sizes=[own.sizes[0] for own in each], ahead=ahead)


@dataclass(frozen=True)
class _Streamed:
    parts: list[Span]
    sizes: list[int]
    row_shape: tuple[int, ...]
    dtype: np.dtype
    ahead: int = 0  # segments

    def __iter__(self) -> Iterator[Array]:
        batches = (batch.rows for batch in self.batches([]))
        return (rows.reshape(-1, *self.row_shape) for rows in regrouped(batches, self.sizes))

    def batches(self, keep: list[str]) -> Iterator[Batch]:
        reads = [part.read(own, self.dtype, keep) for part, own in self.parts]
        if not self.ahead:
            yield from chain.from_iterable(reads)
            return
        with read_ahead(list, reads, self.ahead) as segments:
            yield from chain.from_iterable(segments)
