"""Which columns of one or more tables are the features."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dgmm_dask.arguments import both, either, opening
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.levels import as_category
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
    remedy: str = ""  # a sentence on how to take those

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
    def as_levels(self) -> list[str]:
        return [column.name for column in self.columns if column.as_levels]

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
        if not self.reasons:
            return list(notes.values())
        left_out = f"Left out the columns {listed(self.reasons, str)}. {self.remedy}".strip()
        return [left_out, *notes.values()]


def choose(
    tables: Sequence[Table],
    columns: list[str] | None,
    exclude: list[str],
    wanted: Sequence[Sequence[str]] = (),
    whole: bool = False,
) -> Choice:
    """Given the names of those to take, or of some to leave out; or `Request.wanted`.

    `whole` says that the columns have kinds, so that all can be fitted together.
    """
    first = tables[0]
    present = [column.name for table in tables for column in table.columns]
    exclude = [present[i] for i in _known(exclude, present, first.name)]
    reasons, by_name = list[str](), columns is not None or bool(wanted and first.has_names)
    if columns is not None:
        chosen = named_columns(first, columns)
    elif by_name:
        chosen = _holding(wanted, first)
    else:
        chosen, reasons = _unasked(first, exclude, not (wanted or whole), whole)
    if not chosen:
        why = f"{listed(reasons, str)}" if reasons else listed(present) or "none"
        if any(column.repeats for column in first.columns) and not whole:
            why += f". To fit categories, pass {opening('kinds', 'auto')}"
        raise DataError(f"no column of {first.name} is left to be a feature; it has {why}")
    names = [first.columns[i].name for i in chosen]
    left_out = [first.columns[i].name for i in sorted(set(range(len(first.columns))) - set(chosen))]
    positions = [chosen]
    for table in tables[1:]:
        if not by_name:
            own = _unasked(table, exclude + left_out, False, whole)[0]
            others = [c.name for i, c in enumerate(table.columns) if i in own or c.name in names]
            _check_same(names, others, first, table)
        positions.append(named_columns(table, names))
    for table, own in zip(tables, positions, strict=True):
        _check_fit(
            [table.columns[i] for i in own], [first.columns[i] for i in chosen], table, whole
        )
    remedy = _remedy([c for c in first.columns if c.name in left_out], exclude, whole)
    return Choice(tables, positions, left_out, reasons, remedy)


def _remedy(left_out: list[Column], exclude: list[str], whole: bool) -> str:
    if not whole:
        repeats = any(column.repeats for column in left_out)
        return f"To fit categories too, pass {opening('kinds', 'auto')}." if repeats else ""
    for column in left_out:
        is_id = column.is_index or ID_NAME.fullmatch(column.name)
        if column.holds.startswith(("text", "digits")) and not (is_id or column.name in exclude):
            return f"If one is a category, name it, as in {as_category(column.name)}."
    return ""


def named_columns(table: Table, names: list[str]) -> list[int]:
    return _known(names, [column.name for column in table.columns], table.name)


def _known(names: list[str], present: list[str], where: str) -> list[int]:
    found = positions_of(names, present)
    if unknown := [name for name, i in zip(names, found, strict=True) if i is None]:
        raise DataError(
            f"{where} has no column {listed(unknown)}; it has {listed([*dict.fromkeys(present)])}"
        )
    return [i for i in found if i is not None]


def _holding(wanted: Sequence[Sequence[str]], table: Table) -> list[int]:
    """The columns with the first list of features that the table has as numbers, or the last."""
    owners = {name: column for column in table.columns for name in column.features}
    columns = list(owners.values())
    for features in wanted:
        found = positions_of(features, list(owners))
        if all(i is not None and columns[i].dtype for i in found):
            break
    if lacking := [name for name, i in zip(features, found, strict=True) if i is None]:
        raise DataError(
            f"{table.name} lacks {listed(lacking)}, which the model needs; it has "
            f"{listed(list(owners))}. Add or rename columns to match the model's"
        )
    names = {columns[i].name for i in found if i is not None}
    return [i for i, column in enumerate(table.columns) if column.name in names]


def _unasked(
    table: Table, exclude: list[str], suspicious: bool, whole: bool
) -> tuple[list[int], list[str]]:
    """The positions of the columns that look like features, and why the others do not."""
    offered = {
        i: column
        for i, column in enumerate(table.columns)
        if column.name not in exclude and not column.is_index
    }
    reasons = {i: column.holds for i, column in offered.items() if column.aside or not column.dtype}
    if any(column.width for column in offered.values()) and not whole:
        scalars = (i for i, column in offered.items() if i not in reasons and not column.width)
        reasons |= dict.fromkeys(scalars, f"not a vector; to add it, give {both('columns')}")
    numeric = {i: column for i, column in offered.items() if i not in reasons}
    ids = [i for i, column in numeric.items() if column.whole and ID_NAME.fullmatch(column.name)]
    # A frame's columns were chosen by a program, which is told but not overruled.
    dropped = ids if table.is_file else []
    doubted = [i for i in numeric if (i in ids or numeric[i].doubtful) and i not in dropped]
    if suspicious and dropped:
        warn(_id_warning((numeric[i] for i in dropped), table, left_out=True))
    if suspicious and doubted and table.has_names:
        warn(_id_warning((numeric[i] for i in doubted), table, left_out=False))
    described = [f"{offered[i].name!r} ({reasons[i]})" for i in sorted(reasons)]
    return [i for i in numeric if i not in dropped], described


def _id_warning(columns: Iterable[Column], table: Table, left_out: bool) -> DataWarning:
    names = [column.name for column in columns]
    flag = f"--exclude {shlex.quote(','.join(names))}"
    remedy = either(f"exclude={names} ({flag})", flag)
    subject = f"in {table.name}, {listed(names)} looks like an identifier or a date"
    if left_out:
        return DataWarning(
            f"{subject}, and is left out. Say so with {remedy}; or to fit it, name all the "
            f"features with {both('columns')}"
        )
    remedy = either(f"open_samples and {remedy}", remedy)
    return DataWarning(
        f"{subject}, but is taken as a feature. Leave it out with {remedy}; or "
        f"if it is one, name all the features with {both('columns')}"
    )


def _check_same(names: list[str], others: list[str], first: Table, table: Table) -> None:
    found = positions_of(names, others)
    lacking = [name for name, i in zip(names, found, strict=True) if i is None]
    if differing := sorted(lacking + [name for i, name in enumerate(others) if i not in found]):
        raise DataError(
            f"{first.name} and {table.name} differ in the columns {listed(differing)}; "
            f"name those to take with {both('columns')}"
        )


def _check_fit(columns: list[Column], like: list[Column], table: Table, whole: bool) -> None:
    if unfit := [f"{c.name!r} holds {c.holds}" for c in columns if c.dtype is None]:
        raise DataError(
            f"in {table.name}, {listed(unfit, str)}, but features must be numbers; correct that, "
            f"or choose others with {both('columns')}"
        )
    if uneven := [a.name for a, b in zip(columns, like, strict=True) if a.width != b.width]:
        raise DataError(f"the vectors in {listed(uneven)} have another length in {table.name}")
    counts = Counter(c.name for c in table.columns) | Counter(c.name for c in columns)
    repeated = sorted({c.name for c in columns if counts[c.name] > 1})
    if repeated and (table.is_file or whole):  # kinds go by name
        raise DataError(
            f"{table.name}: more than one column would be named {listed(repeated)}; "
            f"give each a name of its own, or leave them out with {both('exclude')}"
        )
