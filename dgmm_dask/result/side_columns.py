"""The columns of a source that are not features: ids, text and dates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgmm_dask.blocks import Array, Block
from dgmm_dask.data.fields.columns import ColumnsField
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.tables.choice import ID_NAME
from dgmm_dask.data.tables.pandas import FrameTable
from dgmm_dask.write.batches import as_numpy

ID_CANDIDATES = 3


def side_names(rows: Source) -> list[str]:
    """Of a table; those that look like ids come first."""
    if not (rows.data.tables and isinstance(rows.data.field, ColumnsField)):
        return []
    columns, used = rows.data.tables[0].columns, rows.data.field.spans[0][1]
    others = [c for i, c in enumerate(columns) if i not in used and not c.width]
    others.sort(key=lambda column: not (column.is_index or ID_NAME.fullmatch(column.name)))
    everywhere = [[column.name for column in table.columns] for table in rows.data.tables]
    return [c.name for c in others if all(names.count(c.name) == 1 for names in everywhere)]


def beside(rows: Source, names: list[str], index: Array) -> Iterator[tuple[Block, pd.DataFrame]]:
    """Each block of a table that holds one of the rows at `index`, with these columns as text."""
    part: Any
    for part in replace(rows, weights=None).parts(0, holding=np.unique(index))[1]:
        if isinstance(table := rows.data.tables[0], FrameTable):
            (block,), places = part, [[c.name for c in table.columns].index(name) for name in names]
            yield (
                block,
                table.frame.iloc[block.index, places].astype("string").set_axis(names, axis=1),
            )
            continue
        batches = list(part.values.batches(names))
        (block,) = replace(part, values=[np.concatenate([batch.rows for batch in batches])])
        pieces = zip(*(map(as_numpy, batch.kept) for batch in batches), strict=True)
        columns = (np.ma.concatenate(each).astype(object).filled("") for each in pieces)
        texts = pd.DataFrame(dict(zip(names, columns, strict=True)), dtype="string")
        yield block, texts.mask(texts == "")


def ids(rows: Source, index: Array) -> list[str] | None:
    """What the source calls the rows at `index`; None if it has only their numbers."""
    data, dims = rows.data, rows.data.sample_dims(rows.layout)
    if not len(index):
        return None
    if dims and data.coordinates and not data.tables:
        coordinates, places = (
            data.coordinates(dims),
            np.unravel_index(index, rows.layout.sample_shape),
        )
        if not all(dim in coordinates for dim in dims):
            return None
        values = (coordinates[dim].values[at] for dim, at in zip(dims, places, strict=True))
        return [", ".join(map(str, each)) for each in zip(*values, strict=True)]
    table = data.tables[0] if data.tables else None
    if isinstance(table, FrameTable) and not table.frame.index.equals(pd.RangeIndex(rows.n_rows)):
        return list(map(str, table.frame.index[index]))
    names, found = side_names(rows)[:ID_CANDIDATES], []
    for block, texts in beside(rows, names, index) if names else ():
        names = [name for name in names if texts[name].dropna().is_unique]
        if not names:
            return None
        found.append(texts.set_axis(block.index)[np.isin(block.index, index)])
    return pd.concat(found).loc[index, names[0]].fillna("").tolist() if found else None
