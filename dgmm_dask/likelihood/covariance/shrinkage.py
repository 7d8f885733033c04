"""How much of a covariance to believe: empirical Bayes towards a shape that is known better.

Give a covariance the inverse Wishart prior IW(c T, nu): it has the shape of the target T, as surely
as nu rows would show. With n rows whose scatter matrix S has the eigenvalues l against T,

    log evidence = log Gamma_d((nu + n) / 2) - log Gamma_d(nu / 2) - (n / 2) log |pi T|
                   + (nu / 2) d log c - ((nu + n) / 2) sum log(c + l).

We take the c and nu of most evidence, and the posterior mean (S + c T) / (n + nu - d - 1), which is
the Gaussian that predicts new rows best. So few rows, or rows of the target's shape, are pooled
with it; many rows of another shape keep their own, however thin. By how much the evidence trails
the likelihood of that estimate is the penalty for the freedom that it took.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dgmm_dask.blocks import Array

STRONGEST = 100.0  # the largest c, over the mean eigenvalue: the rows then have a 1% say
LIGHTEST = 2.0  # rows
GRID, ZOOMS = np.linspace(-1, 1, 9), 3  # the search for log c, which ends within a few per cent


class Shrinkage(NamedTuple):
    """For each of K scatter matrices S, the estimate is ``(S + size * T) / rows``."""

    size: Array
    rows: Array
    cost: Array  # in nats


def shrinkage(eigenvalues: Array, counts: Array, *, freely: bool = True) -> Shrinkage:
    """From the positive eigenvalues (K, d) against the target, and the numbers of rows (K,).

    Unless `freely`, the target counts for a couple of rows, which is enough to keep the estimate
    positive definite.
    """
    d, n, values = eigenvalues.shape[1], counts[:, None], eigenvalues[:, None]
    weakest, halves = d + 1.0, np.arange(d) / 2
    least = np.log(weakest / (weakest + counts) / np.mean(1 / eigenvalues, axis=1))
    most = np.log(STRONGEST * eigenvalues.mean(axis=1) * np.maximum(weakest / counts, 1))
    centre, reach = (most + least) / 2, (most - least) / 2
    for _ in range(ZOOMS):
        trials = np.minimum(centre[:, None] + reach[:, None] * GRID, most[:, None])
        sizes = np.exp(trials)
        ratios = values / sizes[:, :, None]
        # Each c is the best for one nu, which makes this a search along a line.
        prior_share = np.mean(1 / (1 + ratios), axis=2)
        nu = np.maximum(freely * n * prior_share / (1 - prior_share), weakest)
        gammas = gammaln((nu + n)[:, :, None] / 2 - halves) - gammaln(nu[:, :, None] / 2 - halves)
        misfit = (nu + n) * np.log1p(ratios).sum(axis=2) + n * d * trials
        evidence = gammas.sum(axis=2) - misfit / 2
        best = np.arange(len(counts)), evidence.argmax(axis=1)
        centre, reach = trials[best], reach * (GRID[1] - GRID[0])

    size, count = sizes[best], counts + nu[best] - weakest
    if not freely:
        size, count = size * LIGHTEST / weakest, counts + LIGHTEST
    variances = (eigenvalues + size[:, None]) / count[:, None]
    likelihood = -np.sum(n * np.log(2 * variances) + eigenvalues / variances, axis=1) / 2
    return Shrinkage(size, count, np.maximum(likelihood - evidence[best], 0))
