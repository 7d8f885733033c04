"""Look for a lower minimum when the one reached from the start leaves too much unexplained.

Local minima are common, above all at order 3, and another start costs no pass over the rows.
"""

from collections.abc import Callable

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.dense.newton import Minimum
from dgmm_dask.dense.parameters import Freedom, pack
from dgmm_dask.dense.sample import SampleMoments
from dgmm_dask.mixture import Mixture

MAX_RESTARTS = 16
# Another minimum wins only if its Q is at most this share, so near ties go to the caller's start.
CLEARLY_LOWER = 0.5
# Random starts put the means this share of the way out, and this share of the variance in noise.
MEAN_SPREAD = 0.3
NOISE_SHARE = 0.1


def search(
    descend: Callable[[Array], Minimum],
    incumbent: Minimum,
    enough: float,
    sample: SampleMoments,
    freedom: Freedom,
    seed: int,
) -> Minimum:
    """Descend from random starts until a minimum has Q <= `enough`; return the best one."""
    rng = np.random.default_rng(seed)
    best = incumbent
    for _ in range(MAX_RESTARTS):
        if best.converged and best.value <= enough:
            break
        start = np.where(freedom.mask(), _random_start(sample, freedom, rng), incumbent.theta)
        rival = descend(start)
        if rival.converged and rival.value < best.value * (CLEARLY_LOWER if best.converged else 1):
            best = rival
    return best


def _random_start(sample: SampleMoments, freedom: Freedom, rng: np.random.Generator) -> Array:
    """Equal weights, with means and factors drawn from a Gaussian shaped like the rows."""
    (n_components, rank), d = freedom.columns.shape, freedom.n_features
    second = np.zeros((d, d))
    if sample.basis.order > 1:
        second[np.triu_indices(d)] = sample.mean[sample.basis.degrees == 2]
    variances, axes = np.linalg.eigh(second - np.outer(sample.centre, sample.centre), UPLO="U")
    root = axes * np.sqrt(np.maximum(variances, 0.0))
    return pack(
        Mixture(
            np.full(n_components, 1 / n_components),
            sample.centre + MEAN_SPREAD * rng.standard_normal((n_components, d)) @ root.T,
            root @ rng.standard_normal((n_components, d, rank)) / np.sqrt(max(rank, 1)),
            NOISE_SHARE * freedom.scale**2 / d,
        )
    )
