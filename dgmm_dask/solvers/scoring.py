"""Per-row answers of a fitted model, in the data's own units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Screening, Sums
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.covariance.base import Covariance, Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE, PPCA
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.likelihood.rounded import Rounded
from dgmm_dask.likelihood.sparse import Cutoff, Posterior
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.outliers import RowFilter
from dgmm_dask.solvers.standardiser import Standardiser

FILLING_CUTOFF = 1e-12  # a component with a smaller responsibility has no say in a gap


def _cheapest_kind(mixture: Mixture) -> type[Covariance]:
    """That holds its covariances exactly. A user's own mixture has no structure on record."""
    if mixture.factors.shape[2] >= mixture.factors.shape[1]:
        return Full
    return PPCA if mixture.noise.ndim == 1 else FactorAnalyser


@dataclass(frozen=True)
class Scorer:
    """A model, and its units. The methods take blocks or rows (n, d), and marginalise NaN."""

    standardiser: Standardiser
    model: Model

    @classmethod
    def of(cls, mixture: Mixture) -> Self:
        """In whichever form suits it. A singular covariance gets a trace of noise."""
        (k, d), kind = mixture.means.shape, _cheapest_kind(mixture)
        units = (Standardiser.of_features if kind.equivariant else Standardiser.of_model)(mixture)
        bare = ~np.all(mixture.noise.reshape(k, -1) > 0, axis=1)
        singular = np.any(bare & (mixture.factors.any(axis=1).sum(axis=1) < d))
        trace = Regularisation(np.full(d, LEAST_NOISE * singular))
        model = Model.of(units.into(mixture), kind, trace).with_axes(None)
        return cls(units, model.regularised(floor=np.zeros(d)))

    def posterior(self, rows: Block | Array, cutoff: Cutoff) -> Posterior:
        block = Block.of(rows)
        found = posterior(self.model, self.standardiser.block(block), cutoff)
        log_scales = self._log_scales
        log_volumes = (
            ~np.isnan(block.rows) @ log_scales if has_gaps(block.rows) else log_scales.sum()
        )
        return found._replace(log_densities=found.log_densities - log_volumes)

    def labels(self, rows: Block | Array) -> Array:
        def exactly(block: Block) -> Array:
            return posterior(self.model, self.standardiser.block(block), "labels").labels

        block = Block.of(rows)
        if not self._rounded:
            return exactly(block)
        labels, doubtful = self._rounded.labels(self._in_single(block))
        if len(doubtful):
            labels[doubtful] = exactly(block[doubtful])
        return labels

    def log_densities(self, rows: Block | Array) -> Array:
        return self.posterior(rows, "densities").log_densities

    def rough_log_densities(self, block: Block) -> Array:
        """To about four digits."""
        if not self._rounded:
            return self.log_densities(block)
        found, doubtful = self._rounded.log_densities(self._in_single(block))
        found = np.subtract(found, self._log_scales.sum(), dtype=float)
        if len(doubtful):
            found[doubtful] = self.log_densities(block[doubtful])
        return found

    @cached_property
    def _rounded(self) -> Rounded | None:
        return Rounded.of(self.model)

    @property
    def _log_scales(self) -> Array:
        return np.log(np.broadcast_to(self.standardiser.scale, self.model.n_features))

    def _in_single(self, block: Block) -> Block:
        with np.errstate(over="ignore"):
            return block.with_rows(self.standardiser.rows(block.rows, np.dtype(np.float32)))

    def imputed(
        self,
        rows: Block | Array,
        rng: np.random.Generator | None = None,
        *,
        likeliest: bool = False,
    ) -> Array:
        """The numbers in float64, with each gap's conditional mean; or given `rng`, with a draw.

        That mean may lie between components. `likeliest` takes it within the row's own.
        """
        block, units, k = Block.of(rows), self.standardiser, len(self.model)
        filled, gappy = block.rows.astype(float), np.flatnonzero(np.isnan(block.rows).any(axis=1))
        step = self.model.conditionals.tile_rows if len(gappy) else 1
        for start in range(0, len(gappy), step):
            some = units.block(block[tile := gappy[start : start + step]])
            table = posterior(self.model, some, FILLING_CUTOFF).responsibilities(k).toarray()
            if rng:
                drawn = np.sum(table.cumsum(axis=0)[:-1] < rng.random(len(tile)), axis=0)
                table = drawn == np.arange(k)[:, None]
            elif likeliest:
                table = table.argmax(axis=0) == np.arange(k)[:, None]
            values = np.zeros(some.rows.shape)
            for j in np.flatnonzero(table.any(axis=1)).tolist():
                own = np.flatnonzero(table[j])
                completed = self.model.conditionals.filled(j, some.rows[own], rng)
                values[own] += table[j, own, None] * completed
            values = units.centre + units.scale * values
            filled[tile] = np.where(np.isnan(some.rows), values, filled[tile])
        return filled

    def __getstate__(self) -> dict[str, object]:
        return {"standardiser": self.standardiser, "model": self.model}

    def within(self, threshold: float) -> RowFilter:
        """Passes the rows up to this distance from their component."""
        return RowFilter(self.model, self.standardiser, threshold, np.zeros(len(self.model), bool))


class Density(Protocol):
    def log_densities(self, rows: Array, /) -> Array:
        """Shape (n,)."""


@dataclass(frozen=True)
class Scores(Screening[tuple[Array, float]]):
    """Each model's mean log-density, and the number of rows (their total weight) it is over."""

    scorers: tuple[Density, ...]
    missing: str

    def tile(self, tile: Block) -> Sums:
        totals = [tile.counts @ scorer.log_densities(tile.rows) for scorer in self.scorers]
        return {"log_densities": np.array(totals), "count": tile.counts.sum()}

    def finish(self, total: Sums) -> tuple[Array, float]:
        if not total:
            raise DataError("no row can be used: all are missing or have zero weight")
        return total["log_densities"] / total["count"], float(total["count"])
