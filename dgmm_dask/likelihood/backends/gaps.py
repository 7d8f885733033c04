"""Full covariances on rows with gaps, with each row's own matrix factored in the C kernel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask import compiled
from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.kernel import structure
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.mixture.seen import FullShape, Gaps, Seen


@dataclass(frozen=True)
class _Compiled(FullShape):
    def _filled(self, gaps: Gaps, mean: Array) -> tuple[Array, Array, Any]:
        return *completed(gaps, mean, self._precision)[:2], None

    def _covariance(self, gaps: Gaps, roots: Any, weights: Array) -> Array:
        upper = completed(gaps, np.zeros(len(self.whitener)), self._precision, weights)[2]
        return upper + np.triu(upper, 1).T

    def deviations(self, gaps: Gaps, roots: Any, rng: np.random.Generator) -> Array:
        """The gaps of a complete draw, less what its other values make one expect of them."""
        drawn = rng.normal(size=gaps.rows.shape) @ np.linalg.inv(self.whitener).T
        hidden = Gaps(np.where(gaps.missing, np.nan, drawn))
        return drawn - self._filled(hidden, np.zeros(len(self.whitener)))[0]


def in_kernel(seen: Seen) -> Seen:
    """The same mixture, in the kernel if that is built and has its kind of covariance."""
    shapes = [_Compiled(each.whitener) for each in seen.shapes if isinstance(each, FullShape)]
    return replace(seen, shapes=shapes) if shapes and compiled.library(np.dtype(float)) else seen


def completed(
    gaps: Gaps, mean: Array, precision: Array, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """The offsets (n, d), log |P_mm| (n,) and sums (d, d) of `complete` in gaps.h."""
    (n, d), most = gaps.rows.shape, int(gaps.counts.max(initial=0))
    if d != len(mean):
        raise ValueError(f"the model has {len(mean)} features, but the rows have {d}")
    rows, mean, precision = (np.ascontiguousarray(a, float) for a in (gaps.rows, mean, precision))
    groups = structure(Sets.by_label(gaps.counts, most + 1))
    weights = None if weights is None else np.ascontiguousarray(weights, float)
    offsets, logs, sums = np.empty((n, d)), np.empty(n), np.zeros((d, d))
    work = compiled.work(most * (most + 1)), np.empty((d + 1) * compiled.LINE_BYTES, np.int32)
    arguments = (d, rows, groups, mean, precision, offsets, logs, weights, sums, *work)
    compiled.call("complete", rows.dtype, *arguments)
    return offsets, logs, sums
