"""Labels and their probabilities, as a user gets them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.source import Source
from dgmm_dask.result.drift import Drift
from dgmm_dask.solvers.scoring import Scorer


@dataclass(frozen=True)
class Predictor:
    """For rows (n, d) in the data's own units."""

    scorer: Scorer
    drift: Drift | None = None
    constant: tuple[int, ...] = ()  # the columns that were so in the fit, and which decide no label
    values: Array | None = None  # that they had
    groups: Array | None = None  # (K,): each component's cluster, if the labels are those

    @property
    def size(self) -> int:
        return len(self.scorer.model) if self.groups is None else int(self.groups.max()) + 1

    def labels_of(self, rows: Source) -> Any:
        return rows.map_rows(self.labels, name="labels", dtype=np.int32, fill=-1)

    def probabilities_of(self, rows: Source) -> Any:
        how: dict[str, Any] = {"dtype": np.float64, "width": self.size, "fill": np.nan}
        return rows.map_rows(self.probabilities, name="probabilities", **how)

    def labels(self, rows: Array) -> Array:
        if self.groups is None:
            return self.scorer.labels(self._checked(rows))
        # So few cannot change which cluster is the most probable, but by rounding.
        return self._table(self._checked(rows), 1e-12).argmax(axis=1)

    def probabilities(self, rows: Array) -> Array:
        """Shape (n, `size`)."""
        return self._table(self._checked(rows), 0.0)

    def _table(self, rows: Array, cutoff: float) -> Array:
        found = self.scorer.posterior(rows, cutoff)
        own = found.components if self.groups is None else self.groups[found.components]
        places = found.rows.astype(int) * self.size + own
        return np.bincount(places, found.values, len(rows) * self.size).reshape(-1, self.size)

    def _checked(self, rows: Array) -> Array:
        if self.drift:
            self.drift.check(rows)
        if self.constant:
            rows = rows.astype(np.float64)
            rows[:, self.constant] = self.values
        return rows
