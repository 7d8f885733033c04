"""What the components leave unexplained between a category and the other columns.

A component takes its categories to be independent of each other and of its numbers. Real ones are
not quite, and it would take many times the components to show that. So fills are corrected by a
ridge regression on the residuals of what is seen: of the numbers, and of an indicator for each
common level. All components share it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.mixture import Mixture, partly_seen
from dgmm_dask.mixture.product import ProductMixture
from dgmm_dask.mixture.seen import Gaps, Seen

MOST_TERMS = 256  # numbers and levels together; the rarest levels are left out
FITTED_ROWS = 20_000
LEAST_VARIANCE = 1e-4  # of a term, for its ridge; and of that, the least ridge


@dataclass(frozen=True, eq=False)
class Residuals:
    levels: Array  # (q,): those that have an indicator
    covariance: Array  # (d + q, d + q): within the components, with the ridge

    @classmethod
    def fitted(cls, model: Mixture, rows: Block, responsibilities: Array) -> Self | None:
        """From `rows` with complete numbers, and their `responsibilities` (K, n), if any apply."""
        d = rows.rows.shape[1]
        if not isinstance(model, ProductMixture) or d >= MOST_TERMS:
            return None
        levels = np.sort(np.argsort(-model.levels.overall, kind="stable")[: MOST_TERMS - d])
        terms, expected = _terms(model, rows, levels), _means(model, levels)
        terms = np.where(np.isnan(terms), responsibilities.T @ expected, terms)
        terms -= np.average(terms, axis=0, weights=rows.counts)
        weighted, n_rows = responsibilities * rows.counts, rows.counts.sum()
        counts = np.maximum(weighted.sum(axis=1), np.finfo(float).eps)
        totals, sums = (terms.T * rows.counts) @ terms, weighted @ terms
        within = (totals - (sums.T / counts) @ sums) / n_rows
        variances = totals.diagonal() / n_rows
        variances = np.where(variances > 0, variances, 1)
        variances[d:] += LEAST_VARIANCE
        ridge = max(len(variances) / n_rows, LEAST_VARIANCE)  # one row for each term
        return cls(levels, within + np.diag(ridge * variances))

    def blended(self, other: Self, share: float) -> Self:
        """With that of other rows, which are this `share` of all."""
        return replace(
            self, covariance=self.covariance + share * (other.covariance - self.covariance)
        )

    def shifts(
        self, model: ProductMixture, rows: Block, responsibilities: Array
    ) -> tuple[Array, Array]:
        """What to add to the mean of each gap (n, d), and to the probability of each level (n, L).

        The components have used the other numbers of a row already, so those are not counted again.
        """
        d = rows.rows.shape[1]
        residuals = _terms(model, rows, self.levels) - responsibilities.T @ _means(
            model, self.levels
        )
        from_all = _predicted(self._gaussians[0], residuals)
        from_numbers = _predicted(self._gaussians[1], residuals[:, :d])
        of_levels = np.zeros((len(rows), model.levels.size))
        of_levels[:, self.levels] = from_all[:, d:]
        return from_all[:, :d] - from_numbers, of_levels

    @cached_property
    def _gaussians(self) -> list[Seen]:
        """Of all terms, and of the numbers alone."""
        d = len(self.covariance) - len(self.levels)
        parts = self.covariance, self.covariance[:d, :d]
        return [
            partly_seen(Mixture([1], np.zeros((1, len(part))), np.linalg.cholesky(part)[None]))
            for part in parts
        ]


def _terms(model: ProductMixture, rows: Block, levels: Array) -> Array:
    """The numbers, and then the indicators of these `levels`, with NaN for a gap."""
    columns = model.levels.starts.searchsorted(levels, side="right") - 1
    codes = np.asarray(rows.codes)[:, columns]
    return np.hstack([rows.rows, np.where(codes == model.levels.size, np.nan, codes == levels)])


def _means(model: ProductMixture, levels: Array) -> Array:
    return np.hstack([model.means, model.shares[:, levels]])


def _predicted(gaussian: Seen, residuals: Array) -> Array:
    tiles = np.array_split(residuals, len(residuals) // gaussian.tile_rows + 1)
    shape, zero = gaussian.shapes[0], gaussian.means[0]
    return np.vstack([shape.complete(Gaps(tile), zero).offsets for tile in tiles])
