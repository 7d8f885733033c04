"""The cells of a category column as numbers, so that they travel with the rest of their row.

A level's key is the same in every kind of table. A number is its own key, also if it is spelt as
text, and true and false are 1 and 0. Other text gets a hash, far from any number in use.
"""

import math
import re
import shlex
from collections.abc import Collection, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xxhash

from dgmm_dask.arguments import both, either
from dgmm_dask.blocks import Array
from dgmm_dask.data.tables import cells

TEXT_KEYS = -(2.0**52)  # they lie below this, where every whole number is still a float
DISTINCT_SHARE = 0.95  # of a column's first cells: with more that differ, it holds ids or free text
FEW_VALUES = 20  # numbers and words that are no more, such as 0, 1, 2 and 3+, are levels
PADDED = re.compile(r"0\d+")


class Spelling(NamedTuple):
    """What the first cells of a column of text show, gaps aside."""

    words: frozenset[float] = frozenset()  # the keys of those that are no numbers, if they are few
    n_numbers: int = 0  # that differ
    padded: bool = False  # whether some are digits with leading zeros
    repeats: bool = False

    @classmethod
    def of(cls, first: Sequence[str], style: cells.Style) -> Self:
        distinct = {cell.strip() for cell in first}
        words = [cell for cell in distinct if not style.reads(cell)]
        keys = frozenset(map(key_of, words if len(words) <= FEW_VALUES else ()))
        padded = any(map(PADDED.fullmatch, distinct))
        return cls(keys, len(distinct) - len(words), padded, may_be_levels(first))

    @property
    def is_of_levels(self) -> bool:
        """Whether cells that are mostly numbers are rather the names of levels."""
        few = bool(self.words) and len(self.words) + self.n_numbers <= FEW_VALUES
        return self.repeats and (few or self.padded)


def key_of(value: Any) -> float:
    """NaN for a gap."""
    if isinstance(value, Real | Decimal | np.bool_):
        number: float | None = float(value)
    elif value is None or not (text := str(value).strip()):
        return math.nan
    else:
        number = cells.TRUTH.get(text.lower(), cells.plain_number(text, "."))
    if number is not None and abs(number) < -TEXT_KEYS:
        return number
    if isinstance(value, float) and math.isnan(value):
        return math.nan
    spelling = str(value).strip().encode(errors="replace")
    return TEXT_KEYS - xxhash.xxh3_64_intdigest(spelling) % 2**52


def key_of_cell(cell: str, labels: Collection[str] = ()) -> float:
    """In a text file, which also spells its gaps. "None" and a dash are often levels.

    So is any of a model's `labels`, such as "NA".
    """
    is_gap = cell.strip().lower() in cells.MISSING - {"none"} and cell.strip() not in labels
    return math.nan if is_gap else key_of(cell)


def as_category(name: str) -> str:
    """The argument that makes this column a category. A worker may compose it."""
    flag = f"--kind {shlex.quote(f'{name}=category')}"
    return either(f"kinds={ {name: 'category'} } ({flag})", flag)


def other_readings(name: str) -> str:
    """Remedies for a word in this column of numbers."""
    return (
        f"name it in a fit's {both('missing_values')} if it is a gap, fit the column as a category "
        f"with {as_category(name)}"
    )


def keys_of(column: Any, key: Any = key_of) -> Array:
    """Shape (n,), for a pandas column or a NumPy array."""
    places, values = pd.factorize(column)  # a gap has the place -1
    return np.array([*map(key, values), np.nan])[places]


def keys_of_arrow(column: Any, key: Any = key_of) -> Array:
    if hasattr(column, "combine_chunks"):
        column = column.combine_chunks()
    encoded = column if hasattr(column, "dictionary") else column.dictionary_encode()
    keys = np.array([*map(key, encoded.dictionary.to_pylist()), np.nan])
    places = encoded.indices
    if places.null_count:
        places = places.cast("int64").fill_null(-1)
    return keys.take(places.to_numpy())


def may_be_levels(first: Sequence[str]) -> bool:
    """Whether text that begins so, gaps aside, is neither ids, dates nor free text."""
    dates = sum(bool(cells.DATE.fullmatch(cell)) for cell in first)
    return 2 * dates <= len(first) and len(set(first)) <= DISTINCT_SHARE * len(first)
