"""Per-row outputs as a CSV or Parquet file, entirely or not at all."""

import csv
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from math import prod
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from distributed import Client

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.locations import StorageOptions, redacted
from dgmm_dask.data.address.places import Place
from dgmm_dask.data.tables.table import regrouped
from dgmm_dask.errors import DataError, require

SUFFIXES = (".csv", ".parquet")
TASKS_PER_THREAD = 2  # in flight at once, which bounds the memory
# What a spreadsheet would run. A plain number is harmless, and must stay one.
FORMULA = re.compile(
    r"(?!\s*[-+]?\d*\.?\d+([eE][-+]?\d+)?\Z)(\s*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r])"
)


@dataclass(frozen=True)
class FileTarget:
    path: str = field(repr=False)
    overwrite: bool
    options: StorageOptions = field(default=None, repr=False)

    @classmethod
    def suits(cls, path: str) -> bool:
        return path.lower().endswith(SUFFIXES)

    def check(self) -> None:
        if self.path.lower().endswith(".parquet"):
            require("pyarrow.parquet", "tables")
        kind, shown = Place.at(self.path, self.options).kind(), redacted(self.path)
        if kind == "directory":
            raise FileExistsError(
                f"{shown} is a folder; choose another path, or remove it yourself"
            )
        if kind and not self.overwrite:
            raise FileExistsError(
                f"{shown} already exists; choose another path, or replace it with --overwrite"
            )

    def write(self, frames: Iterable[pd.DataFrame]) -> None:
        """To a local draft first. A rename, or an object store's upload, is then one step."""
        self.check()
        place = Place.at(self.path, self.options)
        folder = os.path.dirname(place.path) if place.is_local else tempfile.gettempdir()
        os.makedirs(folder, exist_ok=True)
        draft = os.path.join(folder, f".dgmm-dask-{uuid4().hex}")
        try:
            (_write_csv if self.path.lower().endswith(".csv") else _write_parquet)(frames, draft)
            self.check()  # hours may have passed
            if place.is_local:
                os.replace(draft, place.path)
            else:
                place.fs.put_file(draft, place.path)
        except UnicodeError as error:
            raise DataError(
                "a kept column is in an encoding that its file does not state; give it, such as "
                "encoding='cp1252' (--encoding cp1252)"
            ) from error
        finally:
            if os.path.exists(draft):
                os.unlink(draft)


def in_order(values: Any, client: Client | None) -> Iterator[Array]:
    """The rows of an array (..., w) in batches (n, w). If lazy, a few are computed at a time."""
    values = values.reshape(prod(values.shape[:-1]), values.shape[-1])
    if not dask.is_dask_collection(values):
        yield values
        return
    step = TASKS_PER_THREAD * (sum(client.nthreads().values()) if client else CPU_COUNT) or 1
    for start in range(0, values.numblocks[0], step):
        yield values.blocks[start : start + step].compute(scheduler=client)


def beside(
    batches: Iterable[Array], names: list[str], kept: Iterable[pd.DataFrame] | None
) -> Iterator[pd.DataFrame]:
    """Frames of any `kept` columns, and then the values under these `names`; the first is whole."""

    def framed(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, columns=names).astype({names[0]: np.int32})

    if kept is None:
        yield from map(framed, batches)
        return
    pending: list[pd.DataFrame] = []

    def sizes() -> Iterator[int]:
        for frame in filter(len, kept):
            pending.append(frame.reset_index(drop=True))
            yield len(frame)
        yield 1  # there must be none left

    for values in regrouped(batches, sizes()):
        if not pending or len(pending[0]) != len(values):
            break
        yield pd.concat([pending.pop(), framed(values)], axis=1)
    else:
        if not pending:
            return
    raise DataError("the table changed while it was being read; repeat once nothing writes to it")


def _write_csv(frames: Iterable[pd.DataFrame], path: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for i, frame in enumerate(frames):
            texts = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biufmM"]
            frame = frame.assign(**{name: frame[name].astype(object).map(_inert) for name in texts})
            frame.to_csv(
                file,
                header=i == 0 and list(map(_inert, frame.columns)),
                index=False,
                quoting=csv.QUOTE_NONNUMERIC,  # some spreadsheets also split at semicolons
                lineterminator="\n",
            )


def _inert(value: Any) -> Any:
    """With the apostrophe by which a spreadsheet knows text."""
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def _write_parquet(frames: Iterable[pd.DataFrame], path: str) -> None:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    tables = (
        arrow.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
        for frame in frames
    )
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))
