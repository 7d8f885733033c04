"""CSV files and their kin, as programs and spreadsheets save them.

The csv module splits the lines. Unlike pandas it knows each record's line, and does not fill a
short row with NaN, so every fault can be named where it is.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from dgmm_dask.conversion import cells, layout, text
from dgmm_dask.conversion.tables import Column, Table
from dgmm_dask.conversion.text import Record
from dgmm_dask.errors import DataError, check_choice, check_count

# The layout is judged on this many lines: far more than any title takes up.
HEAD_LINES = 200
# A cell costs about 70 bytes as a Python string, and small batches stay in cache.
BATCH_CELLS = 50_000
SUMMARY_LABEL = re.compile(r"(grand |sub)?totals?:?|sum", re.IGNORECASE)


@dataclass(frozen=True)
class Settings:
    """What the user said of the layout. None is left to be found."""

    header: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None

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


def open_table(path: Path, settings: Settings) -> Table:
    """Find the file's layout and columns from its first lines."""
    with text.lines(path, settings.encoding) as lines:
        head = list(islice(lines, HEAD_LINES + (settings.header or 0)))
    if not "".join(head).strip():
        raise DataError(f"{path} is empty")
    if "\0" in head[0]:
        raise DataError(f"{path} is not CSV, Parquet, .npy, netCDF or HDF5; save it as one of them")
    delimiter = settings.delimiter or layout.find_delimiter(head, path)
    if layout.EXCEL_HINT.fullmatch(head[0]):
        head[0] = "\n"
    header, rows = _split(list(text.records(head, delimiter, path)), settings.header, path)
    names = _names(header, delimiter, path) if header else [""] * layout.usual_width(rows)
    # Spreadsheets pad a table with columns that have neither a name nor a value.
    filled = {i for row in rows for i, cell in enumerate(row.fields) if cell.strip()}
    fields = [i for i, name in enumerate(names) if name or i in filled]
    columns = [_column(names[i], i, rows, is_index=bool(header) and i == fields[0]) for i in fields]
    first_line = rows[0].line  # `read` must not keep `rows` alive: there may be many files

    def read(positions: list[int]) -> Iterator[np.ndarray]:
        chosen = {fields[i]: columns[i].name for i in positions}
        decimal = settings.decimal
        padding = sorted(set(range(len(names))) - set(fields))
        with text.lines(path, settings.encoding) as lines:
            found = dropwhile(
                lambda row: row.line < first_line, text.records(lines, delimiter, path)
            )
            # Files that were joined end to end repeat their header.
            body = (row for row in found if not header or row.fields != header.fields)
            checked = _checked(body, fields[-1] + 1, padding, path)
            while batch := list(islice(checked, max(1, BATCH_CELLS // len(names)))):
                decimal = decimal or layout.find_decimal(batch, list(chosen), delimiter, path)
                yield _parsed(batch, chosen, decimal or ".", path)

    return Table(path, columns, read, has_names=header is not None)


def _split(rows: list[Record], line: int | None, path: Path) -> tuple[Record | None, list[Record]]:
    """The header, if any, and the rows of data."""
    if line is None:
        header = layout.find_header(rows, path) if rows else None
    else:
        header = next((row for row in rows if row.line == line), None)
        if line and not header:
            raise DataError(f"{path} has no column names on line {line}; check header= (--header)")
    body = rows
    if header:
        body = [row for row in rows if row.line > header.line and row.fields != header.fields]
    if not body:
        raise DataError(f"{path} has no rows of data")
    data = list(dropwhile(_is_words, body)) or body  # past a title, or a row of units
    if line is None and header and data[0] is not body[0]:
        raise DataError(
            f"{path}, line {body[0].line}: the row below the header has no numbers; if it holds "
            f"units or notes, give header={header.line} (--header {header.line}) to pass over it"
        )
    return header, data


def _is_words(row: Record) -> bool:
    return not any(map(cells.is_number, row.fields)) and not all(map(cells.is_missing, row.fields))


def _names(header: Record, delimiter: str, path: Path) -> list[str]:
    names = [unicodedata.normalize("NFC", field).strip() for field in header.fields]
    # numpy.savetxt starts a header with "# ".
    names[0] = names[0].removeprefix("# ")
    if delimiter == " " and names[0] == "#":
        del names[0]
    for name in names:
        if re.search("[\udc80-\udcff]", name):
            raise DataError(
                f"{path}, line {header.line}: the name {name.encode(errors='surrogateescape')!r} "
                "is in an encoding that the file does not state; give it, such as "
                "encoding='cp1252' (--encoding) for Western Windows, or save the file as UTF-8"
            )
    return names


def _column(name: str, position: int, rows: list[Record], is_index: bool) -> Column:
    found = layout.column_cells(rows, position)
    label, is_index = name or str(position), is_index and not name
    if layout.is_numeric(found):
        return Column(label, np.dtype(np.float64), is_index=is_index)
    example = next(cell for cell in found if not cells.is_number(cell))
    kind = "dates or times" if cells.DATE.fullmatch(example) else "text"
    return Column(label, None, f"{kind} such as {example[:40]!r}", is_index)


def _checked(
    rows: Iterator[Record], width: int, padding: list[int], path: Path
) -> Iterator[Record]:
    """Pass on the rows, and stop at one that does not fit the columns."""
    for row in rows:
        fields = row.fields
        stray = fields[width:] + [fields[i] for i in padding if i < len(fields)]
        if len(fields) < width or any(map(str.strip, stray)):
            raise DataError(
                f"{path}, line {row.line:,}: {len(fields)} fields, from {fields[0][:40]!r} to "
                f"{fields[-1][:40]!r}, do not fit the table's {width} columns; mend or delete the "
                "line, or check delimiter= (--delimiter)"
            )
        yield row
    if SUMMARY_LABEL.fullmatch(label := fields[0].strip()):
        raise DataError(
            f"{path}, line {row.line:,}: the last row is labelled {label!r}, so it would count a "
            "sum as a sample; delete the line"
        )


def _parsed(batch: list[Record], chosen: dict[int, str], decimal: str, path: Path) -> np.ndarray:
    """The columns at the positions in `chosen` as numbers, shape (len(batch), len(chosen))."""
    values = cells.numbers([row.fields[i] for row in batch for i in chosen], decimal)
    if isinstance(values, list) and None in values:
        row, column = divmod(values.index(None), len(chosen))
        position, name = list(chosen.items())[column]
        line, cell = batch[row].line, batch[row].fields[position]
        remedy = (
            f"its decimal mark is not {decimal!r}; use one mark throughout, and give it as "
            "decimal= (--decimal)"
            if cells.is_number(cell)
            else "correct it, leave the cell empty if the value is missing, or leave the column "
            "out with exclude= (--exclude)"
        )
        raise DataError(
            f"{path}, line {line:,}: {cell[:40]!r} in column {name!r} is not a number; {remedy}"
        )
    return np.asarray(values).reshape(len(batch), len(chosen))
