"""Labels and their probabilities, as a user gets them."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.result.drift import Drift
from dgmm_dask.solvers.scoring import Scorer


@dataclass(frozen=True)
class Predictor:
    """For rows (n, d) in the data's own units."""

    scorer: Scorer
    drift: Drift
    constant: tuple[int, ...]  # the columns that were so in the fit, and which decide no label
    values: Array  # that they had

    @property
    def size(self) -> int:
        return len(self.scorer.model)

    def labels(self, rows: Array) -> Array:
        return self.scorer.labels(self._checked(rows))

    def probabilities(self, rows: Array) -> Array:
        """Shape (n, `size`)."""
        return self.scorer.assessed(self._checked(rows))[0].T

    def _checked(self, rows: Array) -> Array:
        self.drift.check(rows)
        if self.constant:
            rows = rows.astype(np.float64)
            rows[:, self.constant] = self.values
        return rows
