"""A CSV file cut between records, into pieces that can be parsed apart."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from dgmm_dask.data.tables import text
from dgmm_dask.data.tables.dialect import Dialect
from dgmm_dask.data.tables.footer import footer_of
from dgmm_dask.data.tables.subtotals import TRACES, subtotals_in
from dgmm_dask.data.tables.table import HEAD_ROWS
from dgmm_dask.data.tables.text import LONGEST_RECORD, Record, Separator, Text, count_lines
from dgmm_dask.errors import DataError

PIECE_BYTES = 2**23


class Piece(NamedTuple):
    data: bytes
    offset: int  # in the text
    line: int  # of its first byte
    skipped: frozenset[int] = frozenset()  # lines that hold subtotals


def pieces(source: Text, dialect: Dialect, notes: list[str]) -> Iterator[Piece]:
    """All rows of data. Subtotals and a footer are left out, and added to the `notes`."""
    data, offset, line, skip = b"", dialect.offset, dialect.first_line, dialect.offset
    blocks = source.blocks(PIECE_BYTES)
    following = next(blocks, b"")
    while block := following:
        following = next(blocks, b"")
        data, skip = data + block[skip:], max(skip - len(block), 0)
        end = _whole_records(data if following else data + b"\n", dialect.separator)
        if len(data) - end > LONGEST_RECORD:
            raise text.too_long(source.name, line + count_lines(data[:end]))
        if not following and end <= len(data):
            raise DataError(
                f"{source.name}, line {line + count_lines(data[:end]):,}: a quote is left open; "
                "close it, or copy the file again if it was cut short"
            )
        # A short end joins the last piece, which then holds the whole of any footer.
        if 2 * len(following) > len(block) and end:
            piece, data = Piece(data[:end], offset, line), data[end:]
            offset, line = offset + end, line + count_lines(piece.data)
            yield _without_subtotals(piece, dialect, notes)
    last = _without_footer(Piece(data, offset, line), dialect, notes)
    yield _without_subtotals(last, dialect, notes)


def records_of(piece: Piece, dialect: Dialect) -> Iterator[Record]:
    """The rows of data. Empty fields are a row of gaps, but a blank line is no row."""
    lines = piece.data.splitlines(keepends=True)
    for row in text.records(lines, dialect.encoding, dialect.separator, dialect.name, piece.line):
        if row.is_filled:
            if not dialect.is_header(row) and row.line not in piece.skipped:
                yield row
        elif len(row.fields) > 1 or dialect.width == 1:
            yield row._replace(fields=[*row.fields, *[""] * dialect.width])


def _without_subtotals(piece: Piece, dialect: Dialect, notes: list[str]) -> Piece:
    traces = filter(None, (trace.encode(dialect.encoding, "ignore") for trace in TRACES))
    if not any(trace[:1] in piece.data and trace in piece.data for trace in traces):
        return piece
    rows = [row for row in records_of(piece, dialect) if row.is_filled]
    if found := subtotals_in(rows, dialect.numeric, piece.offset > dialect.offset):
        notes.append(
            f"Left out the subtotals in {dialect.name}, such as line {found[0].line:,}: "
            f"{', '.join(found[0].fields)[:60]!r}."
        )
    return piece._replace(skipped=frozenset(row.line for row in found))


def _without_footer(piece: Piece, dialect: Dialect, notes: list[str]) -> Piece:
    data, newline = piece.data, b"\n" if b"\n" in piece.data else b"\r"
    above = data.rstrip(b"\r\n " + dialect.separator.delimiter.encode()).rsplit(newline, HEAD_ROWS)
    start = _whole_records(above[0], dialect.separator) if len(above) > HEAD_ROWS else 0
    tail = Piece(data[start:], 0, piece.line + count_lines(data[:start]))
    rows = [row for row in records_of(tail, dialect) if row.is_filled]
    if not (count := footer_of(rows, dialect.width, dialect.numeric)):
        return piece
    notes.append(
        f"Left out the end of {dialect.name} from line {rows[-count].line:,}, as totals or notes: "
        f"{', '.join(rows[-count].fields)[:60]!r}."
    )
    kept = tail.data.splitlines(keepends=True)[: rows[-count - 1].end - tail.line]
    return piece._replace(data=data[: start + sum(map(len, kept))])


def _whole_records(data: bytes, separator: Separator) -> int:
    """How many bytes they take up."""
    if b'"' not in data:
        return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
    found = _records_pattern(separator).match(separator.doubled(data))
    return found.end() if found else 0


@cache
def _records_pattern(separator: Separator) -> re.Pattern[bytes]:
    """A quote opens a field only at its start, or after padding there; elsewhere it is text."""
    mark, opening = re.escape(separator.delimiter.encode()[-1:]), b" *+" * separator.padded + b'"'
    field = rb'(?:%b(?:[^"]++|"")*+"|(?!%b))[^\r\n%b]*+' % (opening, opening, mark)
    return re.compile(rb'(?:(?:[^"\r\n]*+(?!")|%b(?:%b%b)*+)(?:\r\n?|\n))*+' % (field, mark, field))
