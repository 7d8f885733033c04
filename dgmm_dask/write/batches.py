"""Per-row outputs in the order of the rows, beside the columns that are kept, such as ids.

A table's features and kept columns come from one read, so they cannot fall out of step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from distributed import Client

from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.columns import ColumnsField
from dgmm_dask.data.fields.groups import sibling
from dgmm_dask.data.fields.stored import ZarrField
from dgmm_dask.data.rows.parts import RowFunction
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.tables.choice import named_columns
from dgmm_dask.errors import DataError

TASKS_PER_THREAD = 2  # in flight at once, which bounds the memory
BATCH_ROWS = 2**17

# By name, for the same rows. Parquet gives Arrow's arrays, and all else NumPy's, masked at nulls.
Columns = dict[str, Any]


class Kept:
    """Columns of a table, or arrays beside a stored one. Refuses at once a name that is neither."""

    def __init__(self, rows: Source, names: Sequence[str]) -> None:
        self.rows, self.names = rows, list(dict.fromkeys(names))
        tables = rows.data.tables if isinstance(rows.data.field, ColumnsField) else ()
        self.in_table = bool(tables and names)
        self._arrays = {} if tables else {name: _stored(rows, name) for name in self.names}
        found = [[t.columns[i].stored for i in named_columns(t, self.names)] for t in tables]
        self._types = list(map(_common_type, zip(*found, strict=True)))

    def stored(self) -> Iterator[Columns]:
        """Those beside a stored array, for all rows."""
        for start in range(0, self.rows.n_rows, BATCH_ROWS):
            yield self._slice(start, start + BATCH_ROWS)

    def beside(self, apply: RowFunction, client: Client | None) -> Iterator[tuple[Columns, Array]]:
        """In batches, the kept columns and the outputs (n, w) of the same rows."""
        if self.in_table:
            _, parts = replace(self.rows, weights=None).parts(0)
            label = partial(_labelled, apply, self.names, self._types)
            scheduler = "threads" if self.rows.in_memory else client
            for some in _few_at_a_time(len(parts), client):
                tasks = [dask.delayed(partial(label, part), pure=False)() for part in parts[some]]
                yield from dask.compute(*tasks, scheduler=scheduler)
            return
        start = 0
        for values in _in_order(mapped(self.rows, apply), client):
            yield self._slice(start, start + len(values)), values
            start += len(values)

    def _slice(self, start: int, stop: int) -> Columns:
        return {name: _masked(array, start, stop) for name, array in self._arrays.items()}


def mapped(rows: Source, apply: RowFunction) -> Any:
    """The outputs of all rows, shape (..., w); lazy unless the rows are in memory."""
    (width,) = apply.trailing
    return rows.map_rows(
        apply.function,
        name="labels",
        dtype=apply.dtype,
        width=width,
        fill=apply.fill,
        watch=apply.watch,
    )


def _labelled(
    apply: RowFunction, names: list[str], types: list[Any], part: Any
) -> tuple[Columns, Array]:
    batches = list(part.values.batches(names))
    columns = zip(*(batch.kept for batch in batches), strict=True)
    kept = dict(zip(names, map(_joined, columns, types, names), strict=True))
    (block,) = replace(part, values=[np.concatenate([batch.rows for batch in batches])])
    return kept, apply(block)


def _joined(pieces: Sequence[Any], kind: Any, name: str) -> Any:
    if kind is None:  # text, in which an empty cell is a null
        return np.ma.masked_where((text := np.concatenate(pieces)) == "", text)
    import pyarrow as pa

    try:
        return pa.concat_arrays([piece.cast(kind) for piece in pieces])
    except pa.ArrowException as error:
        raise DataError(
            f"the column {name!r} has several types, and {kind} does not hold all its values "
            f"exactly ({error}); give it one type in all files, or label each file by itself"
        ) from None


def _common_type(types: Sequence[Any]) -> Any:
    if types[0] is None:
        return None
    from dgmm_dask.data.tables.arrow import common_type, pa

    kind = common_type(types)
    # The categories of all files may be more than a narrow index can count.
    return pa.dictionary(pa.int32(), kind.value_type) if pa.types.is_dictionary(kind) else kind


def _stored(rows: Source, name: str) -> Any:
    field = rows.data.field
    found = sibling(field.address, name) if isinstance(field, ZarrField) else None
    if found is None or found[1].shape != (rows.n_rows,):
        raise DataError(
            f"{name!r} cannot be kept: the source has no column of that name, nor an array of "
            f"{rows.n_rows:,} values beside its samples"
        )
    return found[1]


def _masked(array: Any, start: int, stop: int) -> Array:
    values, attributes = array[start:stop], array.attrs
    marks = [
        x for name in ("_FillValue", "missing_value") for x in np.ravel(attributes.get(name, []))
    ]
    values = values.astype(object) if values.dtype.kind in "OSTU" else values
    return np.ma.masked_where(np.isin(values, np.array(marks, object)), values)


def _in_order(values: Any, client: Client | None) -> Iterator[Array]:
    values = values.data if hasattr(values, "dims") else values
    values = values.reshape(prod(values.shape[:-1]), values.shape[-1])
    if not dask.is_dask_collection(values):
        yield values
        return
    for some in _few_at_a_time(values.numblocks[0], client):
        yield values.blocks[some].compute(scheduler=client)


def _few_at_a_time(n_tasks: int, client: Client | None) -> list[slice]:
    step = TASKS_PER_THREAD * (sum(client.nthreads().values()) if client else CPU_COUNT) or 1
    return [slice(start, start + step) for start in range(0, n_tasks, step)]


def frames_in_order(frame: Any, client: Client | None) -> Iterator[pd.DataFrame]:
    """The partitions of a Dask frame, or else the one frame."""
    if not dask.is_dask_collection(frame):
        yield frame
        return
    parts = frame.to_delayed()
    for some in _few_at_a_time(len(parts), client):
        yield from dask.compute(*parts[some], scheduler=client)


def columns_of(frame: Any) -> Columns:
    """Of a pandas frame, or a dict of its columns. Objects become text."""
    columns = {}
    for name, values in frame.items():
        values = pd.Series(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(values.dtype.categories.dtype)
        if isinstance(values.dtype, pd.ArrowDtype):
            columns[str(name)] = values.array.__arrow_array__().combine_chunks()
        elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            columns[str(name)] = values.to_numpy()
        else:
            columns[str(name)] = np.ma.array(values.to_numpy(object), mask=values.isna().to_numpy())
    return columns


def as_numpy(column: Any) -> np.ma.MaskedArray:
    """Whole numbers, floats and truth values in their own type, and anything else as text."""
    if isinstance(column, np.ndarray):
        if column.dtype.kind in "biuf":
            return np.ma.asarray(column)
        values, nulls = np.ma.getdata(column), np.ma.getmaskarray(column)
    else:
        import pyarrow as pa

        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        kind, nulls = column.type, column.is_null().to_numpy(False)
        if pa.types.is_floating(kind):
            return np.ma.array(column.to_numpy(False), mask=nulls)
        if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return np.ma.array(
                column.fill_null(pa.scalar(0).cast(kind)).to_numpy(False), mask=nulls
            )
        # Python's times have no nanoseconds, and its small decimals print with an exponent.
        exact = pa.types.is_time(kind) or pa.types.is_decimal(kind)
        values = (column.cast(pa.string()) if exact else column).to_pylist()
    texts = [value.hex() if isinstance(value, bytes) else str(value) for value in values]
    return np.ma.array(np.array(texts, object), mask=nulls)
