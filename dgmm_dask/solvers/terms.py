"""Starts for a fit on other terms: from a given mixture, with gaps, or with tied covariances.

The searches need whole rows and free covariances. So they run on the sample with its gaps filled by
draws, and EM on the real terms takes over from what they find.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dgmm_dask.blocks import Array, Block, Result, Statistic, run_on
from dgmm_dask.errors import DataError, DataWarning
from dgmm_dask.likelihood.em import MeanLogDensity
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.likelihood.terms import StepOnTerms, Terms
from dgmm_dask.mixture import Mixture, with_columns
from dgmm_dask.solvers.column_warnings import n_values, named_columns, some_of
from dgmm_dask.solvers.continued import Continued, ContinuedFit
from dgmm_dask.solvers.data import Data, Rows
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.start.search import k_means
from dgmm_dask.solvers.start.survey import as_evidence
from dgmm_dask.solvers.start.unit_free import K_MEANS_STARTS

# Of the sample, for the first round: at least so many, and so many for each component.
FILLING_ROWS, FILLING_ROWS_EACH = 4000, 300
FILLING_STEPS, FILLING_FACTORS = 8, 16  # of one Gaussian, which has this rank if it cannot be full
LAST_STEPS = 2
FULL_FILLING_FEATURES = 100
REPEATS = 10  # a column whose values come this often, on average, is filled with its own values
ROUGH_TOLERANCE = 0.3
TIED_STEPS = 20


class Solver(Protocol):
    def solve(self) -> Solution: ...


Choose = Callable[[Data], Solver]


def on_terms(data: Data, choose: Choose) -> ContinuedFit:
    """`choose` starts an ordinary fit."""
    settings, sample = data.settings, data.survey.sample
    rng, scores = np.random.default_rng([settings.seed, 4]), None
    if data.survey.gaps:
        _check_seen(data)
    if isinstance(start := settings.init, Mixture):
        filled = _filled(sample, start, rng)
        fit = Continued.of(with_columns(start, settings.rank or 0), data, filled)
        fit = _tied(fit, filled, rng, searching=False) if settings.tied else fit
    else:
        filled = _roughly_filled(data, choose, rng) if data.survey.gaps else sample
        found = _searched(data, filled, choose, last=True)
        fit, scores = _from_search(found, data, filled, rng), found.size_scores
    return ContinuedFit(
        data, fit.on_sample(sample, settings.options), filled, _reason(data), scores
    )


def _reason(data: Data) -> str:
    if data.survey.gaps:
        return f"{data.survey.n_gappy:,} rows have gaps, which are marginalised"
    if data.settings.tied:
        return "the covariances are tied"
    return "some components are held" if data.settings.fixed else "it cannot end below its start"


def _roughly_filled(data: Data, choose: Choose, rng: np.random.Generator) -> Block:
    """The sample, filled from a mixture that was started on rows filled from one Gaussian."""
    settings, sample = data.settings, data.survey.sample
    size = max(FILLING_ROWS, FILLING_ROWS_EACH * (settings.n_components or 1))
    some = sample[np.sort(rng.permutation(len(sample))[:size])]
    d, spreads = sample.rows.shape[1], np.nanstd(sample.rows, axis=0, dtype=float)
    spreads[spreads == 0] = 1e-4
    full, mean = d <= FULL_FILLING_FEATURES, np.nanmean(sample.rows, axis=0, dtype=float)
    axes = np.eye(d) if full else rng.normal(size=(d, FILLING_FACTORS)) / FILLING_FACTORS
    one = Mixture([1], [mean], [spreads[:, None] * axes], None if full else [spreads**2])
    plain = replace(settings, tied=False, noise="auto" if full else "diagonal")
    fit = Continued.of(one, replace(data, settings=plain), some)
    filled = _filled(some, fit.on_sample(some, settings.options, FILLING_STEPS).mixture(), rng)
    fit = _from_search(_searched(data, filled, choose, last=False), data, filled, rng)
    # Last on all of the sample, whose draws would else repeat the chance features of a few rows.
    fit = fit.on_sample(some, settings.options).on_sample(sample, settings.options, LAST_STEPS)
    return _filled(sample, fit.mixture(), rng)


def _filled(sample: Block, model: Mixture, rng: np.random.Generator) -> Block:
    rows, gaps = Scorer.of(model).drawn(sample.rows, rng), np.isnan(sample.rows)
    for i in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        seen = sample.rows[~gaps[:, i], i]
        if REPEATS * n_values(seen) <= len(seen):  # or its own values would stand out as spikes
            levels = np.unique(seen).astype(float)
            rows[:, i] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, rows[:, i])]
    return Block(sample.index, rows, sample.weights)


def _searched(data: Data, filled: Block, choose: Choose, last: bool) -> Solution:
    """An ordinary fit to the filled sample. Of the last, we pass on what it says of the data."""
    settings = data.settings
    options = replace(settings.options, tolerance=ROUGH_TOLERANCE, max_passes=None)
    plain = replace(settings, method="em", tied=False, options=options)
    if settings.tied and settings.may_be_full(d := filled.rows.shape[1]):
        plain = replace(plain, full=True, rank=d)
    rows = Block(np.arange(len(filled)), filled.rows, filled.weights)
    held = Data.surveyed(
        Rows(_Held(rows), rows.rows.shape, "raise", data.feature_names, True), plain
    )
    solution = choose(held).solve()
    if last:
        data.warn(w for w in held.warnings if "upper bound" in str(w) or "column" in str(w))
    return solution


def _from_search(found: Solution, data: Data, filled: Block, rng: np.random.Generator) -> Continued:
    settings, model = data.settings, found.outcome.model
    start = Mixture(model.weights, model.means, model.factors, found.scoring_noise)
    if settings.tied and start.factors.shape[2] < (d := start.means.shape[1]):
        start = with_columns(start, min(settings.low_rank_sizes(d)[1], d - 1))
    fit = Continued.of(start, data, filled, pooled=not settings.full)
    fit = replace(fit, choosing=data.survey.gaps)  # to shed the axes that only the draws had
    return _tied(fit, filled, rng, searching=True) if settings.tied else fit


def _tied(fit: Continued, filled: Block, rng: np.random.Generator, searching: bool) -> Continued:
    """The likeliest model with one covariance: from the groups of `fit`, or those of k-means."""
    some = fit.frame.block(some_of(as_evidence(filled)))
    run, size = run_on(some), len(fit.model)

    def settled(groups: Array) -> Gaussians:
        counts = np.maximum(groups @ some.counts, 1e-9)
        means = groups * some.counts @ some.rows / counts[:, None]
        means = np.where(counts[:, None] > 1e-6, means, fit.model.means)
        within = Block(some.index, some.rows - means[groups.argmax(axis=0)], some.weights)
        one = fit.model.take([0]).regrouped(within, np.ones((1, len(some))), rng)
        model = replace(one.take([0] * size), means=means).reweighted(counts)
        for _ in range(TIED_STEPS):
            model = run(StepOnTerms(model, terms=Terms(tied=True)))[1]
        return model

    starts = [k_means(some.rows, size, rng) for _ in range(K_MEANS_STARTS * searching)]
    models = [settled(g) for g in (fit.model.shares(some.rows), *starts) if g is not None]
    return replace(fit, model=max(models, key=lambda model: run(MeanLogDensity(model))[0]))


def _check_seen(data: Data) -> None:
    sample = data.survey.sample
    if (scant := np.count_nonzero(~np.isnan(sample.rows), axis=0) < 2).any():
        raise DataError(
            f"{named_columns(scant, data.feature_names)} of the {len(sample):,} sampled rows "
            "hold fewer than two values, which is too few to start from. Leave them out with "
            "exclude= (--exclude), or raise Options.sample_rows"
        )
    seen = np.isfinite(sample.rows).astype(np.float32)
    if data.settings.rank != 0 and (apart := np.any(seen.T @ seen == 0, axis=0)).any():
        message = (
            "no sampled row has both of some pairs among "
            f"{named_columns(apart, data.feature_names)}, so how those vary together is a guess. "
            "Add rows that have them, or do not rely on what is imputed in one from the other"
        )
        data.warn([DataWarning(message)])


@dataclass
class _Held:
    """A `Reader` of rows in memory."""

    rows: Block
    count: int = 0

    def make_room(self, sums_bytes: int) -> None:
        """There are no workers to ask."""

    def glimpse(self, index: Array, instead_of: Statistic[Any]) -> None:
        """None, as a pass is cheap."""

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        self.count += 1
        return run_on(self.rows)(statistic)
