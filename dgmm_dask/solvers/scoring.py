"""Per-row densities of a fitted model, in the data's own units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dgmm_dask.blocks import Array, Block, Screening, Sums
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.factored import Factored
from dgmm_dask.likelihood.full import Full
from dgmm_dask.likelihood.gaussians import Gaussians, posterior
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.spectral import NOISE_FLOOR, Spectral
from dgmm_dask.mixture import Mixture, partly_seen
from dgmm_dask.mixture.seen import Seen
from dgmm_dask.solvers.units import Frame

LEAST_SHARE = 1e-12  # a component with less has no say in a gap's mean


@dataclass(frozen=True)
class Scorer:
    """A model in its own standard units. The methods take rows (n, d), and marginalise NaN."""

    frame: Frame
    model: Gaussians

    @classmethod
    def of(cls, model: Mixture) -> "Scorer":
        """In whichever form suits it. A singular covariance gets a trace of noise."""
        _, d, rank = model.factors.shape
        if model.noise.ndim == 1 and rank < d:
            frame = Frame.around(model)
            return cls(frame, Spectral.of(frame.into(model)))
        frame, kind = Frame.around_features(model), Factored if rank < d else Full
        bare = ~np.all(model.noise.reshape(len(model.weights), -1) > 0, axis=1)
        singular = np.any(bare & (model.factors.any(axis=1).sum(axis=1) < d))
        return cls(frame, kind.of(frame.into(model), Grain(np.full(d, NOISE_FLOOR * singular))))

    def labels(self, rows: Array) -> Array:
        return self._log_joint(rows).argmax(axis=0)

    def probabilities(self, rows: Array) -> Array:
        return posterior(self._log_joint(rows))[0].T

    def log_densities(self, rows: Array) -> Array:
        return self.assessed(rows)[1]

    def assessed(self, rows: Array) -> tuple[Array, Array]:
        """The probabilities (K, n) and the log-densities (n,)."""
        shares, log_densities = posterior(self._log_joint(rows))
        log_scales = np.log(np.broadcast_to(self.frame.scale, self.frame.centre.shape))
        return shares, log_densities - ~np.isnan(rows) @ log_scales

    def imputed(self, rows: Array) -> Array:
        """With each gap's conditional mean, in float64."""
        filled = rows.astype(float)
        for tile in self._tiles(np.isnan(rows).any(axis=1)):
            some, means = self.frame.rows(rows[tile]), np.zeros((len(tile), rows.shape[1]))
            for j, shares in enumerate(posterior(self._seen.joint(some))[0]):
                if len(own := np.flatnonzero(shares > LEAST_SHARE)):
                    means[own] += shares[own, None] * self._seen.completed(j, some[own], shares)[0]
            own_units = self.frame.centre + self.frame.scale * means
            filled[tile] = np.where(np.isnan(some), own_units, filled[tile])
        return filled

    def drawn(self, rows: Array, rng: np.random.Generator) -> Array:
        """With each row's gaps drawn from their conditional distribution."""
        filled = rows.astype(float)
        for tile in self._tiles(np.isnan(rows).any(axis=1)):
            some = self.frame.rows(rows[tile])
            joint = self._seen.joint(some)
            labels = np.argmax(joint + rng.gumbel(size=joint.shape), axis=0)
            for j in np.unique(labels).tolist():
                some[labels == j] = self._seen.drawn(j, some[labels == j], rng)
            own_units = self.frame.centre + self.frame.scale * some
            filled[tile] = np.where(np.isnan(rows[tile]), own_units, filled[tile])
        return filled

    @cached_property
    def _seen(self) -> Seen:
        return partly_seen(self.model.mixture())

    def _tiles(self, which: ArrayLike) -> list[Array]:
        places = np.flatnonzero(which)
        return (
            np.array_split(places, -(-len(places) // self._seen.tile_rows)) if len(places) else []
        )

    def _log_joint(self, rows: Array) -> Array:
        rows = self.frame.rows(rows)
        if not (gappy := np.isnan(rows).any(axis=1)).any():
            return self.model.joint(rows)
        joint = np.empty((len(self.model), len(rows)))
        joint[:, ~gappy] = self.model.joint(rows[~gappy])
        for tile in self._tiles(gappy):
            joint[:, tile] = self._seen.joint(rows[tile])
        return joint


@dataclass(frozen=True)
class Scores(Screening[tuple[Array, float]]):
    """Each model's mean log-density, and the number of rows (their total weight) it is over."""

    scorers: tuple[Scorer, ...]
    missing: str

    def tile(self, tile: Block) -> Sums:
        totals = [tile.counts @ scorer.log_densities(tile.rows) for scorer in self.scorers]
        return {"log_densities": np.array(totals), "count": tile.counts.sum()}

    def finish(self, total: Sums) -> tuple[Array, float]:
        if not total:
            raise DataError("no row can be used: all are missing or have zero weight")
        return total["log_densities"] / total["count"], float(total["count"])
