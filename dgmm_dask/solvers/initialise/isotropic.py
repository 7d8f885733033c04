"""The last choice of structure, in all features, where isotropic noise joins the others.

Isotropic noise depends on the columns' units, so the search leaves it out, and takes the same path
in any units. It saves d - 1 parameters over proportional noise, and it alone can lie on flats.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from dgmm_dask.blocks import Block
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE, PPCA
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.structures import SPARE_AXES, Option, Scatters
from dgmm_dask.mixture import Structure
from dgmm_dask.solvers.column_warnings import some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.initialise.start import Space, Start
from dgmm_dask.solvers.plan import Plan
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.batches import Seen
from dgmm_dask.solvers.search.criterion import criterion


def with_best_structure(data: Data, start: Start, raw: Block) -> Start:
    """By the scatter matrices of complete `raw` rows."""
    plan, model = start.plan, start.model
    only_one = len(plan.structures) + len(plan.later) == 1
    if only_one and not _may_hold_spurious_axes(start):
        return start
    rows = start.space.block(raw)
    members = posterior(model, rows, tuning.CUTOFF).responsibilities(len(model), rows.weights)
    scatters = Scatters.of(model, rows.rows, members)
    del rows
    options = scatters.ranked(plan.structures, plan.most_axes)
    if only_one:
        present = scatters.expected(model.covariance) - model.penalty(scatters.counts.sum())
        return start.at(options[0].model) if options[0].merit > present else start
    best, searched = start.at(options[0].model), _merit_like(model, options)
    most_axes = min(model.n_features // 2, tuning.WIDEST_SEARCH)
    if most_axes > plan.most_axes and (structure := _held_back(options, plan)):
        options = sorted(
            [*options, *scatters.ranked([structure], most_axes)], key=lambda each: -each.merit
        )
        best = _with_bound_for(start, options[0].model)
    if plan.later and not start.kurtosis.throughout and _suit_one_noise(start.space):
        simpler, option = _isotropic(data, start, scatters, options[0])
        if simpler.gaussian and _has_low_rank(simpler):
            if not simpler.model.covariance.noisy.any():  # nothing compares with flats
                return replace(simpler, comparison=None)
            options.append(option)
            best = simpler if option.merit > options[0].merit else best
    return _compared(best, searched, options)


def diagonal_gain(start: Start) -> float:
    """What a noise for each feature would add to a PPCA's criterion, for each sampled row."""
    model, some = start.model.with_axes(None), some_of(start.sample)
    found = posterior(model, some, tuning.CUTOFF)
    floor = np.full(model.n_features, LEAST_NOISE)
    regularisation = replace(model.covariance.regularisation, floor=floor)
    rival = Model.of(model.mixture(), FactorAnalyser, regularisation).with_tie(start.plan.tied)
    rival = replace(rival, family=model.family)
    rival = refitted(rival, some, found.responsibilities(len(model), some.weights))
    theirs = criterion(Seen(rival, some, posterior(rival, some)))
    return (theirs - criterion(Seen(model, some, found))) / some.counts.sum()


def _held_back(options: list[Option], plan: Plan) -> Structure | None:
    """The best structure of low rank, if that is at the search's own bound, which only saves time.

    Where full covariances are allowed, so is any rank.
    """
    covariances = (option.model.covariance for option in options)
    best = next((each for each in covariances if each.kind != "full"), None)
    any_rank = any(structure.kind == "full" for structure in plan.structures)
    if any_rank and best is not None and best.ranks.max() == plan.most_axes:
        return best.structure
    return None


def _with_bound_for(start: Start, model: Model) -> Start:
    """At the `model`, with a bound on the rank that leaves it room."""
    if model.covariance.kind == "full":
        return start.at(model)
    most_axes = max(start.plan.most_axes, int(model.covariance.ranks.max()) + SPARE_AXES)
    return replace(start, plan=replace(start.plan, most_axes=most_axes)).at(model)


def _may_hold_spurious_axes(start: Start) -> bool:
    """A factor analyser's axis can stand in for a feature's noise, and EM then never drops it."""
    free = start.plan.covariance.kind == "diagonal" and start.plan.settings.rank is None
    return free and start.gaussian and start.model.n_features <= tuning.WIDEST_SEARCH


def _suit_one_noise(space: Space) -> bool:
    scales = np.asarray(space.standardiser.scale)
    fine = space.regularisation.floor.max() < tuning.COARSE
    return bool(fine and scales.max() < tuning.UNLIKE * scales.min())


def _isotropic(data: Data, start: Start, scatters: Scatters, rival: Option) -> tuple[Start, Option]:
    """The best isotropic start, and its option in the terms of the `rival`."""
    plan = replace(start.plan, structures=start.plan.later)
    space = Space.of(data, plan, start.raw)
    old, new = start.standardiser, space.standardiser
    ratios, shift = np.asarray(old.scale / new.scale), (old.centre - new.centre) / new.scale
    moved = scatters.rescaled(ratios, shift, space.regularisation)
    option = moved.ranked(plan.structures, plan.most_axes)[0]
    jacobian = scatters.counts.sum() * np.log(ratios).sum()
    # Only the rival has paid for a covariance floor.
    floor = scatters.counts @ rival.model.covariance.floor_penalties / 2
    chosen = option.model.covariance.structure
    later = tuple(each for each in start.plan.structures if each.tied == chosen.tied)
    plan = replace(plan, structures=(chosen,), later=later)  # all rows may yet call for those
    model = option.model.with_axes(min(plan.most_axes, len(ratios)))
    simpler = replace(start, plan=plan, space=space, sample=space.block(start.raw)).at(model)
    return simpler, option._replace(expected=option.expected + jacobian - floor)


def _has_low_rank(start: Start) -> bool:
    """Whether the ranks are lower than those of any rows, and any flats are the components' own.

    The likelihood of a flat is unbounded, so it would win whatever made it. But columns that repeat
    or add up put all rows on one flat, which says nothing of the components.
    """
    model, ppca, d = start.model, cast(PPCA, start.ppca), start.model.n_features
    if ppca.ranks[~ppca.flat].max(initial=0) > d - 2:
        return False
    if start.plan.noiseless and not ppca.flat.all():
        return False
    ranks = ppca.ranks[ppca.flat]
    return bool(np.all((ranks > 0) & (ranks <= _highest_flat(model, ppca))))


def _highest_flat(model: Model, ppca: PPCA) -> int:
    if len(model) == 1:
        return (model.n_features - 1) // 2
    spanning = np.vstack([ppca.axes[ppca.variances > 1], model.means])
    return int(np.linalg.matrix_rank(spanning, tol=tuning.FLAT_TOLERANCE)) - 1


def _merit_like(model: Model, options: list[Option]) -> float:
    """Of the best option that has the model's structure, if any has."""
    alike = (
        each for each in options if each.model.covariance.structure == model.covariance.structure
    )
    return next(alike, options[0]).merit


def _compared(start: Start, searched: float, options: list[Option]) -> Start:
    """With the `options` on record. The model that the search ended at has the merit `searched`."""
    if start.comparison is None:
        return start
    comparison = start.comparison.copy()
    zero = comparison.chosen - searched
    for option in options:
        comparison.add(option.model, zero + option.merit)
    comparison.chosen = zero + max(option.merit for option in options)
    return replace(start, comparison=comparison)
