"""Components whose rows are sketched together, and the directions that they are seen in."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.proposals.axes import count_axes
from dgmm_dask.solvers.proposals.hidden import MOST_DIRECTIONS, SPARE_DIRECTIONS

ENTANGLED = 0.25  # two components are, if the lighter gives the other this share of its rows
NEAR = 0.01  # and near, with this share: then one's moments do not drown the other's
# A test weighs rows by the sample's model. That one's error passes into the test by about this many
# times the share of rows that are in doubt.
LEAK = 3.0


class Overlap(NamedTuple):
    """How components share the sample's rows, and what that does to a test on all rows."""

    shared: Array  # (K, K): sums over the sample of the products of two responsibilities

    @classmethod
    def of(cls, model: Model, sample: Block) -> Self:
        found, k = posterior(model, sample.rows, 1e-4), len(model)
        shared = found.responsibilities(k, sample.counts) @ found.responsibilities(k).T
        return cls(shared.toarray())

    @property
    def counts(self) -> Array:
        return self.shared.sum(axis=1)

    def families(self, share: float = ENTANGLED) -> list[Array]:
        """The components, in sets that are linked by this `share` of the lighter one's rows."""
        linked = self.shared > share * np.minimum.outer(self.counts, self.counts)
        count, labels = connected_components(linked, directed=False)
        return [np.flatnonzero(labels == family) for family in range(count)]

    def telling_rows(self, members: Array, n_rows: float) -> float:
        """How many rows, of the `n_rows` that these components have, a test may count on."""
        if members.max() >= len(self.shared):  # one that all rows have added
            return n_rows
        count = max(self.counts[members].sum(), 1e-9)
        doubtful = 1 - self.shared[np.ix_(members, members)].sum() / count
        return float(n_rows / (1 + n_rows / count * (LEAK * doubtful) ** 2))


class Group(NamedTuple):
    members: Array  # (m,)
    centre: Array  # (d,)
    directions: Array  # (q, d), orthonormal rows

    @classmethod
    def spanned(cls, model: Model, members: Array) -> Self:
        """In the directions of the components' own means and axes."""
        own = model.take(members).with_axes(None).mixture()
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

    @property
    def too_wide(self) -> bool:
        return len(self.members) > 1 and not self.entangled

    def aimed(self, model: Model, covariances: Array, seen: Array | None, n: float) -> Self:
        """In the directions that stand out in its `n` rows, and a few more.

        `covariances` (K, q, q) are the components' own, in the directions `seen`.
        """
        own = model.take(self.members)
        centre = own.weights @ own.means
        basis = np.eye(len(self.centre)) if seen is None else seen
        offsets = (own.means - centre) @ basis.T
        within = np.tensordot(own.weights, covariances[self.members], axes=1)
        total = within + offsets.T * own.weights @ offsets
        count = count_axes(total[None], np.array([n]), MOST_DIRECTIONS)[0] + SPARE_DIRECTIONS
        vectors = np.linalg.eigh(total)[1]
        leading = vectors.T[::-1][: min(count, MOST_DIRECTIONS)]
        return self._replace(centre=centre, directions=leading @ basis)

    def into(self, model: Mixture) -> Mixture:
        means = (model.means - self.centre) @ self.directions.T
        return Mixture(model.weights, means, self.directions @ model.factors, model.noise)

    def out_of(self, model: Mixture) -> Mixture:
        means = model.means @ self.directions + self.centre
        return Mixture(model.weights, means, self.directions.T @ model.factors, model.noise)
