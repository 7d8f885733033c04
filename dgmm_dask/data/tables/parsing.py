"""A piece of a CSV file as numbers, and as text for the columns that are kept.

Arrow reads what is plain. Whatever it declines goes to the csv module, which is twenty times
slower but knows each record's line, so that every fault can be named where it is.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np

from dgmm_dask.arguments import both
from dgmm_dask.blocks import Array
from dgmm_dask.data.tables import cells
from dgmm_dask.data.tables.cells import Style
from dgmm_dask.data.tables.dialect import Dialect
from dgmm_dask.data.tables.levels import key_of, key_of_cell, keys_of, other_readings
from dgmm_dask.data.tables.pieces import Piece, records_of
from dgmm_dask.data.tables.table import Batch, Column
from dgmm_dask.data.tables.text import Record, decoded
from dgmm_dask.errors import DataError

# A cell costs about 70 bytes as a Python string, and small batches stay in cache.
BATCH_CELLS = 50_000
BYTES_PER_COLUMN = 2**11  # in a block of Arrow's, which must hold whole rows
USUAL_GAPS = ("", "NA", "N/A", "#N/A", "NaN", "null", "NULL", "None")


@dataclass
class Parser:
    """Learns as it goes: the decimal mark, the spellings of a gap, and the choices it has made."""

    dialect: Dialect
    decimal: str | None  # None while there have been only whole numbers
    gaps: set[str] = field(default_factory=lambda: set(USUAL_GAPS))
    choices: dict[str, str] = field(default_factory=dict)  # a note on each kind
    levels: set[int] = field(default_factory=set)  # the columns whose text is read as keys

    def read_as(self, columns: list[Column]) -> None:
        """The dialect's columns, with what has since been asked of them."""
        self.dialect = replace(self.dialect, columns=columns)
        self.levels = {i for i, own in enumerate(columns) if own.as_levels and own.is_text}

    def read(
        self, piece: Piece, positions: list[int], kept: Sequence[int] = (), threads: bool = False
    ) -> Batch:
        """The columns at `positions` as numbers, and those at `kept` as text."""
        of_levels = np.isin(positions, list(self.levels))
        if not of_levels.any():
            return self._read(piece, positions, kept, threads)
        numeric, levels = (np.compress(own, positions).tolist() for own in (~of_levels, of_levels))
        spelt = list(dict.fromkeys([*levels, *kept]))
        numbers, found = self._read(piece, numeric, spelt, threads)
        texts, rows = dict(zip(spelt, found, strict=True)), np.empty((len(numbers), len(positions)))
        rows[:, ~of_levels] = numbers
        keys = {i: partial(key_of_cell, labels=self.dialect.columns[i].labels) for i in levels}
        rows[:, of_levels] = np.column_stack([keys_of(texts[i], keys[i]) for i in levels])
        for i in levels:
            self._note_gaps(texts[i][np.isnan(rows[:, positions.index(i)])], i)
        return Batch(rows, [texts[i] for i in kept])

    def _note_gaps(self, gaps: Array, position: int) -> None:
        """Of a column of levels, whose lines are not known."""
        marks = {cell for cell in set(gaps) if cell.strip().lower() in cells.SHEET_GAPS}
        if marks and cells.A_GAP not in self.choices:
            self.choices[cells.A_GAP] = (
                f"Read {min(marks).strip()!r} and its like as {cells.A_GAP} ({self.dialect.name}, "
                f"column {self.dialect.columns[position].name!r})."
            )

    def _read(
        self, piece: Piece, positions: list[int], kept: Sequence[int], threads: bool
    ) -> Batch:
        if self.decimal is None:
            self.decimal = self._find_decimal(next(self._batches(piece), []), positions)
        if found := self._by_arrow(piece, positions, kept, threads):
            return found
        rows, texts = [np.empty((0, len(positions)))], [list[str]() for _ in kept]
        for batch in self._batches(piece):
            self.decimal = self.decimal or self._find_decimal(batch, positions)
            columns = [self._column(batch, i) for i in positions]
            rows.append(np.reshape(columns, (len(positions), len(batch))).T)
            for i, own in zip(kept, texts, strict=True):
                at, name = self.dialect.fields[i], self.dialect.name
                own += (decoded(row.fields[at], name, row.line) for row in batch)
        return Batch(np.concatenate(rows), [np.array(own, object) for own in texts])

    def _by_arrow(
        self, piece: Piece, numeric: list[int], kept: Sequence[int], threads: bool
    ) -> Batch | None:
        """None if Arrow might read the piece otherwise than the csv module."""
        dialect, (delimiter, padded, _) = self.dialect, self.dialect.separator
        plain = all(dialect.styles[i] == Style() for i in numeric) and not piece.skipped
        splits = delimiter != " " and delimiter.isascii() and not (padded and kept)
        if not (plain and splits and find_spec("pyarrow")):
            return None
        import pyarrow as pa
        from pyarrow import csv

        def parsed(types: dict[str, Any]) -> Any:
            return csv.read_csv(
                pa.BufferReader(dialect.separator.doubled(piece.data)),
                csv.ReadOptions(
                    column_names=list(map(str, range(dialect.width))),
                    use_threads=threads,
                    block_size=max(2**20, BYTES_PER_COLUMN * dialect.width),
                    encoding=dialect.encoding if kept else "utf8",
                ),
                csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in piece.data),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=list(self.gaps),
                    decimal_point=self.decimal or ".",
                ),
            )

        number = pa.float64() if self.decimal else pa.int64()
        numbers = {str(dialect.fields[i]): number for i in numeric}
        texts = {str(dialect.fields[i]): pa.string() for i in kept}
        padding = {str(i): pa.null() for i in set(range(dialect.width)) - set(dialect.fields)}
        try:
            table = parsed(texts | numbers | padding)
            spelt = parsed(texts) if texts.keys() & numbers else table  # a feature that is kept
        except (pa.ArrowException, UnicodeError):
            return None
        rows, start = np.empty((len(table), len(numeric))), 0
        batches = table.select(list(numbers)).to_batches() if numbers else []
        for batch in filter(len, batches):  # each stays in cache
            rows[start : start + len(batch)] = batch.to_tensor(True, row_major=False)
            start += len(batch)
        found = [spelt[name].to_numpy() for name in texts]
        if numeric:
            repeated = self._may_repeat_header(rows, numeric)
        else:
            header = dialect.header or []
            repeated = bool(header) and header[dialect.fields[kept[0]]] in found[0]
        return None if repeated else Batch(rows, found)

    def _may_repeat_header(self, rows: Array, positions: list[int]) -> bool:
        """Arrow stops at a repeat by itself, unless the names read as numbers or gaps."""
        header, at = self.dialect.header or [], [self.dialect.fields[i] for i in positions]
        names = [Style().number(header[i], self.decimal or ".") for i in at if i < len(header)]
        if len(names) < len(at) or None in names:
            return False
        return bool(np.isclose(rows, np.array(names), 0, 0, equal_nan=True).all(axis=1).any())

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
                    f"columns; mend or delete the line, or in a CSV check {both('delimiter')}"
                )
            yield row

    def _column(self, batch: list[Record], position: int) -> Array:
        at, style = self.dialect.fields[position], self.dialect.styles[position]
        found, decimal = [row.fields[at] for row in batch], self.decimal or "."
        if style == Style() and not cells.misleads_float("".join(found), decimal):
            with suppress(ValueError):
                return np.array([float(cell.replace(decimal, ".")) for cell in found])
        values, name = [style.number(cell, decimal) for cell in found], self.dialect.name
        column = self.dialect.columns[position]
        title = column.name
        for i, (row, cell, value) in enumerate(zip(batch, found, values, strict=True)):
            if value is None and (key := key_of(cell)) in column.gaps:
                values[i] = np.nan
                if cell not in self.gaps and all(key in c.gaps for c in self.dialect.columns):
                    self.gaps.add(cell)  # Arrow has one list for all columns
                continue
            if value is None and column.as_levels and not style.reads(cell):
                values[i] = key_of(cell)
                continue
            if value is None:
                raise DataError(
                    f"{name}, line {row.line:,}: {cell[:40]!r} in column {title!r} is not a "
                    f"number; {_remedy(cell, title, style, decimal)}"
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
        dialect = self.dialect
        columns = [(dialect.fields[i], dialect.styles[i]) for i in positions]
        found = ((row.line, row.fields[at], style) for row in rows for at, style in columns)
        return cells.decimal_mark(found, dialect.name, wary=dialect.separator.delimiter == ";")


def _remedy(cell: str, title: str, style: Style, decimal: str) -> str:
    """For a cell that is not a number."""
    if style.reads(cell):
        return (
            f"its decimal mark is not {decimal!r}; use one mark throughout, and give it as "
            f"{both('decimal')}"
        )
    first = "correct it"
    if cells.FAILED_FORMULA.fullmatch(cell.strip()):
        first = "a formula failed there, so correct the formula"
    return (
        f"{first}, leave the cell empty if the value is missing, {other_readings(title)}, or fit "
        f"without the column, with {both('exclude')}"
    )
