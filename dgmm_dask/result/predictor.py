"""Labels and their probabilities, as a user gets them."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.kinds.table_model import TableModel


@dataclass(frozen=True)
class Predictor:
    """For rows (n, D) of the table."""

    table: TableModel
    constant: tuple[int, ...] = ()  # the columns that were so in the fit, and which decide no label
    groups: Array | None = None  # (K,): each component's cluster, if the labels are those

    @property
    def size(self) -> int:
        return len(self.table) if self.groups is None else int(self.groups.max()) + 1

    def labels(self, rows: Array) -> Array:
        if self.groups is None:
            return self.table.labels(self._as_fitted(rows))
        # So few cannot change which cluster is the most probable, but by rounding.
        return self._table(rows, 1e-12).argmax(axis=1)

    def probabilities(self, rows: Array) -> Array:
        """Shape (n, `size`)."""
        return self._table(rows, 0.0)

    def _table(self, rows: Array, cutoff: float) -> Array:
        found = self.table.posterior(self._as_fitted(rows), cutoff)
        own = found.components if self.groups is None else self.groups[found.components]
        places = found.rows.astype(int) * self.size + own
        return np.bincount(places, found.values, len(rows) * self.size).reshape(-1, self.size)

    def _as_fitted(self, rows: Array) -> Array:
        if self.constant:
            rows = rows.astype(np.float64)
            rows[:, self.constant] = self.table.mixture.means[0, self.constant]
        return rows
