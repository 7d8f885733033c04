"""Full covariances on rows with gaps, with each row's own matrix factored in the C kernel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends import kernel
from dgmm_dask.mixture.seen import FullShape, Gaps, Seen


@dataclass(frozen=True)
class _Compiled(FullShape):
    def _filled(self, gaps: Gaps, mean: Array) -> tuple[Array, Array, Any]:
        return *kernel.completed(gaps, mean, self._precision)[:2], None

    def _covariance(self, gaps: Gaps, roots: Any, weights: Array) -> Array:
        upper = kernel.completed(gaps, np.zeros(len(self.whitener)), self._precision, weights)[2]
        return upper + np.triu(upper, 1).T

    def deviations(self, gaps: Gaps, roots: Any, rng: np.random.Generator) -> Array:
        """The gaps of a complete draw, less what its other values make one expect of them."""
        drawn = rng.normal(size=gaps.rows.shape) @ np.linalg.inv(self.whitener).T
        hidden = Gaps(np.where(gaps.missing, np.nan, drawn))
        return drawn - self._filled(hidden, np.zeros(len(self.whitener)))[0]


def compiled(seen: Seen) -> Seen:
    """The same mixture, in the kernel if that is built and has its kind of covariance."""
    shapes = [_Compiled(each.whitener) for each in seen.shapes if isinstance(each, FullShape)]
    return replace(seen, shapes=shapes) if shapes and kernel.library(np.dtype(float)) else seen
