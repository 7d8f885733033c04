"""Rows as points, between which a plain distance is fair to every column.

A category's indicators would cut the rows into islands, one for each combination of levels, however
little those mean. So each is replaced by what the other columns predict of it. That is continuous,
and vanishes for a column that has nothing to do with the rest.
"""

from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.grouping.graph import column_scales
from dgmm_dask.mixture import Mixture
from dgmm_dask.mixture.product import Levels, ProductMixture

LEVEL_SCALE = np.sqrt(2)  # two levels that are certain lie as far apart as two even halves would
MOST_LEVELS = 512  # the commonest


class Embedding(NamedTuple):
    scales: Array  # (d,)
    levels: Levels | None = None
    centre: Array = np.zeros(0)  # (d,)
    predictions: Array = np.zeros((0, 0))  # (d + L, q), from the numbers and the indicators

    @classmethod
    def of(cls, rows: Block, within: Array, levels: Levels | None) -> Self:
        """From `rows` with complete numbers, whose spread `within` (d,) groups sets their units."""
        scales = column_scales(rows.rows, within)
        if not levels or rows.codes is None:
            return cls(scales)
        centre, d = rows.rows.mean(axis=0, dtype=float), len(scales)
        used = np.append(np.arange(d), d + np.sort(np.argsort(-levels.overall)[:MOST_LEVELS]))
        terms = cls(scales, levels, centre)._terms(rows)[:, used]
        scatter = terms.T @ terms / len(terms)
        scatter += np.diag(scatter.diagonal() + 1e-3) * len(scatter) / len(terms)  # a ridge
        precision = np.linalg.inv(scatter)
        predictions = np.zeros((d + levels.size, levels.size))
        if len(levels.spans) == 1 and not scales.any():  # there is no other column
            return cls(scales, levels, centre, np.eye(d + levels.size)[:, d:])
        for span in levels.spans:
            own = np.flatnonzero((used >= d + span.start) & (used < d + span.stop))
            slopes = -np.linalg.solve(precision[np.ix_(own, own)], precision[own]).T
            slopes[own] = 0
            predictions[np.ix_(used, used[own] - d)] = LEVEL_SCALE * slopes
        return cls(scales, levels, centre, predictions[:, predictions.any(axis=0)])

    def points(self, rows: Block) -> Array:
        """Shape (n, p)."""
        return self._joined(rows.rows, self._terms(rows) if self.levels else None)

    def centres(self, model: Mixture) -> Array:
        """Of its components, shape (K, p)."""
        if not (self.levels and isinstance(model, ProductMixture)):
            return self._joined(model.means, None)
        numbers = (model.means - self.centre) * self.scales
        return self._joined(model.means, np.hstack([numbers, model.shares - self.levels.overall]))

    def _terms(self, rows: Block) -> Array:
        terms = [(rows.rows - self.centre) * self.scales]
        if self.levels and rows.codes is not None:
            terms.append(self.levels.indicators(rows.codes, self.levels.overall))
        return np.hstack(terms)

    def _joined(self, numbers: Array, terms: Array | None) -> Array:
        points = (numbers * self.scales)[:, self.scales > 0]
        return points if terms is None else np.hstack([points, terms @ self.predictions])
