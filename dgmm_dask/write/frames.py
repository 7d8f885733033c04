"""Per-row outputs as a text or Parquet file, entirely or not at all."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dgmm_dask.data.address.files import PARQUET_NAMES
from dgmm_dask.data.address.locations import StorageOptions, redacted
from dgmm_dask.data.address.places import Place
from dgmm_dask.data.address.retries import patiently
from dgmm_dask.errors import require
from dgmm_dask.write import durable
from dgmm_dask.write.batches import Columns, as_numpy
from dgmm_dask.write.storage import FILE_ENDING, check_room, explained

TEXT = re.compile(r".*\.(csv|tsv)(\.gz|\.bz2|\.xz)?")
# gzip's own command packs at level 6. Python's 9 takes several times as long, for little.
OPENERS: dict[str | None, Any] = {
    None: open,
    ".gz": partial(gzip.open, compresslevel=6),
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
CELLS_AT_ONCE = 2**17  # each is a Python string for a moment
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
        """Whether the name is that of a file, even of a kind that `check` refuses."""
        return bool(FILE_ENDING.search(redacted(path)))

    def check(self) -> None:
        shown = redacted(self.path)
        if shown.lower().endswith(PARQUET_NAMES):
            require("pyarrow.parquet", "tables")
        elif not TEXT.fullmatch(shown.lower()):
            raise ValueError(
                f"rows cannot be written in the format of {shown}; end the name in .csv, which "
                "spreadsheets open, or in .tsv, .csv.gz or .parquet; or for labels, in .zarr"
            )
        place = Place.at(self.path, self.options)
        with explained(self.path, self.options):
            kind = place.kind()
        if kind == "directory":
            raise FileExistsError(
                f"{shown} is a folder; choose another path, or remove it yourself"
            )
        if kind and not self.overwrite:
            raise FileExistsError(
                f"{shown} already exists; choose another path, or replace it with --overwrite"
            )
        check_room(place, shown, deletes=False)

    def write(self, batches: Iterable[Columns]) -> None:
        """To a local draft first. A rename, or an object store's upload, is then one step."""
        self.check()
        place = Place.at(self.path, self.options)
        folder = os.path.dirname(place.path) if place.is_local else tempfile.gettempdir()
        os.makedirs(folder, exist_ok=True)
        # The draft has the file's own name, which gzip records.
        with tempfile.TemporaryDirectory(prefix=".dgmm-dask-", dir=folder) as scratch:
            draft = os.path.join(scratch, os.path.basename(place.path))
            if text := TEXT.fullmatch(redacted(self.path).lower()):
                with OPENERS[text[2]](draft, "wt", encoding="utf-8", newline="") as file:
                    _write_text(batches, file, "\t" if text[1] == "tsv" else ",")
            else:
                _write_parquet(batches, draft)
            self.check()  # hours may have passed
            if place.is_local:
                durable.sync(draft)
                durable.rename(draft, place.path)
            else:
                upload = partial(place.fs.put_file, draft, place.path)
                with explained(self.path, self.options):
                    patiently(upload, place.url, place.options)


def _write_text(batches: Iterable[Columns], file: Any, delimiter: str) -> None:
    for i, batch in enumerate(batches):
        if i == 0:
            file.write(delimiter.join(map(_quoted, batch)) + "\n")
        columns, step = list(map(as_numpy, batch.values())), max(1, CELLS_AT_ONCE // len(batch))
        for start in range(0, len(columns[0]), step):
            cells = (_cells(column[start : start + step]) for column in columns)
            file.write("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n")


def _cells(column: np.ma.MaskedArray) -> list[str]:
    """A null and a NaN are empty cells. Empty text is a pair of quotes."""
    spell = _quoted if column.dtype.kind == "O" else str
    return ["" if value is None or value != value else spell(value) for value in column.tolist()]


def _quoted(text: str) -> str:
    """Always, as some spreadsheets also split at semicolons. An apostrophe marks it as text."""
    return '"' + "'" * bool(FORMULA.match(text)) + text.replace('"', '""') + '"'


def _write_parquet(batches: Iterable[Columns], path: str) -> None:
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")

    def typed(column: Any) -> Any:
        if not isinstance(column, np.ndarray):
            return column
        values = as_numpy(column)
        kind, nulls = values.dtype.kind, np.ma.getmaskarray(values)
        if kind == "f":
            nulls = nulls | np.isnan(values.data)
        return arrow.array(values.data, arrow.string() if kind == "O" else None, mask=nulls)

    tables = (arrow.table({name: typed(own) for name, own in batch.items()}) for batch in batches)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
