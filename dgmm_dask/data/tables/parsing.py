"""A piece of a CSV file as numbers.

Arrow reads what is plain. Whatever it declines goes to the csv module, which is twenty times
slower but knows each record's line, so that every fault can be named where it is.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.tables import cells
from dgmm_dask.data.tables.cells import Style
from dgmm_dask.data.tables.dialect import Dialect
from dgmm_dask.data.tables.pieces import Piece, records_of
from dgmm_dask.data.tables.text import Record
from dgmm_dask.errors import DataError

# A cell costs about 70 bytes as a Python string, and small batches stay in cache.
BATCH_CELLS = 50_000
USUAL_GAPS = ("", "NA", "N/A", "#N/A", "NaN", "null", "NULL", "None")


@dataclass
class Parser:
    """Learns as it goes: the decimal mark, the spellings of a gap, and the choices it has made."""

    dialect: Dialect
    decimal: str | None  # None while there have been only whole numbers
    gaps: set[str] = field(default_factory=lambda: set(USUAL_GAPS))
    choices: dict[str, str] = field(default_factory=dict)  # a note on each kind

    def numbers(self, piece: Piece, positions: list[int], threads: bool = False) -> Array:
        """The columns at `positions`, shape (n, len(positions))."""
        if self.decimal is None:
            self.decimal = self._find_decimal(next(self._batches(piece), []), positions)
        if (table := self._by_arrow(piece, positions, [], threads)) is None:
            batches = [self._by_cell(batch, positions) for batch in self._batches(piece)]
            return np.concatenate([np.empty((0, len(positions))), *batches])
        rows, start = np.empty((len(table), len(positions))), 0
        for batch in table.select(range(len(positions))).to_batches():  # each stays in cache
            if len(batch):
                rows[start : start + len(batch)] = batch.to_tensor(True, row_major=False)
                start += len(batch)
        return rows

    def texts(self, piece: Piece, positions: list[int]) -> list[Any]:
        """A sequence of strings for each column at `positions`."""
        columns = self.dialect.columns
        # A column of numbers makes Arrow decline what `numbers` would not count as a row.
        guard = [i for i, column in enumerate(columns) if column.dtype and i not in positions][:1]
        if guard and (table := self._by_arrow(piece, guard, positions, True)) is not None:
            return [column.to_pandas() for column in table.columns[1 : 1 + len(positions)]]
        rows = [row for batch in self._batches(piece) for row in batch]
        return [[row.fields[self.dialect.fields[i]] for row in rows] for i in positions]

    def _by_arrow(self, piece: Piece, numeric: list[int], texts: list[int], threads: bool) -> Any:
        """These columns, and then any padding; None if Arrow might read them otherwise."""
        dialect = self.dialect
        plain = all(dialect.styles[i] == Style() for i in numeric)
        splits = dialect.delimiter != " " and dialect.delimiter.isascii()
        if not (plain and splits and find_spec("pyarrow")) or self._repeats_numeric_header(piece):
            return None
        import pyarrow as pa
        from pyarrow import csv

        types = {dialect.fields[i]: pa.float64() if self.decimal else pa.int64() for i in numeric}
        types |= {dialect.fields[i]: pa.string() for i in texts}
        types |= dict.fromkeys(set(range(dialect.width)) - set(dialect.fields), pa.null())
        named = {str(i): kind for i, kind in types.items()}
        try:
            table = csv.read_csv(
                pa.BufferReader(piece.data),
                csv.ReadOptions(
                    column_names=list(map(str, range(dialect.width))),
                    use_threads=threads,
                    encoding=dialect.encoding if texts else "utf8",
                ),
                csv.ParseOptions(
                    delimiter=dialect.delimiter, newlines_in_values=b'"' in piece.data
                ),
                csv.ConvertOptions(
                    column_types=named,
                    include_columns=list(named),
                    null_values=list(self.gaps),
                    decimal_point=self.decimal or ".",
                ),
            )
        except (pa.ArrowException, UnicodeError):
            return None
        gaps_in_all = all(table[i].null_count for i in range(len(numeric)))
        return None if gaps_in_all and _has_empty_record(piece.data, dialect.delimiter) else table

    def _repeats_numeric_header(self, piece: Piece) -> bool:
        header = self.dialect.header
        if not header or not any(map(Style().reads, header)):
            return False
        return self.dialect.delimiter.join(header).encode(self.dialect.encoding) in piece.data

    def _batches(self, piece: Piece) -> Iterator[list[Record]]:
        rows = self._checked(records_of(piece, self.dialect))
        while batch := list(islice(rows, max(1, BATCH_CELLS // self.dialect.width))):
            yield batch

    def _checked(self, rows: Iterator[Record]) -> Iterator[Record]:
        """Pass on the rows, and stop at one that does not fit the columns."""
        width = self.dialect.fields[-1] + 1
        padding = sorted(set(range(width)) - set(self.dialect.fields))
        for row in rows:
            found = row.fields
            if len(found) < width or any(
                map(str.strip, found[width:] + [found[i] for i in padding])
            ):
                raise DataError(
                    f"{self.dialect.name}, line {row.line:,}: {len(found)} fields, from "
                    f"{found[0][:40]!r} to {found[-1][:40]!r}, do not fit the table's {width} "
                    "columns; mend or delete the line, or check delimiter= (--delimiter)"
                )
            yield row

    def _by_cell(self, batch: list[Record], positions: list[int]) -> Array:
        self.decimal = self.decimal or self._find_decimal(batch, positions)
        return np.column_stack([self._column(batch, i) for i in positions])

    def _column(self, batch: list[Record], position: int) -> Array:
        at, style = self.dialect.fields[position], self.dialect.styles[position]
        found, decimal = [row.fields[at] for row in batch], self.decimal or "."
        if style == Style() and not cells.misleads_float("".join(found), decimal):
            with suppress(ValueError):
                return np.array([float(cell.replace(decimal, ".")) for cell in found])
        values, name = [style.number(cell, decimal) for cell in found], self.dialect.name
        title = self.dialect.columns[position].name
        for row, cell, value in zip(batch, found, values, strict=True):
            if value is None:
                remedy = (
                    f"its decimal mark is not {decimal!r}; use one mark throughout, and give it as "
                    "decimal= (--decimal)"
                    if style.reads(cell)
                    else "correct it, leave the cell empty if the value is missing, or leave the "
                    "column out with exclude= (--exclude)"
                )
                raise DataError(
                    f"{name}, line {row.line:,}: {cell[:40]!r} in column {title!r} is not a "
                    f"number; {remedy}"
                )
            if value != value:
                self.gaps.add(cell)
            if (choice := style.choice_made(cell)) and choice not in self.choices:
                self.choices[choice] = (
                    f"Read {cell.strip()!r} and its like as {choice} ({name}, line {row.line:,}, "
                    f"column {title!r})."
                )
        return np.array(values)

    def _find_decimal(self, rows: list[Record], positions: list[int]) -> str | None:
        """The decimal mark of the columns at `positions`; None if they have only whole numbers."""
        dialect, ambiguous = self.dialect, []
        for row in rows:
            for i in positions:
                if "." in (cell := row.fields[dialect.fields[i]]) or "," in cell:
                    marks = [m for m in ".," if dialect.styles[i].number(cell, m) is not None]
                    if len(marks) == 1:
                        return marks[0]
                    if marks and not cells.is_missing(cell):
                        ambiguous.append((row.line, cell))
        for line, cell in ambiguous:
            # 1.234 is a little more than one, unless semicolons suggest a place where it is 1234.
            if "," in cell or dialect.delimiter == ";":
                raise DataError(
                    f"{dialect.name}, line {line:,}: the mark in {cell!r} could set off decimals "
                    "or thousands; give the decimal mark, '.' or ',', as decimal= (--decimal)"
                )
        return "." if ambiguous else None


def _has_empty_record(data: bytes, delimiter: str) -> bool:
    """Arrow would take one for a row of gaps. A pattern that starts with a plain byte is quick."""
    empty = rb'[ \t"%b]+(?:[\r\n]|\Z)' % re.escape(delimiter.encode())
    newline = b"\n" if b"\n" in data else b"\r"
    return bool(re.match(empty, data) or re.search(newline + empty, data))
