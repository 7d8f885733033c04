"""The units that the mathematics works in, and the passes that convert rows to them."""

from dataclasses import dataclass, replace
from typing import Generic, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Result, Run, Sums, Wrapper, screened, tile_rows
from dgmm_dask.compiled.rows import standardised
from dgmm_dask.errors import DataError
from dgmm_dask.mixture import Mixture, feature_variances, rescaled

SINGLE_RANGE = 1e11  # values up to this size, and down to its inverse, can be squared in float32


@dataclass(frozen=True)
class Standardiser:
    """The map from the data's own units: y = (row - centre) / scale."""

    centre: Array  # (d,)
    scale: float | Array  # one for all features, or (d,)
    single: bool = False  # whether y is in float32

    @classmethod
    def of_rows(cls, sample: Block) -> Self:
        """For a mean of zero, and a mean square norm of one."""
        weights = sample.counts / sample.counts.sum()
        centre = np.einsum("n,nd->d", weights, sample.rows)
        offsets = sample.rows - centre
        return cls(centre, float(np.sqrt(np.sum(weights * np.vecdot(offsets, offsets)))) or 1.0)

    @classmethod
    def of_model(cls, model: Mixture) -> Self:
        """The same, for rows that follow `model`."""
        centre = model.weights @ model.means
        spreads = np.sum((model.means - centre) ** 2 + feature_variances(model), axis=1)
        return cls(centre, float(np.sqrt(model.weights @ spreads)) or 1.0)

    @classmethod
    def of_features(cls, model: Mixture) -> Self:
        """For a spread near one in each feature of a typical component."""
        variances = feature_variances(model)
        typical = np.exp(model.weights @ np.log(np.where(variances > 0, variances, 1)) / 2)
        return cls(model.means[model.weights.argmax()], typical)

    def in_single(self, farthest: Array) -> Self:
        """In float32, unless rows like the `farthest` (n, d) would overflow or underflow there."""
        reach = np.abs(farthest - self.centre).max() / np.min(self.scale)
        if reach > SINGLE_RANGE or np.abs(np.log(self.scale)).max() > 2 * np.log(SINGLE_RANGE):
            return self
        centre = self.centre.astype(np.result_type(farthest.dtype, np.float32)).astype(float)
        return replace(self, centre=centre, single=True)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.single else np.float64)

    def levelled(self) -> Self:
        """With one scale that gives the same volume: all that a likelihood knows of the units."""
        return type(self)(self.centre, float(np.exp(np.mean(np.log(self.scale)))))

    def rows(self, rows: Array, dtype: np.dtype | None = None) -> Array:
        """Rounded to `dtype` in the end, if one is given."""
        if np.all(self.scale == 1) and not self.centre.any():  # raw moments
            return rows.astype(dtype or self.dtype, copy=False)
        if rows.shape[1:] != self.centre.shape:
            raise ValueError(f"{len(self.centre)} features are expected, not rows of {rows.shape}")
        centre = self.centre.astype(np.result_type(rows.dtype, self.dtype))
        return standardised(rows, centre, np.full_like(centre, 1 / self.scale), dtype or self.dtype)

    def block(self, block: Block) -> Block:
        return block.with_rows(self.rows(block.rows))

    def into(self, model: Mixture) -> Mixture:
        return rescaled(model, 1 / self.scale, self.centre / -self.scale)

    def out_of(self, model: Mixture) -> Mixture:
        return rescaled(model, self.scale, self.centre)

    def over(self, run: Run, missing: str | None = None) -> Run:
        """Passes in these units. `missing` is as for `screened`; None if every row is usable."""
        return lambda statistic: run(Standardised(statistic, self, missing))


@dataclass(frozen=True)
class Standardised(Wrapper[Result], Generic[Result]):
    """A statistic of the usable rows in other units, taken tile by tile while in cache."""

    standardiser: Standardiser
    missing: str | None

    def block(self, block: Block) -> Sums:
        return self.merge(map(self._tile, block.pieces(self.tile_rows())))

    def tile_rows(self) -> int:
        units = self.standardiser
        return self.statistic.tile_rows() or tile_rows(len(units.centre) * units.dtype.itemsize)

    def _tile(self, tile: Block) -> Sums:
        tile = screened(tile, self.missing) if self.missing else tile
        return self.statistic.in_units(tile, self.standardiser) if len(tile) else {}

    def finish(self, total: Sums) -> Result:
        if not total:
            raise DataError("no row can be used: all are missing or have zero weight")
        return self.statistic.finish(total)
