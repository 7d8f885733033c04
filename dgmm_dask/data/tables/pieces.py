"""A CSV file cut between records, into pieces that can be parsed apart."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from dgmm_dask.data.tables import text
from dgmm_dask.data.tables.dialect import Dialect
from dgmm_dask.data.tables.footer import footer_of
from dgmm_dask.data.tables.table import HEAD_ROWS
from dgmm_dask.data.tables.text import Record, Text
from dgmm_dask.errors import DataError

PIECE_BYTES = 2**23
LONGEST_RECORD = 2**26


class Piece(NamedTuple):
    data: bytes
    offset: int  # in the text
    line: int  # of its first byte


def pieces(source: Text, dialect: Dialect, notes: list[str]) -> Iterator[Piece]:
    """All rows of data. A footer is left out, and added to the `notes`."""
    data, offset, line, skip = b"", dialect.offset, dialect.first_line, dialect.offset
    blocks = source.blocks(PIECE_BYTES)
    following = next(blocks, b"")
    while block := following:
        following = next(blocks, b"")
        data, skip = data + block[skip:], max(skip - len(block), 0)
        # A short end joins the last piece, which then holds the whole of any footer.
        if 2 * len(following) > len(block) and (end := _whole_records(data, dialect.delimiter)):
            piece, data = Piece(data[:end], offset, line), data[end:]
            offset, line = offset + end, line + _n_lines(piece.data)
            yield piece
        elif len(data) > LONGEST_RECORD:
            raise DataError(f"{source.name}, line {line:,} never ends; is a quote left open?")
    if (end := _whole_records(data + b"\n", dialect.delimiter)) <= len(data):
        raise DataError(
            f"{source.name}, line {line + _n_lines(data[:end]):,}: a quote is left open; "
            "close it, or copy the file again if it was cut short"
        )
    yield _without_footer(Piece(data, offset, line), dialect, notes)


def records_of(piece: Piece, dialect: Dialect) -> Iterator[Record]:
    """Those that are neither empty nor the header again."""
    lines = text.lines(piece.data, dialect.encoding)
    found = text.records(lines, dialect.delimiter, dialect.name, piece.line)
    return (row for row in found if row.fields != dialect.header)


def _without_footer(piece: Piece, dialect: Dialect, notes: list[str]) -> Piece:
    data, newline = piece.data, b"\n" if b"\n" in piece.data else b"\r"
    start = len(data.rsplit(newline, HEAD_ROWS)[0]) if _n_lines(data) > HEAD_ROWS else 0
    start = _whole_records(data[:start], dialect.delimiter)
    tail = Piece(data[start:], 0, piece.line + _n_lines(data[:start]))
    rows = list(records_of(tail, dialect))
    described = zip(dialect.fields, dialect.columns, dialect.styles, strict=True)
    styles = {i: style for i, column, style in described if column.dtype}
    if not (count := footer_of(rows, dialect.width, styles)):
        return piece
    first = rows[-count]
    notes.append(
        f"Left out the end of {dialect.name} from line {first.line:,}, as totals or notes: "
        f"{', '.join(first.fields)[:60]!r}."
    )
    kept = tail.data.splitlines(keepends=True)[: first.line - tail.line]
    return piece._replace(data=data[: start + sum(map(len, kept))])


def _whole_records(data: bytes, delimiter: str) -> int:
    """How many bytes they take up."""
    if b'"' not in data:
        return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
    found = _records_pattern(delimiter).match(data)
    return found.end() if found else 0


@cache
def _records_pattern(delimiter: str) -> re.Pattern[bytes]:
    """A quote opens a field only at its start, or after spaces there; elsewhere it is text."""
    mark = re.escape(delimiter.encode()[-1:])
    quoted = rb'(?: *+"(?:[^"]++|"")*+"|(?! *"))'
    field = quoted + rb"[^\r\n" + mark + rb"]*+"
    return re.compile(rb'(?:(?:[^"\r\n]*+(?!")|%b(?:%b%b)*+)(?:\r\n?|\n))*+' % (field, mark, field))


def _n_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10)) or data.count(b"\r")
