"""Which of a CSV file's first records names the columns, or what is ambiguous about that."""

import re
from collections import Counter

import numpy as np

from dgmm_dask.arguments import argument, both
from dgmm_dask.data.tables.cells import Style, is_missing, is_numeric
from dgmm_dask.data.tables.text import Record
from dgmm_dask.errors import DataError

# A row of this many measurements is in order by chance once in 20,000 files.
ORDERED_BY_DESIGN = 8
APART = 10  # times a column's range: a value this far outside it is of another kind
UNIT = re.compile(
    r"-|[(\[].*[)\]]|.*[%°$€£²³^].*|(?!(?i:#?n/a)).*/.*"
    r"|[kMGcdmnuµμ]?(m|g|s|[lL]|Hz|Pa|W|Wh|V|A|J|N|K|B|mol|bar)[23]?"
    r"|C|F|h|d|t|min|sec|hrs?|days?|y(ea)?rs?|deg\w*|rad|ppm|ppb|psu|lbs?|in|ft|mph|rpm|bpm|dB"
    r"|kcal|mmHg|hPa|USD|EUR|GBP|units?|count|pcs"
)


def usual_width(rows: list[Record]) -> int:
    """The commonest number of fields in the later rows, which are past any title."""
    counts = Counter(len(row.fields) for row in _later(rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def column_cells(rows: list[Record], position: int) -> list[str]:
    """The cells of one column that are not missing."""
    found = (row.fields[position].strip() for row in rows if position < len(row.fields))
    return [cell for cell in found if not is_missing(cell)]


def numeric_styles(rows: list[Record]) -> dict[int, Style]:
    """The style of each column that holds numbers in the later rows, by its position."""
    columns = {i: column_cells(_later(rows), i) for i in range(usual_width(rows))}
    styles = {i: Style.of(cells) for i, cells in columns.items() if cells}
    return {i: style for i, style in styles.items() if is_numeric(columns[i], style)}


def numbers_in(row: Record, styles: dict[int, Style]) -> list[int]:
    """The positions of the numeric columns in which the row has a number."""
    return [i for i, style in styles.items() if i < len(row.fields) and style.reads(row.fields[i])]


def names_units(row: Record) -> bool:
    return all(UNIT.fullmatch(cell) for cell in map(str.strip, row.fields) if cell)


def find_header(rows: list[Record], styles: dict[int, Style], name: str) -> Record | None:
    """The one row of names above the numbers, or None if the file is numbers from the start."""
    width = usual_width(rows)
    # An index column has no name.
    named = [i for i in range(1, width) if column_cells(_later(rows), i)] or [0]
    headers = []
    for row in rows:
        numbers = numbers_in(row, styles)
        if 2 * len(numbers) > len(styles):
            break
        filled = {i for i, cell in enumerate(row.fields) if cell.strip()}
        only_an_index = row is rows[0] and list(styles) == [0] and not row.fields[0]
        telling = filled if only_an_index or not styles else styles
        if filled.issuperset(named) and not all(is_missing(_cell(row, i)) for i in telling):
            headers.append(row)
    if headers and not styles:
        return _above_text(headers)
    # A row with some numbers may be data with a fault, unless they stand out as names do.
    headers = [h for h in headers if not numbers_in(h, styles) or stands_apart(h, rows, styles)]
    if len(headers := _likeliest(headers)) == 1:
        return headers[0]
    if headers:
        raise DataError(
            f"{name}: the column names could be on line {headers[0].line} ({_shown(headers[0])}) "
            f"or on line {headers[-1].line} ({_shown(headers[-1])}); give that line as "
            f"{both('header')}"
        )
    names = _are_names(row, rows, styles)
    if names:
        return row
    titles = rows[: rows.index(row)]
    if names is not None and all(title.fields[0].startswith("#") for title in titles):
        return None
    one_column = len(rows[0].fields) == 1 and width == 2
    commas = f"; for one column with decimal commas, give {argument('delimiter', ';')}"
    raise DataError(
        f"{name}: cannot tell whether line {rows[0].line} ({_shown(rows[0])}) is a title, column "
        f"names or data; give the line of the names as {both('header')}, or 0 if there are none"
        + (commas if one_column else "")
    )


def _above_text(rows: list[Record]) -> Record:
    """The first row, unless it is a comment and the first that is none is unlike those below."""
    plain = [row for row in rows if not row.fields[0].startswith("#")]
    if not plain or plain[0] is rows[0]:
        return rows[0]
    first, below = plain[0], plain[1:]
    if any(cell in column_cells(below, i) for i, cell in enumerate(first.fields)):
        return rows[0]
    return first


def _likeliest(headers: list[Record]) -> list[Record]:
    """Without rows of units, titles, and rows that name groups of columns."""

    def is_units(row: Record) -> bool:
        return row is not headers[0] and names_units(row)

    def is_title(row: Record) -> bool:
        below = headers[headers.index(row) :]
        set_off = below[-1].line - row.line >= len(below)  # by an empty line
        return set_off or row.fields[0].startswith("#") or row.fields[0].rstrip().endswith(":")

    def repeats(row: Record) -> bool:
        return max(Counter(filter(None, row.fields)).values()) > 1

    for unlikely in (is_units, is_title, repeats):
        headers = [row for row in headers if not unlikely(row)] or headers
    return headers


def _are_names(row: Record, rows: list[Record], styles: dict[int, Style]) -> bool | None:
    """Whether a first row of numbers is 0, 1, 2, or years, or wavelengths. None if unclear."""
    at = numbers_in(row, styles)
    if any(i not in at and not is_missing(_cell(row, i)) for i in styles):
        return stands_apart(row, rows, styles) or None
    (own,), below = values_in([row], at, styles), values_in(rows[rows.index(row) + 1 :], at, styles)
    whole = all(row.fields[i].strip().isdigit() for i in at)
    unlike = whole and bool(np.any(below % 1 > 0, axis=0).all()) and len(set(own)) == len(own) > 1
    ordered = set(np.sign(np.diff(own))) in ({1}, {-1})
    apart = stands_apart(row, rows, styles)
    if (ordered and apart and (whole or len(own) > 2)) or (unlike and [*own] == [*range(len(own))]):
        return True
    rises = ordered and own[0] < own[1]
    by_design = (ordered and len(own) >= ORDERED_BY_DESIGN) or (rises and whole)
    if (by_design and not np.all(np.diff(below) * np.diff(own) > 0)) or (unlike and apart):
        return None
    return False if row.fields[0].strip() else None  # or it may be the corner above an index


def stands_apart(row: Record, rows: list[Record], styles: dict[int, Style]) -> bool:
    """Whether most of a row's numbers lie far outside the values below them."""
    at = numbers_in(row, styles)
    (own,), below = values_in([row], at, styles), values_in(rows[rows.index(row) + 1 :], at, styles)
    if len(below) < 2:
        return False
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    outside = np.maximum(low - own, own - high) > APART * (high - low)
    return bool(2 * np.count_nonzero(outside & (high > low)) > len(own))


def values_in(rows: list[Record], positions: list[int], styles: dict[int, Style]) -> np.ndarray:
    """Shape (rows, positions), under whichever decimal mark reads a cell; NaN if none does."""

    def value(cell: str, style: Style) -> float | None:
        found = style.number(cell, ".")
        return style.number(cell, ",") if found is None else found

    values = [[value(_cell(row, i), styles[i]) for i in positions] for row in rows]
    return np.array(values, float).reshape(len(rows), len(positions))


def _cell(row: Record, position: int) -> str:
    return row.fields[position] if position < len(row.fields) else ""


def _later(rows: list[Record]) -> list[Record]:
    return rows[len(rows) // 2 :]


def _shown(row: Record) -> str:
    return ", ".join(map(repr, row.fields[:3])) + (", ..." if len(row.fields) > 3 else "")
