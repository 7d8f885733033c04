"""How a CSV file is laid out, worked out from its first lines."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from dgmm_dask.arguments import argument, both
from dgmm_dask.data.address.files import JSON_START
from dgmm_dask.data.tables import cells, preamble, text
from dgmm_dask.data.tables.cells import Style
from dgmm_dask.data.tables.days import with_days
from dgmm_dask.data.tables.footer import footer_of
from dgmm_dask.data.tables.header import (
    column_cells,
    find_header,
    names_units,
    numbers_in,
    numeric_styles,
    usual_width,
)
from dgmm_dask.data.tables.levels import Spelling, key_of
from dgmm_dask.data.tables.preamble import Start
from dgmm_dask.data.tables.row_names import short_header, with_corner
from dgmm_dask.data.tables.survey import label_rows
from dgmm_dask.data.tables.table import HEAD_ROWS, Column, NoRowsError
from dgmm_dask.data.tables.text import Record, Separator, Text
from dgmm_dask.errors import DataError, check_choice, check_count

# Of two that split the lines equally well the earlier wins, as commas also occur within fields.
DELIMITERS = "\t;|,"
HEAD_CELLS, FEWEST_ROWS = 100_000, 20  # a wide table is judged on fewer rows
EXCEL_HINT = re.compile(rb'(?:\xef\xbb\xbf)?"?sep=(.)"?\s*')
QUOTED_AND_SPACED = re.compile(rb'"[^"]*"( "[^"]*")+\s*')  # as R writes names


@dataclass(frozen=True)
class Hints:
    """What the user said of the layout. None is left to be found."""

    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.header is not None:
            check_count(
                f"{argument('header')} (a line number, or 0 for none)", self.header, least=0
            )
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"{argument('delimiter')} must be one character, such as ';'; "
                f"got {self.delimiter!r}"
            )
        check_choice(argument("decimal"), self.decimal, (None, ".", ","))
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
    separator: Separator
    has_names: bool
    header: list[str] | None  # its fields, if a line that repeats them cannot be data
    width: int  # of a record, with any padding
    fields: list[int]  # where in a record each column is
    columns: list[Column]
    styles: list[Style]  # of each column
    first_line: int  # of data
    offset: int  # of that line, in bytes

    @property
    def numeric(self) -> dict[int, Style]:
        """The style of each column of numbers, by its place in a record."""
        described = zip(self.fields, self.columns, self.styles, strict=True)
        return {i: style for i, column, style in described if column.dtype}

    def is_header(self, row: Record) -> bool:
        """Whether the row repeats it, perhaps without the empty name above an index."""
        return self.header in (row.fields, ["", *row.fields])


@dataclass(frozen=True)
class _Head:
    """The first lines of a table, and their filled records."""

    start: Start
    lines: list[bytes]
    separator: Separator
    rows: list[Record]  # without a footer, and with any comments that could be names

    def is_quoted(self, row: Record) -> bool:
        at = row.line - self.start.line
        return at >= 0 and self.lines[at].removeprefix(codecs.BOM_UTF8).startswith(b'"')

    def lines_from(self, line: int) -> list[bytes]:
        return self.lines[max(line - self.start.line, 0) :]

    def offset_of(self, line: int) -> int:
        return self.start.offset + sum(map(len, self.lines[: line - self.start.line]))


def find_dialect(
    source: Text, hints: Hints, gaps: Collection[float] = ()
) -> tuple[Dialect, list[str]]:
    """And notes on the readings that were chosen. `gaps` are the keys of words for a gap."""
    name, head = source.name, _find_head(source, hints)
    separator = head.separator
    header, words, rows, notes = _split(head, hints.header, name, gaps)
    line = max([head.start.line, *(row.end for row in [header, *words] if row)])
    if header and not rows:
        below = {own.strip() for own in head.lines_from(line)}
        if below <= {b"", head.lines_from(header.line)[0].strip()}:  # nor rows of gaps
            raise NoRowsError(f"{name} has no rows of data below its header; export it again")
    names = _names(header, separator.delimiter, name) if header else [""] * usual_width(rows)
    # Spreadsheets pad a table with columns that have neither a name nor a value.
    filled = {i for row in rows for i, cell in enumerate(row.fields) if cell.strip()}
    fields = [i for i, title in enumerate(names) if title or i in filled]
    found = [column_cells(rows, i) for i in fields]
    styles = list(map(Style.of, found))
    columns = [
        _column(names[i] or str(i), own, style, bool(header) and i == fields[0] and not names[i])
        for i, own, style in zip(fields, found, styles, strict=True)
    ]
    width, start = max(usual_width(rows), fields[-1] + 1), (line, head.offset_of(line))
    # Under the names 0,1,2 a table of counts may well have the row 0,1,2.
    like_data = header and all(map(str.isdigit, header.fields)) and all(c.whole for c in columns)
    titles = header.fields if header and not like_data else None
    layout = (source.encoding, separator, bool(header), titles, width, fields, columns, styles)
    return Dialect(name, *layout, *start), notes


def _find_head(source: Text, hints: Hints) -> _Head:
    """From the line that the user gave, or else from below any comments."""
    name = source.name
    first = b"".join(source.head(1)[0][:1])
    if b"\0" in first:
        raise DataError(
            f"{name} is not CSV, Parquet, Feather, JSON Lines, .npy, netCDF or HDF5; save it as "
            "one of them"
        )
    if JSON_START.match(first) and not hints.delimiter:
        raise DataError(f"{name} holds JSON; put .jsonl in its name, as in rows.jsonl.gz")
    hint = EXCEL_HINT.fullmatch(first)
    top = Start(2, len(first)) if hint else Start()
    delimiter = hints.delimiter or (hint[1].decode("latin-1") if hint else None)
    start = top
    if first and hints.header:
        found = preamble.at_line(source, hints.header)
        if found is None:
            raise _no_names(name, hints.header)
        start = found
    elif first:
        start = preamble.below_comments(source, top)
    head = _read_head(source, start, delimiter)
    comments = preamble.like_rows(start, head.rows, source, head.separator)
    if preamble.are_data(comments, head.rows):
        head, comments = _read_head(source, top, delimiter), []
    if not head.rows:
        raise NoRowsError(f"{name} is empty; export it again")
    return head if hints.header == 0 else replace(head, rows=comments + head.rows)


def _read_head(source: Text, start: Start, delimiter: str | None) -> _Head:
    lines, is_all = source.head(HEAD_ROWS, start.offset, start.line)
    data = b"".join(lines)

    def split_by(mark: str) -> tuple[Separator, list[Record]]:
        padded = _is_padded(data, mark)
        splits = {}
        for escaped in (False, True) if b'\\"' in data else (False,):
            own = Separator(mark, padded, escaped)
            splits[own] = _first(text.records(lines, source.encoding, own, source.name, start.line))
        return max(splits.items(), key=lambda split: _evenness(split[1]))

    if not delimiter and lines and QUOTED_AND_SPACED.fullmatch(lines[0]):
        delimiter = " "
    separator, rows = split_by(delimiter or _find_delimiter(lambda mark: split_by(mark)[1]))
    if is_all and 0 < len(rows) < HEAD_ROWS:
        rows = rows[: len(rows) - footer_of(rows, usual_width(rows), numeric_styles(rows))] or rows
    return _Head(start, lines, separator, rows)


def _evenness(rows: list[Record]) -> float:
    """The share of the rows that have the usual number of fields."""
    width = usual_width(rows)
    return sum(len(row.fields) == width for row in rows) / max(len(rows), 1)


def _no_names(name: str, line: int) -> DataError:
    return DataError(f"{name} has no column names on line {line}; check {both('header')}")


def _first(records: Iterator[Record]) -> list[Record]:
    """The filled ones on which to judge a table."""
    rows = list[Record]()
    for row in records:
        rows += [row] * row.is_filled
        if len(rows) >= min(max(HEAD_CELLS // len(row.fields), FEWEST_ROWS), HEAD_ROWS):
            break
    return rows


def _is_padded(head: bytes, delimiter: str) -> bool:
    """Whether a space follows most delimiters, or stands before a quoted field."""
    bare, mark = re.sub(rb'(?:"[^"]*")+', b'"', head[: text.HEAD_BYTES]), delimiter.encode()
    usual = 2 * bare.count(mark + b" ") > bare.count(mark)
    return delimiter == " " or usual or mark + b' "' in bare


def _find_delimiter(split_by: Callable[[str], list[Record]]) -> str:
    """Of those that split most lines, one that gives columns of numbers, with names above them."""
    found = {
        mark: rows for mark in DELIMITERS if (rows := split_by(mark)) and usual_width(rows) > 1
    }

    def merit(mark: str) -> tuple[bool, bool]:
        styles, width = numeric_styles(found[mark]), usual_width(found[mark])
        above = takewhile(lambda row: not numbers_in(row, styles), found[mark])
        return bool(styles), any(len(row.fields) == width for row in above)

    if found:
        return max(found, key=merit) if len(found) > 1 else next(iter(found))
    return " " if (rows := split_by(" ")) and usual_width(rows) > 1 else ","  # or one column


def _split(
    head: _Head, line: int | None, name: str, gaps: Collection[float]
) -> tuple[Record | None, list[Record], list[Record], list[str]]:
    """The header, if any; the rows of words below it; the rows of data; and notes."""
    rows, notes = head.rows, []
    if short := short_header(rows, line, head.is_quoted):
        rows = [with_corner(row) if row.fields == short.fields else row for row in rows]
        line = short.line
        notes.append(
            f"Took the first field of each row of {name} for the row's name, since line {line:,} "
            "has one name fewer than the rows have fields."
        )
    labels = []
    if top := _top(head, rows, line):
        labels = label_rows(top, [row for row in rows if row.line > top.line])
        line = top.line if labels else line
    rows = [row for row in rows if row not in labels]
    for row in labels:
        notes.append(
            f"Passed over line {row.line:,} of {name}, which describes the columns: "
            f"{', '.join(row.fields)[:60]!r}."
        )
    distinct = list({tuple(row.fields): _blanked(row, gaps) for row in reversed(rows)}.values())
    distinct.sort()  # so that a repeated header counts once
    styles = numeric_styles(distinct)
    if line is None:
        header = find_header(distinct, styles, name)
        if header and numbers_in(header, styles):
            notes.append(
                f"Took the numbers on line {header.line} of {name} for the columns' names; if "
                f"they are data, give {both('header', 0)}."
            )
    else:
        header = next((row for row in rows if row.line == line), None)
        if line and not header:
            raise _no_names(name, line)
    if header:
        rows = [row for row in rows if row.line > header.line and row.fields != header.fields]

    def is_words(row: Record) -> bool:
        row = _blanked(row, gaps)
        own = [cell.strip() for i, cell in enumerate(row.fields) if i in styles]
        units = any(own) and names_units(row)
        unlike_data = units or len(own) < len(styles) or not all(map(cells.is_missing, own))
        return not numbers_in(row, styles) and unlike_data

    words = list(takewhile(is_words, rows[:-1])) if styles else []
    for row in words if header else ():
        notes.append(
            f"Passed over line {row.line} of {name}, which has no numbers, as a row of units or "
            f"notes: {', '.join(row.fields)[:60]!r}."
        )
    return header, labels + words, rows[len(words) :], notes


def _blanked(row: Record, gaps: Collection[float]) -> Record:
    """So that a row with words for its gaps is not taken for names or units."""
    if not gaps:
        return row
    return row._replace(fields=["NA" if key_of(cell) in gaps else cell for cell in row.fields])


def _top(head: _Head, rows: list[Record], line: int | None) -> Record | None:
    """The row on that line, or else the first below any comments that is filled like a header."""
    if line is not None:
        return next((row for row in rows if row.line == line), None)
    width = usual_width(rows)
    plain = (row for row in rows if row.line >= head.start.line and len(row.fields) == width)
    return next((row for row in plain if 2 * sum(map(bool, row.fields)) > width), None)


def _names(header: Record, delimiter: str, name: str) -> list[str]:
    names = [unicodedata.normalize("NFC", field).strip() for field in header.fields]
    # numpy.savetxt starts a header with "# ".
    names[0] = names[0].removeprefix("# ")
    if delimiter == " " and names[0] == "#":
        del names[0]
    return [text.decoded(title, name, header.line) for title in names]


def _column(name: str, found: list[str], style: Style, is_index: bool) -> Column:
    spelling = Spelling.of(found, style)
    if not cells.is_numeric(found, style):
        holds = cells.kind_of_text(found, style)
        return Column(name, None, holds, is_index, repeats=spelling.repeats, spelling=spelling)
    first = np.array([style.number(cell.replace(",", "."), ".") for cell in found], float)
    column = replace(
        Column.starting(name, np.dtype(np.float64), first, is_index), spelling=spelling
    )
    return with_days(replace(column, is_text=style.truth or not found, repeats=not found), first)
