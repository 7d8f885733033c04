"""Each column's kind, and all that it needs, from a census of all rows and a sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Fused
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.levels import TEXT_KEYS
from dgmm_dask.errors import DataError, listed
from dgmm_dask.kinds import transforms
from dgmm_dask.kinds.census import Census, Tally
from dgmm_dask.kinds.columns import Angle, Category, Column, Number
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.column_warnings import are_serial_numbers
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.survey import SurveyPass, take_survey

MOST_LEVELS = 256  # of a category; any others share one
# A value is a heap if it has the first share of the rows, and is so many times as common as every
# value that is none. The zero of an amount that is never negative needs only the last share.
HEAP_SHARE, HEAP_RATIO, ZERO_SHARE = 0.02, 3, 0.05
MOST_HEAPS, FEWEST_HEAPED = 2, 5  # such as both ends of a range; and rows
UNSEEN_ROWS = 0.5  # that every code is granted, so that none is impossible


class Learned(NamedTuple):
    schema: Schema
    kept: Array  # the table's columns that it has
    sample: Block  # of the table, in those
    notes: list[str]


def learn(
    rows: Rows,
    settings: Settings,
    asked: Mapping[str, Any],
    as_levels: Sequence[bool],
    cells_at: Callable[[dict[str, Array]], dict[str, list[Any]]],
) -> Learned:
    """In one pass over the table's `rows`.

    Parameters
    ----------
    asked : the kinds that were given, by the names of their columns.
    as_levels : for each column, whether its cells were read as keys.
    cells_at : gives the cells of some columns in some rows, as the table holds them.
    """
    names = list(rows.feature_names or map(str, range(rows.shape[1])))
    kinds = ["auto"] * len(names)
    for i, kind in zip(positions_of(list(asked), names), asked.values(), strict=True):
        if i is not None:
            kinds[i] = kind
    of_levels = tuple(own or kind == "category" for own, kind in zip(as_levels, kinds, strict=True))
    sample, tallies = _surveyed(rows, settings, of_levels)

    columns, reasons = dict[int, Column](), []
    for i, (name, kind, tally) in enumerate(zip(names, kinds, tallies, strict=True)):
        seen = ~np.isnan(sample.rows[:, i])
        values = sample.rows[seen, i].astype(float)
        if reason := _unfit(kind, tally, values, of_levels[i]):
            reasons.append(f"{name!r} ({reason})")
        else:
            columns[i] = _column(name, kind, tally, values, sample.counts[seen], of_levels[i])
    if not columns:
        raise DataError(f"no column is left to be fitted; the table has {listed(reasons, str)}")
    notes = [f"Left out the columns {listed(reasons, str)}."] if reasons else []
    kept = np.array(list(columns))
    schema = Schema(tuple(_labelled(columns, tallies, cells_at)))
    return Learned(schema, kept, sample.with_rows(sample.rows[:, kept]), notes)


def relearn(rows: Rows, settings: Settings, schema: Schema) -> Learned:
    """The `schema` of a model, with bounds that also hold these new `rows`, in one pass."""
    of_levels = tuple(isinstance(column, Category) for column in schema.columns)
    sample, tallies = _surveyed(rows, settings, of_levels)
    columns, with_new_levels = [], []
    for column, tally in zip(schema.columns, tallies, strict=True):
        if isinstance(column, Number) and tally.n_seen:
            low, high = min(column.low, tally.low), max(column.high, tally.high)
            whole = column.whole and tally.whole
            column = replace(column, low=low, high=high, whole=whole)
            column = replace(column, is_count=column.is_count and whole)
        if isinstance(column, Category) and not column.n_rare:
            new_levels = np.setdiff1d(tally.keys, column.keys)
            if new_levels.size:
                with_new_levels.append(column.name)
        columns.append(column)
    note = (
        f"The new rows have new levels in {listed(with_new_levels)}, which are taken together as "
        "one. To tell them apart, fit all rows again."
    )
    schema = replace(schema, columns=tuple(columns))
    return Learned(schema, np.arange(len(columns)), sample, [note] if with_new_levels else [])


def _surveyed(
    rows: Rows, settings: Settings, of_levels: tuple[bool, ...]
) -> tuple[Block, list[Tally]]:
    first = SurveyPass.over(rows.shape, settings.options.sample_rows, rows.missing, settings.seed)
    first = replace(first, all_features=True)
    survey, tallies = rows.run(Fused(first, Census(of_levels, rows.missing)))
    return take_survey(rows.run, first, survey).sample, tallies


def _unfit(kind: Any, tally: Tally, values: Array, of_levels: bool) -> str:
    """Why a column is left out, if it is."""
    if not tally.n_seen:
        return "missing in every row"
    if _is_category(kind, tally, of_levels):
        known = tally.counts[: _n_levels(tally)].sum()
        too_varied = 2 * known < tally.n_seen and kind == "auto"
        return "identifiers or free text" if too_varied or not known else ""
    if len(values) < 2:
        return "fewer than two values in the sample"
    return "identifiers" if kind == "auto" and are_serial_numbers(values) else ""


def _is_category(kind: Any, tally: Tally, of_levels: bool) -> bool:
    if kind != "auto":
        return kind == "category"
    if of_levels:  # unless a column that began with gaps holds measurements
        return len(tally.keys) <= MOST_LEVELS or bool(np.all(tally.keys % 1 == 0))
    return 0 < 2 * len(tally.keys) <= tally.n_seen


def _n_levels(tally: Tally) -> int:
    """A level of a single row is rare."""
    return min(int(np.sum(tally.counts > 1)), MOST_LEVELS)


def _column(
    name: str, kind: Any, tally: Tally, values: Array, weights: Array, of_levels: bool
) -> Column:
    if _is_category(kind, tally, of_levels):
        n = _n_levels(tally)
        totals = np.append(tally.weights[:n], tally.weight - tally.weights[:n].sum())
        overall = _shares(totals, max(tally.n_seen, tally.weight))
        keys = tuple(tally.keys[:n].tolist())
        return Category(name, keys, keys, len(tally.keys) - n, overall=overall)
    if tally.low <= TEXT_KEYS and of_levels:
        raise DataError(
            f"the column {name!r} holds text, and so cannot be of the kind {kind!r}; correct it, "
            "or make it a 'category'"
        )
    whole = tally.whole and not np.any(values % 1)
    if isinstance(kind, tuple):
        period = kind[1]
        start = (
            -period / 2
            if tally.low < 0
            else float(whole and tally.low == 1 and tally.high == period)
        )
        return Angle(name, period, start, whole and period % 1 == 0)
    plain = Number(name, low=tally.low, high=tally.high, whole=whole)
    if kind == "count" and not (whole and tally.low >= 0):
        raise DataError(
            f"the column {name!r} cannot be a 'count', since not all its values are whole numbers "
            "from 0; make it 'skewed' or 'number', or give its codes as missing_values"
        )
    return plain if kind == "number" else _shaped(plain, kind, values, weights)


def _shaped(column: Number, kind: str, values: Array, weights: Array) -> Number:
    """With its heaps, its step and its transform."""
    is_count = column.whole and column.low >= 0 and kind != "skewed"
    heaps = _heaps(values, column.low == 0 and not is_count)
    bound = transforms.COUNT_BOUND if is_count else 0.0 if column.low >= 0 else None
    rest = values[~np.isin(values, [*heaps, *([bound] if bound is not None else [])])]
    if len(rest) < 2:
        heaps, rest, bound = [], values, bound if is_count else None
    column = replace(column, is_count=is_count, step=max(_step(rest), float(is_count)))
    rest = np.sort(rest)
    bounded = replace(column, transform=transforms.Log(bound)) if bound is not None else column
    spread = bounded.dequantised(rest, np.random.default_rng(0).random(len(rest)))
    may_be_identity = is_count or (kind != "skewed" and bound not in heaps)
    column = replace(column, transform=transforms.likeliest(spread, bound, may_be_identity))
    if column.transform.bounded and column.low == bound:  # even one such row would have no number
        heaps = sorted({*heaps, column.low})
    if column.kind == "number" and not heaps:  # the covariance floor sees to its step
        return replace(column, step=0.0)
    if not heaps:
        return column
    column = replace(column, heaps=tuple(heaps))
    totals = np.bincount(column.codes(values), weights, len(heaps) + 1)
    return replace(column, overall=_shares(totals, len(values)))


def _heaps(values: Array, zero_is_apart: bool) -> list[float]:
    distinct, counts = np.unique(values, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    falling, heaps = counts[order], set()
    for n in range(1, min(MOST_HEAPS + 1, len(distinct) - 1)):
        if falling[n - 1] >= max(HEAP_SHARE * len(values), HEAP_RATIO * falling[n], FEWEST_HEAPED):
            heaps = set(distinct[order[:n]].tolist())
    if zero_is_apart and np.mean(values == 0) >= ZERO_SHARE:
        heaps.add(0.0)
    return sorted(heaps)


def _step(values: Array) -> float:
    """The usual gap between the values of a column, by rows; 0 unless most rows have a twin."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2 or 2 * counts[counts > 1].sum() < len(values):
        return 0.0
    gaps = np.diff(distinct)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return float(np.median(nearest.repeat(counts)))


def _shares(totals: Array, n_rows: float) -> tuple[float, ...]:
    counts = np.maximum(totals, 0) * n_rows / totals.sum()
    counts = np.maximum(counts, UNSEEN_ROWS)
    return tuple((counts / counts.sum()).tolist())


def _labelled(
    columns: dict[int, Column], tallies: list[Tally], cells_at: Callable[..., Any]
) -> list[Column]:
    """With the levels of each category as the table has them, where it has cells of its own."""
    categories = {i: each for i, each in columns.items() if isinstance(each, Category)}
    wanted = {each.name: tallies[i].firsts[: len(each.keys)] for i, each in categories.items()}
    cells = cells_at(wanted) if wanted else {}
    for i, category in categories.items():
        labels = map(_label, cells[category.name], category.keys)
        categories[i] = replace(category, labels=tuple(labels))
    return list((columns | categories).values())


def _label(cell: Any, key: float) -> Any:
    """A value that JSON holds."""
    if cell is None:
        return key
    return cell if isinstance(cell, str | int | float) else str(cell) if key <= TEXT_KEYS else key
