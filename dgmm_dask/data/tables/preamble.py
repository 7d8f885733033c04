"""The lines above a CSV file's table, which are passed over in bounded memory however many."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from dgmm_dask.data.tables import text
from dgmm_dask.data.tables.cells import SHEET_GAPS
from dgmm_dask.data.tables.header import numbers_in, numeric_styles, usual_width
from dgmm_dask.data.tables.text import Record, Separator, Text
from dgmm_dask.errors import DataError

# These begin a row of data: a spreadsheet's gap, a rank such as #12, or a colour.
VALUES = "|".join([*map(re.escape, sorted(SHEET_GAPS)), "#n/a", r"#\d+", "#[0-9a-f]{6}"])
COMMENT = re.compile(rf"(?:\ufeff)?(?!(?:{VALUES})(?:[\s,;|]|$))[ \t]*#", re.IGNORECASE)
LAST_COMMENTS = 20  # the names may be in one of these, as numpy.savetxt writes them
MOST_HEADERS = 2  # of those comments: enough for names and units, or to see that there is a doubt


class Start(NamedTuple):
    """A place in the text."""

    line: int = 1
    offset: int = 0
    comments: tuple[tuple[int, bytes], ...] = ()  # the last above it, each with its line


def below_comments(source: Text, start: Start) -> Start:
    """The first line from `start` on that is neither a comment nor blank, or else `start`."""
    comments = deque[tuple[int, bytes]](maxlen=LAST_COMMENTS)
    for number, offset, line in _lines(source):
        if number < start.line or line.isspace():
            continue
        if not COMMENT.match(line.decode(source.encoding, "replace")):
            return Start(number, offset, tuple(comments)) if comments else start
        comments.append((number, line))
    return start


def at_line(source: Text, wanted: int) -> Start | None:
    found = (Start(number, offset) for number, offset, _ in _lines(source) if number == wanted)
    return next(found, None)


def like_rows(start: Start, rows: list[Record], source: Text, separator: Separator) -> list[Record]:
    """The last comments that have a field for each column of the `rows` below them."""
    width = usual_width(rows)
    used = {i for row in rows for i, cell in enumerate(row.fields[:width]) if cell.strip()}
    found = []
    for number, line in start.comments:
        with suppress(DataError):  # It has too many fields to be a row.
            for row in text.records([line], source.encoding, separator, source.name, number):
                filled = [cell for cell in row.fields if cell.strip()]
                if separator.delimiter == " " and filled[0] == "#":
                    del filled[0]
                if len(used) <= len(filled) <= width:
                    found.append(row)
    return found[-MOST_HEADERS:]


def are_data(comments: list[Record], rows: list[Record]) -> bool:
    """Whether what seemed to be comments are rows with a label such as a hashtag."""
    if not comments or comments[-1].fields[0].split()[:1] == ["#"]:
        return False
    styles = numeric_styles(rows)
    return 0 not in styles and all(numbers_in(row, styles) for row in (comments[-1], rows[0]))


def _lines(source: Text) -> Iterator[tuple[int, int, bytes]]:
    """Each with its number and its offset."""
    number, offset, rest = 1, 0, b""
    for block in source.blocks(text.HEAD_BYTES):
        *whole, rest = (rest + block).splitlines(keepends=True) or [b""]
        for line in whole:
            yield number, offset, line
            number += 1
            offset += len(line)
        if len(rest) > text.LONGEST_RECORD:
            raise text.too_long(source.name, number)
    if rest:
        yield number, offset, rest
