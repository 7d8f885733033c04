"""The text of a cell as a number."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from dgmm_dask.arguments import both
from dgmm_dask.errors import DataError

# SPSS exports a gap as the error #NULL!. Excel translates that and #N/A as it saves a CSV file.
SHEET_GAPS = frozenset(
    {"#null!", "#nul!", "#nulo!", "#¡nulo!", "#nullo!", "#leeg!", "#nv", "#n/d", "#n/b"}
)
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}) | SHEET_GAPS
# The other errors say that a formula failed, and not that nothing was measured.
FAILED_FORMULA = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|ERROR!)|Err:\d{3}")
A_GAP = "a mark for a missing value"
DASHES = frozenset({"-", "--", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}", "?", "."})
TRUTH = {"true": 1.0, "false": 0.0}
# Digits in threes, by decimal mark. Anything looser would read 1.5 as 15.
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{mark}]\d*)?")
    for mark, separator in ((".", r"[,'\u2019\s]"), (",", r"[.'\u2019\s]"))
}
# The minus of word processors, and the full-width signs of East Asian keyboards.
TYPESET = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c", "---.,", "\u200b\u200e\u200f\ufeff")
NEGATIVE = re.compile(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,].*?)\s*-")  # as accountants write it
AS_TEXT = re.compile(r"'(.*)|=\"(.*)\"")  # a spreadsheet's ways to keep a number's digits
DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b.*|\d{1,2}:\d\d.*")
CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]"
# A cell's unit: a currency before its number, or any short sign after it.
UNIT = re.compile(
    rf"[-+(\u2212]?({CURRENCY}|[A-Z]{{3}}(?=\s))\s*[-+(]?[\d.,'\s]+[-)]?"
    r"|[-+(\u2212]?[\d.,'\s]*\d(?:[eE][-+]?\d+)?\s*([^\d\s.,()+:_-][^\d\s]{0,7}?)\)?"
)


@dataclass(frozen=True)
class Style:
    """How the cells of one column are written, beyond their digits."""

    unit: str = ""  # "%" also divides by a hundred
    truth: bool = False

    @classmethod
    def of(cls, column: Iterable[str]) -> Self:
        """From cells that are not missing."""
        plain, filled = cls(), [cell.strip() for cell in column]
        odd = [cell for cell in filled if not plain.reads(cell)]
        if odd and all(cell.lower() in TRUTH for cell in odd):
            return cls(truth=True)
        units = [found[1] or found[2] for found in map(UNIT.fullmatch, odd) if found]
        if len(set(units)) != 1:
            return plain
        style = cls(units[0])
        return style if style._may_lack_unit or 2 * len(units) > len(filled) else plain

    @property
    def _may_lack_unit(self) -> bool:
        """Not 500 beside 5k, nor 3 beside 300 g."""
        return self.unit in ("", "%") or bool(re.fullmatch(CURRENCY, self.unit))

    def number(self, cell: str, decimal: str) -> float | None:
        """The cell's value; NaN if it is missing, and None if it is not a number."""
        if not self.unit and (value := plain_number(cell, decimal)) is not None:
            return value
        if is_missing(cell):
            return math.nan
        text = cell.translate(TYPESET).strip()
        if self.truth and text.lower() in TRUTH:
            return TRUTH[text.lower()]
        if guarded := AS_TEXT.fullmatch(text):
            text = guarded[1] or guarded[2] or ""
        has_unit = bool(self.unit) and self.unit in text
        if has_unit:
            text = re.sub(rf"\s*{re.escape(self.unit)}\s*", "", text, count=1)
        elif not self._may_lack_unit:
            return None
        if negative := NEGATIVE.fullmatch(text):
            text = f"-{negative[1] or negative[2]}"
        if GROUPED[decimal].fullmatch(text):
            text = re.sub(rf"[^-+\d{decimal}]", "", text)
        value = plain_number(text, decimal)
        if value is not None and has_unit and self.unit == "%":
            return float(f"{value / 100:.15g}")  # the float nearest to what was meant
        return value

    def reads(self, cell: str) -> bool:
        """Whether the cell is a number under either decimal mark."""
        return not is_missing(cell) and any(self.number(cell, mark) is not None for mark in ".,")

    def choice_made(self, cell: str) -> str | None:
        """What was assumed in reading a cell, if anything."""
        text = cell.translate(TYPESET).strip()
        if cell.strip() in DASHES or text.lower() in SHEET_GAPS:
            return A_GAP
        if text.lower() in TRUTH:
            return "1 for true, or 0 for false"
        if NEGATIVE.fullmatch(text.replace(self.unit, "").strip()):
            return "a negative number"
        if self.unit and self.unit in text:
            return "hundredths" if self.unit == "%" else f"a number of {self.unit!r}"
        return None


def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in MISSING or text in DASHES


def is_numeric(column: list[str], style: Style) -> bool:
    """Whether cells that are not missing are of numbers. Any others are then faults.

    Words that repeat, such as "pending", count once.
    """
    numbers = [cell for cell in column if style.reads(cell)]
    return 2 * len(numbers) >= len(column) or 2 * len(set(numbers)) > len(set(column))


def kind_of_text(column: list[str], style: Style) -> str:
    example = next(cell for cell in column if not style.reads(cell))
    return f"{'dates or times' if DATE.fullmatch(example) else 'text'} such as {example[:40]!r}"


def decimal_mark(found: Iterable[tuple[int, str, Style]], name: str, wary: bool) -> str | None:
    """From cells, each with its line and style. None if they are all whole numbers.

    1.234 is a little more than one, unless one must be `wary` of a place where it is 1234.
    """
    ambiguous = []
    for line, cell, style in found:
        if ("." in cell or "," in cell) and not is_missing(cell):
            marks = [mark for mark in ".," if style.number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            ambiguous += [(line, cell)] * bool(marks)
    for line, cell in ambiguous:
        if "," in cell or wary:
            raise DataError(
                f"{name}, line {line:,}: the mark in {cell!r} could set off decimals or "
                f"thousands; give the decimal mark, '.' or ',', as {both('decimal')}"
            )
    return "." if ambiguous else None


def plain_number(text: str, decimal: str) -> float | None:
    try:
        return None if misleads_float(text, decimal) else float(text.replace(decimal, "."))
    except ValueError:
        return None


def misleads_float(text: str, decimal: str) -> bool:
    """Python reads the id 1_2 as 12, and any point as a decimal point."""
    return "_" in text or (decimal == "," and "." in text)
