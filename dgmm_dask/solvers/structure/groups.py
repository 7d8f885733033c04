"""Components whose rows are sketched together, and the directions that they are seen in."""

from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.structure import FALSE_ALARMS
from dgmm_dask.solvers.structure.axes import count_axes
from dgmm_dask.solvers.structure.hidden import MOST_DIRECTIONS, SPARE_DIRECTIONS


class Group(NamedTuple):
    members: Array  # (m,)
    centre: Array  # (d,)
    directions: Array  # (q, d), orthonormal rows

    @classmethod
    def spanned(cls, model: Spectral, members: Array) -> Self:
        """In the directions of the components' own means and axes."""
        own = model.take(members).mixture()
        centre = own.weights @ own.means
        columns = np.concatenate([(own.means - centre)[:, None], own.factors.mT], axis=1)
        columns *= np.sqrt(own.weights)[:, None, None]
        directions = np.linalg.svd(columns.reshape(-1, len(centre)), full_matrices=False)[2]
        span = own.ranks.sum() + len(members) - 1
        return cls(members, centre, directions[: min(span, MOST_DIRECTIONS)])

    @property
    def entangled(self) -> bool:
        """Whether it has several components, and the sketch has room for them all."""
        return len(self.members) > 1 and len(self.directions) < MOST_DIRECTIONS

    def aimed(self, model: Spectral, covariances: Array, watched: Array | None, n: float) -> Self:
        """In the directions that stand out in its `n` rows, and a few more.

        `covariances` (K, q, q) are the components' own, in the `watched` directions.
        """
        own = model.take(self.members)
        centre, basis = (
            own.weights @ own.means,
            np.eye(len(self.centre)) if watched is None else watched,
        )
        offsets = (own.means - centre) @ basis.T
        within = np.tensordot(own.weights, covariances[self.members], axes=1)
        values, vectors = np.linalg.eigh(within + offsets.T * own.weights @ offsets)
        count = count_axes(values[::-1], 0, n, FALSE_ALARMS) + SPARE_DIRECTIONS
        leading = vectors.T[::-1][: min(count, MOST_DIRECTIONS)]
        return self._replace(centre=centre, directions=leading @ basis)

    def into(self, model: Mixture) -> Mixture:
        means = (model.means - self.centre) @ self.directions.T
        return Mixture(model.weights, means, self.directions @ model.factors, model.noise)

    def out_of(self, model: Mixture) -> Mixture:
        means = model.means @ self.directions + self.centre
        return Mixture(model.weights, means, self.directions.T @ model.factors, model.noise)
