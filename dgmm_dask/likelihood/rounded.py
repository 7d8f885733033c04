"""A float64 model in float32, at twice the speed, with the rows for which that will not do.

Rounding a row y moves its z by up to eps sum |y_c| sqrt(P_cc), where P is the precision matrix.
And |y_c| is at most |mu_c| plus the row's Mahalanobis distance in standard deviations. So the error
of a log-joint is below a constant of the model, times one plus the squared distance.
"""

from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.backends.kernel import Kernel
from dgmm_dask.likelihood.model import Model

LARGEST_ERROR = 1e-3  # of that constant; a row's actual error is dozens of times smaller


class Rounded(NamedTuple):
    """The methods take rows in float32. They also give the places of those in doubt.

    A row with a gap, or one that overflows, has no finite distance, and so is among those.
    """

    kernel: Kernel
    error: float  # the constant

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """None without the kernel, or if some component is too thin for its place."""
        if not model.kernel:
            return None
        error = np.finfo(np.float32).eps * model.covariance.sensitivities(model.means).max()
        return cls(model.kernel.in_single(), float(error)) if error < LARGEST_ERROR else None

    def labels(self, block: Block) -> tuple[Array, Array]:
        """Those that are not in doubt are the same in float64."""
        labels, distances, margins = self.kernel.margins(block.rows, block.codes)
        # A close runner-up may lie farther away, by twice its lead at the peak.
        farther = block.rows.shape[1] + 2 * float(np.ptp(self.kernel.peaks))
        return labels, np.flatnonzero(~(margins > 2 * self.error * (distances + farther)))

    def log_densities(self, block: Block) -> tuple[Array, Array]:
        found = self.kernel.posterior(block.rows, "densities", None, block.codes)
        return found.log_densities, np.flatnonzero(~np.isfinite(found.distances))
