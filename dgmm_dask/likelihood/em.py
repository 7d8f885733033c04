"""One step of EM for a mixture of probabilistic PCAs, without a d x d scatter matrix.

The exact M-step (Tipping and Bishop, 1999) takes the top eigenvectors of each component's scatter
matrix S. We gather only U S, for the present axes U, and tr S. The Nystrom approximation

    S~ = (U S)^T (U S U^T)^-1 (U S)

lies below S and agrees with it on U. Putting it in the place of S, with the trace kept, gives a
lower bound on the expected log-likelihood that is tight at the present model. We maximise that
bound exactly, so the likelihood never falls. The axes converge as in subspace iteration, by a
factor noise / eigenvalue each step: the smaller the noise, the faster, where the usual EM over
latent coordinates stalls.
"""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array, Block, Statistic, Sums
from dgmm_dask.likelihood.density import (
    NOISE_FLOOR,
    Offsets,
    Spectral,
    log_joint,
    offsets,
    posterior,
)

# Makes U S U^T safely positive definite, relative to the sums that S was formed from.
NYSTROM_SHIFT = 1e-13
# With fewer rows than this for each axis, a component would fit its rows exactly.
ROWS_PER_AXIS = 3
# Fitting an axis to pure noise gains at most about one nat for each of its d numbers (the
# Marchenko-Pastur edge), so an axis must earn a little more.
NATS_PER_NUMBER = 1.25


def scatter_sums(block: Block, at: Offsets, responsibilities: Array) -> Sums:
    """What `maximise` needs of a block, given responsibilities of shape (K, n)."""
    shares = responsibilities if block.weights is None else responsibilities * block.weights
    n_components, rank, n = at.along.shape
    loadings = np.empty((n_components, 1 + rank, n))
    loadings[:, 0] = shares
    np.multiply(at.along, shares[:, None], out=loadings[:, 1:])
    return {
        "loadings": loadings.sum(axis=2),
        "products": (loadings.reshape(-1, n) @ block.rows).reshape(n_components, 1 + rank, -1),
        "spread": np.vecdot(shares, at.square_norms),
    }


def maximise(model: Spectral, sums: Sums, ranks: Array | None = None) -> Spectral:
    """The M-step, with `ranks` (K,) as limits. None: each axis must earn its `axis_costs`."""
    _, rank, d = model.axes.shape
    counts = sums["loadings"][:, 0]
    products = sums["products"] / counts[:, None, None]
    means = products[:, 0]
    mean_along = sums["loadings"][:, 1:] / counts[:, None]
    spread = sums["spread"] / counts
    traces = spread - np.sum((means - model.means) ** 2, axis=1)

    shift = NYSTROM_SHIFT * (1 + np.abs(spread) + np.sum(means**2, axis=1))[:, None, None]
    sketch = products[:, 1:] - mean_along[:, :, None] * means[:, None] + shift * model.axes
    root = np.linalg.solve(np.linalg.cholesky(sketch @ model.axes.mT), sketch)
    _, lengths, axes = np.linalg.svd(root, full_matrices=False)
    eigenvalues = np.maximum(lengths**2 - shift[:, 0], NOISE_FLOOR)

    # The noise and the expected log-likelihood at each rank r. Rank d is rank d - 1 plus noise.
    r = np.arange(min(rank, d - 1) + 1)
    padded = np.column_stack([np.ones_like(counts), eigenvalues])[:, r]
    leftover = traces[:, None] + 1 - padded.cumsum(axis=1)
    noise = np.maximum(leftover / (d - r), NOISE_FLOOR)
    deviance = np.log(padded).cumsum(axis=1) + r + (d - r) * np.log(noise) + leftover / noise
    merit = -counts[:, None] * deviance / 2
    if ranks is None:
        merit -= axis_costs(r, d, counts.sum())
        ranks = counts // ROWS_PER_AXIS
    merit[(r > 0) & ((padded <= noise) | (r > ranks[:, None]))] = -np.inf
    best = merit.argmax(axis=1)
    weights = counts / counts.sum()
    return Spectral(weights, means, axes, eigenvalues, noise[np.arange(len(best)), best], best)


def axis_costs(ranks: Array, d: int, n_rows: float) -> Array:
    """The log-likelihood that the axes of a component of each rank must earn."""
    return ranks * (NATS_PER_NUMBER * (d - (ranks - 1) / 2) + np.log1p(n_rows))


@dataclass(frozen=True)
class EMStep(Statistic[tuple[float, Spectral]]):
    """The mean log-likelihood of `model`, and the next model. `ranks` is as for `maximise`."""

    model: Spectral
    ranks: Array | None = None

    def block(self, block: Block) -> Sums:
        at = offsets(self.model, block.rows)
        responsibilities, log_densities = posterior(log_joint(self.model, at))
        sums = scatter_sums(block, at, responsibilities)
        return sums | {"log_density": block.counts @ log_densities}

    def finish(self, total: Sums) -> tuple[float, Spectral]:
        mean = float(total["log_density"] / total["loadings"][:, 0].sum())
        return mean, maximise(self.model, total, self.ranks)
