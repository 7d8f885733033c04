"""Inner products of the model's moment tensors with rows: the only part that reads data.

For a row y and a component X ~ N(mu, V V^T + s I), <E X^(x)k, y^(x)k> = E (X.y)^k =: B_k, and X.y
is a Gaussian with mean a = mu.y and variance b = |V^T y|^2 + s |y|^2. So

    B_k = a B_(k-1) + (k - 1) b B_(k-2),    dB_k/da = k B_(k-1),    dB_k/db = C(k, 2) B_(k-2),

and beta_k = sum_j pi_j B_kj. One matrix product takes a tile of rows to every component's a and
V^T y; a second takes the slopes back. Products are in the rows' precision, sums in float64.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dgmm_dask import compiled
from dgmm_dask.blocks import SWEPT_VALUES, Array, Block, Statistic, Sums, Units
from dgmm_dask.compiled import OUTPUTS
from dgmm_dask.moments.parameters import Parameters

KERNEL_VALUES = 2**15  # of the columns: more would leave the cache, and BLAS wins


class RowMoments(NamedTuple):
    """The forward sweep over n rows."""

    projections: Array  # (K, 1 + R, n): each row against each mean and factor column
    square_norms: Array  # (n,)
    moments: Array  # (L + 1, K, n): B_0..B_L


def row_moments(parameters: Parameters, rows: Array, order: int) -> RowMoments:
    """B_k for every component and each of the rows (n, d)."""
    n_components, m, d = parameters.columns.shape
    columns = parameters.columns.reshape(-1, d).astype(rows.dtype, copy=False)
    projections = (columns @ rows.T).reshape(n_components, m, -1)
    square_norms = np.vecdot(rows, rows)
    mean = projections[:, 0]
    variance = np.einsum("krn,krn->kn", projections[:, 1:], projections[:, 1:])
    variance += parameters.noise.astype(rows.dtype)[:, None] * square_norms

    moments = np.empty((order + 1, *mean.shape), rows.dtype)
    moments[0], moments[1] = 1, mean
    for k in range(2, order + 1):
        moments[k] = mean * moments[k - 1] + (k - 1) * variance * moments[k - 2]
    return RowMoments(projections, square_norms, moments)


def row_slopes(forward: RowMoments, moment_weights: Array) -> tuple[Array, Array]:
    """Derivatives of sum_k w_k B_k by the projections (K, 1 + R, n) and by the noise (K, n)."""
    projections, square_norms, moments = forward
    k = np.arange(1, len(moments))
    rule = np.zeros((2, len(moments)), moments.dtype)
    rule[0, :-1] = k * moment_weights
    rule[1, :-2] = (k * (k - 1) * moment_weights)[1:]
    by_mean, twice_by_variance = np.tensordot(rule, moments, axes=1)
    by_projections = projections * twice_by_variance[:, None]
    by_projections[:, 0] = by_mean
    return by_projections, twice_by_variance * (square_norms / 2)


@dataclass(frozen=True)
class MeanBeta(Statistic[tuple[Array, Parameters]]):
    """mean_n beta_kn for each order, shape (L,), and the gradient of its weighted sum."""

    parameters: Parameters
    moment_weights: Array  # (L,)

    def block(self, block: Block) -> Sums:
        return self.swept(block, None)[0]

    def in_units(self, block: Block, units: Units) -> Sums:
        return self.swept(block, units)[0]

    def swept(self, block: Block, units: Units | None) -> tuple[Sums, Array]:
        """The sums, and the rows' square norms (n,)."""
        if units and not (self._in_kernel and block.rows.dtype == units.dtype):
            block, units = units.block(block), None
        if self._in_kernel and block.rows.dtype in (np.float32, np.float64):
            return self._compiled(block, units)
        forward = row_moments(self.parameters, block.rows, len(self.moment_weights))
        by_projections, by_noise = row_slopes(forward, self.moment_weights)
        counts = block.counts.astype(block.rows.dtype)
        if block.weights is not None:
            by_projections *= counts
        sums = {
            "moments": np.vecdot(forward.moments, counts),
            "columns": by_projections.reshape(-1, len(block)) @ block.rows,
            "noise": by_noise @ counts,
        }
        return {name: part.astype(float) for name, part in sums.items()}, forward.square_norms

    def tile_rows(self) -> int | None:
        d = self.parameters.columns.shape[2]
        return SWEPT_VALUES // max(d, 32) if self._in_kernel else None

    @property
    def _in_kernel(self) -> bool:
        return self.parameters.columns.size <= KERNEL_VALUES and compiled.is_built()

    def _compiled(self, block: Block, units: Units | None) -> tuple[Sums, Array]:
        """See compiled/beta.h."""
        (k, m, d), order = self.parameters.columns.shape, len(self.moment_weights)
        reals = partial(np.require, dtype=(dtype := block.rows.dtype), requirements="CA")
        n, rows = len(block), reals(block.rows).reshape(len(block), d)
        padded = np.pad(self.parameters.columns.reshape(-1, d), [(0, -k * m % OUTPUTS), (0, 0)])
        panels = reals(padded.reshape(-1, OUTPUTS, d).mT)
        at = k, m, d, order, panels, reals(self.parameters.noise), reals(self.moment_weights)
        centre = np.full(d, units.centre if units else 0, dtype)
        scales = np.full(d, 1 / units.scale if units else 1, dtype)
        counts = None if block.weights is None else reals(block.weights)
        sums, columns, norms = np.zeros((k, order + 2)), np.zeros((k * m, d)), np.empty(n, dtype)
        work = compiled.work(compiled.call("beta_work", dtype, at))
        compiled.call(
            "beta", dtype, at, n, rows, centre, scales, counts, sums, columns, norms, work
        )
        return {"moments": sums[:, :-1].T, "columns": columns, "noise": sums[:, -1]}, norms

    def finish(self, total: Sums) -> tuple[Array, Parameters]:
        weights, columns, _ = self.parameters
        count = total["moments"][0, 0]  # as B_0 = 1
        moments = total["moments"][1:] / count
        gradient = Parameters(
            self.moment_weights @ moments,
            weights[:, None, None] * total["columns"].reshape(columns.shape) / count,
            weights * total["noise"] / count,
        )
        return moments @ weights, gradient
