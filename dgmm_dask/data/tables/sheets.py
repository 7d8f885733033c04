"""A workbook's sheet as the text of a CSV file, so that one reader serves both."""

import csv
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice, zip_longest
from operator import itemgetter
from typing import Any
from xml.etree.ElementTree import ParseError

from dgmm_dask.arguments import both
from dgmm_dask.data.address.files import File
from dgmm_dask.data.tables.cells import Style, decimal_mark, is_missing, is_numeric
from dgmm_dask.data.tables.table import HEAD_ROWS, NoRowsError
from dgmm_dask.data.tables.text import Text
from dgmm_dask.errors import DataError, listed, require

FEWEST_NUMBERS = 10  # a sheet with fewer is a cover, if another has more

Row = tuple[int, list[Any]]  # its number from 1, and its values up to the last


def sheet_text(file: File, sheet: Any, decimal: str | None) -> tuple[Text, str]:
    """The named sheet, or else the first with a table of numbers; and the text's decimal mark."""
    with _opened(file) as book:
        pages = sorted(book.worksheets, key=lambda page: page.sheet_state != "visible")
        found = ((page.title, filter(itemgetter(1), _rows(page))) for page in pages)
        heads = {name: head for name, rows in found if (head := list(islice(rows, HEAD_ROWS)))}
    if not heads:
        raise NoRowsError(f"{file} is empty; export it again")
    if sheet is not None and sheet not in heads:
        raise DataError(f"{file} has no sheet {sheet!r} with cells; it has {listed([*heads])}")
    numbers = {name: list(_numbers(head)) for name, head in heads.items()}
    chosen = sheet or max(heads, key=lambda name: min(len(numbers[name]), FEWEST_NUMBERS))
    notes = []
    if sheet is None and (others := [name for name in heads if name != chosen]):
        notes.append(
            f"Read the sheet {chosen!r} of {file}; for {listed(others)}, give {both('variable')}."
        )
    texts = (cell for cell in numbers[chosen] if isinstance(cell[1], str))
    decimal = decimal or decimal_mark(texts, str(file), wary=False) or "."
    width = max(len(values) for _, values in heads[chosen])
    blocks = partial(_blocks, file, chosen, width, decimal, notes)
    return Text(str(file), "utf-8", blocks, file, notes=notes), decimal


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    openpyxl = require("openpyxl", "tables")
    try:
        with (
            file.open() as raw,
            closing(openpyxl.load_workbook(raw, read_only=True, data_only=True)) as book,
        ):
            yield book
    except (zipfile.BadZipFile, KeyError, ParseError) as error:
        raise DataError(f"the workbook {file} is damaged ({error}); save it again") from error


def _rows(page: Any) -> Iterator[Row]:
    """Those that have cells, though perhaps only empty ones."""
    page.reset_dimensions()  # some programs state them wrongly, which would lose rows
    for number, row in filter(itemgetter(1), enumerate(page.iter_rows(values_only=True), 1)):
        # A styled cell far to the right gives thousands of None, which this does not walk through.
        filled = (i for i, value in enumerate(row, 1) if value is not None)
        end = max(islice(filled, len(row) - row.count(None)), default=0)
        yield number, list(row[:end]) if row[:end].count("") < end else []


def _numbers(head: list[Row]) -> Iterator[tuple[int, Any, Style]]:
    """The row, value and style of each cell in the columns of numbers."""
    for column in zip_longest(*(values for _, values in head)):
        cells = [(n, x) for (n, _), x in zip(head, column, strict=True) if not is_missing(str(x))]
        style = Style.of(texts := [str(value) for _, value in cells])
        if is_numeric(texts[len(texts) // 2 :], style):
            yield from ((n, value, style) for n, value in cells if style.reads(str(value)))


def _blocks(
    file: File, sheet: str, width: int, decimal: str, notes: list[str], size: int
) -> Iterator[bytes]:
    """A row of empty cells within the table is a row of gaps, and one without cells is blank."""
    with _opened(file) as book:
        writer, last, empty = csv.writer(text := io.StringIO()), 0, set[int]()
        for number, values in _rows(book[sheet]):
            if not values:
                empty.add(number)
                continue
            if last and number - last - 1 > len(empty):
                notes.append(f"Passed over the blank rows of {file}, such as above row {number:,}.")
            writer.writerows(
                [""] * width * (last > 0 and n in empty) for n in range(last + 1, number)
            )
            spelt = [str(x).replace(".", decimal) if isinstance(x, float) else x for x in values]
            writer.writerow(spelt + [""] * (width - len(values)))
            last, empty = number, set()
            if text.tell() >= size:
                yield text.getvalue().encode()
                writer = csv.writer(text := io.StringIO())
        yield text.getvalue().encode()
