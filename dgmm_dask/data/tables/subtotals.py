"""Rows within a table that sum up those above them."""

import re

import numpy as np

from dgmm_dask.data.tables.cells import Style
from dgmm_dask.data.tables.header import values_in
from dgmm_dask.data.tables.text import Record

CERTAIN = re.compile(r"\s*((sub-? ?|grand )totals?|zwischensumme|小[計计]):?\s*", re.IGNORECASE)
# These are also words in titles and categories, so the row's numbers must agree.
POSSIBLE = re.compile(r"\b((sub)?totals?|average|zwischensumme)\b|[小合][計计]", re.IGNORECASE)
TRACES = ("otal", "OTAL", "Average", "Zwischensumme", "計", "计")  # quick to find among bytes
TRIED = 9  # such rows show whether a table has subtotals at all
ROUNDING = 0.01  # of a sum


def subtotals_in(rows: list[Record], styles: dict[int, Style], continued: bool) -> list[Record]:
    """`styles` are those of the numeric columns. If `continued`, other rows come before these."""
    ends = [i for i, row in enumerate(rows) if POSSIBLE.search(" ".join(row.fields))]
    groups = [rows[start + 1 : end + 1] for start, end in zip([-1, *ends], ends, strict=False)]
    tried = [_sums_up(group, styles) for group in [g for g in groups if len(g) > 2][:TRIED]]
    usual = 2 * sum(tried) >= len(tried) > 0

    def is_subtotal(group: list[Record]) -> bool:
        cells = enumerate(group[-1].fields)
        if any((POSSIBLE if i in styles else CERTAIN).fullmatch(cell) for i, cell in cells):
            return True
        # One may sum up other subtotals, and what the first sums up may begin in an earlier piece.
        unchecked = len(group) == 1 or (continued and group is groups[0])
        return usual and (unchecked or _sums_up(group, styles))

    return [group[-1] for group in groups if is_subtotal(group)]


def _sums_up(group: list[Record], styles: dict[int, Style]) -> bool:
    """Whether most numbers in the last row are the sums or the means of those above."""
    values = np.nan_to_num(values_in(group, list(styles), styles), posinf=0, neginf=0)
    own, total = values[-1], values[:-1].sum(axis=0)
    agree = [abs(own * n - total) < ROUNDING * abs(total) for n in (1, len(group) - 1)]
    return bool(2 * np.any(agree, axis=0).sum() > np.count_nonzero(own))
