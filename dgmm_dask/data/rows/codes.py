"""Codes that stand for a missing value, such as -9 for no answer."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.levels import key_of
from dgmm_dask.errors import DataError, listed

MissingCodes: TypeAlias = tuple[tuple[str | None, float], ...]
"""Each with the name of its column, or None for all."""


def missing_codes(missing_values: Any) -> MissingCodes:
    """From a list of codes, or a dict of lists by column."""
    by_column = missing_values if isinstance(missing_values, Mapping) else {None: missing_values}
    found = []
    for name, codes in by_column.items():
        several = isinstance(codes, Iterable) and not isinstance(codes, str | bytes)
        for code in codes if several else [codes]:
            if isinstance(code, Iterable) and not isinstance(code, str):
                raise ValueError(
                    f"missing_values must be a list of codes, or a dict of lists; got {code!r:.60}"
                )
            if not np.isnan(key := key_of(code)):
                found.append((None if name is None else str(name), key))
    return tuple(found)


def code_table(codes: MissingCodes, names: Sequence[str]) -> Array | None:
    """Rows (c, d) of codes for the features with these `names`, with NaN where one has no more."""
    table = np.full((len(codes), len(names)), np.nan)
    for row, (name, code) in zip(table, codes, strict=True):
        if name is None:
            row[:] = code
        elif (place := positions_of([name], names)[0]) is not None:
            row[place] = code
    return table if len(table) else None


def check_named(asked: Iterable[str | None], names: Sequence[str], what: str) -> None:
    wanted = [name for name in asked if name is not None]
    found = positions_of(wanted, names)
    if unknown := [name for name, i in zip(wanted, found, strict=True) if i is None]:
        raise DataError(
            f"{what} names {listed(unknown)}, but the columns that are read are {listed(names)}; "
            "check the spelling"
        )


def without_codes(rows: Array, table: Array) -> Array:
    """With NaN where the `rows` (n, d) hold a code of the `table`."""
    coded = np.zeros(rows.shape, bool)
    for codes in table.astype(rows.dtype):
        coded |= rows == codes
    return np.where(coded, np.nan, rows)
