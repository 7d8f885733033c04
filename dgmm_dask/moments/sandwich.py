"""Standard errors by the paper's asymptotic-variance theorem, in implicit form.

The theorem's outer factor, sum_k w_k G_k^T G_k, is half the Gauss-Newton matrix H. Its middle
factor, sum_kk' w_k w_k' G_k^T S_kk' G_k', is the covariance over rows of the *score*: the gradient
of sum_k w_k beta_kn. So a quantity with gradient D has the variance

    Var_n( 2 D H^+ score_n ) / N.

Weights, means and eigenvalues do not change along H's null directions (rotations of a factor, a
shift of the logits), so the pseudo-inverse serves. Zero columns and zero noise are held fixed.
"""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array, Block, Statistic, Sums, row_hash
from dgmm_dask.mixture import Mixture
from dgmm_dask.moments.beta import row_moments, row_slopes
from dgmm_dask.moments.curvature import Curvature
from dgmm_dask.moments.parameters import Chart, Parameters

NULL_EIGENVALUE = 1e-12  # of H scaled to a unit diagonal, relative to the largest
UNDETERMINED_SHARE = 1e-4  # of a quantity's gradient in H's null space: more is not rounding


@dataclass(frozen=True)
class InfluenceVariance(Statistic[Array]):
    """The variance of `influence @ score`, over rows with a hash below `share`."""

    parameters: Parameters
    moment_weights: Array  # (L,)
    influence: Array  # (t, p), acting on a score by the raw parameters
    share: float

    def block(self, block: Block) -> Sums:
        chosen = block[row_hash(block.index, 0) < self.share]
        return self.merge(map(self._tile, chosen.tiles(self.influence[0].nbytes)))

    def _tile(self, tile: Block) -> Sums:
        forward = row_moments(self.parameters, tile.rows, len(self.moment_weights))
        by_projections, by_noise = row_slopes(forward, self.moment_weights)
        weights = self.parameters.weights[:, None]
        by_columns = (weights[:, None] * by_projections)[:, :, None] * tile.rows.T
        by_weights = np.tensordot(self.moment_weights, forward.moments[1:], axes=1)
        scores = np.vstack([by_weights, by_columns.reshape(-1, len(tile)), weights * by_noise])
        effects, counts = self.influence @ scores, tile.counts
        return {"count": counts.sum(), "sum": effects @ counts, "squares": effects**2 @ counts}

    def finish(self, total: Sums) -> Array:
        mean = total["sum"] / total["count"]
        return np.maximum(total["squares"] / total["count"] - mean**2, 0)


def influence(model: Mixture, moment_weights: Array) -> tuple[Array, Array]:
    """2 D H^+ for the weights, means and eigenvalues, shape (t, p); and which are undetermined.

    The columns of `model`'s factors must be orthogonal, as in a fit.
    """
    at = Parameters.of(model)
    chart = Chart(at.columns.shape, model.noise > 0)
    x = chart.coordinates(model)
    curvature, identity = Curvature(chart, x, moment_weights), np.eye(len(x))
    matrix = np.array([curvature.times(unit) for unit in identity])
    moving = matrix.diagonal() > 0
    scales = matrix.diagonal()[moving] ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * matrix[np.ix_(moving, moving)] * scales)
    null = values < NULL_EIGENVALUE * values[-1]

    gradients = np.array([chart.pull_back(at, each) for each in _quantities(at)])
    spread = (gradients[:, moving] * scales) @ vectors
    lost = np.linalg.norm(spread[:, null], axis=1)
    by_coordinates = np.zeros_like(gradients)
    by_coordinates[:, moving] = (
        2 * (spread[:, ~null] / values[~null]) @ vectors[:, ~null].T * scales
    )
    # `pull_back` is symmetric, so this makes each row act on a score by the raw parameters.
    rows = np.array([chart.pull_back(at, chart.split(row)) for row in by_coordinates])
    return rows, lost > UNDETERMINED_SHARE * np.linalg.norm(spread, axis=1)


def _quantities(at: Parameters) -> list[Parameters]:
    """The gradient of each weight, each entry of each mean, and each eigenvalue |v|^2."""
    k, m, d = at.columns.shape
    gradients = [Parameters(*map(np.zeros_like, at)) for _ in range(k * (d + m))]
    each = iter(gradients)
    for j in range(k):
        next(each).weights[j] = 1
    for j, i in np.ndindex(k, d):
        next(each).columns[j, 0, i] = 1
    for j, r in np.ndindex(k, m - 1):
        next(each).columns[j, 1 + r] = 2 * at.columns[j, 1 + r]
    return gradients
