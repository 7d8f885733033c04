"""The columns of a source that are not features: ids, text and dates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.columns import ColumnsField
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.tables.choice import ID_NAME
from dgmm_dask.data.tables.pandas import FrameTable
from dgmm_dask.write.batches import as_numpy

ID_CANDIDATES = 3
NEIGHBOURS = 500  # on each side of a row: a column that repeats a value among these is no id


def side_names(rows: Source) -> list[str]:
    """Of a table; those that look like ids come first."""
    if not (rows.data.tables and isinstance(rows.data.field, ColumnsField)):
        return []
    columns, used = rows.data.tables[0].columns, rows.data.field.spans[0][1]
    others = [c for i, c in enumerate(columns) if i not in used and not c.width]
    others.sort(key=lambda column: not (column.is_index or ID_NAME.fullmatch(column.name)))
    everywhere = [[column.name for column in table.columns] for table in rows.data.tables]
    return [c.name for c in others if all(names.count(c.name) == 1 for names in everywhere)]


def beside(rows: Source, names: list[str], index: Array) -> pd.DataFrame:
    """These columns of a table as text, for the rows at `index`. Only their blocks are read."""
    if isinstance(table := rows.data.tables[0], FrameTable):
        places = [[c.name for c in table.columns].index(name) for name in names]
        texts = table.frame.iloc[index].iloc[:, places].astype("string")
        return texts.set_axis(names, axis=1).set_axis(index)
    wanted, pieces = np.unique(index), []
    part: Any
    for part in replace(rows, weights=None).parts(0, holding=wanted)[1]:
        start = part.tiles[0][0].start
        for batch in part.values.batches(names):
            first, last = wanted.searchsorted([start, start + len(batch.rows)])
            pieces.append([as_numpy(own.take(wanted[first:last] - start)) for own in batch.kept])
            start += len(batch.rows)
    columns = (
        np.ma.concatenate(own).astype(object).filled("") for own in zip(*pieces, strict=True)
    )
    texts = pd.DataFrame(dict(zip(names, columns, strict=True)), wanted, dtype="string")
    return texts.mask(texts == "").loc[index]


def ids(rows: Source, index: Array) -> list[str] | None:
    """What the source calls the rows at `index`; None if it has only their numbers."""
    data, dims = rows.data, rows.data.sample_dims(rows.layout)
    if not len(index):
        return None
    if dims and data.coordinates and not data.tables:
        coordinates = data.coordinates(dims)
        places = np.unravel_index(index, rows.layout.sample_shape)
        if not all(dim in coordinates for dim in dims):
            return None
        values = (coordinates[dim].values[at] for dim, at in zip(dims, places, strict=True))
        return [", ".join(map(str, each)) for each in zip(*values, strict=True)]
    table = data.tables[0] if data.tables and isinstance(data.field, ColumnsField) else None
    if isinstance(table, FrameTable) and not table.frame.index.equals(pd.RangeIndex(rows.n_rows)):
        return list(map(str, table.frame.index[index]))
    if not (names := side_names(rows)[:ID_CANDIDATES]):
        return None
    near = np.unique(
        np.add.outer(index, np.arange(-NEIGHBOURS, NEIGHBOURS)).clip(0, rows.n_rows - 1)
    )
    texts = beside(rows, names, near)
    unique = [name for name in names if texts[name].count() == texts[name].nunique() > 0]
    return texts.loc[index, unique[0]].fillna("").tolist() if unique else None
