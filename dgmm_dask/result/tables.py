"""Outputs that are frames, with each category's levels as the table has them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.frames import Piece
from dgmm_dask.data.rows.parts import RowFunction
from dgmm_dask.data.tables.levels import key_of
from dgmm_dask.kinds.columns import Category, Column, Number
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.result.explanation import FIELDS


def frame_of(schema: Schema, labels: Sequence[Any], rows: Array) -> pd.DataFrame:
    """Complete `rows` (n, D) of the table, whose columns have these `labels`."""
    if not schema.has_kinds:
        return pd.DataFrame(rows, columns=list(labels))
    columns = map(_column_of, schema.columns, rows.T)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(list(labels), axis=1)


def filled(schema: Schema, labels: Sequence[Any], fill: RowFunction, piece: Piece) -> pd.DataFrame:
    """The piece's cells, with the gaps in the schema's columns filled. All else stays as it is."""
    frame, rows = piece.cells.copy(deep=False), fill(piece.block)
    gaps, absent = np.isnan(piece.block.rows) & ~np.isnan(rows), {}
    for i, (column, place) in enumerate(
        zip(schema.columns, piece.places(schema.names), strict=True)
    ):
        if place is None:
            absent[labels[i]] = rows[:, i]
        elif isinstance(column, Category):
            frame.isetitem(
                place, _with_levels(frame.iloc[:, place], column, gaps[:, i], rows[:, i])
            )
        else:
            frame.isetitem(
                place, _with_numbers(frame.iloc[:, place], column, gaps[:, i], rows[:, i])
            )
    return pd.concat([frame, pd.DataFrame(absent, frame.index)], axis=1) if absent else frame


def explained(
    schema: Schema, labels: Sequence[Any], explain: RowFunction, piece: Piece
) -> pd.DataFrame:
    columns = explanation(schema, labels, explain(piece.block), piece.column)
    return pd.DataFrame(columns).set_axis(piece.cells.index)


def explanation(
    schema: Schema, labels: Sequence[Any], found: Array, cells: Callable[[str], Any]
) -> dict[str, Any]:
    """The `FIELDS`, from what an `Explainer` has `found` (n, 4).

    With categories, the values are objects. `cells` gives such a column's own, if it has any.
    """
    scores, places, values, expected = found.T
    places = np.nan_to_num(places, nan=-1).astype(int)
    categories = [place for place in schema.coded if isinstance(place.column, Category)]
    if categories:
        values, expected = values.astype(object), expected.astype(object)
    for column, position, *_ in categories:
        own = np.flatnonzero(places == position)
        if len(own) and isinstance(column, Category):
            expected[own] = _levels(column, found[own, 3])
            if (spelt := cells(column.name)) is not None:
                values[own] = np.asarray(pd.Series(spelt).iloc[own], object)
    names = pd.Series(np.array([*labels, None], object)[places], dtype=object)
    parts = scores, names, *(pd.Series(part, dtype=part.dtype) for part in (values, expected))
    return dict(zip(FIELDS, parts, strict=True))


def _column_of(column: Column, values: Array) -> Any:
    if isinstance(column, Category):
        return pd.Categorical.from_codes(column.codes(values), pd.Index(column.labels))
    return values.astype(np.int64) if _holds_integers(column) else values


def _holds_integers(column: Column) -> bool:
    return isinstance(column, Number) and column.whole and max(-column.low, column.high) < 2**53


def _levels(column: Category, keys: Array) -> Array:
    return np.array([*column.labels, None], object)[column.codes(keys)]


def _with_numbers(cells: pd.Series, column: Column, gaps: Array, values: Array) -> Any:
    """In the cells' own type if that holds any value of the column, and else as floats."""
    kind = cells.dtype.kind
    if kind == "f" or (kind in "iu" and _holds_integers(column)):
        return _with(
            cells, gaps, values[gaps].astype(float if kind == "f" else np.int64), cells.dtype
        )
    return values


def _with_levels(cells: pd.Series, column: Category, gaps: Array, keys: Array) -> Any:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        own = {key_of(level): level for level in cells.cat.categories}
        new = {k: v for k, v in zip(column.keys, column.labels, strict=True) if k not in own}
        cells, levels = cells.cat.add_categories(list(new.values())), own | new
        return _with(cells, gaps, [levels[key] for key in keys[gaps].tolist()], cells.dtype)
    with suppress(TypeError, ValueError, NotImplementedError):  # if its type holds every level
        dtype = cells.dtype
        cast = pd.Series(column.labels, dtype=object).astype(dtype)
        if list(map(key_of, cast)) == list(column.keys):
            return _with(cells, gaps, cast.to_numpy(object)[column.codes(keys[gaps])], dtype)
    return _with(cells.astype(object), gaps, _levels(column, keys[gaps]), object)


def _with(cells: pd.Series, gaps: Array, values: Any, dtype: Any) -> pd.Series:
    cells = cells.copy()
    if gaps.any():
        cells.iloc[np.flatnonzero(gaps)] = pd.Series(values, dtype=dtype).array
    return cells
