"""EM's start from a given mixture: the caller's `init`, or a model that gets new rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from dgmm_dask.blocks import Block
from dgmm_dask.likelihood.constraints import Constraints
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.goodness import with_scoring_noise
from dgmm_dask.likelihood.model import NEARLY_GAUSSIAN, Model
from dgmm_dask.mixture import Mixture, random_mixture, with_columns
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.initialise.gaps import filled
from dgmm_dask.solvers.initialise.polish import polished, with_pruning
from dgmm_dask.solvers.initialise.screening import without_outliers
from dgmm_dask.solvers.initialise.start import Space, Start
from dgmm_dask.solvers.plan import Past, Plan
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.search.tuning import CUTOFF, FEW_ROWS

CHANCE = 1e-3  # that the sample moves a start which is at the optimum of all rows


def from_given(data: Data, plan: Plan, init: Mixture) -> Start:
    """`init`, or the sample's optimum from there if the sample shows that to be better."""
    start = without_outliers(partial(_adapted, data, plan, init), data.sample)
    return with_pruning(data, start, data.sample)


def random_start(start: Start) -> Mixture:
    """The paper's, in standard units, with the sizes of `start`."""
    # Spawned, or data simulated with the same seed would be started at their own truth.
    k, rng = len(start.model), np.random.default_rng(start.plan.settings.seed).spawn(1)[0]
    ranks, d = np.full(k, start.rank), len(start.standardiser.centre)
    return random_mixture(np.full(k, 1 / k), np.minimum(ranks, d), d, rng, eigenvalues=(1, 1))


def from_past(data: Data, plan: Plan, init: Mixture, past: Past) -> Start:
    """In the model's own units, as a few new rows could not show any."""
    if past.structure.kind != "full":  # d columns would pass for that, even if some are zero
        in_use = np.flatnonzero(init.factors.any(axis=(0, 1)))
        init = with_columns(init, int(in_use.max(initial=-1)) + 1)
    scorer, raw = Scorer.of(init), filled(data.sample, init, np.random.default_rng(0))
    near = scorer.posterior(raw, "labels").distances <= past.tail.provisional
    new = data.survey.n_rows / (data.survey.n_rows + past.n_rows)  # the others have their floor
    floor = np.full(len(init.means[0]), new * plan.settings.least_variance)
    model = scorer.model.regularised(floor=floor / scorer.standardiser.scale**2, pooled=plan.pooled)
    if past.structure.kind == "proportional":  # which the shapes of a mixture do not show
        own = model.covariance
        model = Model.of(model.mixture(), plan.covariance, own.regularisation, plan.family)
    model = model.with_tie(plan.tied)
    space = Space(scorer.standardiser, model.covariance.regularisation, None, data.rows.levels)
    start = Start.of(plan, space, raw[near] if near.any() else raw, model)
    return with_pruning(data, replace(start, n_fitted=past.n_rows), data.sample)


def _adapted(data: Data, plan: Plan, init: Mixture, real: Block) -> Start:
    rng, constraints = np.random.default_rng([plan.settings.seed, 4]), plan.constraints
    raw = filled(real, init, rng)
    space = Space.of(data, plan, raw)
    model, sample = space.model(space.standardiser.into(init), plan), space.block(raw)
    if not plan.covariance.equivariant:  # too little noise may give the rows next to no density
        scant = model.weights * len(raw) < FEW_ROWS
        kept = (constraints.masks(len(model))[2] | scant) & (init.noise > 0)
        model = with_scoring_noise(model, sample).where(kept, model)
    if model.family.size:  # a covariance that is held keeps its tail too
        held_tails = model.like(replace(init, dof=init.dof.clip(max=NEARLY_GAUSSIAN))).family
        family = model.family.where(constraints.masks(len(model))[2], held_tails)
        model = replace(model, family=family)
    if plan.tied:
        model = _tied(model, sample, constraints)
    start = Start.of(plan, space, raw, model)

    # The sample cannot speak for a component of which it has only a few rows.
    scant = (start.kurtosis.counts < FEW_ROWS) & (len(raw) < data.survey.n_rows)
    held = constraints.holding(scant, plan.tied)
    moved = polished(start, real, held, data.complete)
    if raw is not real:
        raw = filled(real, moved.mixture(), rng)
        moved = Start.of(plan, space, raw, moved.model)
    before, after = (posterior(each.model, moved.sample).log_densities for each in (start, moved))
    telling = 2 * raw.counts @ (after - before) > chdtri(held.sizes(model).sum(), CHANCE)
    return moved if telling or data.complete else start


def _tied(model: Model, block: Block, constraints: Constraints) -> Model:
    """One covariance for the rows as `model` shares them out."""
    members = posterior(model, block, CUTOFF).responsibilities(len(model), block.weights)
    heaviest = model.covariance.select([int(model.weights.argmax())] * len(model))
    alike = replace(model, covariance=heaviest).with_tie(True)
    return refitted(alike, block, members, constraints)
