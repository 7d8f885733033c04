"""What all rows of a table show of each column: its bounds, and its levels if it has few."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgmm_dask.blocks import Array, Block, Statistic, Sums, usable

FEW_VALUES = 5  # a column of numbers with no more is a category
# Of a category, so many levels are counted: exactly if it has no more, and else the commonest.
COUNTED_LEVELS = 4096
GLANCE = 64  # rows are enough to show that most columns have many values
TILE_ROWS = 2**14
_LEVELS = ("column", "key", "rows", "weight", "first")


class Tally(NamedTuple):
    """Of one column."""

    n_seen: int
    weight: float  # of those rows
    low: float
    high: float
    whole: bool
    keys: Array  # its values, the commonest first; none if they are many, and are not levels
    counts: Array  # the rows with each
    weights: Array
    firsts: Array  # the first row with each


@dataclass(frozen=True)
class Census(Statistic[list[Tally]]):
    of_levels: tuple[bool, ...]  # for each column, whether it is known to be a category
    missing: str

    def block(self, block: Block) -> Sums:
        tiles = (usable(tile, self.missing)[0] for tile in block.pieces(TILE_ROWS))
        return self.merge(map(self._tile, filter(len, tiles)))

    def _tile(self, tile: Block) -> Sums:
        table, counts = np.ascontiguousarray(tile.rows.T, float), tile.counts
        seen = ~np.isnan(table)
        many, whole = np.zeros(len(table), bool), np.ones(len(table), bool)
        levels: list[Any] = [[np.zeros(0)] * len(_LEVELS)]
        for i, column in enumerate(table):
            if not self.of_levels[i]:
                whole[i] = _is_whole(column[:GLANCE]) and _is_whole(column)
                many[i] = len(np.unique(column[:GLANCE])) > FEW_VALUES + 1  # one may be NaN
            if many[i]:
                continue
            places, keys = pd.factorize(column + 0.0)  # in the order of their first rows
            firsts = np.maximum.accumulate(places).searchsorted(np.arange(len(keys)))
            tallies = (np.bincount(places + 1, own)[1:] for own in (None, counts))
            levels.append([np.full(len(keys), i), keys, *tallies, tile.index[firsts]])
        return {
            "n_seen": np.count_nonzero(seen, axis=1),
            "seen_weight": seen @ counts
            if tile.weights is not None
            else seen.sum(axis=1, dtype=float),
            "low": np.fmin.reduce(table, axis=1),
            "high": np.fmax.reduce(table, axis=1),
            "whole": whole,
            "many": many,
        } | dict(zip(_LEVELS, map(np.concatenate, zip(*levels, strict=True)), strict=True))

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.merge([a, b])

    def merge(self, parts: Iterable[Sums]) -> Sums:
        if not (parts := list(filter(None, parts))):
            return {}
        reducers: dict[str, Any] = {
            "n_seen": np.add,
            "seen_weight": np.add,
            "low": np.fmin,
            "high": np.fmax,
        }
        reducers |= {"whole": np.logical_and, "many": np.logical_or}
        total = {name: by.reduce([part[name] for part in parts]) for name, by in reducers.items()}
        levels = pd.DataFrame({n: np.concatenate([part[n] for part in parts]) for n in _LEVELS})
        merging = {"rows": "sum", "weight": "sum", "first": "min"}
        levels = levels.groupby(["column", "key"], as_index=False).agg(merging)
        sizes = np.bincount(levels["column"].astype(int), minlength=len(self.of_levels))
        total["many"] |= (sizes > FEW_VALUES) & ~np.array(self.of_levels)
        levels = levels[~total["many"][levels["column"].astype(int)]]
        levels = levels.sort_values(["column", "rows", "first"], ascending=[True, False, True])
        levels = levels.groupby("column").head(COUNTED_LEVELS)
        return total | {name: levels[name].to_numpy() for name in _LEVELS}

    def finish(self, total: Sums) -> list[Tally]:
        tallies = []
        for i in range(len(self.of_levels) if total else 0):
            facts = [
                total[name][i].item() for name in ("n_seen", "seen_weight", "low", "high", "whole")
            ]
            own = {name: total[name][total["column"] == i] for name in _LEVELS}
            levels = own["key"], own["rows"], own["weight"], own["first"].astype(np.int64)
            tallies.append(Tally._make([*facts, *levels]))
        return tallies


def _is_whole(values: Array) -> bool:
    return not np.any(np.abs(values - np.rint(values)) > 0)
