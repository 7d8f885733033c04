"""Gross outliers: a few rows that lie beyond a wide gap in the rows' distances.

However heavy a tail is, it thins out gradually. A sentinel or a slip of units leaves a gap.
"""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self

import numpy as np
from scipy.special import chdtri

from dgmm_dask.blocks import Array, Block, Result, Run, Sums, Wrapper, screened, tile_rows
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.column_warnings import FEW_VALUES, n_values
from dgmm_dask.solvers.search.tuning import LEAST_ROWS
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.tuning import GAUSSIAN_GAP, HEAVY_GAPS, OUTLIER_SHARE

TESTED_ROWS = 1000  # fewer pass for Gaussian even if their tails are heavy
SCALE_ROWS = 2000
WIDER = 4.0  # a component's variances are plausible up to this many times any other's


class Tail(NamedTuple):
    """How far out some rows lie, in squared Mahalanobis distance."""

    farthest: float  # of the rows that are no outliers
    gap: float  # the ratio between two distances that makes a gap in a heavy tail
    bound: float  # no Gaussian row lies farther, and no outlier nearer
    gaussian: bool  # whether they passed for such, so that a narrower gap will do at the bound
    threshold: float = np.inf  # within the gap, if there is one

    @classmethod
    def of(cls, distances: Array, dims: int, n_rows: float, gaussian: bool) -> Self:
        """From the `distances` (n,) of some of `n_rows` rows, in `dims` features."""
        median, high = np.quantile(distances, [0.5, 0.95])
        gap = float(np.clip((high / max(median, 1e-3)) ** 2, *HEAVY_GAPS))
        tested = bool(gaussian) and len(distances) >= TESTED_ROWS
        unseen = cls(0.0, gap, gaussian_bound(dims, n_rows), tested)
        return unseen.with_rows(distances, np.ones(len(distances)), most_outliers(len(distances)))

    @classmethod
    def unrecorded(cls, dims: int, n_rows: float, left_out: bool) -> Self:
        """For a model saved without one. Those `left_out` rows only past the Gaussian bound."""
        bound = gaussian_bound(dims, n_rows)
        return cls(bound, HEAVY_GAPS[0], bound, False, bound if left_out else np.inf)

    def with_rows(self, distances: Array, counts: Array, most: float) -> Self:
        """After more rows, each standing for `counts` (n,), of which `most` may be outliers."""
        order = np.argsort(-distances)
        few, distances = counts[order].cumsum() <= most, distances[order].astype(float)
        base = distances[~few].max(initial=self.farthest)
        ladder = np.append(base, distances[few & (distances > base)][::-1])
        gaps = np.flatnonzero(ladder[1:] > self._beyond(ladder[:-1]))
        if not len(gaps):
            return self._replace(farthest=float(ladder[-1]), threshold=np.inf)
        below, above = ladder[gaps[0] : gaps[0] + 2].tolist()
        middle = np.sqrt(below * min(above, 1e30))
        return self._replace(farthest=below, threshold=float(max(middle, self.bound)))

    @property
    def provisional(self) -> float:
        """A threshold for rows that have not been seen yet."""
        return min(float(self._beyond(np.array(self.farthest))), self.threshold)

    def _beyond(self, distances: Array) -> Array:
        """Where a gap that begins at these `distances` is wide enough."""
        gaps = np.where(self.gaussian & (distances <= self.bound), GAUSSIAN_GAP, self.gap)
        return np.maximum(gaps * distances, self.bound)


def gaussian_bound(dims: int, n_rows: float) -> float:
    """The distance that Gaussian rows reach in one of a thousand data sets, and a quarter more."""
    return 1.25 * float(chdtri(dims, 1e-3 / max(n_rows, 1e6)))


def most_outliers(n_rows: float) -> float:
    return max(OUTLIER_SHARE * n_rows, min(3, n_rows // 20))


def without_far_cells(sample: Block) -> Block:
    """Without the rows that one column alone shows to be gross outliers. This needs no model."""
    some = np.sort(sample.rows[:: len(sample) // SCALE_ROWS + 1].astype(float), axis=0)
    seen = np.count_nonzero(~np.isnan(some), axis=0)
    clipped = np.ceil(2 * np.vectorize(most_outliers)(seen) - 1).clip(0).astype(int)
    places = np.array([clipped, seen // 2, seen - 1 - clipped])
    low, middle, high = np.take_along_axis(some, places, axis=0)
    scales = np.where(high > low, (high - low) / 4, np.inf)

    def reach(rows: Array) -> Array:
        return np.fmax.reduce(np.abs(rows - middle) / scales, axis=-1, initial=0).clip(max=1e100)

    extremes = [np.fmin.reduce(sample.rows), np.fmax.reduce(sample.rows)]
    if reach(np.array(extremes)).max() ** 2 < 4 * HEAVY_GAPS[0]:
        return sample
    distances = np.hstack([reach(tile.rows) for tile in sample.tiles(middle.nbytes)]) ** 2
    near = distances <= Tail.of(distances, 1, len(sample), gaussian=False).threshold
    return sample if near.all() else sample[near]


def are_faulty(rows: Array, own: Model, others: Model, sample: Block) -> bool:
    """Whether `rows` (n, d) with their `own` component are too few, sentinels, or scattered."""
    if len(rows) < LEAST_ROWS or are_sentinels(rows, sample):
        return True
    widest = others.covariance.log_determinants.max() + own.n_features * np.log(WIDER)
    return bool(own.covariance.log_determinants[0] > widest)


def are_sentinels(rows: Array, sample: Block) -> bool:
    """Whether `rows` (n, d) all have one value in a column that has many in the `sample`."""
    seen = np.count_nonzero(~np.isnan(rows), axis=0)
    frozen = (np.fmin.reduce(rows) == np.fmax.reduce(rows)) & (2 * seen > len(rows))
    return bool(np.any(n_values(sample.rows[:, frozen]) > FEW_VALUES))


class RowFilter(NamedTuple):
    """Drops the rows past a `threshold`, and the `held` components' part of the others.

    What is left is distributed as the mixture of the remaining components.
    """

    model: Model
    standardiser: Standardiser  # the model's
    threshold: float
    held: Array  # (K,) bool

    def passed(self, block: Block) -> Block:
        """Of usable rows, in the data's own units."""
        rows = self.standardiser.block(block)
        found = posterior(self.model, rows, 0.0 if self.held.any() else "labels")
        left = (found.distances <= self.threshold).astype(float)
        if self.held.any():
            left *= np.bincount(found.rows, found.values * ~self.held[found.components], len(rows))
        return replace(block, weights=left * block.counts)[left > np.finfo(float).eps]

    def over(self, run: Run, missing: str | None) -> Run:
        """Passes over the rows that pass. `missing` is as for `Standardiser.over`."""
        if self.threshold == np.inf and not self.held.any():
            return run
        return lambda statistic: run(_Filtered(statistic, self, missing))


@dataclass(frozen=True)
class _Filtered(Wrapper[Result], Generic[Result]):
    filter: RowFilter
    missing: str | None

    def block(self, block: Block) -> Sums:
        return self.merge(map(self._tile, block.pieces(tile_rows(8 * block.rows.shape[1]))))

    def _tile(self, tile: Block) -> Sums:
        tile = self.filter.passed(screened(tile, self.missing) if self.missing else tile)
        return self.statistic.block(tile) if len(tile) else {}
