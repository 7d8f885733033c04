"""Which columns of a table are read as the levels of a category."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.choice import ID_NAME
from dgmm_dask.data.tables.levels import TEXT_KEYS
from dgmm_dask.data.tables.table import Column, Table

AN_ID = "an identifier; to fit it, give it a kind"


def words_for_gaps(codes: Sequence[tuple[str | None, float]]) -> set[float]:
    """The keys of those missing codes that are text."""
    return {key for _, key in codes if key <= TEXT_KEYS}


def mark_gaps(tables: Sequence[Table], codes: Sequence[tuple[str | None, float]]) -> None:
    """Let columns of numbers hold the words among these missing codes."""
    for name, key in codes:
        for table in tables if key <= TEXT_KEYS else ():
            own = {c.name for c in table.columns} if name is None else _among([name], table)
            table.columns = [_with_gap(c, key) if c.name in own else c for c in table.columns]


def take_whole(tables: Sequence[Table], kinds: Mapping[str, Any], named: Sequence[str]) -> None:
    """Offer every column that is no id, date or free text, and those with `kinds` or `named`.

    The first table decides for all, since a later file may happen to hold only a few rows.
    """
    first = tables[0]
    is_named = _among([*kinds, *named], first)
    is_category = _among([name for name, kind in kinds.items() if kind == "category"], first)
    has_kind = _among([name for name, kind in kinds.items() if kind != "auto"], first)
    as_levels = []
    columns = []
    for column in first.columns:
        if column.dtype and column.name not in has_kind:
            column = _by_spelling(column)
        if column.name in is_category or _is_offered_as_levels(column, column.name in is_named):
            as_levels.append(column.name)
        elif column.name in is_named:
            column = replace(column, aside=False, doubtful=False, whole=False, is_index=False)
        elif column.dtype and not column.aside and _is_an_id(column):
            column = replace(column, aside=True, holds=AN_ID)
        columns.append(column)
    first.columns = columns
    read_as_levels(tables, as_levels)


def read_as_levels(
    tables: Sequence[Table], names: Sequence[str], labels: Mapping[str, Sequence[Any]] | None = None
) -> None:
    """With a model's `labels` for some of them."""
    for table in tables:
        places = positions_of(list(names), [column.name for column in table.columns])
        own = {
            table.columns[i].name: (labels or {}).get(name, ())
            for name, i in zip(names, places, strict=True)
            if i is not None
        }
        table.columns = [_as_levels(c, own[c.name]) if c.name in own else c for c in table.columns]


def _with_gap(column: Column, key: float) -> Column:
    words, n_numbers = column.spelling.words, column.spelling.n_numbers
    spelling = column.spelling._replace(words=words - {key})
    column = replace(column, gaps=column.gaps | {key}, spelling=spelling)
    if column.dtype or words != {key}:
        return column
    column = replace(column, dtype=np.dtype(np.float64), repeats=not n_numbers)
    return replace(column, holds="numbers", is_text=not n_numbers)


def _by_spelling(column: Column) -> Column:
    """Codes such as 00501, and levels such as 0, 1, 2 and 3+, are no numbers."""
    if column.spelling.is_of_levels:
        return replace(column, dtype=None, repeats=True, holds="codes")
    if column.spelling.padded and not column.aside:
        return replace(column, aside=True, holds="digits with leading zeros")
    return column


def _among(names: Sequence[str], table: Table) -> set[str]:
    present = [column.name for column in table.columns]
    return {present[i] for i in positions_of(list(names), present) if i is not None}


def _is_offered_as_levels(column: Column, named: bool) -> bool:
    if named:
        return column.dtype is None
    return column.repeats and not (column.is_index or ID_NAME.fullmatch(column.name))


def _is_an_id(column: Column) -> bool:
    return column.counts_up or (column.whole and bool(ID_NAME.fullmatch(column.name)))


def _as_levels(column: Column, labels: Sequence[Any]) -> Column:
    spelt = frozenset(filter(None, (each.strip() for each in labels if isinstance(each, str))))
    is_text = column.dtype is None or column.aside or column.spelling.padded or bool(spelt)
    plain = Column(column.name, np.dtype(np.float64), stored=column.stored, gaps=column.gaps)
    return replace(plain, as_levels=True, is_text=is_text or column.is_text, labels=spelt)
