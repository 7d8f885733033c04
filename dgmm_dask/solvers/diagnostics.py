"""Check a fit against the sample, at no further pass, and gather all that was found."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.arguments import argument, option
from dgmm_dask.blocks import Array, Block
from dgmm_dask.errors import ConvergenceWarning, DataWarning, MisfitWarning
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.goodness import SAMPLE_COMPONENTS, student_gain
from dgmm_dask.mixture import Mixture, Structure, n_parameters
from dgmm_dask.solvers.column_warnings import (
    driving_columns,
    drowned_columns,
    id_columns,
    skewed_columns,
    some_of,
    unpaired_columns,
)
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm import checks
from dgmm_dask.solvers.findings import Finding, bounds_hit
from dgmm_dask.solvers.initialise.isotropic import diagonal_gain
from dgmm_dask.solvers.initialise.searched import on_sample
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.initialise.wide import in_all_features
from dgmm_dask.solvers.likelihood import Likelihood
from dgmm_dask.solvers.outliers import Tail
from dgmm_dask.solvers.plan import Plan, remedy_for_units
from dgmm_dask.solvers.proposals.proposal import Proposal
from dgmm_dask.solvers.refine import Fitted
from dgmm_dask.solvers.search.criterion import Candidate
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.stopping import Outcome, collapse
from dgmm_dask.solvers.tuning import HARMLESS_GAP, RARE_WEIGHT

FEW_SAMPLED_ROWS = 20  # in one component: too few to trust its basin and rank
TAIL_ROWS, WORTH_TELLING = 5000, 0.005  # enough to judge a tail by; and a gain in nats per row


class Solution(NamedTuple):
    """All that a fit hands back."""

    data: Data
    plan: Plan  # that ran
    outcome: Outcome[Mixture]  # in the data's own units, in canonical form, and checked
    scoring_noise: Array
    standardiser: Standardiser  # of the objective and the moment weights; its scale is one number
    structure: Structure
    candidates: tuple[Candidate, ...]  # the outcome first
    tail: Tail
    n_outliers: int
    weight: float  # of this data's rows that were fitted, on the scale of any earlier rows'
    findings: list[Finding]
    reference: Block  # some of the fitted rows, with any gaps drawn
    strays: Block | None  # the farthest of all rows


def diagnose(data: Data, fitted: Fitted) -> Solution:
    proposal, outcome, noise, units = fitted
    start, model, plan = proposal.start, outcome.model, proposal.start.plan
    fault = _fault(data, start, outcome)
    found = [*_of_start(data, start), *proposal.findings]
    if plan.by_moments:
        found.append(Finding(checks.misfit(data, start, model) or "", MisfitWarning))
        unidentified = checks.unidentified(model, data.settings.order)
        found.append(Finding(unidentified or "", ConvergenceWarning))
    if fault:
        found.append(Finding(f"the fit did not converge: {fault}", ConvergenceWarning))
        outcome = outcome._replace(converged=False, stop_reason=fault)
    tail = proposal.tail
    if plan.by_moments:  # an estimated flat is farther from its rows than the start's
        farthest = posterior(start.scored(model), some_of(start.sample)).distances.max()
        tail = tail._replace(farthest=max(tail.farthest, float(farthest)))
    unit = Likelihood(data, start, proposal.gaussian, tail.threshold).new_weight
    return Solution(
        data,
        plan,
        outcome,
        noise,
        replace(units, single=False),
        start.model.covariance.structure,
        _candidates(data, proposal, model),
        tail,
        proposal.n_outliers,
        unit * max(data.survey.weight - proposal.outlier_weight, 0),
        list(dict.fromkeys(finding for finding in found if finding.text)),
        start.reference if start.reference and len(start.reference) > len(start.raw) else start.raw,
        proposal.strays,
    )


def _candidates(data: Data, proposal: Proposal, mixture: Mixture) -> tuple[Candidate, ...]:
    """In the data's own units. Their differences are the search's, and their level the sample's."""
    start = proposal.start
    sample, comparison = start.standardiser.block(start.raw), start.comparison
    n_rows = comparison.n_rows if comparison else sample.counts.sum()
    densities = posterior(start.model, sample).log_densities
    log_volume = np.log(np.broadcast_to(start.standardiser.scale, sample.rows.shape[1:])).sum()
    mean = float(np.average(densities, weights=sample.weights) - log_volume)
    final = Candidate.of(start.model, n_rows * mean - start.model.penalty(n_rows), n_rows)
    size = n_parameters(mixture, start.model.covariance.structure, data.settings.fixed)
    final = final._replace(n_parameters=size)
    sizes = range(start.plan.least_components, start.plan.most_components + 1)
    return comparison.listed(final, proposal.gain, sizes) if comparison else (final,)


def _fault(data: Data, start: Start, outcome: Outcome[Mixture]) -> str | None:
    """Why the outcome is not the optimum that was sought."""
    model, plan = outcome.model, start.plan
    unfinished = None if outcome.converged else outcome.stop_reason
    free = ~plan.constraints.masks(len(model.weights)).max(axis=0)
    n_rows = max(data.size, data.survey.weight) + (plan.past.n_rows if plan.past else 0)
    if fault := collapse(model.weights[free], n_rows, start.model.weights.min()):
        return fault
    if plan.by_moments:
        fault = checks.outgrown(data, model) or checks.raw_units(data) or _stunted(start)
        return fault or unfinished or checks.local_minimum(start, model)
    # Rows that follow the paper's model have one right basin, which a caller's start may miss.
    given = plan.papers_model and not (plan.own_start or plan.past)
    if not given or start.gaussian or start.kurtosis.throughout or len(free) > SAMPLE_COMPONENTS:
        return unfinished
    rival = in_all_features(on_sample(data, plan, start.raw), start.raw)
    return _stunted(rival) or unfinished or _local_maximum(rival, model)


def _stunted(searched: Start) -> str | None:
    init, ranks = searched.plan.settings.init, searched.model.covariance.ranks
    if not (searched.ppca and searched.gaussian and isinstance(init, Mixture)):
        return None
    if init.ranks.sum() >= ranks.sum():
        return None
    return (
        f"init has ranks {init.ranks.tolist()}, and a zero column stays zero, but the sample shows "
        f"ranks {ranks.tolist()}. Use {argument('init', 'auto')}, or a fuller start"
    )


def _local_maximum(searched: Start, model: Mixture) -> str | None:
    # A fit flatters its own rows by about half a nat for each parameter.
    flattery = n_parameters(model) / searched.sample.counts.sum()
    if not searched.gaussian or (gap := searched.lead_over(model)) < HARMLESS_GAP + flattery:
        return None
    return (
        f"it ended in a local maximum, {gap:.3g} per row below the log-likelihood of a fit to the "
        f"sample. Use {argument('init', 'auto')}"
    )


def of_groups(rows: Array, labels: Array, names: Sequence[str] | None) -> list[Finding]:
    """The columns that shape the groups of `rows` (n, d), and probably should not as they are."""
    checks = {driving_columns: DataWarning, id_columns: DataWarning, skewed_columns: None}
    found = (Finding(check(rows, labels, names), kind) for check, kind in checks.items())
    return [finding for finding in found if finding.text]


def _of_start(data: Data, start: Start) -> Iterator[Finding]:
    """Bounds that were hit, columns at fault, and limits of the sample and of precision."""
    plan, model, names, ppca = start.plan, start.model, data.rows.feature_names, start.ppca
    if plan.past:
        return
    if data.survey.gaps and plan.most_axes and not data.rows.has_kinds:
        yield Finding(unpaired_columns(data.sample.rows, names), DataWarning)
    if data.survey.sample.weights is None and data.size < data.survey.n_rows:
        copies = data.survey.n_rows / data.size
        yield Finding(f"Most rows have about {copies:.0f} copies or near copies, which count once")
    weights = data.survey.sample.weights
    if weights is not None and np.any(weights % 1) and data.size != data.survey.n_rows:
        yield Finding(
            "The rows lie on a grid, so their weights are taken for a histogram of "
            f"{data.size:,.0f} rows. If you know the counts, give those"
        )
    if data.settings.clustering:  # its components need not mean anything by themselves
        return
    if start.forgone > 1:
        yield Finding(
            f"A fit with a criterion higher by {start.forgone:,.0f} was set aside, since its "
            "components lie closer together, and so small a table has many such optima"
        )
    yield from bounds_hit(plan, model)
    raw = some_of(start.raw)
    found = posterior(model, some := start.space.block(raw), "labels")
    if not data.rows.has_kinds:
        yield from of_groups(raw.rows, found.labels, names)
    if not (start.gaussian or plan.by_moments or plan.family.size):
        floored = found.distances + model.covariance.floor_penalties[found.labels]
        distances = floored[:: len(raw) // TAIL_ROWS + 1]
        gain, dof = student_gain(distances, model.n_features)
        if gain > max(WORTH_TELLING, 10 / len(distances)):
            yield Finding(
                f"The tails are heavy: {argument('family', 'student')}, with about {dof:.0f} "
                f"degrees of freedom, would gain {gain:.2g} or more in log-likelihood per row"
            )
    if plan.family.size and model.weights @ model.covariance.floor_penalties > 1 / 2:
        yield Finding(
            "Some columns are constant, coarse or determined by others. They have no tails, and so "
            "raise the degrees of freedom; leave them out to measure those of the rest"
        )
    if not ppca:
        return
    if (
        plan.too_large_to_choose(model.n_features)
        and (gain := diagonal_gain(start)) > WORTH_TELLING
    ):
        yield Finding(
            f"{argument('noise', 'diagonal')} would gain {gain:.2g} or more in the criterion per "
            "row. A model this large gets it only if you ask"
        )
    remedy = remedy_for_units(plan, raw.rows.shape[1])
    yield Finding(drowned_columns(some, model, names, remedy), DataWarning)
    if np.min(ppca.variances.max(axis=1, initial=1) * ppca.noise[:, 0]) <= 100 * LEAST_NOISE:
        yield Finding(
            "a component's spread is under 1e-4 of the data's, and cannot be resolved. Unless its "
            "rows are all the same, fit clusters that lie so far apart one at a time",
            ConvergenceWarning,
        )
    # Rare components are no matter: all rows have settled them.
    n, common = len(data.survey.sample), model.weights >= RARE_WEIGHT
    fewest = max(n, start.n_fitted) * model.weights[common].min(initial=1)
    unavoidable = data.complete or len(model) > SAMPLE_COMPONENTS
    if plan.needs_search and fewest < FEW_SAMPLED_ROWS and not unavoidable:
        yield Finding(
            f"a component has only {fewest:.0f} of the {n:,} sampled rows, too few to start it "
            f"reliably. Raise {option('sample_rows')}, or lower {argument('n_components')}",
            ConvergenceWarning,
        )
