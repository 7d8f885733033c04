"""What of a row was seen: all of it, or all but its gaps, which are NaN."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture.seen import Gaps

TILE_VALUES = 2**20  # of a tile's rows, and of its table of rows against components


def has_gaps(rows: Array) -> bool:
    """One sweep at the speed of memory: a sum of squares is NaN only if a value is."""
    return bool(np.isnan(np.vdot(rows, rows)))


@dataclass(frozen=True)
class Observation:
    """How one component of a model sees rows (n, d). These rows are complete."""

    model: Model

    @property
    def tile_rows(self) -> int:
        """The most rows to take at once."""
        return max(1, TILE_VALUES // max(self.model.means.shape))

    def log_joint(self, j: int, rows: Array) -> tuple[Array, Array]:
        """Of what was seen, under component j.

        Returns
        -------
        log_joint : (n,), log(weight x density).
        distances : (n,)
        """
        distances = self.model.covariance.distances(j, self._offsets(j, rows))
        return self.model.log_joint(j, distances.astype(float)), distances

    def log_joints(self, rows: Array) -> tuple[Array, Array]:
        """The same under every component, each of shape (K, n)."""
        joint, distances = zip(
            *(self.log_joint(j, rows) for j in range(len(self.model))), strict=True
        )
        return np.array(joint), np.array(distances, float)

    def moments(self, j: int, rows: Array, weights: Array) -> tuple[Array, Array]:
        """The expected `Covariance.moments` of the whole rows, given their `weights` (n,)."""
        return self.model.covariance.moments(j, self._offsets(j, rows), weights)

    def _offsets(self, j: int, rows: Array) -> Array:
        return np.subtract(rows, self.model.means[j], dtype=self.model.covariance.dtype)


@dataclass(frozen=True)
class WithGaps(Observation):
    """The density is the marginal one. A gap adds its conditional mean and covariance to sums."""

    @property
    def tile_rows(self) -> int:
        return self.model.conditionals.tile_rows

    def log_joint(self, j: int, rows: Array) -> tuple[Array, Array]:
        model, gaps = self.model, Gaps(rows)
        seen = model.conditionals.shapes[j].complete(gaps, model.means[j])
        return self._joint(j, seen.distances, seen.log_determinants, gaps), seen.distances

    def log_joints(self, rows: Array) -> tuple[Array, Array]:
        distances, logs = self.model.conditionals.marginals(gaps := Gaps(rows))
        return self._joint(np.arange(len(logs))[:, None], distances, logs, gaps), distances

    def _joint(self, j: Array | int, distances: Array, logs: Array, gaps: Gaps) -> Array:
        densities = self.model.family.log_density(j, *self._floored(j, distances, gaps))
        return np.log(self.model.weights[j]) - logs / 2 + densities

    def moments(self, j: int, rows: Array, weights: Array) -> tuple[Array, Array]:
        covariance, gaps = self.model.covariance, Gaps(rows)
        shape = self.model.conditionals.shapes[j]
        seen = shape.complete(gaps, self.model.means[j])
        first, second = covariance.moments(j, seen.offsets, weights)
        # A row's weight is a scale on its precision, so its gaps' covariance is divided by that.
        scales = self.model.family.row_weights(j, *self._floored(j, seen.distances, gaps))
        for root in shape.covariance_roots(gaps, seen.roots, weights / scales):
            second += covariance.moments(j, root, np.ones(len(root)))[1]
        return first, second

    def _floored(self, j: Array | int, distances: Array, gaps: Gaps) -> tuple[Array, Array]:
        """The distances and the numbers of features, as the family takes them."""
        floored = distances + self.model.covariance.floor_penalties[j]
        return floored, self.model.n_features - gaps.counts
