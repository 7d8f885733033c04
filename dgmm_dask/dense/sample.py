"""The one pass over the rows: means of the monomials, and of their products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgmm_dask.blocks import Array, Block, Statistic, Sums
from dgmm_dask.dense.monomials import Monomials, monomials
from dgmm_dask.errors import DataError

# Enough rows that forming a q x q product outweighs adding it to the total.
TILE_ROWS = 1024
# Fewer if their monomials would pass 32 MB.
TILE_ENTRIES = 2**22


@dataclass(frozen=True)
class SampleMoments:
    """All that a dense fit knows of the rows."""

    basis: Monomials
    count: float  # N, the sum of the sample weights
    mean: Array  # (q,) of phi
    squares: Array  # (q,) mean of phi^2
    products: Array | None  # (q, q) mean of phi phi^T, if it was asked for

    @cached_property
    def covariance(self) -> Array:
        """The covariance of phi, shape (q, q). The paper's S(theta) is this plus g g^T."""
        assert self.products is not None
        return self.products - np.outer(self.mean, self.mean)

    @property
    def variances(self) -> Array:
        """The diagonal of that covariance, shape (q,)."""
        return self.squares - self.mean**2

    @property
    def centre(self) -> Array:
        """The mean row, shape (d,)."""
        return self.mean[self.basis.degrees == 1]

    @property
    def scale(self) -> float:
        """The root mean square distance of the rows from their centre."""
        return float(np.sqrt(max(self.basis.tensor_sums(self.variances)[0], 0.0)))


@dataclass(frozen=True)
class MomentPass(Statistic[SampleMoments]):
    """Sums of phi and phi^2, and of phi phi^T if `products`."""

    n_features: int
    order: int
    products: bool = True

    def block(self, block: Block) -> Sums:
        step = min(TILE_ROWS, TILE_ENTRIES // len(monomials(self.n_features, self.order)))
        return self.merge(self._tile(block[at : at + step]) for at in range(0, len(block), step))

    def _tile(self, tile: Block) -> Sums:
        roots = np.sqrt(tile.counts)
        with np.errstate(over="ignore", invalid="ignore"):  # `finish` reports it
            values = monomials(self.n_features, self.order).evaluate(tile.rows)
            values *= roots
            sums = {"first": values @ roots, "squares": np.vecdot(values, values)}
            return sums | {"products": values @ values.T} if self.products else sums

    def finish(self, total: Sums) -> SampleMoments:
        if not np.isfinite(total["squares"]).all():
            raise DataError(
                f"the rows overflow when raised to the power {2 * self.order}; "
                "pass standardize=True"
            )
        count = float(total["first"][0])
        sample = SampleMoments(
            monomials(self.n_features, self.order),
            count,
            total["first"] / count,
            total["squares"] / count,
            total["products"] / count if self.products else None,
        )
        if sample.scale == 0:
            raise DataError(
                "the rows do not vary, to working precision; if they lie far from the origin, "
                "pass standardize=True"
            )
        return sample
