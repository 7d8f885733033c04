"""How a CSV file is laid out, worked out from its first lines."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from dgmm_dask.data.tables import cells, text
from dgmm_dask.data.tables.cells import Style
from dgmm_dask.data.tables.footer import footer_of
from dgmm_dask.data.tables.header import (
    column_cells,
    find_header,
    names_units,
    numbers_in,
    numeric_styles,
    usual_width,
)
from dgmm_dask.data.tables.table import HEAD_ROWS, Column
from dgmm_dask.data.tables.text import Record, Text
from dgmm_dask.errors import DataError, check_choice, check_count

# Of two that split the lines equally well the earlier wins: commas and spaces occur within fields.
DELIMITERS = "\t;|, "
EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


@dataclass(frozen=True)
class Hints:
    """What the user said of the layout. None is left to be found."""

    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.header is not None:
            check_count("header (a line number, or 0 for none)", self.header, least=0)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"delimiter must be one character, such as ';'; got {self.delimiter!r}"
            )
        check_choice("decimal", self.decimal, (None, ".", ","))
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding must be a name such as 'cp1252' or 'shift_jis'; got {self.encoding!r}"
            ) from None


@dataclass(frozen=True)
class Dialect:
    name: str  # of the file
    encoding: str
    delimiter: str
    header: list[str] | None  # its fields; files that were joined end to end repeat them
    width: int  # of a record, with any padding
    fields: list[int]  # where in a record each column is
    columns: list[Column]
    styles: list[Style]  # of each column
    first_line: int  # of data
    offset: int  # of that line, in bytes


def find_dialect(source: Text, hints: Hints) -> tuple[Dialect, list[str]]:
    """And notes on the readings that were chosen."""
    name, raw = source.name, source.head(n_lines := HEAD_ROWS + (hints.header or 0))
    head = list(text.lines(b"".join(raw), source.encoding))
    if not "".join(head).strip():
        raise DataError(f"{name} is empty")
    if "\0" in head[0]:
        raise DataError(f"{name} is not CSV, Parquet, .npy, netCDF or HDF5; save it as one of them")
    delimiter = hints.delimiter or _find_delimiter(head, name)
    if EXCEL_HINT.fullmatch(head[0]):
        head[0] = "\n"
    rows = list(text.records(head, delimiter, name))
    if len(raw) < n_lines and rows:  # the whole file
        rows = rows[: len(rows) - footer_of(rows, usual_width(rows), numeric_styles(rows))] or rows
    header, rows, notes = _split(rows, hints.header, name)
    names = _names(header, delimiter, name) if header else [""] * usual_width(rows)
    # Spreadsheets pad a table with columns that have neither a name nor a value.
    filled = {i for row in rows for i, cell in enumerate(row.fields) if cell.strip()}
    fields = [i for i, title in enumerate(names) if title or i in filled]
    found = [column_cells(rows, i) for i in fields]
    styles = list(map(Style.of, found))
    columns = [
        _column(names[i] or str(i), own, style, bool(header) and i == fields[0] and not names[i])
        for i, own, style in zip(fields, found, styles, strict=True)
    ]
    line, width = rows[0].line, max(usual_width(rows), fields[-1] + 1)
    start = (line, sum(map(len, raw[: line - 1])))
    titles = header.fields if header else None
    layout = (source.encoding, delimiter, titles, width, fields, columns, styles)
    return Dialect(name, *layout, *start), notes


def _find_delimiter(head: list[str], name: str) -> str:
    """The first delimiter that splits most of the lines."""
    if hint := EXCEL_HINT.fullmatch(head[0]):
        return hint[1]
    for delimiter in DELIMITERS:
        rows = list(text.records(head, delimiter, name))
        if rows and usual_width(rows) > 1:
            return delimiter
    return ","  # there is one column


def _split(
    rows: list[Record], line: int | None, name: str
) -> tuple[Record | None, list[Record], list[str]]:
    """The header, if any; the rows of data; and notes."""
    styles, notes = numeric_styles(rows) if rows else {}, []
    if line is None:
        header = find_header(rows, styles, name) if rows else None
        if header and numbers_in(header, styles):
            notes.append(
                f"Took the numbers on line {header.line} of {name} for the columns' names; if "
                "they are data, give header=0 (--header 0)."
            )
    else:
        header = next((row for row in rows if row.line == line), None)
        if line and not header:
            raise DataError(f"{name} has no column names on line {line}; check header= (--header)")
    if header:
        rows = [row for row in rows if row.line > header.line and row.fields != header.fields]
    if not rows:
        raise DataError(f"{name} has no rows of data")

    def is_words(row: Record) -> bool:
        gaps = (cells.is_missing(cell) for i, cell in enumerate(row.fields) if i in styles)
        unlike_data = not all(gaps) or len(row.fields) <= max(styles) or names_units(row)
        return not numbers_in(row, styles) and unlike_data

    words = list(takewhile(is_words, rows[:-1])) if styles else []
    for row in words if header else ():
        notes.append(
            f"Passed over line {row.line} of {name}, which has no numbers, as a row of units or "
            f"notes: {', '.join(row.fields)[:60]!r}."
        )
    return header, rows[len(words) :], notes


def _names(header: Record, delimiter: str, name: str) -> list[str]:
    names = [unicodedata.normalize("NFC", field).strip() for field in header.fields]
    # numpy.savetxt starts a header with "# ".
    names[0] = names[0].removeprefix("# ")
    if delimiter == " " and names[0] == "#":
        del names[0]
    for title in names:
        if re.search("[\udc80-\udcff]", title):
            raise DataError(
                f"{name}, line {header.line}: the name {title.encode(errors='surrogateescape')!r} "
                "is in an encoding that the file does not state; give it, such as "
                "encoding='cp1252' (--encoding cp1252) for Western Windows, or save it as UTF-8"
            )
    return names


def _column(name: str, found: list[str], style: Style, is_index: bool) -> Column:
    if not cells.is_numeric(found, style):
        return Column(name, None, cells.kind_of_text(found, style), is_index)
    first = np.array([style.number(cell.replace(",", "."), ".") for cell in found], float)
    return Column.starting(name, np.dtype(np.float64), first, is_index)
