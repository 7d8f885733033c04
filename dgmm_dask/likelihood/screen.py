"""Which components a row need meet, so that an E-step's cost grows far more slowly than K.

A row's shares lie almost wholly in its best component and that one's neighbours: the idea of
Salwig, Kahlke, Hirschberger, Forster and Luecke (2025). The driver remembers each of its own rows'
best. A pass keeps nothing for a row, so there a diagonal stand-in of the model guesses it, at a
tenth of the cost, and the row meets all that the driver's rows with that guess had a share in.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import TILE_ROWS, Array, Map
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.kernel import FULL, Kernel
from dgmm_dask.likelihood.meetings import ONLY_BEST, Meeting, Route, Sets

FEW_COMPONENTS = 48  # so many are as quickly all met
NEIGHBOURS = 24  # they hold all but 1% of a row's density, on speech and image patches
LEARNT_SHARE = 0.01


def neighbours(model: Gaussians) -> Sets | None:
    """For each component, those that its rows are likeliest to have a share in; None for all."""
    if len(model) <= FEW_COMPONENTS or (divergences := model.cross_divergences()) is None:
        return None
    # Either divergence alone would hide narrow components from a broad one, or the reverse.
    nearness = np.log(model.weights) - np.sqrt(np.abs(divergences * divergences.T)) / 4
    np.fill_diagonal(nearness, np.inf)
    return Sets.of_table(np.argpartition(-nearness, NEIGHBOURS, axis=1)[:, :NEIGHBOURS])


@dataclass(frozen=True)
class Screen:
    turn: Array  # (d, d): to the axes of the components' common shape
    stand_in: Kernel
    lists: Sets

    @classmethod
    def learnt(cls, model: Gaussians, rows: Array, each: Map = map) -> Self | None:
        """From `rows` (n, d), which meet every component. None if it would gain nothing."""
        if model.kernel is None or model.kernel.rank != FULL or not (near := neighbours(model)):
            return None
        roots, k = model.mixture().factors, len(model)
        shapes = roots @ roots.mT / np.exp(model.log_volumes / rows.shape[1])[:, None, None]
        turn = np.linalg.eigh(np.tensordot(model.weights, shapes, axes=1))[1]
        variances = np.sum((turn.T @ roots) ** 2, axis=2)
        peaks = np.log(model.weights) - np.log(variances).sum(axis=1) / 2
        stand_in = Kernel.of_diagonal(
            model.means @ turn, variances, peaks, dtype := model.kernel.maps.dtype
        )
        assert stand_in is not None
        first = cls(turn := turn.astype(dtype), stand_in, near)
        wanted = np.zeros((k, k), bool)
        wanted[near.labels(), near.members] = True

        def pairs(tile: Array) -> tuple[Array, Array]:
            met = model.meet(tile, LEARNT_SHARE)
            return first._guesses(tile)[met.rows], met.components

        for found in each(pairs, np.array_split(rows, len(rows) // TILE_ROWS[1] + 1)):
            wanted[found] = True
        return cls(turn, stand_in, Sets.of_matrix(csr_array(wanted)))

    def __len__(self) -> int:
        return len(self.stand_in.peaks)

    def meet(self, model: Gaussians, rows: Array, least_share: float) -> Meeting:
        """A row that is far from all that it meets, meets the rest too."""
        met, d = (
            model.meet(rows, least_share, Route.from_homes(self._guesses(rows), self.lists)),
            rows.shape[1],
        )
        lost = np.flatnonzero(met.surprises > d + 5 * sqrt(2 * d))
        return met.amended(lost, model.meet(rows[lost], least_share))

    def _guesses(self, rows: Array) -> Array:
        everywhere = Route.everywhere(len(rows), len(self))
        turned = rows.astype(self.turn.dtype, copy=False) @ self.turn
        return self.stand_in.meet(turned, everywhere, ONLY_BEST).best
