"""The moment weights w_k = tr S_kk / sum_k' |S_kk'|_F^2, without S.

S is the mean over rows of g g^T, where g_k = M_k - y^(x)k. Put u_kn = alpha_k / 2 - beta_kn. Then

    <g_kn, g_kn'> = u_kn + u_kn' + gamma_knn',

tr S_kk is its mean over n = n', and |S_kk'|^2 is the mean over all pairs of the product for k and
for k'. As gamma_k gamma_k' = gamma_(k+k'), that mean is

    2 E[u_k u_k'] + 2 E[u_k] E[u_k'] + 2 E[u_k gamma_k'] + 2 E[u_k' gamma_k] + E[gamma_(k+k')].
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from dgmm_dask.blocks import Array, Block, Statistic, Sums, row_hash
from dgmm_dask.moments.alpha import alpha
from dgmm_dask.moments.beta import row_moments
from dgmm_dask.moments.nystrom import Nystrom
from dgmm_dask.moments.parameters import Parameters

# tr S_kk is a difference of terms of the size of alpha_k; below this share of them it is rounding.
TRACE_FLOOR = 1e-12


@dataclass(frozen=True)
class WeightSums(Statistic[Sums]):
    """The means that `moment_weights` needs, over about a `share` of the rows.

    They are means of high powers, which a few long rows dominate. So a row is drawn by its hash
    with odds that grow with its length, and counted in inverse proportion to its chance.

    With f = (1, beta_1..beta_L) they are: "products" (L + 1, L + 1), f f^T; "powers" (L,),
    |y|^2k; "kernel" (L, m, L + 1), C_k^T f; and "high_kernel" (L, m), C_(L+k)^T 1.
    """

    parameters: Parameters
    landmarks: Array  # (m, d)
    order: int
    share: float = 1.0
    odds: Array | None = None  # (L + 1,) coefficients of a polynomial in |y|^2, with mean one
    seed: int = 0

    def block(self, block: Block) -> Sums:
        return self.of_drawn(self.drawn(block, np.vecdot(block.rows, block.rows)))

    def drawn(self, block: Block, square_norms: Array) -> Block:
        if self.share >= 1 or self.odds is None:
            return block
        chances = np.minimum(self.share * polyval(square_norms.astype(float), self.odds), 1)
        own = block[at := np.flatnonzero(row_hash(block.index, self.seed) < chances)]
        return Block(own.index, own.rows, own.counts / chances[at])

    def of_drawn(self, block: Block) -> Sums:
        return self.merge(map(self._tile, block.tiles(32 * len(self.landmarks))))

    def _tile(self, tile: Block) -> Sums:
        rows, counts = tile.rows.astype(np.float64, copy=False), tile.counts
        forward = row_moments(self.parameters, rows, self.order)
        features = self.parameters.weights @ forward.moments  # (L + 1, n)
        counted = features * counts
        dots = rows @ self.landmarks.T
        power, kernel = np.ones_like(dots), []
        for k in range(2 * self.order):
            power *= dots
            kernel.append((counted @ power).T if k < self.order else counts @ power)
        return {
            "products": counted @ features.T,
            "powers": forward.square_norms ** np.arange(1, self.order + 1)[:, None] @ counts,
            "kernel": np.array(kernel[: self.order]),
            "high_kernel": np.array(kernel[self.order :]),
        }

    def finish(self, total: Sums) -> Sums:
        names = ("products", "powers", "kernel", "high_kernel")
        return {name: total[name] / total["products"][0, 0] for name in names if name in total}


def drawing_odds(rows: Array, order: int) -> Array:
    """Odds for `WeightSums` under which each power of |y|^2, in `rows` (n, d), has an equal say."""
    powers = np.vecdot(rows, rows).astype(np.float64) ** np.arange(order + 1)[:, None]
    return 1 / ((order + 1) * powers.mean(axis=1))


def moment_weights(parameters: Parameters, means: Sums, nystrom: Nystrom) -> tuple[Array, Array]:
    """The weights w_k and the traces tr S_kk, each of shape (L,), positive and finite."""
    order, d = len(means["powers"]), parameters.columns.shape[2]
    alphas, _ = alpha(parameters, np.ones(order))
    to_u = np.column_stack([alphas / 2, -np.eye(order)])  # u = to_u @ (1, beta_1..beta_L)
    mean_u = to_u @ means["products"][0]
    traces = np.maximum(2 * mean_u + means["powers"], TRACE_FLOOR * (alphas + means["powers"]))

    low = [nystrom.whiten(k, part) for k, part in enumerate(means["kernel"], 1)]
    high = [nystrom.whiten(k, part) for k, part in enumerate(means["high_kernel"], order + 1)]
    gammas = np.array([ones @ ones for ones in [part[:, 0] for part in low] + high])
    u_gamma = to_u @ np.array([part.T @ part[:, 0] for part in low]).T
    k = np.arange(order)
    square_norms = (
        2 * (to_u @ means["products"] @ to_u.T + np.outer(mean_u, mean_u) + u_gamma + u_gamma.T)
        + gammas[k[:, None] + k + 1]
    )
    # The exact norms obey these bounds, as S is positive semi-definite. Too few landmarks could
    # otherwise make one negative.
    least = np.diag(traces**2 / float(d) ** (k + 1))
    square_norms = np.clip(square_norms, least, np.outer(traces, traces))
    return traces / square_norms.sum(axis=1), traces
