"""The units that the mathematics works in, and the passes that convert rows to them."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from dgmm_dask.blocks import Array, Block, Result, Run, Sums, Wrapper, screened, tile_rows
from dgmm_dask.errors import DataError
from dgmm_dask.mixture import Mixture, feature_variances, rescaled


@dataclass(frozen=True)
class Frame:
    """The map from the data's own units: y = (row - centre) / scale."""

    centre: Array  # (d,); its dtype is the precision that products are taken in
    scale: float | Array  # one for all features, or (d,)

    @classmethod
    def around(cls, model: Mixture) -> "Frame":
        """The standard units of a model: mean zero, and a mean square norm of one."""
        centre = model.weights @ model.means
        spread = np.sum((model.means - centre) ** 2, axis=1) + len(centre) * model.noise
        spread += np.sum(model.factors**2, axis=(1, 2))
        return cls(centre, float(np.sqrt(model.weights @ spread)) or 1.0)

    @classmethod
    def around_features(cls, model: Mixture) -> "Frame":
        """Units in which each feature is of a spread near one, in a typical component."""
        variances = feature_variances(model)
        typical = np.exp(model.weights @ np.log(np.where(variances > 0, variances, 1)) / 2)
        return cls(model.means[model.weights.argmax()], typical)

    def levelled(self) -> "Frame":
        """With one scale that gives the same volume: all that a likelihood knows of the units."""
        return Frame(self.centre, float(np.exp(np.mean(np.log(self.scale)))))

    def rows(self, rows: Array) -> Array:
        if np.all(self.scale == 1) and not self.centre.any():  # raw moments
            return rows.astype(self.centre.dtype, copy=False)
        converted = np.subtract(rows, self.centre, dtype=self.centre.dtype)
        converted *= 1 / self.scale
        return converted

    def block(self, block: Block) -> Block:
        return Block(block.index, self.rows(block.rows), block.weights)

    def into(self, model: Mixture) -> Mixture:
        return rescaled(model, 1 / self.scale, self.centre.astype(float) / -self.scale)

    def out_of(self, model: Mixture) -> Mixture:
        return rescaled(model, self.scale, self.centre)

    def over(self, run: Run, missing: str | None = None) -> Run:
        """Passes in these units. `missing` is as for `screened`; None if every row is usable."""
        return lambda statistic: run(Framed(statistic, self, missing))


@dataclass(frozen=True)
class Framed(Wrapper[Result], Generic[Result]):
    """A statistic of the usable rows in a frame's units, taken tile by tile while in cache."""

    frame: Frame
    missing: str | None

    def block(self, block: Block) -> Sums:
        return self.merge(map(self._tile, block.pieces(self.tile_rows())))

    def tile_rows(self) -> int:
        return self.statistic.tile_rows() or tile_rows(self.frame.centre.nbytes)

    def _tile(self, tile: Block) -> Sums:
        tile = screened(tile, self.missing) if self.missing else tile
        return self.statistic.block(self.frame.block(tile)) if len(tile) else {}

    def finish(self, total: Sums) -> Result:
        if not total:
            raise DataError("no row can be used: all are missing or have zero weight")
        return self.statistic.finish(total)
