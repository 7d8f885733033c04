"""Keep the rows that a model explains worst, in a number that does not grow with N.

A row's level is about minus the logarithm, base 10, of the share of the sample's rows that lie
farther from their components. The odds of keeping a row grow tenfold with each level, up to
certainty. If that keeps too many, they are thinned by priority sampling (Duffield, Lund and Thorup,
2007), so each still knows how many it stands for.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, added, row_hash

MOST_KEPT, MOST_KEPT_VALUES = 4000, 2_000_000
ORDINARY_KEPT = 100  # rows at each level, of those that the model does explain
_NAMES = tuple(f"stray_{name}" for name in ("index", "rows", "counts", "distances", "priorities"))
_CODES = "stray_codes"


class Strays(NamedTuple):
    rows: Block
    distances: Array  # (n,)
    levels: Array  # (n,)
    multiples: Array  # (n,): how many rows each stands for


@dataclass(frozen=True)
class Keeper:
    """Keeps strays for a statistic that has the rows' distances at hand."""

    first: float  # the distance at level 1
    step: float  # and from each level to the next
    n_rows: int
    most: int  # rows to keep
    seed: int

    @classmethod
    def calibrated(cls, distances: Array, d: int, n_rows: int, seed: int) -> Self:
        """By the `distances` (n,) of a sample of the `n_rows` rows, which have `d` features."""
        first, second = np.quantile(distances, [0.9, 0.99])
        most = int(np.clip(MOST_KEPT_VALUES // d, 100, MOST_KEPT))
        return cls(float(first), max(float(second - first), 1.0), n_rows, most, seed)

    def kept(self, block: Block, distances: Array) -> Sums:
        places = np.flatnonzero(distances > self.first)
        far = distances[places].astype(float)
        # Another hash than those of the sample and the moment weights.
        priorities = self._odds(far) / (1 - row_hash(block.index[places], self.seed + 2))
        won = priorities > 1
        rows = block[places[won]]
        parts = (rows.index, rows.rows, rows.counts, far[won], priorities[won])
        codes = {} if rows.codes is None else {_CODES: rows.codes}
        return self._thinned(dict(zip(_NAMES, parts, strict=True)) | codes)

    def combine(self, a: Sums, b: Sums) -> Sums:
        """The strays of both, and the total of any other sums."""
        names = [name for name in (*_NAMES, _CODES) if name in a]
        strays = self._thinned({name: np.concatenate([a[name], b[name]]) for name in names})
        return added(self.others(a), self.others(b)) | strays

    def others(self, sums: Sums) -> Sums:
        return {name: part for name, part in sums.items() if name not in (*_NAMES, _CODES)}

    def finish(self, total: Sums) -> Strays:
        order = np.argsort(total["stray_index"])
        index, rows, counts, distances, priorities = (total[name][order] for name in _NAMES)
        bar = priorities.min() if len(index) == self.most else 1
        multiples = np.maximum(bar / self._odds(distances), 1)
        codes = total[_CODES][order] if _CODES in total else None
        kept = Block(index, rows.astype(float), counts, codes)
        return Strays(kept, distances, self._levels(distances), multiples)

    def _levels(self, distances: Array) -> Array:
        return 1 + (distances - self.first) / self.step

    def _odds(self, distances: Array) -> Array:
        certain = min(np.log10(self.n_rows / ORDINARY_KEPT), 20)
        return 10 ** np.minimum(self._levels(distances) - certain, 0)

    def _thinned(self, sums: Sums) -> Sums:
        if len(priorities := sums["stray_priorities"]) <= self.most:
            return sums
        winners = np.argpartition(-priorities, self.most)[: self.most]
        return {name: part[winners] for name, part in sums.items()}
