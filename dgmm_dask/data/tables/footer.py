"""What people put below a table: totals, and notes."""

import re

from dgmm_dask.data.tables.cells import Style, is_missing
from dgmm_dask.data.tables.text import Record

SUMMARY = re.compile(
    r"(grand |sub-?|overall )?(totals?|sum|average|avg\.?|mean)( \(.*\))?:?|gesamt|summe|mittelwert"
    r"|合計|合计",
    re.IGNORECASE,
)
# These could be names, and count only beside one of the above.
STATISTIC = re.compile(r"(min|max)(imum)?|median|count|n|sd|std\.?( ?dev\.?)?", re.IGNORECASE)
NOTE_WORDS = 2  # more than the rows' labels have; with fewer, it could be one of them


def footer_of(rows: list[Record], width: int, styles: dict[int, Style]) -> int:
    """How many of the last `rows` are not data. `styles` are those of the numeric columns."""
    labels = [next(cell.strip() for cell in row.fields if cell.strip()) for row in rows]
    usual_words = max((len(label.split()) for label in labels[1 : len(labels) // 2 + 1]), default=1)

    def is_note(row: Record, label: str) -> bool:
        filled = [i for i, cell in enumerate(row.fields) if cell.strip()]
        lone = len(filled) == 1 and not (Style().reads(label) or is_missing(label))
        if label.startswith(("```", "# ")) and len(row.fields) < width:
            return True
        if filled[0] in styles and styles[filled[0]].reads(label):
            return False
        out_of_place = len(row.fields) < width or (width > 1 and filled[0] in styles)
        return lone and (out_of_place or len(label.split()) >= usual_words + NOTE_WORDS)

    certain = 0
    for count, (row, label) in enumerate(zip(rows[:0:-1], labels[:0:-1], strict=True), 1):
        once = labels.count(label) == 1  # or it is a value of its column
        if once and SUMMARY.fullmatch(label):
            certain = count
        elif is_note(row, label) or (once and STATISTIC.fullmatch(label) and certain):
            certain += certain == count - 1
        elif not (once and STATISTIC.fullmatch(label)):
            break
    return certain
