"""The backend that takes one component at a time in NumPy, for any covariance and observation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.observation import Observation
from dgmm_dask.likelihood.sparse import Candidates, Cutoff, Posterior

# Odds below e^-60 add nothing, and subnormal numbers would slow every later product.
LEAST_LOG_ODDS = -60


@dataclass(frozen=True)
class NumPy:
    observation: Observation

    def posterior(
        self, rows: Array, cutoff: Cutoff, candidates: Candidates | None, codes: Array | None = None
    ) -> Posterior:
        def of_tile(at: Array) -> Posterior:
            own = None if codes is None else codes[at]
            return self._tile(rows[at], cutoff, candidates and candidates.of(at), own)

        tiles = self._tiles(np.arange(len(rows)))
        return Posterior.assembled(tiles, list(map(of_tile, tiles)))

    def _tile(
        self, rows: Array, cutoff: Cutoff, candidates: Candidates | None, codes: Array | None
    ) -> Posterior:
        shape = (len(self.observation.model), len(rows))
        if candidates:
            joint, distances = np.full(shape, -np.inf), np.full(shape, np.inf)
            table = np.zeros((shape[0], len(candidates.lists.starts) - 1), bool)
            table[candidates.lists.members, candidates.lists.labels()] = True
            wanted = table[:, candidates.choices]
            for j in np.flatnonzero(wanted.any(axis=1)).tolist():
                own = np.flatnonzero(wanted[j])
                joint[j, own], distances[j, own] = self.observation.log_joint(j, rows[own])
        else:
            (joint, distances), wanted = self.observation.log_joints(rows), np.ones(shape, bool)
        if codes is not None and (categories := self.observation.model.categories):
            joint += categories.log_probabilities(codes)

        labels = joint.argmax(axis=0)
        best = labels, np.arange(len(rows))
        odds = np.exp(np.fmax(joint - joint[best], LEAST_LOG_ODDS)) * wanted
        total = odds.sum(axis=0)
        if isinstance(cutoff, str):
            odds[:] = 0
        else:
            odds *= odds >= np.minimum(np.reshape(cutoff, (-1, 1)) * total, 1)
        components, places = odds.nonzero()
        values = odds[components, places] / odds.sum(axis=0)[places]
        expected = distances[best] + np.isnan(rows).sum(axis=1)
        return Posterior(labels, joint[best] + np.log(total), expected, components, places, values)

    def distances(self, rows: Array, pairs: csr_array) -> Array:
        found = np.empty(pairs.nnz)
        for j, at in self._entries(pairs):
            found[at] = self.observation.log_joint(j, rows[pairs.indices[at]])[1]
        return found

    def moments(self, rows: Array, pairs: csr_array) -> tuple[Array, Array]:
        model = self.observation.model
        empty = model.covariance.moments(0, model.means[:0], np.zeros(0))
        first, second = (np.zeros((len(model), *part.shape), part.dtype) for part in empty)
        for j, at in self._entries(pairs):
            sums = self.observation.moments(j, rows[pairs.indices[at]], pairs.data[at])
            first[j] += sums[0]
            second[j] += sums[1]
        return first, second

    def _entries(self, pairs: csr_array) -> Iterator[tuple[int, Array]]:
        """Each component with the places of its entries, a tile at a time."""
        for j, (start, stop) in enumerate(pairwise(pairs.indptr.tolist())):
            yield from ((j, at) for at in self._tiles(np.arange(start, stop)) if len(at))

    def _tiles(self, places: Array) -> list[Array]:
        return np.array_split(places, max(1, -(-len(places) // self.observation.tile_rows)))


def scatters(
    rows: Array, means: Array, axes: Array, pairs: csr_array
) -> tuple[Array, Array, Array]:
    """Of the rows' offsets from each of the `means` (K, d), weighted as in `pairs` (K, n).

    Returns
    -------
    first : (K, d), their sums.
    second : (K, d (d + 1) / 2), the lower triangles of their scatter matrices.
    along : see `along_axes`.
    """
    first, second, lower = [], [], np.tri(rows.shape[1], dtype=bool)
    for offsets, weights in _offsets(rows, means, pairs):
        rooted = offsets * np.sqrt(weights[:, None])
        first.append(weights @ offsets)
        second.append((rooted.T @ rooted)[lower])
    return np.array(first, float), np.array(second, float), along_axes(rows, means, axes, pairs)


def along_axes(rows: Array, means: Array, axes: Array, pairs: csr_array) -> Array:
    """Each entry's offset along its component's `axes` (K, q, d), shape (q, entries)."""
    each = zip(axes.astype(rows.dtype), _offsets(rows, means, pairs), strict=True)
    return np.hstack([own @ offsets.T for own, (offsets, _) in each])


def _offsets(rows: Array, means: Array, pairs: csr_array) -> Iterator[tuple[Array, Array]]:
    for mean, (start, stop) in zip(means.astype(rows.dtype), pairwise(pairs.indptr), strict=True):
        yield rows[pairs.indices[start:stop]] - mean, pairs.data[start:stop]
