"""The text of a cell as a number."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"})
# Digits in threes, by decimal mark. Anything looser would read 1.5 as 15.
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{mark}]\d*)?")
    for mark, separator in ((".", r"[,'\u2019\s]"), (",", r"[.'\u2019\s]"))
}
# The minus of word processors, and the full-width signs of East Asian keyboards.
TYPESET = str.maketrans("\u2212\uff0d\uff0e", "--.")
DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b.*|\d{1,2}:\d\d.*")


def number(cell: str, decimal: str) -> float | None:
    """The cell's value; NaN if it is missing, and None if it is not a number."""
    if (value := _plain(cell, decimal)) is not None:
        return value
    if is_missing(cell):
        return math.nan
    text = cell.strip().translate(TYPESET)
    if GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    return _plain(text, decimal)


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray | list[float | None]:
    """`number` of each cell, and several times faster where all are plain."""
    if not _misleads_float("".join(cells), decimal):
        pointed = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
        with suppress(ValueError):
            return np.fromiter(map(float, pointed), np.float64, len(cells))
    return [number(cell, decimal) for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not is_missing(cell) and any(number(cell, mark) is not None for mark in ".,")


def _plain(text: str, decimal: str) -> float | None:
    try:
        return None if _misleads_float(text, decimal) else float(text.replace(decimal, "."))
    except ValueError:
        return None


def _misleads_float(text: str, decimal: str) -> bool:
    """Python reads the id 1_2 as 12, and any point as a decimal point."""
    return "_" in text or (decimal == "," and "." in text)
