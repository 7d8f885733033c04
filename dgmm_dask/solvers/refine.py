"""From a start that all rows support to the optimum: by moments, or by EM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE
from dgmm_dask.mixture import Mixture, canonical, feature_noise, with_columns
from dgmm_dask.mixture.product import numeric_parts, with_categories_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm.estimator import Matcher, Moments
from dgmm_dask.solvers.findings import Finding
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.likelihood import Likelihood
from dgmm_dask.solvers.outliers import RowFilter
from dgmm_dask.solvers.proposals.groups import NEAR, Overlap
from dgmm_dask.solvers.proposals.proposal import Proposal
from dgmm_dask.solvers.scoring import Scorer, Scores
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.tuning import ENTANGLED_SLACK

# Moments that were chosen get this many passes. They need two or three where they suit the rows.
MOMENT_PASSES, ENTANGLED_PASSES = 8, 5
EMPTY_ROWS = 0.9  # a component with less will never win any back
NEGLIGIBLE_GAP = 0.01  # nats per row
UNDER_THE_NOISE = "the components overlap so much that only the moments of all rows part them"
MATCHED = "the moments of all rows are matched as closely as chance allows"
START_KEPT = "The start is returned, as no step improved on its likelihood."


class Fitted(NamedTuple):
    proposal: Proposal  # its start has the plan that ran; after EM, also the last model
    outcome: Outcome[Mixture]  # in the data's own units, and in canonical form
    scoring_noise: Array
    standardiser: Standardiser  # that the objective and the moment weights belong to


def refine(data: Data, proposal: Proposal, matcher: Matcher | None = None) -> Fitted:
    plan, entangled = proposal.start.plan, proposal.matched is not None and proposal.matched.any()
    slack = ENTANGLED_SLACK if entangled else 1.0
    if plan.by_moments:
        limited = plan.may_fall_back and data.passes_left > MOMENT_PASSES
        passes = ENTANGLED_PASSES if entangled else MOMENT_PASSES
        left = passes - (proposal.moments is not None) if limited else data.passes_left
        fitted = _by_moments(data, proposal, left, matcher)
        if not limited:
            return fitted
        if not fitted.outcome.converged:
            plan = plan.by_likelihood(f"moments did not settle in {passes} passes")
        elif data.complete and plan.later and _trails(proposal.start, fitted.outcome.model):
            # The criterion chose this model, and so judges the moments' fit of it too.
            plan = plan.by_likelihood(
                "on these few rows, moments are far less precise than the likelihood"
            )
        else:
            return fitted
        proposal = replace(proposal, start=replace(proposal.start, plan=plan))
    return _not_below_start(data, _by_likelihood(data, proposal, slack))


def _trails(start: Start, model: Mixture) -> bool:
    """Whether `model` trails the start, which is the likeliest on these rows, by a telling amount.

    Sampling error costs any estimate half a nat for each parameter, and moments may add half as
    much again. Flats have no likelihood.
    """
    if not start.model.covariance.noisy.all():
        return False
    unavoidable = start.model.sizes.sum() / (2 * start.n_fitted)
    return start.lead_over(model) > unavoidable / 2 + NEGLIGIBLE_GAP


def _by_moments(data: Data, proposal: Proposal, passes: int, matcher: Matcher | None) -> Fitted:
    """Components that are where they belong are held, and the solver sees the others' rows."""
    start, none = proposal.start, np.zeros(len(proposal.start.model), bool)
    rare, matched = (none if mask is None else mask for mask in (proposal.rare, proposal.matched))
    held = rare | matched if matched.any() and _some_far(start, ~rare) else rare
    if matched.any() and start.plan.chosen:
        start = replace(start, plan=replace(start.plan, reason=UNDER_THE_NOISE))
    threshold, left = proposal.tail.threshold, held & ~held.all()
    rows = RowFilter(start.model.with_axes(None), start.standardiser, threshold, left)
    rest = replace(start, model=start.model.take(np.flatnonzero(~left))) if left.any() else start
    filtered = left.any() or threshold < np.inf
    moments = proposal.moments or Moments(data, rest, rows if filtered else None)
    if held.all():
        outcome = Outcome(start.mixture(), True, MATCHED, moments.weighing.weights, [], {})
    else:
        outcome = moments.matched(passes, ENTANGLED_SLACK if matched[~held].any() else 1, matcher)
    model = _with_others(start.mixture(), ~left, outcome.model) if left.any() else outcome.model
    model = canonical(model, data.settings.keep_order)

    own, scored = start.model.like(start.standardiser.into(model)), start.scored(model)
    before, after = (each.covariance.factors_and_noise()[1] for each in (own, scored))
    noise = np.maximum(after, LEAST_NOISE) * start.standardiser.scale**2
    noise = np.where((after == before) & (after > 0), model.noise, noise)
    if start.plan.chosen and start.free_noise.all():
        # Moments pin a small noise poorly, even to zero. The rows' own distances do it well.
        model = replace(model, noise=noise)
    proposal = replace(proposal, start=start)
    return Fitted(proposal, outcome._replace(model=model), noise, moments.standardiser)


def _some_far(start: Start, which: Array) -> bool:
    """Whether some of the components in `which` (K,) are far from the others.

    Their moments would drown those that part overlapping ones. Otherwise all are best fitted
    together, since a group's own moments carry the error with which the sample shared out the rows.
    """
    families = Overlap.of(start.model.with_axes(None), start.sample).families(NEAR)
    return len([family for family in families if which[family].any()]) > 1


def _by_likelihood(data: Data, proposal: Proposal, slack: float) -> Fitted:
    start, settings = proposal.start, data.settings
    start = replace(start, model=start.model if proposal.sums else start.model.with_axes(None))
    exact = proposal.gaussian and not settings.clustering  # parts of clusters need no precision
    likelihood = Likelihood(data, start, exact, proposal.tail.threshold)
    outcome = likelihood.maximised(proposal.sums, slack)
    model = outcome.model
    if not settings.n_components and not (kept := model.weights * data.size >= EMPTY_ROWS).all():
        model = model.take(np.flatnonzero(kept | (model.weights == model.weights.max())))
    # Each stage replaces the last, since a model may be large.
    start, facts = replace(start, model=model), outcome[1:]
    proposal = replace(proposal, start=start, sums=None)
    del outcome, likelihood
    found = with_columns(canonical(start.mixture(), settings.keep_order), start.rank)
    least = LEAST_NOISE * start.standardiser.scale**2 if start.ppca else 0
    noise = np.maximum(found.noise, least)
    if isinstance(given := start.plan.past.model if start.plan.past else settings.init, Mixture):
        found = _with_fixed(found, given, start.plan.constraints.masks(len(model)))
        noise = np.where(found.noise == 0, noise, found.noise) if start.ppca else found.noise
    return Fitted(proposal, Outcome(found, *facts), noise, start.standardiser.levelled())


def _not_below_start(data: Data, fitted: Fitted) -> Fitted:
    """EM's likelihood has penalties, so a start that ignored them can be a little ahead."""
    proposal, found, start = fitted.proposal, fitted.outcome.model, data.settings.init
    plan = proposal.start.plan
    comparable = plan.chosen and data.passes_left and not (plan.tied or data.rows.levels)
    if not (isinstance(start, Mixture) and comparable):
        return fitted
    scorer = Scorer.of(replace(found, noise=fitted.scoring_noise))
    run = scorer.within(proposal.tail.threshold).over(data.rows.run, data.missing)
    (before, after), _ = run(Scores((Scorer.of(start), scorer), data.missing or "raise"))
    if not before > after:
        return fitted
    start = start if data.settings.keep_order else canonical(start)
    start = with_columns(start, found.factors.shape[2])
    noise = feature_noise(start) if found.noise.ndim == 2 else start.noise
    outcome = fitted.outcome._replace(model=replace(start, noise=noise))
    proposal = replace(proposal, findings=[*proposal.findings, Finding(START_KEPT)])
    return Fitted(proposal, outcome, noise, fitted.standardiser)


def _with_fixed(model: Mixture, given: Mixture, masks: Array) -> Mixture:
    """With the weights, means and covariances in `masks` (3, K) bit for bit as `given`."""
    if not masks.any():
        return model
    noise = feature_noise(given) if model.noise.ndim == 2 else given.noise
    factors = with_columns(given, model.factors.shape[2]).factors
    shaped = noise.ndim == model.noise.ndim
    parts = [part.copy() for part in numeric_parts(model)]
    originals = (given.weights, given.means, factors, noise, given.dof)[: 5 if shaped else 2]
    for part, original, mask in zip(parts, originals, masks[[0, 1, 2, 2, 2]], strict=False):
        part[np.flatnonzero(mask)] = original[np.flatnonzero(mask)]
    return with_categories_of(Mixture(*parts), model)


def _with_others(model: Mixture, which: Array, others: Mixture) -> Mixture:
    """With `others` in the places `which` (K,), and at their joint weight."""
    others = with_columns(others, model.factors.shape[2])
    parts = [part.copy() for part in vars(model).values()]
    for part, new in zip(parts, vars(others).values(), strict=True):
        part[which] = new
    parts[0][which] *= model.weights[which].sum()
    return Mixture(*parts)
