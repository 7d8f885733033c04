"""The rows of any source beside their own cells, a pandas frame at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.array.core import slices_from_chunks

from dgmm_dask.blocks import Array, Block
from dgmm_dask.data.fields.columns import ColumnsField
from dgmm_dask.data.layout import extent
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.tables.levels import key_of_cell, keys_of
from dgmm_dask.data.tables.pandas import FrameTable
from dgmm_dask.data.tables.table import Column, Table
from dgmm_dask.errors import require


class Piece(NamedTuple):
    """Neighbouring rows."""

    block: Block
    cells: pd.DataFrame  # their index, and the table's columns as it holds them; none for an array

    def places(self, names: Sequence[str]) -> list[int | None]:
        return positions_of(names, list(map(str, self.cells.columns)))

    def column(self, name: str) -> pd.Series | None:
        (place,) = self.places([name])
        return None if place is None else self.cells.iloc[:, place]


def pieces(rows: Source, names: Sequence[str] | None = None) -> list[tuple[int, Any]]:
    """In order, each with its number of rows, and as a Dask `delayed`.

    The `names` are those of the columns whose cells are wanted; None stands for all.
    """
    data, rows = rows.data, replace(rows, weights=None)
    if data.lazy_frame is not None and data.partitions:
        frame, to_numbers = data.lazy_frame
        starts = np.cumsum([0, *data.partitions])[:-1].tolist()
        read = partial(_of_partition, to_numbers, rows.taking)
        each = zip(data.partitions, frame.to_delayed(), starts, strict=True)
        return [(size, dask.delayed(read)(own, start)) for size, own, start in each]
    if not isinstance(data.field, ColumnsField):
        array = rows.to_dask()
        starts = np.cumsum([0, *array.chunks[0]])[:-1].tolist()
        each = zip(array.chunks[0], array.rechunk({1: -1}).to_delayed()[:, 0], starts, strict=True)
        return [(size, dask.delayed(_of_array)(own, start)) for size, own, start in each]
    first = data.tables[0]
    everywhere = [[column.name for column in table.columns] for table in data.tables]
    own = [c for c in first.columns if all(c.name in names for names in everywhere)]
    wanted = own if names is None else [own[i] for i in _found(names, [c.name for c in own])]
    scalars = _in_all([column for column in wanted if not column.width], data.tables)
    found = []
    for tile, part in zip(slices_from_chunks(rows.tiling), rows.parts(0)[1], strict=True):
        if isinstance(first, FrameTable):
            read = partial(_of_frame, part, first.frame.iloc[tile[0]])
        else:
            read = partial(_of_file, part, scalars, data.column_names or [])
        found.append((prod(extent(tile)), dask.delayed(read, pure=False)()))
    return found


def map_frames(
    rows: Source, function: Callable[[Piece], pd.DataFrame], names: Sequence[str] | None = None
) -> Any:
    """One frame from all pieces: of pandas if the rows are in memory, and else of Dask.

    `function` must give the same columns and types for any piece, even for one without rows.
    """
    found = [dask.delayed(function, pure=False)(piece) for _, piece in pieces(rows, names)]
    if rows.in_memory:
        frames = dask.compute(*found, scheduler="synchronous")
        return pd.concat(frames) if len(frames) > 1 else frames[0]
    lazy_frames = require("dask.dataframe", "tables")
    meta = function(_no_rows(rows, names))
    with dask.config.set({"dataframe.convert-string": False}):
        return lazy_frames.from_delayed(found, meta=meta, verify_meta=False)


def cells_at(rows: Source, wanted: dict[str, Array], client: Any) -> dict[str, list[Any]]:
    """For each named column, its cells in the rows at some places. Only their pieces are read."""
    found = pieces(rows, list(wanted))
    ends = np.cumsum([size for size, _ in found])
    needed = np.unique(ends.searchsorted(np.concatenate(list(wanted.values())), side="right"))
    tasks = [dask.delayed(partial(_picked, wanted), pure=False)(found[i][1]) for i in needed]
    cells: dict[tuple[str, int], Any] = {}
    for picked in dask.compute(*tasks, scheduler="synchronous" if rows.in_memory else client):
        cells |= picked
    return {name: [cells.get((name, i)) for i in at.tolist()] for name, at in wanted.items()}


def _in_all(columns: list[Column], tables: Sequence[Table]) -> list[Column]:
    """As they are in all the tables together, so that every piece has the same types."""
    every = [column for table in tables for column in table.columns]
    text = {column.name for column in every if column.as_levels and column.is_text}
    broken = {column.name for column in every if not column.all_whole}
    return [
        replace(c, is_text=c.is_text or c.name in text, all_whole=c.name not in broken)
        for c in columns
    ]


def _picked(wanted: dict[str, Array], piece: Piece) -> dict[tuple[str, int], Any]:
    start, picked = int(piece.block.index[0]), dict[tuple[str, int], Any]()
    for name, places in wanted.items():
        if (column := piece.column(name)) is not None:
            own = places[(places >= start) & (places < start + len(column))].tolist()
            values = column.iloc[[i - start for i in own]].tolist()
            picked |= {(name, i): value for i, value in zip(own, values, strict=True)}
    return picked


def _found(names: Sequence[str], present: list[str]) -> list[int]:
    return [i for i in positions_of(names, present) if i is not None]


def _no_rows(rows: Source, names: Sequence[str] | None) -> Piece:
    block, data = Block(np.zeros(0, int), np.zeros((0, rows.n_features))), rows.data
    if data.lazy_frame is not None:
        return Piece(block, data.lazy_frame[0]._meta)
    if not isinstance(data.field, ColumnsField):
        return Piece(block, pd.DataFrame(index=block.index))
    first = pieces(rows, names)[0][1].compute(scheduler="synchronous")
    return Piece(block, first.cells.iloc[:0])


def _of_array(values: Array, start: int) -> Piece:
    index = np.arange(start, start + len(values))
    return Piece(Block(index, values), pd.DataFrame(index=pd.RangeIndex(start, start + len(index))))


def _of_frame(part: Any, frame: pd.DataFrame) -> Piece:
    (block,) = part
    return Piece(block, frame)


def _of_partition(
    to_numbers: Callable[[pd.DataFrame], Array],
    taking: Callable[[Array], Array],
    frame: pd.DataFrame,
    start: int,
) -> Piece:
    return Piece(Block(np.arange(start, start + len(frame)), taking(to_numbers(frame))), frame)


def _of_file(part: Any, columns: list[Any], features: list[str]) -> Piece:
    """A text file's features are taken as they were parsed, and its other cells as text."""
    parsed = {c.name for c in columns if c.stored is None and c.name in features and not c.is_text}
    names = [column.name for column in columns if column.name not in parsed]
    batches = list(part.values.batches(names))
    values = np.concatenate([batch.rows for batch in batches])
    (block,) = replace(part, values=[values])
    kept = dict(zip(names, zip(*(batch.kept for batch in batches), strict=True), strict=True))
    cells = {
        column.name: _parsed(values[:, features.index(column.name)], column)
        if column.name in parsed
        else _joined(kept[column.name], column)
        for column in columns
    }
    return Piece(block, pd.DataFrame(cells, pd.RangeIndex(block.index[0], block.index[-1] + 1)))


def _parsed(values: Array, column: Column) -> Any:
    return pd.array(values, "Int64") if column.all_whole else values


def _joined(arrays: Sequence[Any], column: Column) -> Any:
    if isinstance(arrays[0], np.ndarray):
        text = np.concatenate(arrays).astype(object)
        key = partial(key_of_cell, labels=column.labels)
        text[np.isnan(keys_of(text, key)) if column.as_levels else text == ""] = None
        return pd.array(text, "string")
    from dgmm_dask.data.tables.arrow import pa

    plain = [each.dictionary_decode() if hasattr(each, "dictionary") else each for each in arrays]
    return pd.arrays.ArrowExtensionArray(pa.chunked_array(plain))
