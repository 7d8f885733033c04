"""A fit to the sample, which finds the right basin and chooses the sizes that were not given."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.constraints import FREE, Constraints
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.goodness import excess_kurtosis
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import assignment
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.column_warnings import some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.initialise.search import Search, State
from dgmm_dask.solvers.initialise.start import Space, Start
from dgmm_dask.solvers.outliers import Tail, are_faulty
from dgmm_dask.solvers.plan import Plan
from dgmm_dask.solvers.threads import in_place_of_blas
from dgmm_dask.solvers.tuning import (
    CAREFUL,
    LEAST_ROWS,
    OUTLIER_SHARE,
    RARE_ROWS,
    SEARCH_CUTOFF,
    TIE,
)

logger = logging.getLogger("dgmm_dask")

# The sample is searched for this many components at most; any more are grown on the pool.
SAMPLE_COMPONENTS = 32
CROWDED_ROWS = 150  # of the sample, for each component: with fewer, they would pass any test
# Flats that cross need the careful search throughout. Otherwise it finds only the first few
# components, and none if there will be so many that it no longer matters which cut came first.
FIRST_COMPONENTS, MANY_COMPONENTS = 6, 20
CAREFUL_ROWS_EACH, CAREFUL_ROWS = 400, (2000, 5000)  # for each component; least and most
ROUNDS, ROUND_GAIN = 3, 0.02  # a round that gains fewer nats per row found no new component
K_MEANS_STARTS, K_MEANS_STEPS = 3, 40
UNPOOLED_ROWS = 5  # for each component and feature: with fewer, covariances must be pooled
# A kurtosis that is so many standard errors too low calls for this many times the components.
LIGHT_TAILS, OVERGROWTH = 2.5, 3
LIFTED_VALUES = 4_000_000  # of the rows that first take components to all features


def first_fit(data: Data, plan: Plan, sample: Block) -> Start:
    """To a complete `sample`, in the data's own units."""
    start = without_outliers(partial(_searched, data, plan), sample)
    logger.info("start: %d components, of rank up to %d", len(start.model), start.rank)
    return start


def without_outliers(fit: Callable[[Block], Start], sample: Block) -> Start:
    """The `fit` of the `sample`; or of the rest, if a few rows prove to be gross outliers.

    Only all rows can show whether those are a rare component's.
    """
    start = fit(sample)
    model, rows = start.model, start.sample.rows
    found, sound = posterior(model, rows, "labels"), np.ones(len(model), bool)
    for j in np.flatnonzero(model.weights <= min(OUTLIER_SHARE, model.weights.max() / 2)).tolist():
        others = model.take(np.flatnonzero(model.weights > model.weights[j]))
        sound[j] = not are_faulty(rows[found.labels == j], model.take([j]), others, start.sample)
    if not sound.all():
        found = posterior(model.take(np.flatnonzero(sound)), rows, "labels")
    heavy = start.kurtosis.throughout or model.family.size
    tail = Tail.of(found.distances, model.n_features, 0, not heavy)
    if not (suspects := found.distances > tail.threshold).any():
        return start
    rival = fit(sample[~np.isin(sample.index, left_out := start.raw.index[suspects])])
    distances = posterior(rival.model, rival.space.block(start.raw).rows, "labels").distances
    tail = Tail.of(distances, model.n_features, 0, rival.light_tailed)
    return replace(rival, left_out=left_out) if tail.threshold < np.inf else start


def is_crowded(n_components: int, sample: Block) -> bool:
    return n_components > max(SAMPLE_COMPONENTS, len(sample) / CROWDED_ROWS)


def is_small_table(size: int, sample: Block) -> bool:
    """Whether the careful search finds all of so many components, and sees all the rows."""
    return size <= FIRST_COMPONENTS and len(sample) <= CAREFUL_ROWS[0]


def _searched(data: Data, plan: Plan, raw: Block) -> Start:
    rng, equivariant = np.random.default_rng(plan.settings.seed), plan.covariance.equivariant
    least, d = plan.least_components, raw.rows.shape[1]
    most = plan.settings.n_components or plan.most_components
    if least > SAMPLE_COMPONENTS and (equivariant or is_crowded(least, raw)):
        least = most = SAMPLE_COMPONENTS
    careful = min(most, FIRST_COMPONENTS) * (least < MANY_COMPONENTS or not equivariant)
    if not equivariant and plan.least_components <= SAMPLE_COMPONENTS:
        careful = most
    size = np.clip(CAREFUL_ROWS_EACH * (careful or most), *CAREFUL_ROWS)
    some, space = raw[np.sort(rng.permutation(len(raw))[:size])], Space.of(data, plan, raw)
    if (q := plan.covariance.search_features(d, most, plan.most_axes)) < d:
        space = replace(space, basis=_leading_directions(space.block(some).rows, q, rng))

    with in_place_of_blas():
        search = Search(space.block(some), rng, CAREFUL)
        model = grouped(space.unit(plan), search.rows, np.zeros(len(some), int))
        if careful:
            model = _carefully(search, model, min(least, careful), careful, rng)
        scores = search.scores
    if not equivariant:  # low ranks are cheap enough in all features
        space, model = lifted(plan, space, model, raw)
    with in_place_of_blas():
        if careful < most == least:
            search = Search(space.block(raw), rng)
            model = search.grown(model, most) if equivariant else search.exchanged(model, most)
        elif careful < most:
            search, k = Search(space.block(raw), rng), len(model)
            model = _overgrown(search, search.sized(model, least, most), most, rng)
            # The first scores are of fewer rows, so they are shifted to meet the later ones.
            shift = search.scores[k] - scores[k]
            scores = {size: score + shift for size, score in scores.items()} | search.scores
    start = Start.of(plan, space, raw, model, scores=dict(sorted(scores.items())) or {most: 0.0})
    if equivariant or careful < most or (len(some) == len(raw) and q == d):
        return start
    search = Search(start.sample, rng, CAREFUL)
    start = start.at(search.scored(model).model)
    if (least < most or not start.gaussian) and not start.kurtosis.throughout:
        # The whole sample may show a component too rare, or too faint, for some of its rows.
        start = start.at(search.sized(start.model, least, most).model)
    return start


def _carefully(
    search: Search, one: Model, least: int, most: int, rng: np.random.Generator
) -> Model:
    """Rounds of growing and merging; and k-means as a rival, where there may be many optima."""
    best, rows = State(one), search.rows
    for _ in range(ROUNDS):
        before, best = best, search.sized(best.model, least, most)
        kurtosis = excess_kurtosis(best.model, rows)
        if not kurtosis.misfit or kurtosis.throughout or best.score - before.score < ROUND_GAIN:
            break
    if least < most and len(rows) < 2 * one.n_features:  # an axis fits so few like a mean
        sizes = range(2, min(most, len(rows) // LEAST_ROWS, 2 * FIRST_COMPONENTS) + 1)
        cuts = (labels for size in sizes for labels in k_means(rows, size, rng))
        starts = (grouped(one, rows, k) for k in cuts if np.bincount(k).min() >= LEAST_ROWS)
        best = max([best, *map(search.scored, starts)], key=lambda rival: rival.score)
    if not (kurtosis.misfit or one.covariance.equivariant):
        return best.model
    partitions = k_means(rows, len(best.model), rng)
    rivals = [search.scored(grouped(one, rows, labels), K_MEANS_STEPS) for labels in partitions]
    model = max([best, *rivals], key=lambda rival: rival.score).model
    if not (is_small_table(len(model), rows) and len(rows) < model.sizes.sum()):
        return model
    models = [rival.model for rival in rivals]
    if one.covariance.regularisation.pooled and len(rows) >= UNPOOLED_ROWS * model.means.size:
        apart = one.regularised(pooled=False)
        models += [search.scored(grouped(apart, rows, k), K_MEANS_STEPS).model for k in partitions]
    return _most_compact(model, models, rows)


def _overgrown(search: Search, best: State, most: int, rng: np.random.Generator) -> Model:
    """The `best` model, unless far more components from k-means do better once they are merged.

    A component that covers a row or a grid of clusters gains little from one split. Its light tails
    give it away.
    """
    room = min(most, len(search.rows) // RARE_ROWS)
    while (size := min(OVERGROWTH * len(best.model), room)) > len(best.model):
        overall, each, *_ = excess_kurtosis(best.model, search.rows)
        if min(overall, each.min()) > -LIGHT_TAILS or overall > 0:
            break
        starts = (grouped(best.model, search.rows, k) for k in k_means(search.rows, size, rng, 1))
        rivals = [search.sized(start, 1, most) for start in starts]
        if not rivals or rivals[0].score < best.score + ROUND_GAIN:
            break
        best = rivals[0]
    return best.model


def _most_compact(model: Model, rivals: list[Model], rows: Block) -> Model:
    """`model`, unless a rival of about equal likelihood has components that lie farther apart.

    A table with fewer rows than parameters has many such optima. If its tails are heavy, the
    likeliest tends to sort the rows by how far out they lie, the more so with pooled shapes.
    """

    def likelihood(model: Model) -> float:
        return np.average(posterior(model, rows.rows).log_densities, weights=rows.weights)

    def between(model: Model) -> float:
        return model.weights @ np.sum((model.means - model.weights @ model.means) ** 2, axis=1)

    least = likelihood(model) - TIE * model.n_features
    best = max((m for m in rivals if likelihood(m) > least), key=between, default=model)
    standard_error = 2 * np.sqrt(between(model) * rows.rows.var() / rows.counts.sum())
    return best if between(best) > between(model) + standard_error else model


def k_means(
    block: Block, size: int, rng: np.random.Generator, starts: int = K_MEANS_STARTS
) -> list[Array]:
    """The labels (n,) from each of a few starts in which no group ran empty."""
    from scipy.cluster.vq import ClusterError, kmeans2  # slow to import, and seldom needed

    found = []
    for _ in range(starts if size > 1 else 0):
        try:
            with np.errstate(invalid="ignore"):
                found.append(kmeans2(block.rows, size, minit="++", missing="raise", rng=rng)[1])
        except ClusterError:
            continue
    return found


def grouped(like: Model, block: Block, labels: Array, constraints: Constraints = FREE) -> Model:
    """A component for the rows with each of the `labels` (n,), from the first one of `like`."""
    members = assignment(labels, k := int(labels.max()) + 1, block.counts)
    means = members @ block.rows / np.maximum(members.sum(axis=1), 1e-9)[:, None]
    return refitted(replace(like.take([0] * k), means=means), block.rows, members, constraints)


def lifted(plan: Plan, space: Space, model: Model, raw: Block) -> tuple[Space, Model]:
    """In all features, by the responsibilities that the model gives some `raw` rows."""
    if (basis := space.basis) is None:
        return space, model
    some, whole = raw[:: raw.rows.size // LIFTED_VALUES + 1], replace(space, basis=None)
    found, narrow = posterior(model, space.block(some).rows, SEARCH_CUTOFF), model.mixture()
    rows = whole.block(some).rows
    noise = np.vdot(rows, rows) / rows.size
    means, factors = narrow.means @ basis, basis.T @ narrow.factors
    wide = Mixture(narrow.weights, means, factors, noise, narrow.dof)
    members = found.responsibilities(len(model), some.weights)
    return whole, refitted(whole.model(wide, plan), rows, members)


def in_all_features(start: Start, raw: Block) -> Start:
    """`lifted`, with only as much of the sample as a test needs."""
    if start.space.basis is None:
        return start
    space, model = lifted(start.plan, start.space, start.model, raw)
    some = some_of(start.raw)
    return replace(start, space=space, model=model, raw=some, sample=space.block(some))


def _leading_directions(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal rows (count, d), by subspace iteration from random sums of the `rows` (n, d)."""
    scores = rng.normal(size=(len(rows), count)).astype(rows.dtype)
    for _ in range(4):
        basis = np.linalg.qr((rows.T @ scores).astype(float))[0]
        scores = rows @ basis.astype(rows.dtype)
    return basis.T
