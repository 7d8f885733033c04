"""What parameters cost, in nats: Laplace's approximation to the evidence, block by block.

A parameter that n rows inform is pinned to about 1 / sqrt(n) of its range, and so costs log(n) / 2.
BIC takes all the rows for n. Here each block is charged by its own: a light component's mean by
that component's rows, and a tied covariance once, by all. Axes and full covariances have priors
whose widths are fitted too, so a faint axis or a covariance near the common shape costs far less.
The latter's cost is in `covariance/shrinkage.py`.
"""

from math import lgamma

import numpy as np

from dgmm_dask.blocks import Array

# A mean may lie anywhere in the data, whose variance is taken to be this many times a component's.
# At one, real tables get several times the components, for no better held-out likelihood.
WIDER = 10.0


def parameter_penalty(n_rows: Array | float) -> Array:
    """For one parameter that so many rows inform."""
    return np.log1p(n_rows) / 2


def location_penalties(counts: Array, d: int, n_rows: float) -> Array:
    """For the weights and means of components with `counts` (K,) of the `n_rows` rows.

    Each could have been put at any of the rows, so its weight costs log(n_rows).
    """
    return d * parameter_penalty(WIDER * counts) + np.log1p(n_rows)


def label_symmetry(n_components: int) -> float:
    """What a mixture gets back, since all orders of its components are the same distribution."""
    return lgamma(n_components + 1)


def axis_penalties(variances: Array, counts: Array, d: int, n_rows: float) -> Array:
    """For all axes of components with `counts` (...) rows, and `variances` (..., R) over the noise.

    The rows pin each of an axis's d numbers with a ratio of signal to noise of n (v - 1)^2 / (v d)
    (Minka, 2000). Noise alone reaches the ratio 4, where it gains a nat for each number and is
    charged 1.3. The last term covers the Tracy-Widom scatter about that edge.
    """
    numbers = d - np.arange(variances.shape[-1])
    ratios = counts[..., None] * (variances - 1) ** 2 / (variances * d)
    each = numbers * (1 + np.log1p(ratios)) / 2 + np.log1p(n_rows)
    return np.sum(each, axis=-1, where=variances > 1)
