"""What a worker gets: some tiles, and the means to turn them into blocks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from dgmm_dask.arguments import argument, flag_too
from dgmm_dask.blocks import Array, Block, long_tile_rows, screened, tile_rows
from dgmm_dask.data.layout import Layout, Region, extent
from dgmm_dask.data.numbers import as_floats
from dgmm_dask.data.rows.codes import without_codes
from dgmm_dask.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class Taking:
    """From a field's rows to those that are handed out."""

    columns: Array | None  # (d,) the features to take, in order
    codes: Array | None  # that stand for a gap; see `codes.code_table`

    def __call__(self, rows: Array) -> Array:
        if self.columns is not None:
            rows = rows.take(self.columns, axis=1)
        return rows if self.codes is None else without_codes(rows, self.codes)


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """Yields one block for each tile, reading it only then. Can be iterated again."""

    layout: Layout
    dtype: np.dtype
    taking: Taking
    tiles: Sequence[Region]
    values: Iterable[Any]
    weights: Iterable[Any] | None = None

    def __iter__(self) -> Iterator[Block]:
        # Unlike a loop, map holds on to nothing of one block while it reads the next.
        weights = repeat(None) if self.weights is None else self.weights
        return map(self._block, self.tiles, self.values, weights)

    def _block(self, tile: Region, values: Any, weights: Any) -> Block:
        values = as_floats(values, self.dtype).transpose(self.layout.order)
        index = self.layout.index(tile)
        if values.shape[: len(tile)] != extent(tile):
            raise DataError(
                f"the chunk at row {index[0]:,} has {values.shape[: len(tile)]} rows where "
                f"{extent(tile)} were declared; a Dask array must give the same chunks every time"
            )
        rows = np.ascontiguousarray(values).reshape(len(index), self.layout.n_features)
        return Block(
            index, self.taking(rows), None if weights is None else _checked(weights, index)
        )


def _checked(weights: Any, index: Array) -> Array:
    weights = as_floats(weights, np.dtype(np.float64)).ravel()
    usable = np.isfinite(weights) & (weights >= 0)
    if not usable.all():
        first = usable.argmin()
        raise DataError(
            f"{argument('sample_weight')} is {weights[first]} at row {index[first]:,}, but "
            "weights must be finite and not negative; give weight 0 to rows that should not count"
            f"{flag_too('sample_weight')}"
        )
    return weights


@dataclass(frozen=True, eq=False, repr=False)
class RowFunction:
    """Applies a function to the usable rows of a block, and puts `fill` in place of the others."""

    function: Callable[[Array], Array]
    dtype: np.dtype
    trailing: tuple[int, ...]  # the shape of one row's output
    fill: Any
    missing: str  # as for `screened`; or "fill", for which a row that is all gaps is usable too
    watch: Callable[[Block], None] | None = None  # is shown every block
    work: int = 32  # numbers that the function holds for a row; with fewer, narrow rows go in bulk

    def __call__(self, block: Block) -> Array:
        output = np.full((len(block), *self.trailing), self.fill, self.dtype)
        if not len(block):
            return output
        if self.watch:
            self.watch(block)
        # In pieces, so that the function's temporaries do not follow a huge chunk.
        row_bytes = block.rows[0].nbytes
        step = max(tile_rows(row_bytes), long_tile_rows(row_bytes + 8 * self.work))
        for start in range(0, len(block), step):
            piece, own = block[start : start + step], output[start : start + step]
            clean = screened(piece, "marginalize" if self.missing == "fill" else self.missing)
            if self.missing == "fill" or len(clean) == len(piece):
                own[:] = self.function(piece.rows)
            elif len(clean):
                own[piece.index.searchsorted(clean.index)] = self.function(clean.rows)
        return output
