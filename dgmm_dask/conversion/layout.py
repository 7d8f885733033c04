"""Work out from the first lines of a CSV file how it is laid out, or say what is ambiguous."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

from dgmm_dask.conversion import cells
from dgmm_dask.conversion.text import Record, records
from dgmm_dask.errors import DataError

# Of two that split the lines equally well the earlier wins: commas and spaces occur within fields.
DELIMITERS = "\t;|, "
EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
# A row of this many measurements is in rising order by chance once in 40,000 files.
RISING_BY_DESIGN = 8


def find_delimiter(head: list[str], path: Path) -> str:
    """The first delimiter that splits most of the lines."""
    if hint := EXCEL_HINT.fullmatch(head[0]):
        return hint[1]
    for delimiter in DELIMITERS:
        rows = list(records(head, delimiter, path))
        if rows and usual_width(rows) > 1:
            return delimiter
    return ","  # there is one column


def usual_width(rows: list[Record]) -> int:
    """The commonest number of fields in the later rows, which are past any title."""
    counts = Counter(len(row.fields) for row in _later(rows))
    return max(counts, key=lambda width: (counts[width], width))


def column_cells(rows: list[Record], position: int) -> list[str]:
    """The cells of one column that are not missing."""
    found = (row.fields[position].strip() for row in rows if position < len(row.fields))
    return [cell for cell in found if not cells.is_missing(cell)]


def is_numeric(column: list[str]) -> bool:
    """Whether half the cells are numbers. The others are then faults, to be named by line."""
    return 2 * sum(map(cells.is_number, column)) >= len(column)


def find_header(rows: list[Record], path: Path) -> Record | None:
    """The one row of names above the numbers, or None if the file is numbers from the start."""
    columns = [column_cells(_later(rows), i) for i in range(usual_width(rows))]
    used = [i for i, column in enumerate(columns) if column]
    numeric = [i for i in used if is_numeric(columns[i])]
    named = [i for i in used if i > 0] or [0]  # an index column has no name
    headers = []
    for row in rows:
        filled = {i for i, cell in enumerate(row.fields) if cell.strip()}
        numbers = {i for i in filled if cells.is_number(row.fields[i])}
        if 2 * len(numbers.intersection(numeric)) > len(numeric):
            break
        if filled.issuperset(named) and not numbers:
            headers.append(row)
    if len(headers) == 1 or (headers and not numeric):
        return headers[0]
    if headers:
        raise DataError(
            f"{path}: the column names could be on line {headers[0].line} ({_shown(headers[0])}) "
            f"or on line {headers[-1].line} ({_shown(headers[-1])}); give that line as header= "
            "(--header)"
        )
    if row is rows[0] and _is_all_values(row) and not _may_be_labels(rows):
        return None
    one_column = len(rows[0].fields) == 1 and len(columns) == 2
    raise DataError(
        f"{path}: cannot tell whether line {rows[0].line} ({_shown(rows[0])}) is a title, column "
        "names or data; give the line of the names as header= (--header), or 0 if there are none"
        + ("; for one column with decimal commas, give delimiter=';'" if one_column else "")
    )


def find_decimal(
    rows: list[Record], positions: list[int], delimiter: str, path: Path
) -> str | None:
    """The decimal mark of the columns at `positions`; None if they have only whole numbers."""
    ambiguous = []
    for row in rows:
        for cell in (row.fields[i] for i in positions):
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark in ".," if cells.number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks:
                ambiguous.append((row.line, cell))
    for line, cell in ambiguous:
        # 1.234 is a little more than one, unless semicolons suggest a place where it is 1234.
        if "," in cell or delimiter == ";":
            raise DataError(
                f"{path}, line {line:,}: the mark in {cell!r} could set off decimals or thousands; "
                "give the decimal mark as decimal='.' or decimal=',' (--decimal)"
            )
    return "." if ambiguous else None


def _later(rows: list[Record]) -> list[Record]:
    return rows[len(rows) // 2 :]


def _is_all_values(row: Record) -> bool:
    """Whether the row has no text. An empty first cell could be the corner above an index."""
    values = (cells.is_number(cell) or cells.is_missing(cell) for cell in row.fields)
    return bool(row.fields[0].strip()) and all(values)


def _may_be_labels(rows: list[Record]) -> bool:
    """Whether a first row of numbers looks like names: 0, 1, 2, or years, or wavelengths."""
    names = [cell.strip() for cell in rows[0].fields if cell.strip()]
    by_design = len(names) >= RISING_BY_DESIGN or all(map(str.isdigit, names))
    return len(names) > 1 and by_design and _rises(rows[0]) and not all(map(_rises, rows[1:]))


def _rises(row: Record) -> bool:
    values = [cells.number(cell.replace(",", "."), ".") for cell in row.fields if cell.strip()]
    return all(a is not None and b is not None and a < b for a, b in pairwise(values))


def _shown(row: Record) -> str:
    return ", ".join(map(repr, row.fields[:3])) + (", ..." if len(row.fields) > 3 else "")
