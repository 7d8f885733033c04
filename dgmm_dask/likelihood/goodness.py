"""Tests of whether complete rows follow a mixture that was fitted to them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE, PPCA
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Posterior, Sets, with_values
from dgmm_dask.mixture.seen import log_density

# A normal deviate this large does not come by chance; the margin allows for its skew.
SIGNIFICANT = 5.0
# A component with fewer rows is not judged alone, as its deviate is too skewed for that margin.
JUDGED_ROWS = 500
SAMPLE_COMPONENTS = 32  # more have too few sampled rows each to be placed, or to fail a test alone
SPHERICITY_VALUES = 1_000_000  # of a component's rows: bounds that test's cost
# A noise variance is replaced for scoring only if it costs its rows more than this, in nats each.
NOISE_REGRET = 0.5
NOISE_STEPS = 4  # the assignment of rows to flats settles in two or three


class Kurtosis(NamedTuple):
    """How far rows are from a mixture, in standard errors."""

    overall: float
    by_component: Array  # (K,)
    counts: Array  # (K,): the rows in each
    skews: Array  # (K,): zero unless the tails were fitted, and so would pass whatever the rows are

    @property
    def skew(self) -> float:
        """Of all components together."""
        return float(self.skews.sum() / np.sqrt(len(self.skews)))

    @property
    def failing(self) -> Array:
        """Whether each component (K,) fails alone."""
        return np.maximum(np.abs(self.by_component), self.skews) > SIGNIFICANT

    @property
    def deviate(self) -> float:
        """The largest in size. Light tails here and heavy ones there may cancel overall."""
        alone = np.abs(self.by_component[self.counts >= JUDGED_ROWS])
        return float(alone.max(initial=max(abs(self.overall), self.skew)))

    @property
    def misfit(self) -> bool:
        """Whether the rows are clearly not from a mixture of this kind and size."""
        return self.deviate > SIGNIFICANT

    @property
    def mostly_fit(self) -> bool:
        """Whether most components pass, so that a few more might mend the rest.

        Among very many, each has too few rows to fail alone. So their median must pass too, for
        heavy tails and for skew, as if it had as many rows as one of a few.
        """
        median = max(np.median(self.by_component), np.median(self.skews))
        typical = median * np.sqrt(len(self.counts) / SAMPLE_COMPONENTS)
        return bool(self.failing.mean() <= 0.5 and typical <= SIGNIFICANT)

    @property
    def throughout(self) -> bool:
        """Whether too many components misfit for a wrong basin, which spoils a few, to do it."""
        return bool(self.failing.sum() > 3) and not self.mostly_fit


def excess_kurtosis(model: Model, sample: Block) -> Kurtosis:
    """Mardia's (1970) test, for a mixture.

    A row's distance from its own component is chi-squared, so its variance is twice its mean. Heavy
    or light tails, a missing component or axis, and noise of the wrong kind all change that.
    """
    return kurtosis_of(model, sample, estep.posterior(model, sample, 1e-3))


def kurtosis_of(model: Model, sample: Block, found: Posterior) -> Kurtosis:
    """The same, if the `sample`'s posterior has been `found`."""
    pairs = found.responsibilities(len(model), sample.weights)
    distances, own = estep.distances(model, sample.rows, pairs), Sets.of_matrix(pairs).labels()
    counts = np.maximum(estep.totals(pairs, pairs.data), 1)
    raw, distances = distances, model.family.as_gaussian(own, distances, model.n_features)
    means = estep.totals(pairs, pairs.data * distances) / counts
    freedom, ranks = np.maximum(means, 1), model.covariance.ranks
    # A row far along an axis draws the fitted flat towards itself, which cancels this share of z^2.
    pull = np.maximum(freedom - ranks, 0) / counts
    expected = 1 + ranks * pull * (pull - 2) / freedom
    spreads = (distances - freedom[own]) ** 2 / (2 * freedom[own]) - expected[own]
    excess = estep.totals(pairs, pairs.data * spreads) * (means > 0.5)  # not that of a single point
    squares = estep.totals(pairs, pairs.data * sample.counts[pairs.indices])
    variances = np.maximum(squares, 1) * (2 + 12 / freedom)
    overall = float(excess.sum() / np.sqrt(variances.sum()))
    skews = np.zeros(len(model))
    if model.family.size:
        skews = _skews(model, sample.rows, pairs, raw, distances - means[own])
    return Kurtosis(overall, excess / np.sqrt(variances), counts, skews)


def _skews(model: Model, rows: Array, pairs: csr_array, distances: Array, marks: Array) -> Array:
    """How far the rows with high `marks` lie to one side of each mean, in standard errors (K,).

    This is the skewness of Mori, Rohatgi and Szekely (1993), with the family's row weights.
    """
    own, d = Sets.of_matrix(pairs).labels(), model.n_features
    firsts = np.zeros(model.means.shape)
    for sign in (1, -1):  # the sums take no negative weights
        values = pairs.data * np.maximum(sign * marks, 0)
        firsts += sign * estep.sums(model, rows, with_values(pairs, values))["first"]
    terms = pairs.data * marks * model.family.row_weights(own, distances, d)
    variances = estep.totals(pairs, terms**2 * distances) / d + np.finfo(float).tiny
    offsets = enumerate(model.covariance.unwhitened(firsts))
    squares = np.array([model.covariance.distances(j, offset[None])[0] for j, offset in offsets])
    return (squares / variances - d) / np.sqrt(2 * d)


def student_gain(distances: Array, dims: int) -> tuple[float, float]:
    """What Student's t would gain over a Gaussian for rows at `distances` (n,), at least.

    Returns the gain in nats per row, and the degrees of freedom that give it.
    """
    dof, scales = 2.0 ** np.arange(1, 6.1, 0.5)[:, None], 1.0
    distances = distances / (distances.mean() / dims or 1)
    for _ in range(5):
        weights = (dof + dims) / (dof + distances / scales)
        scales = np.maximum(weights @ distances / weights.sum(axis=1) / dims, 1e-9)[:, None]
    student = log_density(dof, distances / scales, dims) - dims * np.log(scales) / 2
    gains = student.mean(axis=1) - log_density(np.inf, distances, dims).mean()
    return float(gains.max()), float(dof[gains.argmax(), 0])


def with_scoring_noise(model: Model, sample: Block) -> Model:
    """A PPCA with noise variances that suit the rows' distances from its flats.

    Moments pin a small noise variance poorly, and a noise-free model has no density off its
    flats, which are themselves estimates. So where a component's own noise is far from the mean
    square distance of its rows, that distance takes its place.
    """
    ppca = cast(PPCA, model.covariance)
    own, across = ppca.noise[:, 0], model.n_features - ppca.ranks

    def with_noise(noise: Array) -> Model:
        return replace(model, covariance=ppca.with_noise(noise))

    def measured(noise: Array) -> tuple[Array, Array]:
        sums = run_on(sample)(estep.EStep(with_noise(noise), 1e-3))
        second, counts = sums["second"], sums["weights"]
        along = np.sum(np.vecdot(second[:, 1:], ppca.axes) * (ppca.variances > 1), axis=1)
        ratios = (second[:, 0].sum(axis=1) - along) / np.maximum(counts * across, 1e-9)
        return np.maximum(noise * np.where(counts * across > 1, ratios, 1), LEAST_NOISE), counts

    def unsuitable(noise: Array) -> Array:
        return across * (noise / own - 1 - np.log(noise / own)) / 2 > NOISE_REGRET

    noise, counts = measured(own)
    if not np.any(unsuitable(noise) | (counts < 1)):
        return model
    # Start from the distance to the nearest flat, lest a flat without noise should get no rows.
    nearest, counts = measured(np.full(len(own), LEAST_NOISE))
    noise = np.where(ppca.flat & (across > 0), nearest @ counts / counts.sum(), own)
    for _ in range(NOISE_STEPS):
        noise = measured(noise)[0]
    return with_noise(np.where(unsuitable(noise), noise, own))


def residuals(model: Model, sample: Block) -> Iterator[Block]:
    """For each component of a PPCA, its rows' offsets from its flat, weighted by responsibility."""
    ppca, most = cast(PPCA, model.covariance), max(SPHERICITY_VALUES // model.n_features, 100)
    pairs = estep.posterior(model, sample, 0.01).responsibilities(len(model), sample.weights)
    for j, rank in enumerate(ppca.ranks):
        own = np.arange(*pairs.indptr[j : j + 2])
        own = own[:: len(own) // most + 1]
        offsets, axes = sample.rows[pairs.indices[own]] - model.means[j], ppca.axes[j, :rank]
        yield Block(pairs.indices[own], offsets - offsets @ axes.T @ axes, pairs.data[own])


class Anisotropy(NamedTuple):
    """How far the noise is from being the same in every direction."""

    deviate: float  # in standard errors
    cost: float  # of taking it so, in nats per row


def anisotropy(model: Model, sample: Block) -> Anisotropy:
    """John's (1971) test of sphericity, over the pairs of rows in each component of a PPCA.

    Two independent offsets in p isotropic dimensions have E cos^2 = 1 / p. If the variances are
    off by the shares e_i, the sum of (a.b)^2 - |a|^2 |b|^2 / p over pairs grows with sum e_i^2.
    """
    ppca = cast(PPCA, model.covariance)
    excess = variance = cost = 0.0
    for j, off in enumerate(residuals(model, sample)):
        p = model.n_features - ppca.ranks[j]
        if ppca.flat[j] or p < 2 or not len(off):
            continue
        rows = off.rows * np.sqrt(off.counts / ppca.noise[j, 0])[:, None]
        gram = rows.T @ rows if len(rows) > p else rows @ rows.T
        squares = np.vecdot(rows, rows)
        pairs = np.vdot(gram, gram) - squares.sum() ** 2 / p - (1 - 1 / p) * squares @ squares
        excess, variance = excess + pairs, variance + (2 * squares @ squares / p) ** 2
        cost += model.weights[j] * pairs / off.counts.sum() ** 2 / 4
    return Anisotropy(float(excess / np.sqrt(variance or 1)), float(cost))
