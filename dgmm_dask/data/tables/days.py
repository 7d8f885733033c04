"""Dates that have lost their format, and show a spreadsheet's count of days since 1900."""

import re
from dataclasses import replace

import numpy as np

from dgmm_dask.arguments import both
from dgmm_dask.blocks import Array
from dgmm_dask.data.tables.table import FEWEST_COUNTED, Column

# The plainer a column's name, the wider the span of days that is believed.
DATE = re.compile(r"\b((birth)?date|dates|birthday|dob|datum|fecha)\b|datum$|日付|日期")
EVENT = re.compile(
    r"\b(day|(date)?time|(time)?stamp|when|week|month|period|start|end|since|until|due|deadline"
    r"|expiry|born|visit|signup|dt|at|on|\w{2,}[^\We]ed)\b"
)
LIVING_MEMORY, THIS_ERA = (7306, 73051), (32874, 51136)  # 1920 to 2099, and 1990 to 2039


def with_days(column: Column, first: Array) -> Column:
    """Set aside if its name and first values (n,) suggest dates, and doubted if only values do."""
    words = re.sub(r"[\d_]|(?<=[a-z])(?=[A-Z])", " ", column.name).lower()
    seen = first[~np.isnan(first)]
    low, high = (seen.min(), seen.max()) if len(seen) else (0, 0)
    possible, recent = (start <= low and high < end for start, end in (LIVING_MEMORY, THIS_ERA))
    likely = recent and column.whole and len(seen) >= FEWEST_COUNTED
    rising = likely and bool(np.all(np.diff(seen) >= 0))
    if (possible and DATE.search(words)) or (recent and EVENT.search(words)) or rising:
        why = f"dates as day numbers, such as {seen[0]:g}; to fit them, give {both('columns')}"
        return replace(column, aside=True, holds=why)
    return replace(column, doubtful=column.doubtful or likely)
