"""A workbook's sheet as the text of a CSV file, so that one reader serves both."""

import csv
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

from dgmm_dask.data.address.files import File
from dgmm_dask.data.tables.table import HEAD_ROWS
from dgmm_dask.data.tables.text import Text
from dgmm_dask.errors import DataError, listed, require


def sheet_text(file: File, sheet: Any) -> tuple[Text, list[str]]:
    """The named sheet, or else the first that holds anything; and a note if there were others."""
    with _opened(file) as book:
        filled = {page.title: _width(page) for page in book.worksheets}
    names = [name for name, width in filled.items() if width]
    if not names:
        raise DataError(f"{file} is empty")
    if sheet is not None and sheet not in names:
        raise DataError(f"{file} has no sheet {sheet!r} with cells; it has {listed(names)}")
    notes = []
    if sheet is None and len(names) > 1:
        notes = [
            f"Read the sheet {names[0]!r} of {file}; for {listed(names[1:])}, give variable= "
            "(--variable)."
        ]
    sheet = sheet or names[0]
    blocks = partial(_blocks, file, sheet, filled[sheet])
    return Text(str(file), "utf-8", blocks, file), notes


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


def _rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # some programs state them wrongly, which would lose rows
    for row in page.iter_rows(values_only=True):
        yield ["" if value is None else str(value) for value in row]


def _width(page: Any) -> int:
    return max((len(row) for row in islice(_rows(page), HEAD_ROWS) if any(row)), default=0)


def _blocks(file: File, sheet: str, width: int, size: int) -> Iterator[bytes]:
    with _opened(file) as book:
        writer = csv.writer(text := io.StringIO())
        for row in _rows(book[sheet]):
            writer.writerow(row + [""] * (width - len(row)))
            if text.tell() >= size:
                yield text.getvalue().encode()
                writer = csv.writer(text := io.StringIO())
        yield text.getvalue().encode()
