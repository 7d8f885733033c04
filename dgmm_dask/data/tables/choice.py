"""Which columns of one or more tables are the features."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.table import Column, Table
from dgmm_dask.errors import DataError, DataWarning, listed, warn

# Names of columns that hold whole numbers but measure nothing. Fitting one spoils the mixture.
ID_NAME = re.compile(r"(?i:(.*[_ .-])?id|#|index|date|timestamp|unnamed: \d+)|.*[a-z]I[dD]")


@dataclass(frozen=True)
class Choice:
    tables: Sequence[Table]
    positions: list[list[int]]  # in each table, of the same columns
    left_out: list[str]
    reasons: list[str]  # for what was left out unasked

    @property
    def columns(self) -> list[Column]:
        return [self.tables[0].columns[i] for i in self.positions[0]]

    @property
    def n_features(self) -> int:
        return sum(column.width or 1 for column in self.columns)

    @property
    def names(self) -> list[str] | None:
        named = self.tables[0].has_names
        return [name for column in self.columns for name in column.features] if named else None

    @property
    def dtype(self) -> np.dtype:
        pairs = zip(self.tables, self.positions, strict=True)
        types = {table.columns[i].dtype for table, own in pairs for i in own}
        return np.result_type(*(dtype for dtype in types if dtype is not None))

    @property
    def notes(self) -> list[str]:
        """Once the rows have been read. What several files repeat is said of the first."""
        first, notes = self.tables[0].name, dict[str, str]()
        for table in self.tables:
            for note in table.notes:
                notes.setdefault(re.sub(r"[\d,]+", "", note.replace(table.name, first))[:60], note)
        left_out = [f"Left out the columns {listed(self.reasons, str)}."] if self.reasons else []
        return left_out + list(notes.values())


def choose(
    tables: Sequence[Table],
    columns: list[str] | None,
    exclude: list[str],
    wanted: Sequence[str] | None = None,
) -> Choice:
    """Given the names of those to take, or of some to leave out; or a model's `wanted` features."""
    first = tables[0]
    present = [column.name for table in tables for column in table.columns]
    exclude = [present[i] for i in _known(exclude, present, first.name)]
    if columns is None and wanted and first.is_file:
        columns = _holding(wanted, first)
    if columns is None:
        chosen, reasons = _unasked(first, exclude, suspicious=not wanted)
    else:
        chosen, reasons = named_columns(first, columns), []
    if not chosen:
        why = f"{listed(reasons, str)}" if reasons else listed(present) or "none"
        raise DataError(f"no column of {first.name} is left to be a feature; it has {why}")
    names = [first.columns[i].name for i in chosen]
    left_out = [first.columns[i].name for i in sorted(set(range(len(first.columns))) - set(chosen))]
    positions = [chosen]
    for table in tables[1:]:
        if columns is None:
            own = _unasked(table, exclude + left_out, suspicious=False)[0]
            _check_same(names, [table.columns[i].name for i in own], first, table)
        positions.append(named_columns(table, names))
    for table, own in zip(tables, positions, strict=True):
        _check_fit([table.columns[i] for i in own], [first.columns[i] for i in chosen], table)
    return Choice(tables, positions, left_out, reasons)


def named_columns(table: Table, names: list[str]) -> list[int]:
    return _known(names, [column.name for column in table.columns], table.name)


def _known(names: list[str], present: list[str], where: str) -> list[int]:
    found = positions_of(names, present)
    if unknown := [name for name, i in zip(names, found, strict=True) if i is None]:
        raise DataError(
            f"{where} has no column {listed(unknown)}; it has {listed([*dict.fromkeys(present)])}"
        )
    return [i for i in found if i is not None]


def _holding(features: Sequence[str], table: Table) -> list[str] | None:
    """The names of the columns that hold these features, if the table has them all."""
    owners = {name: column.name for column in table.columns for name in column.features}
    found, names = positions_of(features, list(owners)), list(owners.values())
    if None in found:
        return None
    return list(dict.fromkeys(names[i] for i in found if i is not None))


def _unasked(table: Table, exclude: list[str], suspicious: bool) -> tuple[list[int], list[str]]:
    """The positions of the columns that look like features, and why the others do not."""
    offered = {
        i: column
        for i, column in enumerate(table.columns)
        if column.name not in exclude and not column.is_index
    }
    reasons = {i: column.holds for i, column in offered.items() if column.dtype is None}
    if any(column.width for column in offered.values()):
        scalars = (i for i, column in offered.items() if column.dtype and not column.width)
        reasons |= dict.fromkeys(scalars, "not a vector; to add it, give columns= (--columns)")
    numeric = {i: column for i, column in offered.items() if i not in reasons}
    ids = [i for i, column in numeric.items() if column.whole and ID_NAME.fullmatch(column.name)]
    # A frame's columns were chosen by a program, which is told but not overruled.
    dropped = ids if table.is_file else []
    doubted = [i for i in numeric if (i in ids or numeric[i].counts) and i not in dropped]
    if suspicious and dropped:
        warn(_id_warning((numeric[i] for i in dropped), table, left_out=True))
    if suspicious and doubted and table.has_names:
        warn(_id_warning((numeric[i] for i in doubted), table, left_out=False))
    described = [f"{offered[i].name!r} ({reasons[i]})" for i in sorted(reasons)]
    return [i for i in numeric if i not in dropped], described


def _id_warning(columns: Iterable[Column], table: Table, left_out: bool) -> DataWarning:
    names = [column.name for column in columns]
    remedy = f"exclude={names} (--exclude {shlex.quote(','.join(names))})"
    subject = f"in {table.name}, {listed(names)} looks like an identifier or a date"
    if left_out:
        return DataWarning(
            f"{subject}, and is left out. Say so with {remedy}; or to fit it, name all the "
            "features with columns= (--columns)"
        )
    return DataWarning(
        f"{subject}, but is taken as a feature. Leave it out with open_samples and {remedy}; or "
        "if it is one, name all the features with columns= (--columns)"
    )


def _check_same(names: list[str], others: list[str], first: Table, table: Table) -> None:
    found = positions_of(names, others)
    lacking = [name for name, i in zip(names, found, strict=True) if i is None]
    if differing := sorted(lacking + [name for i, name in enumerate(others) if i not in found]):
        raise DataError(
            f"{first.name} and {table.name} differ in the columns {listed(differing)}; "
            "name those to take with columns= (--columns)"
        )


def _check_fit(columns: list[Column], like: list[Column], table: Table) -> None:
    if unfit := [f"{c.name!r} holds {c.holds}" for c in columns if c.dtype is None]:
        raise DataError(
            f"in {table.name}, {listed(unfit, str)}, but features must be numbers; correct that, "
            "or choose others with columns= (--columns)"
        )
    if uneven := [a.name for a, b in zip(columns, like, strict=True) if a.width != b.width]:
        raise DataError(f"the vectors in {listed(uneven)} have another length in {table.name}")
    counts = Counter(c.name for c in table.columns) | Counter(c.name for c in columns)
    if table.is_file and (repeated := sorted({c.name for c in columns if counts[c.name] > 1})):
        raise DataError(
            f"{table.name}: more than one column would be named {listed(repeated)}; "
            "give each a name of its own, or leave them out with exclude= (--exclude)"
        )
