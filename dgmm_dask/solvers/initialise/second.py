"""From the first fit to the optimum for all the rows that the driver can hold."""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, run_on
from dgmm_dask.likelihood import pruning
from dgmm_dask.likelihood.constraints import Constraints
from dgmm_dask.likelihood.covariance.low_rank import ROWS_PER_AXIS
from dgmm_dask.likelihood.estep import EStep, posterior
from dgmm_dask.likelihood.goodness import excess_kurtosis
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.solvers import tuning
from dgmm_dask.solvers.column_warnings import some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import EM, Squarem, Stop, allowed_loss, refitted, settled
from dgmm_dask.solvers.initialise import first
from dgmm_dask.solvers.initialise.gaps import filled
from dgmm_dask.solvers.initialise.search import EMPTY_ROWS, Search
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import Tail
from dgmm_dask.solvers.threads import each, in_place_of_blas

TIED_STEPS, STOCHASTIC_STEPS = 20, 10
REFERENCE_VALUES = 2_000_000  # of the pool are kept to calibrate outlier scores by
CHEAP_VALUES, RESTART_STEPS = 1e6, 30  # of rows times components: on so few, k-means is a rival
POLISH_THRIFT = 0.2  # steps on the driver cost no pass, so they go on to this share of the gain


def second_fit(data: Data, start: Start) -> Start:
    """At its full size and under its constraints. It may read the rows once, for the pool."""
    plan, rng = start.plan, np.random.default_rng([data.settings.seed, 1])
    size = data.settings.n_components or len(start.model)
    wide, tied = start.space.basis is not None, plan.constraints.tied
    # The paper's model has one right basin, which the sample has shown. Other rows have many.
    one_basin = start.ppca and start.gaussian and len(start.model) == size
    searching = len(start.model) < size or not (one_basin or plan.by_moments or tied)
    real, complete = data.sample[~np.isin(data.sample.index, start.left_out)], start.raw
    if searching and not plan.by_moments and not (wide and data.survey.gaps):
        unit = replace(start.space, basis=None).unit(plan)
        data.rows.reader.make_room(size * EStep(unit, 0.0).result_bytes())
        if (pool := data.pool()) is not data.sample:
            real, complete = _screened(start, pool, rng)
    larger = len(real) > len(data.sample)

    if searching and not first.is_small_table(size, real):
        with in_place_of_blas():
            search, model = Search(start.space.block(complete), rng), start.model
            if larger and not (data.settings.n_components or wide or start.ppca):
                model = search.sized(model, 1, plan.most_components, tuning.PLAIN_GAIN).model
                size = len(model)
            model = search.exchanged(model, size)
            if real.rows.size * size <= CHEAP_VALUES:
                partitions = first.k_means(search.rows, size, rng)
                starts = [model, *(first.grouped(model, search.rows, k) for k in partitions)]
                rivals = (search.scored(rival, RESTART_STEPS) for rival in starts)
                model = max(rivals, key=lambda rival: rival.score).model
            many = size > first.SAMPLE_COMPONENTS  # among those, a small one tends to lose its rows
            fewest = min(tuning.LEAST_ROWS, len(real) / size / 4) if many else EMPTY_ROWS
            start = start.at(search.grown(model, size, fewest))
            del search
    start = replace(first.in_all_features(start, complete), n_fitted=real.counts.sum())
    if wide:
        start = start.at(_stochastic(start, complete, rng))
    if tied:
        start = start.at(with_one_covariance(start, rng))
    if larger and start.gaussian and first.is_crowded(size, start.raw):  # it may pass by chance
        start = replace(start, kurtosis=excess_kurtosis(start.model, start.space.block(complete)))
    every = len(real) + len(start.left_out) >= data.survey.n_rows or data.complete
    # More steps on the pool would only creep, and on a wide one cost as much as a pass saves.
    creeping = not start.gaussian and (plan.by_moments or (larger and not wide))
    if not creeping and (every or not wide):
        start = polished(start, real, plan.constraints, every)
    if larger:
        step = complete.rows.size // REFERENCE_VALUES + 1
        start = replace(start, reference=complete[np.arange(0, len(complete), step)])
    return with_pruning(data, start, real)


def polished(start: Start, raw: Block, constraints: Constraints, every: bool) -> Start:
    """At the optimum for some `raw` rows, or unless they are `every` row, near it.

    Where low-rank components overlap, one may stand in for an axis that another lacks. So they get
    every axis that they may have, and only then drop those that do not earn their penalty.
    """
    model, settings, n_rows = start.model, start.plan.settings, raw.counts.sum()
    tolerance, gaps = settings.options.tolerance, has_gaps(raw.rows)
    run = run_on(start.space.block(raw), each)
    loss = allowed_loss(n_rows, tolerance, start.gaussian)

    def expect(model: Model) -> Sums:
        return run(EStep(model, loss * model.weights))

    ranks: Array | None = model.covariance.ranks
    searched = start.plan.own_start or start.plan.by_moments
    bare = start.ppca and not np.any(start.free_noise | start.ppca.flat)
    generous = searched and start.ppca and start.gaussian and not (bare or start.distinct)
    if searched and (generous or bare):
        most = min(start.rank + (settings.rank is None and not bare), start.plan.most_axes)
        ranks = np.minimum(most, n_rows * model.weights // ROWS_PER_AXIS)
    elif searched and gaps:  # to shed the axes that only the draws had
        ranks = None
    slack = (0.5 if every else 10) * (tuning.GAPS_SLACK if gaps else 1)
    stop = Stop(n_rows, tolerance, start.gaussian, constraints, slack, POLISH_THRIFT)
    model = EM(expect, constraints, ranks, Squarem).run(model, settings.options._most_steps, stop)
    if generous:
        model = EM(expect, constraints).run(model, tuning.CAREFUL.steps, settled)
    return start.at(model)


def with_one_covariance(start: Start, rng: np.random.Generator) -> Model:
    """The likeliest tied model: from the start's groups, or from those of k-means."""
    some, model, tied = some_of(start.sample), start.model, Constraints(tied=True)
    em = EM(
        lambda m: run_on(some, each)(EStep(m, tuning.SEARCH_CUTOFF)), tied, acceleration=Squarem
    )
    starts = [tied_like(model, some)]
    starts += [first.grouped(model, some, k, tied) for k in first.k_means(some, len(model), rng)]
    models = [em.run(each, TIED_STEPS, settled) for each in starts]
    return max(models, key=lambda model: em.expect(model)["log_likelihood"])


def tied_like(model: Model, block: Block, constraints: Constraints | None = None) -> Model:
    """One covariance for the rows as `model` shares them out."""
    found = posterior(model, block.rows, tuning.SEARCH_CUTOFF)
    heaviest = [int(model.weights.argmax())] * len(model)
    alike = replace(model, covariance=model.covariance.select(heaviest))
    members = found.responsibilities(len(model), block.weights)
    return refitted(alike, block.rows, members, constraints or Constraints(tied=True))


def with_pruning(data: Data, start: Start, raw: Block) -> Start:
    """With candidate lists from some `raw` rows, if the passes can repay that work."""
    if data.survey.n_rows < 2 * len(raw) or len(start.model) <= pruning.FEW_COMPONENTS:
        return start
    loss = allowed_loss(data.size, data.settings.options.tolerance, start.gaussian)
    with in_place_of_blas():
        lists = pruning.learn(start.model, start.space.block(raw).rows, loss, each)
    return replace(start, pruning=lists)


def _screened(start: Start, pool: Block, rng: np.random.Generator) -> tuple[Block, Block]:
    """Without the rows that the start shows to be outliers: as they are, and with gaps filled."""
    complete = filled(pool, start.mixture(), rng) if has_gaps(pool.rows) else pool
    if not (start.gaussian or len(start.left_out)):
        return pool, complete
    own, theirs = (
        posterior(start.model, block.rows, "labels").distances
        for block in (start.sample, start.space.block(complete))
    )
    tail = Tail.of(own, start.model.n_features, len(pool), start.light_tailed)
    tail = tail.with_rows(theirs, np.ones(len(pool)), tuning.OUTLIER_SHARE * len(pool))
    near = theirs <= tail.threshold
    return (pool, complete) if near.all() else (pool[near], complete[near])


def _stochastic(start: Start, raw: Block, rng: np.random.Generator) -> Model:
    """After steps of EM on random halves of the `raw` rows.

    With few rows for each parameter, a row's own part in its component's covariance holds it
    there. A component that has not seen the row judges it fairly.
    """
    size = max(len(raw) // 2, 4 * tuning.LEAST_ROWS * len(start.model))

    def expect(model: Model) -> Sums:
        half = raw[np.sort(rng.permutation(len(raw))[:size])]
        return start.standardiser.over(run_on(half, each))(EStep(model, tuning.SEARCH_CUTOFF))

    return EM(expect).run(start.model, STOCHASTIC_STEPS)
