"""The search's front door: from the survey's sample to a start for the passes.

The search runs on the sample. The paper's model has one right basin, which the sample shows. Other
rows have many, so for them the same search goes on in the pool, a larger sample that costs a pass.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.likelihood.goodness import SAMPLE_COMPONENTS, Kurtosis
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.initialise import wide
from dgmm_dask.solvers.initialise.gaps import completed, filled
from dgmm_dask.solvers.initialise.isotropic import with_best_structure
from dgmm_dask.solvers.initialise.method import with_method
from dgmm_dask.solvers.initialise.polish import polished, with_pruning
from dgmm_dask.solvers.initialise.screening import outlying, without_outliers
from dgmm_dask.solvers.initialise.start import Space, Start
from dgmm_dask.solvers.plan import Plan, planned
from dgmm_dask.solvers.search import moves, tuning
from dgmm_dask.solvers.search.batches import Batches, State, batch_rows
from dgmm_dask.solvers.search.compact import more_compact
from dgmm_dask.solvers.search.criterion import Comparison
from dgmm_dask.solvers.search.fitting import Point, Search
from dgmm_dask.solvers.search.loop import improved, restarted
from dgmm_dask.solvers.search.merges import Merges
from dgmm_dask.solvers.search.partitions import grouped
from dgmm_dask.solvers.search.splits import Splits
from dgmm_dask.threads import in_place_of_blas

logger = logging.getLogger("dgmm_dask")

REFERENCE_VALUES = 2_000_000  # of the pool are kept to calibrate outlier scores by


class Held(NamedTuple):
    """The rows that the driver holds, without gross outliers."""

    raw: Block
    complete: Block  # with any gaps filled


def from_search(data: Data) -> Start:
    """With the method decided. It may read the rows once, for the pool."""
    rng, searched = np.random.default_rng([data.settings.seed, 1]), sample_fit(data)
    logger.info("start: %d components, of rank up to %d", len(searched.model), searched.rank)
    held = Held(data.sample[~np.isin(data.sample.index, searched.left_out)], searched.raw)
    start = _if_sample_will_do(data, searched)
    if start is None:
        pool = _pool(data, searched, rng)
        if pool or searched.put_off:
            held = pool or held
            searched = _continued(searched, held.complete, rng)
        start = wide.in_all_features(searched, held.complete)
        start = with_best_structure(data, start, held.complete)
    start = replace(start, n_fitted=held.raw.counts.sum())
    was_wide = searched.space.basis is not None
    if was_wide:
        start = start.at(wide.stochastic(start, held.complete, rng))
    if len(start.model) > SAMPLE_COMPONENTS and not searched.gaussian:
        start = replace(start, kurtosis=searched.kurtosis)  # the pool's verdict stands
    return _ready(data, with_method(start), held, was_wide)


def sample_fit(data: Data) -> Start:
    """The search of the sample alone, with any gaps filled."""
    plan = planned(data.settings, data.rows.shape[1], data.survey.n_gappy)
    return on_sample(data, plan, completed(data, plan, partial(on_sample, data)))


def from_partition(data: Data, raw: Block, labels: Array) -> Mixture:
    """A component for the complete `raw` rows with each of the `labels` (n,)."""
    plan = planned(data.settings, data.rows.shape[1])
    space = Space.of(data, plan, raw)
    model = grouped(space.unit(plan), space.block(raw), labels)
    return space.standardiser.out_of(model.mixture())


def on_sample(data: Data, plan: Plan, sample: Block) -> Start:
    """The search of a complete `sample`, which is in the data's own units."""
    return without_outliers(partial(_from_one_component, data, plan), sample)


def with_one_less(start: Start, model: Model) -> tuple[Model, float]:
    """After the best merge on the start's sample, and how far the criterion falls for each row."""
    size = len(model) - 1
    search = _on_own_sample(start).of_size(size)
    present = search.judged(State(model))
    if size < SAMPLE_COMPONENTS:
        fewer = moves.trimmed(search, present)
    else:  # steps on the sample would undo what more rows have taught the others
        fewer = search.judged(Merges.tried(present.seen, rough=False).made(1))
    return fewer.model, (present.criterion - fewer.criterion) / search.n_rows


def with_spare_components(start: Start) -> Model:
    """With the K that was given, by the best splits on the sample. The other components stay."""
    search, model = _on_own_sample(start), start.model
    while (missing := search.least - len(model)) > 0:
        model = Splits.tried(search.judged(State(model)).seen).best(missing).model
    return model


def _on_own_sample(start: Start) -> Search:
    return _search(start.plan, start.sample, np.random.default_rng(start.plan.settings.seed))


def _from_one_component(data: Data, plan: Plan, raw: Block) -> Start:
    """Of a given K, it finds only the first components if the rest are better found later."""
    rng = np.random.default_rng(plan.settings.seed)
    space = wide.search_space(data, plan, raw, rng)
    search = _search(plan, space.block(raw), rng)
    if search.least > SAMPLE_COMPONENTS:
        search = search.of_size(SAMPLE_COMPONENTS)
    with in_place_of_blas():
        best = moves.first(search, space.unit(plan))
        if _is_put_off(data, plan, best.model, best.kurtosis):
            sample, kurtosis = space.block(raw), best.kurtosis
            return Start(
                plan, space, raw, sample, best.model, kurtosis, search.n_rows, put_off=True
            )
        sized = plan.settings.n_components and not plan.settings.clustering
        if sized and len(raw) < tuning.LEAST_BATCH:
            best = restarted(search, best)
        else:
            best = improved(search, best)
        compact = more_compact(search, best, space.unit(plan))
    if compact:  # the criterion would lead away from it, and so has no more say
        plan = replace(plan, structures=plan.structures[:1], later=())
        forgone = best.criterion - compact.criterion
        comparison = _closed(search, compact)
        return Start.of(plan, space, raw, compact.model, comparison=comparison, forgone=forgone)
    return Start.of(plan, space, raw, best.model, comparison=_closed(search, best))


def _is_put_off(data: Data, plan: Plan, model: Model, kurtosis: Kurtosis) -> bool:
    """Whether the loop waits: for more components, or for the pool that these rows will need."""
    if len(model) < plan.least_components:
        return True
    return kurtosis.throughout and not data.complete and not plan.moments_only


def _continued(start: Start, raw: Block, rng: np.random.Generator) -> Start:
    """The search goes on from `start`."""
    with in_place_of_blas():
        search = _search(start.plan, start.space.block(raw), rng)
        best = moves.grown(search, start.model)
        if start.comparison and not start.plan.settings.n_components:
            search.comparison.carry(start.comparison, len(best.model), best.criterion)
        # A model with more parameters than rows passes any test, so then the sample's one stands.
        tested = best if best.model.sizes.sum() < search.n_rows else start
        if tested.kurtosis.mostly_fit:
            best = improved(search, best, spent=0 if start.put_off else tuning.SMALL_BUDGET)
            model = best.model
        else:
            best, model = _without_true_model(search, best)
            if len(model) > SAMPLE_COMPONENTS and start.space.basis is None:
                start = _settled(start, model)
    start = replace(start, comparison=_closed(search, best), put_off=False).at(model)
    if len(model) > SAMPLE_COMPONENTS:  # the sample has too few rows of each to judge by
        return replace(start, kurtosis=best.kurtosis)
    return start


def _settled(start: Start, model: Model) -> Start:
    """With no choice of structure left. Another would cost as much as a pass, on the same rows."""
    plan = replace(start.plan, structures=(model.covariance.structure,), later=())
    return replace(start, plan=plan)


def _without_true_model(search: Search, best: Point) -> tuple[Point, Model]:
    """For rows that most components misfit: the point that settles K, and the best of that size.

    Such rows repay ever more components, so a further one must bring a least gain. And since no
    light component is the true one, batches will do to find a good optimum.
    """
    search = replace(search, least_gain=tuning.LEAST_GAIN)
    while rival := moves.split_if_better(search, best):
        best = rival
    k, structures = len(best.model), (best.model.covariance.structure,)
    size = batch_rows(best.model, k, tuning.EXCHANGE_ROWS)
    search = replace(search.of_size(k), structures=structures, batch_size=size)
    found = improved(search, search.judged(best.state), spent=tuning.SMALL_BUDGET)
    last = search.batches.stepped(found.state, len(search.batches.rows), tuning.LONG_STEPS)
    return best, last.model


def _if_sample_will_do(data: Data, start: Start) -> Start | None:
    """With its last choice of structure, if the sample passes for the paper's model."""
    plan = start.plan
    possible = plan.papers_model or plan.later
    if data.complete or start.put_off or not (possible and start.gaussian):
        return None
    if plan.settings.n_components and plan.own_start and not data.survey.gaps:
        # Components that the sample has no use for are left for all rows to place.
        search = replace(_on_own_sample(start), least=1)
        start = start.at(moves.trimmed(search, search.judged(State(start.model))).model)
    start = with_best_structure(data, wide.in_all_features(start, start.raw), start.raw)
    return start if start.plan.papers_model else None


def _pool(data: Data, start: Start, rng: np.random.Generator) -> Held | None:
    """None if there is none, or it would be of no use."""
    if start.plan.moments_only or (start.space.basis is not None and data.survey.gaps):
        return None
    unit = replace(start.space, basis=None).unit(start.plan)
    size = max(start.plan.least_components, len(start.model))
    data.rows.reader.make_room(size * EStep(unit, 0.0).result_bytes())
    if (pool := data.pool()) is data.sample:
        return None
    complete = filled(pool, start.mixture(), rng) if has_gaps(pool.rows) else pool
    if (start.gaussian or len(start.left_out)) and (far := outlying(start, complete)).any():
        return Held(pool[~far], complete[~far])
    return Held(pool, complete)


def _ready(data: Data, start: Start, held: Held, was_wide: bool) -> Start:
    """For the passes: polished, with rows to calibrate scores by, and with candidate lists."""
    larger = len(held.raw) > len(data.sample)
    every = data.complete or len(held.raw) + len(start.left_out) >= data.survey.n_rows
    # More steps on the pool would only creep, and on a wide one cost as much as a pass saves.
    creeping = not start.gaussian and (start.plan.by_moments or (larger and not was_wide))
    if not creeping and (every or not was_wide):
        start = polished(start, held.raw, start.plan.constraints, every)
    if larger:
        step = held.complete.rows.size // REFERENCE_VALUES + 1
        start = replace(start, reference=held.complete[np.arange(0, len(held.complete), step)])
    return with_pruning(data, start, held.raw)


def _search(plan: Plan, rows: Block, rng: np.random.Generator) -> Search:
    least, most = plan.least_components, plan.settings.n_components or plan.most_components
    comparison = Comparison(float(rows.counts.sum()))
    return Search(Batches(rows, rng), plan.structures, plan.most_axes, least, most, comparison, rng)


def _closed(search: Search, best: Point) -> Comparison:
    return replace(search.comparison, chosen=best.criterion)
