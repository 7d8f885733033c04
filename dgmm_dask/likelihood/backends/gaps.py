"""Full covariances on rows with gaps, with each row's own matrix factored in the C kernel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from dgmm_dask import compiled
from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.kernel import structure
from dgmm_dask.likelihood.sparse import Sets
from dgmm_dask.mixture.seen import FullShape, Gaps, Seen

CACHED_VALUES = 2**17  # in one matrix for each lane; with more, one component at a time is quicker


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


@dataclass(frozen=True)
class _AllCompiled(Seen):
    def marginals(self, gaps: Gaps) -> tuple[Array, Array]:
        """See `marginals` in gaps.h."""
        (k, d), rows = self.means.shape, _checked(gaps, self.means[0])
        lanes, most = compiled.call("lanes", rows.dtype), int(gaps.counts.max(initial=0))
        if lanes * d * d > CACHED_VALUES or 2 * k <= lanes:
            return super().marginals(gaps)
        found = np.empty((2, len(self._in_lanes), len(rows), lanes))
        work = compiled.work(d + (most + 1) * (most + 4)), np.empty(d + 1, np.int32)
        for i, own in enumerate(self._in_lanes):
            parts = own[0], own[1 : d + 1], own[d + 1 :]
            compiled.call("marginals", rows.dtype, len(rows), d, rows, *parts, *found[:, i], *work)
        distances, logs = found.mT.reshape(2, len(self._in_lanes) * lanes, len(rows))[:, :k]
        return distances, logs + np.array([[each.log_determinant] for each in self._shapes])

    @property
    def _shapes(self) -> list[_Compiled]:
        return cast(list[_Compiled], self.shapes)

    @cached_property
    def _in_lanes(self) -> Array:
        """Each component's mean, precision and whitener, with components on the last axis."""
        lanes, (k, d) = compiled.call("lanes", np.dtype(float)), self.means.shape
        shape = (-(-k // lanes), 1 + 2 * d, d, lanes)
        size = 8 * int(np.prod(shape))
        packed = compiled.work(size // compiled.LINE_BYTES + 1)[:size].view(float).reshape(shape)
        for place in range(shape[0] * lanes):
            own, mean = self._shapes[place % k], self.means[place % k]
            packed[place // lanes, ..., place % lanes] = [mean, *own._precision, *own.whitener]
        return packed


def in_kernel(seen: Seen) -> Seen:
    """The same mixture, in the kernel if that is built and has its kind of covariance."""
    shapes = [_Compiled(each.whitener) for each in seen.shapes if isinstance(each, FullShape)]
    built = shapes and compiled.library(np.dtype(float))
    return _AllCompiled(seen.weights, seen.means, seen.dof, shapes) if built else seen


def completed(
    gaps: Gaps, mean: Array, precision: Array, weights: Array | None = None
) -> tuple[Array, Array, Array]:
    """The offsets (n, d), log |P_mm| (n,) and sums (d, d) of `complete` in gaps.h."""
    (n, d), most = gaps.rows.shape, int(gaps.counts.max(initial=0))
    rows = _checked(gaps, mean)
    mean, precision = (np.ascontiguousarray(each, float) for each in (mean, precision))
    groups = structure(Sets.by_label(gaps.counts, most + 1))
    weights = None if weights is None else np.ascontiguousarray(weights, float)
    offsets, logs, sums = np.empty((n, d)), np.empty(n), np.zeros((d, d))
    work = compiled.work(most * (most + 1)), np.empty((d + 1) * compiled.LINE_BYTES, np.int32)
    arguments = (d, rows, groups, mean, precision, offsets, logs, weights, sums, *work)
    compiled.call("complete", rows.dtype, *arguments)
    return offsets, logs, sums


def _checked(gaps: Gaps, mean: Array) -> Array:
    if (d := gaps.rows.shape[1]) != len(mean):
        raise ValueError(f"the model has {len(mean)} features, but the rows have {d}")
    return np.ascontiguousarray(gaps.rows, float)
