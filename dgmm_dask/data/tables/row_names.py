"""A header that is one field short, because R's `write.table` gives the row names no title."""

from collections.abc import Callable

from dgmm_dask.data.tables.cells import is_missing
from dgmm_dask.data.tables.header import numbers_in, numeric_styles, stands_apart, usual_width
from dgmm_dask.data.tables.text import Record


def short_header(
    rows: list[Record], line: int | None, is_quoted: Callable[[Record], bool]
) -> Record | None:
    """The row of names, if each row below it begins with its own name. `line` is the user's."""
    width = usual_width(rows[1:])
    at = next((i for i, row in enumerate(rows) if len(row.fields) == width), 0)
    if not at:
        return None
    header = rows[at - 1]
    below = [row for row in rows[at:] if len(row.fields) == width]
    if len(header.fields) != width - 1 or line not in (None, header.line):
        return None
    if not all(map(str.strip, header.fields)) or header.fields[0].startswith("#"):
        return None
    if not any(row.fields[-1].strip() for row in below):  # The rows only end in a delimiter.
        return None
    quoted = is_quoted(header) and all(map(is_quoted, below))
    styles = numeric_styles(below)
    names = [row.fields[0].strip() for row in below]
    measured = 0 in styles and not all(map(str.isdigit, names[1:]))
    if not quoted and (measured or len(set(names)) < len(names)):
        return None
    if line:
        return header
    if not quoted and (numbers_in(with_corner(header), styles) or _may_be_a_title(below)):
        return None
    return header if _begin_with_data(below, quoted) else None


def with_corner(header: Record) -> Record:
    """With an empty name above the row names, as pandas writes it."""
    return header._replace(fields=["", *header.fields])


def _may_be_a_title(below: list[Record]) -> bool:
    """One field above two may also be a title, or the name of numbers with decimal commas."""
    if len(below[0].fields) > 2:
        return False
    counted = all(row.fields[0] == str(i) for i, row in enumerate(below, 1))
    digits = all(row.fields[1].isdigit() for row in below)
    return not counted or (digits and len(below) < 10)


def _begin_with_data(rows: list[Record], quoted: bool) -> bool:
    """Or else with the real header, below a title."""
    first, styles = rows[0], numeric_styles(rows)
    if not styles:
        later = {cell for row in rows[1:] for cell in row.fields[1:]}
        return not later.isdisjoint(first.fields[1:]) or (quoted and len(first.fields) > 2)
    cells = [(first.fields[i], style) for i, style in styles.items()]
    if not first.fields[0] or not all(own.reads(cell) or is_missing(cell) for cell, own in cells):
        return False
    return quoted or 0 in styles or not stands_apart(first, rows, styles)
