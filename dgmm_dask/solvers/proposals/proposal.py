"""What the rounds hand to the estimator, and what they say to the user."""

from dataclasses import dataclass, field, replace

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums
from dgmm_dask.likelihood.estep import Pruning
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.solvers import findings, tuning
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm.estimator import Moments
from dgmm_dask.solvers.findings import Finding, some
from dgmm_dask.solvers.initialise.searched import with_spare_components
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import Tail
from dgmm_dask.solvers.plan import PAPERS, Plan
from dgmm_dask.solvers.proposals.evidence import Evidence
from dgmm_dask.solvers.proposals.screen import Screen
from dgmm_dask.solvers.proposals.sketches import Sketches, Unmixed
from dgmm_dask.solvers.search.births import Birth
from dgmm_dask.solvers.search.tuning import LEAST_ROWS

FARTHEST_ROWS = 200  # are kept, to find the oddest among
UNLIKE_SHARE = 0.05  # of an update's rows may lie farther out than any before, without a warning


@dataclass(frozen=True)
class Standing:
    """What the rounds so far have shown."""

    model: Model
    screen: Screen
    sketches: Sketches | None  # None if the passes gather no scatter matrices
    pruning: Pruning | None  # for that model
    rounds: int = 0
    tested: Model | None = None  # by the last pass
    evidence: Evidence | None = None  # of that pass
    births: tuple[Birth, ...] = ()
    refused: tuple[Birth, ...] = ()
    needed: int = 0  # the rank that the rows call for, if the model is at its bound
    gain: float = 0.0  # in the criterion, from other ranks or another structure
    ended: bool = False


@dataclass(frozen=True)
class Proposal:
    """A start that all rows support."""

    start: Start
    tail: Tail
    gaussian: bool
    findings: list[Finding] = field(default_factory=list)
    gain: float = 0.0  # in the criterion, over the search's model
    sums: Sums | None = None  # of the start's E-step on all rows, if they are known
    moments: Moments | None = None  # that have made their first pass from this start
    strays: Block | None = None  # the farthest of all rows, in the data's own units
    n_outliers: int = 0
    outlier_weight: float = 0.0
    rare: Array | None = None  # (K,) bool: too rare for moments, and already at their likeliest
    matched: Array | None = None  # (K,) bool: already matched to the moments of all their rows


def concluded(
    data: Data, start: Start, now: Standing, moments: Moments | None, out_of_passes: bool
) -> Proposal:
    """From the search's `start`, and where the rounds have left it."""
    if now.evidence is None or now.tested is None:
        return _at_full_size(Proposal(start, now.screen.tail, start.gaussian))
    unmixed = _unmixed(now)
    added = _added(start, now, unmixed)
    proposal = _with_outliers(data, start, now, now.evidence)
    remarks = _remarks(data, start, now, unmixed, added)
    if not now.ended:
        remarks.append(findings.cut_short(data.rows.reader.count, out_of_passes))
    gain = now.gain + unmixed.gain + sum(birth.gain for birth in now.births)
    proposal = replace(proposal, findings=remarks + proposal.findings, gain=gain)

    model, matched = unmixed.model, unmixed.matched
    rare = (model.weights < tuning.RARE_WEIGHT) & ~matched & (now.sketches is not None)
    moved = _moved(start, now, model)
    moved = replace(
        moved.at(model) if matched.any() else moved, plan=_plan(moved, start, rare, matched)
    )
    proposal = replace(proposal, start=moved, rare=rare, matched=matched)
    if len(model) < start.plan.least_components:
        return _at_full_size(proposal)
    if not now.ended or matched.any():
        return proposal
    if not moved.plan.by_moments:  # the last pass was EM's first step
        return replace(proposal, start=replace(moved, model=now.tested), sums=now.evidence.sums)
    if now.rounds == 1 and not proposal.n_outliers:
        return replace(proposal, start=start, moments=moments)
    return proposal


def _unmixed(now: Standing) -> Unmixed:
    if (
        now.sketches
        and now.rounds > 1
        and now.model.covariance.structure == PAPERS
        and not now.refused
    ):
        return now.sketches.unmixed(now.model)
    return Unmixed(now.model, np.zeros(len(now.model), bool), [], [], 0.0)


def _moved(start: Start, now: Standing, model: Model) -> Start:
    """The start at `model`, with a sample that also shows the components that were added."""
    own = [birth.rows for birth in now.births if not has_gaps(birth.rows.rows)]
    sample = Block.joined([start.sample, *own])
    return replace(start, model=model, sample=sample, pruning=now.pruning)


def _plan(moved: Start, start: Start, rare: Array, matched: Array) -> Plan:
    """With the likelihood, if all rows have added what moments cannot resolve."""
    plan, structure = start.plan, moved.model.covariance.structure
    if structure in plan.later:
        plan = replace(plan, structures=plan.later, later=())
        return plan.by_likelihood("all rows show that the noise is not isotropic")
    if not plan.by_moments or matched.any():
        return plan
    if len(moved.model) > 1 and _n_faint_axes(start, moved.model):
        return plan.by_likelihood("some axes are too faint for the moments of a mixture")
    if rare.any() and moved.distinct:
        return plan.by_likelihood("a component is too rare for moments")
    return plan


def _at_full_size(proposal: Proposal) -> Proposal:
    """With the K that was given, if the rows hold fewer."""
    start, size = proposal.start, len(proposal.start.model)
    if size >= start.plan.least_components:
        return proposal
    note = Finding(f"The data support only {some(size, 'component')}; the rest are needless splits")
    plan = start.plan.by_likelihood("moments cannot determine more components than the rows hold")
    start = replace(start, model=with_spare_components(start), plan=plan)
    remarks = [*proposal.findings, note]
    return replace(proposal, start=start, gaussian=False, findings=remarks, rare=None, matched=None)


def _n_faint_axes(start: Start, model: Model) -> int:
    """That `model` has gained, in the components that the sample had enough rows of."""
    before, k = start.model, len(start.model)
    if len(model) < k or model.covariance.structure != before.covariance.structure:
        return 0
    gained = np.maximum(model.covariance.ranks[:k] - before.covariance.ranks, 0)
    return int(gained[before.weights * start.n_fitted >= tuning.SCANT_ROWS].sum())


def _added(start: Start, now: Standing, unmixed: Unmixed) -> list[str]:
    added = []
    if now.births:
        weights = ", ".join(f"{weight:.2g}" for weight in now.model.weights[-len(now.births) :])
        added.append(f"{some(len(now.births), 'rare component')} (weight {weights})")
    added += unmixed.added
    if not unmixed.matched.any() and (count := _n_faint_axes(start, now.model)):
        added.append(some(count, "faint axis", "faint axes"))
    if now.model.covariance.structure != start.model.covariance.structure:
        added.append("another structure of the covariances")
    return added


def _remarks(
    data: Data, start: Start, now: Standing, unmixed: Unmixed, added: list[str]
) -> list[Finding]:
    plan, remarks = start.plan, []
    if not plan.past and (added or not data.complete):
        remarks.append(findings.added(added))
    if now.refused:
        birth, fits = now.refused[0], start.kurtosis.mostly_fit
        return [*remarks, findings.refused_rare(plan, birth.weight, birth.rows.index, fits)]
    # Rank 0 asks for a kind of covariance, and is no guess at the rows' own.
    if now.needed > plan.most_axes > 0 and not unmixed.matched.any():
        remarks.append(findings.refused_axes(plan, now.needed))
    return remarks + unmixed.findings


def _with_outliers(data: Data, start: Start, now: Standing, evidence: Evidence) -> Proposal:
    """A proposal that holds all that is known of the strays."""
    strays, screen, past = evidence.strays, now.screen, start.plan.past
    outlying, remarks = strays.distances > screen.threshold, []
    count = evidence.n_outliers if now.ended else round(float(strays.multiples @ outlying))
    if count:
        note, warning = findings.outliers(count, strays.rows.index[outlying], past is not None)
        # The warning of a component that was refused names its rows already.
        named = (
            now.refused and np.isin(strays.rows.index[outlying], now.refused[0].rows.index).all()
        )
        remarks += [note] if start.gaussian and named else [note, warning]
    beyond = strays.multiples @ (strays.distances > max(screen.known.farthest, screen.known.bound))
    if past and beyond - count > UNLIKE_SHARE * data.survey.n_rows + LEAST_ROWS:
        remarks.append(findings.unlike_the_past((beyond - count) / data.survey.n_rows))
    far, units = (
        strays.rows[np.sort(np.argsort(-strays.distances)[:FARTHEST_ROWS])],
        start.standardiser,
    )
    return Proposal(
        start,
        screen.tail,
        start.gaussian,
        remarks,
        strays=replace(far, rows=units.centre + units.scale * far.rows),
        n_outliers=count,
        outlier_weight=(strays.rows.counts * strays.multiples) @ outlying,
    )
