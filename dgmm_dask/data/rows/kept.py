"""Columns that are carried from a source to its labels, such as ids."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dgmm_dask.data.fields.groups import sibling
from dgmm_dask.data.fields.stored import ZarrField
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.tables.choice import named_columns
from dgmm_dask.errors import DataError

BATCH_ROWS = 2**17


def kept_columns(rows: Source, names: list[str]) -> Iterator[pd.DataFrame]:
    """In batches, for every row: those of a table, or arrays beside a stored one."""
    if tables := rows.data.tables:
        sources = [(table, named_columns(table, names)) for table in tables]
        batches = (batch for table, own in sources for batch in table.verbatim(own))
        return (batch.set_axis(names, axis=1) for batch in batches)
    field, arrays = rows.data.field, {}
    for name in names:
        found = sibling(field.address, name) if isinstance(field, ZarrField) else None
        if found is None or found[1].shape != (rows.n_rows,):
            raise DataError(
                f"{name!r} cannot be kept: the source has no column of that name, nor an array of "
                f"{rows.n_rows:,} values beside its samples"
            )
        arrays[name] = found[1]
    return (
        pd.DataFrame(
            {
                name: np.asarray(array[start : start + BATCH_ROWS]).tolist()
                for name, array in arrays.items()
            }
        )
        for start in range(0, rows.n_rows, BATCH_ROWS)
    )
