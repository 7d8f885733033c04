"""What the rows say about a fitted model: its noise, and whether it is of the right kind."""

from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.density import (
    NOISE_FLOOR,
    Spectral,
    log_joint,
    mahalanobis,
    offsets,
    posterior,
)

# A noise variance is replaced for scoring only if it costs its rows more than this, in nats each.
NOISE_REGRET = 0.5
NOISE_STEPS = 4  # the assignment of rows to flats settles in two or three


def with_scoring_noise(model: Spectral, sample: Block) -> Spectral:
    """The model with noise variances that suit the rows' distances from its flats.

    Moments pin a small noise variance poorly, and a noise-free model has no density off its
    flats, which are themselves estimates. So where a component's own noise is far from the mean
    square distance of its rows, that distance takes its place.
    """
    _, rank, d = model.axes.shape
    at = offsets(model, sample.rows)
    in_use = np.arange(rank) < model.ranks[:, None]
    distances = at.square_norms - np.einsum("kr,krn->kn", in_use, at.along**2)
    across = d - model.ranks
    signal = model.eigenvalues - model.noise[:, None]

    def with_noise(noise: Array) -> Spectral:
        return model._replace(noise=noise, eigenvalues=signal + noise[:, None])

    def measure(noise: Array) -> Array:
        shares = posterior(log_joint(with_noise(noise), at))[0] * sample.counts
        mean_squares = np.vecdot(shares, distances) / shares.sum(axis=1) / np.maximum(across, 1)
        return np.maximum(mean_squares, NOISE_FLOOR)

    def unsuitable(measured: Array) -> Array:
        ratio = measured / model.noise
        return across * (ratio - 1 - np.log(ratio)) / 2 > NOISE_REGRET

    if not unsuitable(measure(model.noise)).any():
        return model
    # Start from the distance to the nearest flat, lest a flat without noise should get no rows.
    typical = np.average(distances.min(axis=0), weights=sample.weights) / d
    measured = np.where(model.flat & (across > 0), max(typical, NOISE_FLOOR), model.noise)
    for _ in range(NOISE_STEPS):
        measured = measure(measured)
    return with_noise(np.where(unsuitable(measured), measured, model.noise))


class Kurtosis(NamedTuple):
    """How far rows are from a mixture that was fitted to them, in standard errors."""

    overall: float
    by_component: Array  # (K,)


def excess_kurtosis(model: Spectral, sample: Block) -> Kurtosis:
    """Mardia's (1970) test, for a mixture.

    A row's square Mahalanobis distance from its own component is chi-squared, with variance twice
    its degrees of freedom. Heavy or light tails, a missing component or axis, and noise that is
    not isotropic all change that variance.
    """
    at = offsets(model, sample.rows)
    shares = posterior(log_joint(model, at))[0] * sample.counts
    freedom = np.where(model.flat, model.ranks, model.means.shape[1])
    shares[freedom == 0] = 0
    freedom = np.maximum(freedom, 1)
    squares = (mahalanobis(model, at) - freedom[:, None]) ** 2
    counts = np.maximum(shares.sum(axis=1), 1)
    # A row far along an axis draws the fitted flat towards itself, which cancels this share of z^2.
    pull = (freedom - model.ranks) / counts
    expected = 1 + model.ranks * pull * (pull - 2) / freedom
    excess = np.vecdot(shares, squares / (2 * freedom[:, None]) - expected[:, None])
    variances = np.maximum(shares @ sample.counts, 1) * (2 + 12 / freedom)
    return Kurtosis(float(excess.sum() / np.sqrt(variances.sum())), excess / np.sqrt(variances))
