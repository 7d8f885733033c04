"""What the rows say about a fitted model: its noise, and whether it is of the right kind."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.gaussians import Gaussians, at_home, posterior
from dgmm_dask.likelihood.meetings import LEAST_SHARE, ONLY_BEST
from dgmm_dask.likelihood.spectral import NOISE_FLOOR, Offsets, Spectral

# A noise variance is replaced for scoring only if it costs its rows more than this, in nats each.
NOISE_REGRET = 0.5
# A normal deviate this large does not come by chance; the margin allows for its skew.
MISFIT_KURTOSIS = 5.0
SPHERICITY_VALUES = 1_000_000  # of a component's rows: bounds that test's cost
WILD_MARGIN = 1.25  # allows for the error of a model that was fitted to a sample
NOISE_STEPS = 4  # the assignment of rows to flats settles in two or three


def with_scoring_noise(model: Spectral, sample: Block) -> Spectral:
    """The model with noise variances that suit the rows' distances from its flats.

    Moments pin a small noise variance poorly, and a noise-free model has no density off its
    flats, which are themselves estimates. So where a component's own noise is far from the mean
    square distance of its rows, that distance takes its place.
    """
    _, rank, d = model.axes.shape
    in_use = np.arange(rank) < model.ranks[:, None]
    across = d - model.ranks
    signal = model.eigenvalues - model.noise[:, None]

    def with_noise(noise: Array) -> Spectral:
        return replace(model, noise=noise, eigenvalues=signal + noise[:, None])

    def off_the_flats(at: Offsets) -> Array:
        return at.square_norms - np.einsum("kr,krn->kn", in_use, at.along**2)

    def measure(noise: Array) -> Array:
        counts, squares = np.zeros((2, len(model)))
        for at, shares in _shared(with_noise(noise), sample):
            counts += shares.sum(axis=1)
            squares += np.vecdot(shares, off_the_flats(at))
        return np.maximum(squares / counts / np.maximum(across, 1), NOISE_FLOOR)

    def unsuitable(measured: Array) -> Array:
        ratio = measured / model.noise
        return across * (ratio - 1 - np.log(ratio)) / 2 > NOISE_REGRET

    if not unsuitable(measure(model.noise)).any():
        return model
    # Start from the distance to the nearest flat, lest a flat without noise should get no rows.
    nearest = [off_the_flats(at).min(axis=0) for at, _ in _shared(model, sample)]
    typical = np.average(np.hstack(nearest), weights=sample.weights) / d
    measured = np.where(model.flat & (across > 0), max(typical, NOISE_FLOOR), model.noise)
    for _ in range(NOISE_STEPS):
        measured = measure(measured)
    return with_noise(np.where(unsuitable(measured), measured, model.noise))


def _shared(model: Spectral, sample: Block) -> Iterator[tuple[Offsets, Array]]:
    """A tile at a time: the rows' offsets, and their shares (K, n) times their weights."""
    for tile in model.tiles(sample.rows):
        at = model.offsets(sample.rows[tile])
        yield at, posterior(model.log_joint(at))[0] * sample[tile].counts


def surprises(model: Gaussians, rows: Array) -> Array:
    """Each row's square distance from its own component, for any number of rows (n, d)."""
    if model.sparse:
        return model.meet(rows, ONLY_BEST).surprises
    offsets = (model.offsets(rows[tile]) for tile in model.tiles(rows))
    return np.hstack([at_home(posterior(model.log_joint(at))[0], at.distances) for at in offsets])


def wild_surprise(n_features: int, n_rows: int) -> float:
    """One that no Gaussian row reaches, in a thousand data sets of this size."""
    return WILD_MARGIN * float(chdtri(n_features, 1e-3 / max(n_rows, 1e6)))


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
    tiles = [(at.distances, shares) for at, shares in _shared(model, sample)]
    distances, shares = map(np.hstack, zip(*tiles, strict=True))
    del tiles
    freedom = np.where(model.flat, model.ranks, model.means.shape[1])
    shares[freedom == 0] = 0
    freedom = np.maximum(freedom, 1)
    squares = (distances - freedom[:, None]) ** 2
    counts = np.maximum(shares.sum(axis=1), 1)
    # A row far along an axis draws the fitted flat towards itself, which cancels this share of z^2.
    pull = (freedom - model.ranks) / counts
    expected = 1 + model.ranks * pull * (pull - 2) / freedom
    excess = np.vecdot(shares, squares / (2 * freedom[:, None]) - expected[:, None])
    variances = np.maximum(shares @ sample.counts, 1) * (2 + 12 / freedom)
    return Kurtosis(float(excess.sum() / np.sqrt(variances.sum())), excess / np.sqrt(variances))


def has_gaussian_tails(model: Gaussians, sample: Block) -> bool:
    """Mardia's test for any kind of covariance, with the freedom that the distances show."""
    met = model.meet(sample.rows, LEAST_SHARE)
    own, shares = met.components, met.values * sample.counts[met.rows]
    distances = 2 * (model.peaks[own] - met.log_densities[met.rows] - np.log(met.values))
    counts = np.maximum(np.bincount(own, shares, len(model)), 1)
    freedom = np.maximum(np.bincount(own, shares * distances, len(model)) / counts, 1)
    excess = shares * ((distances - freedom[own]) ** 2 / (2 * freedom[own]) - 1)
    excess, variances = np.bincount(own, excess, len(model)), counts * (2 + 12 / freedom)
    # Light tails here and heavy ones there may cancel, so each component is also judged alone.
    overall, each = excess.sum() / np.sqrt(variances.sum()), excess / np.sqrt(variances)
    return bool(max(abs(overall), *np.abs(each)) < MISFIT_KURTOSIS)


def residuals(model: Spectral, sample: Block) -> Iterator[Block]:
    """For each component, its rows' offsets from its flat, weighted by their shares."""
    most = max(SPHERICITY_VALUES // model.means.shape[1], 100)
    for j, shares in enumerate(model.shares(sample.rows)):
        members = np.flatnonzero(shares >= min(0.01, shares.max()))
        members = members[:: len(members) // most + 1]
        centred, axes = sample.rows[members] - model.means[j], model.axes[j, : model.ranks[j]]
        off = centred - (centred @ axes.T) @ axes
        yield Block(sample.index[members], off, (shares * sample.counts)[members])


class Anisotropy(NamedTuple):
    """How far the noise is from being the same in every direction."""

    deviate: float  # in standard errors
    cost: float  # of taking it so, in nats per row


def anisotropy(model: Spectral, sample: Block) -> Anisotropy:
    """John's (1971) test of sphericity, over the pairs of rows in each component that has noise.

    Two independent offsets in p isotropic dimensions have E cos^2 = 1 / p. If the variances are
    off by the shares e_i, the sum of (a.b)^2 - |a|^2 |b|^2 / p over pairs grows with sum e_i^2.
    """
    excess = variance = cost = 0.0
    for j, off in enumerate(residuals(model, sample)):
        p = off.rows.shape[1] - model.ranks[j]
        if model.flat[j] or p < 2:
            continue
        rows = off.rows * np.sqrt(off.counts / model.noise[j])[:, None]
        gram = rows.T @ rows if len(rows) > p else rows @ rows.T
        squares = np.vecdot(rows, rows)
        pairs = np.vdot(gram, gram) - squares.sum() ** 2 / p - (1 - 1 / p) * squares @ squares
        excess, variance = excess + pairs, variance + (2 * squares @ squares / p) ** 2
        cost += model.weights[j] * pairs / off.counts.sum() ** 2 / 4
    return Anisotropy(float(excess / np.sqrt(variance or 1)), float(cost))
