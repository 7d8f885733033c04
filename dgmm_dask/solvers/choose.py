"""Moments or likelihood: which the sample bears out, decided before a second pass.

Moments are matched only where the sample passes for the paper's model: Gaussian components, each
of low rank, with the same noise in every direction. Where rows are not of that kind, high moments
are ruled by the tails, in which the model is most wrong, and the likelihood does far better.
"""

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.checks import MISFIT_KURTOSIS, anisotropy
from dgmm_dask.likelihood.spectral import NOISE_FLOOR
from dgmm_dask.mixture import Mixture, canonical, feature_noise, with_columns
from dgmm_dask.settings import MAX_COLUMNS, Settings
from dgmm_dask.solvers.column_warnings import n_values, noise_shares, some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.low_rank import LowRankFit
from dgmm_dask.solvers.scoring import Scorer, Scores
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.start.sizes import Start, find_start, is_crowded
from dgmm_dask.solvers.terms import Solver, on_terms
from dgmm_dask.solvers.unit_free import UnitFreeFit
from dgmm_dask.solvers.verdict import unidentified

FEWEST_ROWS = 500  # fewer would pass the tests below whatever they were
FEWEST_VALUES = 8  # a column with fewer is no Gaussian's
HARMLESS_ANISOTROPY = 0.025  # nats per row: about what three axes too faint to be seen cost
TINY_COLUMN = 1e-4  # of the largest variance: what such a column has to itself, moments miss
OFF_FLAT = 1e-4  # of a column's variance: offsets from a flat that are larger are no rounding
FLOOR_SHARE = 1 / 3  # of the smallest eigenvalues must be alike, for a noise floor to be possible
PLAUSIBLE_SHARE = 0.5  # of the rows must be in components that could be the paper's
BORNE_OUT = "the sample bears out Gaussian components of low rank, with isotropic noise or none"
TOO_MANY = "there are too many components for moments"
START_KEPT = "The start is returned, as no step improved on its likelihood."
NO_FLOOR = "the sample's components are not Gaussians of low rank over a noise floor"


def solve(data: Data) -> Solution:
    """By whichever method suits. The default never ends with a lower likelihood than its start."""
    settings, solution = data.settings, choose(data).solve()
    start, outcome = settings.init, solution.outcome
    comparable = solution.method == "em" and not settings.tied and data.passes_left > 0
    if not (isinstance(start, Mixture) and settings.method == "auto" and comparable):
        return solution
    found = outcome.model
    rivals = (start, Mixture(found.weights, found.means, found.factors, solution.scoring_noise))
    (before, after), _ = data.run(Scores(tuple(map(Scorer.of, rivals)), data.missing or "raise"))
    if not before > after:
        return solution
    # It maximises a likelihood with penalties, so a start that ignored them can be a little ahead.
    start = with_columns(start if settings.keep_order else canonical(start), found.factors.shape[2])
    noise = feature_noise(start) if found.noise.ndim == 2 else start.noise
    outcome = outcome._replace(model=Mixture(start.weights, start.means, start.factors, noise))
    return solution._replace(outcome=outcome, scoring_noise=noise, notes=(START_KEPT,))


def choose(data: Data) -> Solver:
    """The kind of model and the method, started on the sample."""
    settings, sample = data.settings, data.survey.sample
    d = sample.rows.shape[1]
    unit_free = settings.noise == "diagonal" or settings.may_be_full(d)
    given = isinstance(settings.init, Mixture)
    if data.survey.gaps or settings.tied or settings.fixed or (given and unit_free):
        return on_terms(data, choose)
    if settings.noise == "diagonal":
        return UnitFreeFit.started(data, "only the likelihood fits diagonal noise")
    if not settings.may_be_full(d):
        crowded = is_crowded(settings.n_components or 0, sample) and not settings.moments_only
        start = find_start(sample, settings, data.pool() if crowded else None)
        return _low_rank(
            data, start, None if settings.moments_only else _objection(start, settings)
        )
    if settings.full:
        return UnitFreeFit.started(data, "full covariances were asked for")

    # The low-rank search is slow on rows that it cannot fit, so it waits for a sign of a floor:
    # in all rows together, or else in the components of a fit with full covariances.
    some, fit = some_of(sample), None
    objection = _plain_objection(some, settings)
    if not objection and not _has_floor(some.rows):
        fit = UnitFreeFit.started(data, NO_FLOOR)
        groups = fit.grouped(some)
        plausible = [len(rows) for rows, seen in groups if _has_floor(rows) and _light_tailed(seen)]
        if sum(plausible) < PLAUSIBLE_SHARE * len(some):
            return fit
    if not objection:
        start = find_start(sample, settings)
        if not (objection := _objection(start, settings) or _not_low_rank(start, settings)):
            return _low_rank(data, start, None)
    return fit.because(objection) if fit else UnitFreeFit.started(data, objection)


def _low_rank(data: Data, start: Start, objection: str | None) -> LowRankFit:
    settings = data.settings
    if settings.method != "auto":
        return LowRankFit(data, start, settings.method, "")
    affordable = settings.low_rank_columns(start.model.means.shape[1]) <= MAX_COLUMNS
    if settings.noise == "none" and objection and affordable and not start.model.flat.all():
        return LowRankFit(data, start, "dgmm", "rows off a model without noise have no likelihood")
    if isinstance(settings.init, Mixture) and (settings.noise != "none" or start.model.flat.all()):
        return LowRankFit(data, start, "em", "it cannot end below its start")
    model = start.mixture(start.model, start.free_noise(settings.noise))
    if not affordable:
        objection = objection or TOO_MANY
    if not objection and unidentified(model, settings.order):
        objection = "there are too few features for moments to determine the model"
    return LowRankFit(data, start, "em" if objection else "dgmm", objection or BORNE_OUT)


def _plain_objection(some: Block, settings: Settings) -> str | None:
    """What speaks against the paper's model before anything is fitted."""
    full = min(len(some) - 1, some.rows.shape[1])  # the rank of rows that lie on no flats
    if len(some) < FEWEST_ROWS and np.linalg.matrix_rank(some.rows - some.rows[0]) >= full:
        return _too_few(some)
    if settings.low_rank_columns(some.rows.shape[1]) > MAX_COLUMNS:
        return TOO_MANY
    if n_values(some.rows).min() < FEWEST_VALUES:
        return "a column takes only a few values, so the components are not Gaussian"
    return None


def _objection(start: Start, settings: Settings) -> str | None:
    """Why the sample does not pass for its low-rank fit."""
    model, sample = start.model, start.sample
    if start.misfit:
        return (
            "the components are not low-rank Gaussians: the sample's kurtosis is "
            f"{abs(start.kurtosis.overall):.0f} standard errors from theirs"
        )
    if len(sample) < FEWEST_ROWS and not model.flat.all():
        return _too_few(sample)
    deviate, cost = anisotropy(model, sample)
    if deviate > MISFIT_KURTOSIS and cost > HARMLESS_ANISOTROPY:
        return f"the noise differs from one direction to another, by {deviate:.0f} standard errors"
    some = some_of(sample)
    shares, variances = noise_shares(model, some), some.rows.var(axis=0)
    tiny = (model.weights @ shares > 0.5) & (variances < TINY_COLUMN * variances.max())
    if tiny.any() or np.any(shares[model.flat] > OFF_FLAT):
        return "some columns vary on too small a scale for moments to see"
    return None


def _not_low_rank(start: Start, settings: Settings) -> str | None:
    """Why ranks that were left to the rows are no lower than those of any rows."""
    model, d = start.model, start.model.means.shape[1]
    if start.warnings:
        return "the sample needs more components or axes than the low-rank search allows"
    if settings.noise == "none" and not model.flat.all():
        return "the rows lie on no flats, so a model without noise needs full rank"
    if model.ranks[~model.flat].max(initial=0) > d - 2:
        return "the components have full rank"
    # Columns that repeat or add up put all rows on one flat, which says nothing of the components.
    used = np.arange(model.axes.shape[1]) < model.ranks[:, None]
    span = np.linalg.matrix_rank(np.vstack([model.axes[used], model.means]), tol=1e-3)
    highest = span - 1 if len(model) > 1 else (d - 1) // 2
    if np.any(model.flat & ((model.ranks > highest) | (model.ranks == 0))):
        return "some columns repeat or add up to others, or some rows are all the same"
    return None


def _too_few(sample: Block) -> str:
    return f"{len(sample):,} rows are too few to show that moments would serve"


def _has_floor(rows: Array) -> bool:
    """Whether the least variances of `rows` (n, d) are as alike as chance leaves equal ones."""
    n, d = rows.shape
    if n < 2 * d:
        return True  # too few to tell
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(rows.T)))
    lowest = np.maximum(variances[: max(2, int(FLOOR_SHARE * d))], NOISE_FLOOR * variances.sum())
    scatter = (np.sqrt(len(lowest)) + 2) / np.sqrt(n)  # Marchenko and Pastur's, with a margin
    return bool(lowest[-1] * (1 - scatter) ** 2 <= lowest[0] * (1 + scatter) ** 2)


def _light_tailed(rows: Array) -> bool:
    """Mardia's test on `rows` (n, d), in the directions that they vary in."""
    scores, lengths, _ = np.linalg.svd(rows - rows.mean(axis=0, dtype=float), full_matrices=False)
    scores = scores[:, lengths**2 > NOISE_FLOOR * (lengths @ lengths)]
    n, p = scores.shape
    excess = n * np.sum(np.vecdot(scores, scores) ** 2) - p * (p + 2) * (n - 1) / (n + 1)
    return bool(excess <= MISFIT_KURTOSIS * np.sqrt(8 * p * (p + 2) / n))
