"""Files of columns, and frames in memory. What needs Arrow is imported only when it is used."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgmm_dask.arguments import argument
from dgmm_dask.data.address.files import File, Format
from dgmm_dask.data.fields.arrays import HeldField
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.columns import ColumnsField
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.data.tables.choice import Choice, choose
from dgmm_dask.data.tables.delimited import DelimitedTable
from dgmm_dask.data.tables.mixed import mark_gaps, read_as_levels, take_whole, words_for_gaps
from dgmm_dask.data.tables.pandas import FrameTable
from dgmm_dask.data.tables.sheets import sheet_text
from dgmm_dask.data.tables.table import HEAD_ROWS, NoRowsError, Table
from dgmm_dask.data.tables.text import Text
from dgmm_dask.errors import DataError, listed

CHOOSING = ("columns", "exclude")


def open_tables(files: list[File], found: Format, request: Request) -> list[Table]:
    """Without those that have no rows, whose columns cannot be judged."""
    tables, empty = [], {}
    for file in files:
        try:
            tables.append(_open_table(file, found, request))
        except NoRowsError as error:
            empty[str(file)] = error
    if not tables:
        raise empty[str(files[0])]
    if empty:
        logging.getLogger("dgmm_dask").warning("Found no rows in %s.", listed(list(empty)))
    return tables


def _open_table(file: File, found: Format, request: Request) -> Table:
    hints, kind = request.hints, f"{found.value} ({file})"
    gaps = words_for_gaps(request.codes)
    if found is Format.CSV:
        request.allow(*CHOOSING, *vars(hints), of=kind)
        return DelimitedTable(Text.of(file, hints.encoding), hints, gaps)
    if found is Format.WORKBOOK:
        request.allow(*CHOOSING, "variable", "header", "decimal", of=kind)
        text, decimal = sheet_text(file, request.variable, hints.decimal)
        return DelimitedTable(text, replace(hints, delimiter=",", decimal=decimal), gaps)
    if found is Format.JSON:
        from dgmm_dask.data.tables.json_lines import JsonTable

        request.allow(*CHOOSING, "encoding", of=kind)
        return JsonTable(Text.of(file, hints.encoding))
    from dgmm_dask.data.tables.ipc import IpcTable
    from dgmm_dask.data.tables.parquet import ParquetTable

    request.allow(*CHOOSING, of=kind)
    return IpcTable(file) if found is Format.ARROW else ParquetTable(file)


def from_pandas(frame: Any, request: Request) -> Opened:
    request.allow(*CHOOSING, of="a frame")
    weights = request.weights
    if hasattr(weights, "iloc") and weights.ndim == 1 and not weights.index.equals(frame.index):
        raise DataError(
            "sample_weight and the frame have different indexes; match them by label with "
            "weights.reindex(frame.index), or by position with weights.to_numpy()"
        )
    return from_tables([FrameTable(frame)], request)


def from_arrow(source: Any, request: Request) -> Opened:
    """Also polars' frames. pandas wraps Arrow's columns without copying them."""
    from dgmm_dask.data.tables.arrow import arrow_columns, pa

    request.allow(*CHOOSING, of="a table in memory")
    arrow = pa.table(source.to_arrow() if hasattr(source, "to_arrow") else source)
    frame = arrow.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    head = [column[:HEAD_ROWS].to_pylist() for column in arrow.columns]
    return from_tables([FrameTable(frame, arrow_columns(arrow.schema, head))], request)


def from_tables(tables: Sequence[Table], request: Request) -> Opened:
    choice, weights = chosen(tables, request)
    pairs = zip(tables, choice.positions, strict=True)
    extra = weights.positions if weights else [[]] * len(tables)
    segments = [table.segments(own + more) for (table, own), more in zip(pairs, extra, strict=True)]

    def field(columns: Choice, row_shape: tuple[int, ...]) -> ColumnsField:
        parts = zip(segments, columns.positions, strict=True)
        spans = [(one, own) for each, own in parts for one in each if one.n_rows]
        return ColumnsField(spans, row_shape, columns.dtype)

    rows: Field = field(choice, (choice.n_features,))
    rows.sized = any(table.n_rows is None for table in tables)
    if request.feature_dims in (0, -2, [0], (0,)):
        if not rows.in_memory:
            raise DataError(
                f"the features of {tables[0].name} are its columns; "
                f"leave out {argument('feature_dims')}"
            )
        rows = HeldField(np.vstack(list(rows.select([(slice(0, rows.shape[0]),)]))))
    return Opened(
        rows,
        column_names=choice.names,
        weights=weights and Opened(field(weights, ())),
        notes=choice.notes,
        tables=tables,
        as_levels=choice.as_levels,
    )


def chosen(tables: Sequence[Table], request: Request) -> tuple[Choice, Choice | None]:
    """The features, and the column of weights if the request names one."""
    names, weights = [column.name for column in tables[0].columns], request.weights
    named = (
        [weights] if isinstance(weights, str) and positions_of([weights], names) != [None] else []
    )
    mark_gaps(tables, request.codes)
    if request.wanted or request.categories:
        read_as_levels(tables, request.categories, request.labels)
    elif request.kinds is not None:
        take_whole(tables, request.kinds, request.columns or ())
    exclude, whole = (request.exclude or []) + named, request.kinds is not None
    features = choose(tables, request.columns, exclude, request.wanted, whole)
    return features, choose(tables, named, []) if named else None
