"""Which plan the sample supports: moments or likelihood, and which covariances.

Moments are matched only where the sample passes for the paper's model: Gaussian components, each
of low rank, with the same noise in every direction. Where rows are not of that kind, high moments
are ruled by the tails, in which the model is most wrong, and the likelihood does far better.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE, PPCA
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.goodness import SIGNIFICANT, anisotropy
from dgmm_dask.solvers.column_warnings import n_values, noise_shares, some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm.checks import unidentified
from dgmm_dask.solvers.findings import bounds_hit
from dgmm_dask.solvers.initialise.first import first_fit, is_crowded
from dgmm_dask.solvers.initialise.gaps import check_seen, completed
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.plan import TOO_MANY, Plan, Plans, off_the_flats, plans
from dgmm_dask.solvers.survey import check_variety

FEWEST_ROWS = 500  # fewer would pass the tests below whatever they were
FEWEST_VALUES = 8  # a column with fewer is no Gaussian's
HARMLESS_ANISOTROPY = 0.025  # nats per row: about what three axes too faint to be seen cost
TINY_COLUMN = 1e-4  # of the largest variance: what such a column has to itself, moments miss
OFF_FLAT = 1e-4  # of a column's variance: offsets from a flat that are larger are no rounding
FLOOR_SHARE = 1 / 3  # of the smallest eigenvalues must be alike, for a noise floor to be possible
PLAUSIBLE_SHARE = 0.5  # of the rows must be in components that could be the paper's
ONE_NOISE_RATIO = 4.0  # columns with spreads within this ratio can share a noise variance
NO_FLOOR = "the sample's components are not Gaussians of low rank over a noise floor"


def choose(data: Data) -> tuple[Plan, Start | None]:
    """The plan, and the fit to the sample that led to it if one was needed."""
    allowed = plans(data.settings, data.rows.shape[1], data.survey.n_gappy)
    plan = cast(Plan, allowed.low_rank or allowed.general)
    check_variety(data.survey, plan.least_components)
    check_seen(data)
    if not plan.needs_search:
        return plan, None
    search = partial(_started, data, allowed)
    start = search(completed(data, plan, search))
    return start.plan, start


def _started(data: Data, allowed: Plans, sample: Block) -> Start:
    low_rank, general = allowed
    if not general or (low_rank and _few_wide_rows(sample.rows)):
        return _with_estimator(first_fit(data, cast(Plan, low_rank), sample))
    if not low_rank:
        return first_fit(data, general, sample)

    # The low-rank search is slow on rows that it cannot fit, so it waits for a sign of a floor:
    # in all rows together, or else in the components of a fit with full covariances.
    some, full = some_of(sample), None
    objection = _plain_objection(some)
    if not objection and not _has_floor(some.rows, some.rows.var(axis=0)):
        full = first_fit(data, general, sample)
        objection = None if _plausible(full) else NO_FLOOR
    if not objection:
        start = first_fit(data, low_rank, sample)
        if not (objection := _objection(start) or _not_low_rank(start)):
            return _with_estimator(start)
    plan = general if general.reason else general.by_likelihood(objection)
    return replace(full or first_fit(data, general, sample), plan=plan)


def _with_estimator(start: Start) -> Start:
    """For a low-rank start."""
    plan, flat = start.plan, cast(PPCA, start.ppca).flat
    if plan.noiseless and start.rank < start.model.n_features and not flat.all():
        return replace(start, plan=off_the_flats(plan, start.rank))
    if not (plan.chosen and plan.by_moments):
        return start
    objection = _objection(start)
    if not objection and unidentified(start.mixture(), plan.settings.order):
        objection = "there are too few features for moments to determine the model"
    return replace(start, plan=plan.by_likelihood(objection)) if objection else start


def _few_wide_rows(rows: Array) -> bool:
    """Whether `rows` (n, d), such as embeddings, are too few for full covariances and need none."""
    spreads = rows.std(axis=0) if len(rows) <= rows.shape[1] else np.zeros(1)
    return bool(spreads.max() < ONE_NOISE_RATIO * spreads.min())


def _plain_objection(some: Block) -> str | None:
    """What speaks against the paper's model before anything is fitted."""
    full = min(len(some) - 1, some.rows.shape[1])  # the rank of rows that lie on no flats
    if len(some) < FEWEST_ROWS and np.linalg.matrix_rank(some.rows - some.rows[0]) >= full:
        return _too_few(some)
    if n_values(some.rows).min() < FEWEST_VALUES:
        return "a column takes only a few values, so the components are not Gaussian"
    return None


def _plausible(start: Start) -> bool:
    """Whether enough rows are in components that could be the paper's."""
    raw, seen = some_of(start.raw).rows, start.space.block(some_of(start.raw)).rows
    labels = posterior(start.model, seen, "labels").labels
    groups, columns = (labels == j for j in np.unique(labels)), raw.var(axis=0)
    count = sum(
        at.sum() for at in groups if _has_floor(raw[at], columns) and _light_tailed(seen[at])
    )
    return bool(count >= PLAUSIBLE_SHARE * len(raw))


def _objection(start: Start) -> str | None:
    """Why the sample does not pass for its low-rank fit."""
    model, sample, flat = start.model, start.sample, cast(PPCA, start.ppca).flat
    if is_crowded(start.plan.least_components, sample):
        return TOO_MANY
    if not start.gaussian:
        return (
            "the components are not low-rank Gaussians: the sample's kurtosis is "
            f"{start.kurtosis.deviate:.0f} standard errors from theirs"
        )
    if len(sample) < FEWEST_ROWS and not flat.all():
        return _too_few(sample)
    deviate, cost = anisotropy(model, sample)
    if deviate > SIGNIFICANT and cost > HARMLESS_ANISOTROPY:
        return f"the noise differs from one direction to another, by {deviate:.0f} standard errors"
    some = some_of(sample)
    shares, variances = noise_shares(model, some), some.rows.var(axis=0)
    tiny = (model.weights @ shares > 0.5) & (variances < TINY_COLUMN * variances.max())
    if tiny.any() or np.any(shares[flat] > OFF_FLAT):
        return "some columns vary on too small a scale for moments to see"
    return None


def _not_low_rank(start: Start) -> str | None:
    """Why ranks that were left to the rows are no lower than those of any rows."""
    model, ppca, d = start.model, cast(PPCA, start.ppca), start.model.n_features
    if bounds_hit(start.plan, model):
        return "the sample needs more components or axes than the low-rank search allows"
    if start.plan.noiseless and not ppca.flat.all():
        return "the rows lie on no flats, so a model without noise needs full rank"
    if ppca.ranks[~ppca.flat].max(initial=0) > d - 2:
        return "the components have full rank"
    # Columns that repeat or add up put all rows on one flat, which says nothing of the components.
    span = np.linalg.matrix_rank(np.vstack([ppca.axes[ppca.variances > 1], model.means]), tol=1e-3)
    highest = span - 1 if len(model) > 1 else (d - 1) // 2
    if np.any(ppca.flat & ((ppca.ranks > highest) | (ppca.ranks == 0))):
        return "some columns repeat or add up to others, or some rows are all the same"
    return None


def _too_few(sample: Block) -> str:
    return f"{len(sample):,} rows are too few to show that moments would serve"


def _has_floor(rows: Array, columns: Array) -> bool:
    """Whether the least variances of `rows` (n, d) are as alike as chance leaves equal ones.

    So are any that could be rounding, also against the least of the `columns`' variances (d,).
    """
    n, d = rows.shape
    if n < 2 * d:
        return True  # too few to tell
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(rows.T)))
    rounding = min(LEAST_NOISE * variances.sum(), OFF_FLAT * columns.min())
    lowest = np.maximum(variances[: max(2, int(FLOOR_SHARE * d))], rounding)
    scatter = (np.sqrt(len(lowest)) + 2) / np.sqrt(n)  # Marchenko and Pastur's, with a margin
    return bool(lowest[-1] * (1 - scatter) ** 2 <= lowest[0] * (1 + scatter) ** 2)


def _light_tailed(rows: Array) -> bool:
    """Mardia's test on `rows` (n, d), in the directions that they vary in."""
    scores, lengths, _ = np.linalg.svd(rows - rows.mean(axis=0, dtype=float), full_matrices=False)
    scores = scores[:, lengths**2 > LEAST_NOISE * (lengths @ lengths)]
    n, p = scores.shape
    excess = n * np.sum(np.vecdot(scores, scores) ** 2) - p * (p + 2) * (n - 1) / (n + 1)
    return bool(excess <= SIGNIFICANT * np.sqrt(8 * p * (p + 2) / n))
