"""Which columns of a table are read as the levels of a category."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.choice import ID_NAME
from dgmm_dask.data.tables.table import Column, Table

AN_ID = "an identifier; to fit it, give it a kind"


def take_whole(tables: Sequence[Table], named: Sequence[str], categories: Sequence[str]) -> None:
    """Offer every column that is no id, date or free text, and those that are `named`.

    The first table decides for all, since a later file may happen to hold only a few rows.
    """
    first = tables[0]
    is_named, is_category = (_among(names, first) for names in (named, categories))
    as_levels = []
    columns = []
    for column in first.columns:
        if column.name in is_category or _is_offered_as_levels(column, column.name in is_named):
            as_levels.append(column.name)
        elif column.name in is_named:
            column = replace(column, aside=False, doubtful=False, whole=False, is_index=False)
        elif column.dtype and not column.aside and _is_an_id(column):
            column = replace(column, aside=True, holds=AN_ID)
        columns.append(column)
    first.columns = columns
    read_as_levels(tables, as_levels)


def read_as_levels(tables: Sequence[Table], names: Sequence[str]) -> None:
    for table in tables:
        own = _among(names, table)
        table.columns = [_as_levels(c) if c.name in own else c for c in table.columns]


def _among(names: Sequence[str], table: Table) -> set[str]:
    present = [column.name for column in table.columns]
    return {present[i] for i in positions_of(list(names), present) if i is not None}


def _is_offered_as_levels(column: Column, named: bool) -> bool:
    if named:
        return column.dtype is None
    return column.repeats and not (column.is_index or ID_NAME.fullmatch(column.name))


def _is_an_id(column: Column) -> bool:
    return column.counts_up or (column.whole and bool(ID_NAME.fullmatch(column.name)))


def _as_levels(column: Column) -> Column:
    is_text = column.dtype is None or column.aside
    plain = Column(column.name, np.dtype(np.float64), stored=column.stored)
    return replace(plain, as_levels=True, is_text=is_text or column.is_text)
