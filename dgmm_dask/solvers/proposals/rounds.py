"""From the sample's model to that of all rows, a round of evidence at a time.

A round is a step of EM. If the start is for moments and is likely to stand, the first round shares
its read with their first pass. So the search costs no pass when the sample was right.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array, Block, Fused, Statistic, Sums, run_on
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.solvers import findings
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.dgmm.estimator import Moments
from dgmm_dask.solvers.findings import Finding
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.likelihood import Likelihood
from dgmm_dask.solvers.outliers import Tail, most_outliers
from dgmm_dask.solvers.proposals.evidence import Evidence, EvidencePass
from dgmm_dask.solvers.proposals.rare import TELLING_LEVEL, Rare, RareSearch
from dgmm_dask.solvers.proposals.strays import Keeper
from dgmm_dask.solvers.proposals.structure import Structure
from dgmm_dask.solvers.standardiser import Standardised
from dgmm_dask.solvers.tuning import LEAST_ROWS, RARE_ROWS, RARE_WEIGHT, SCANT_ROWS

MOST_ROUNDS = 10
FARTHEST_ROWS = 200  # are kept, to find the oddest among
HALF_GAP = 0.1  # spreads, from a component's mean to those of its needless halves
UNLIKE_SHARE = 0.05  # of an update's rows may lie farther out than any before, without a warning
SURPLUS = "moments cannot determine more components than the rows hold"


@dataclass(frozen=True)
class Proposal:
    """A start that all rows support."""

    start: Start
    tail: Tail
    gaussian: bool
    findings: list[Finding] = field(default_factory=list)
    sums: Sums | None = None  # of the start's E-step on all rows, if they are known
    moments: Moments | None = None  # that have made their first pass from this start
    strays: Block | None = None  # the farthest of all rows, in the data's own units
    n_outliers: int = 0
    outlier_weight: float = 0.0
    rare: Array | None = None  # (K,) bool: too rare for moments, and already at their likeliest
    matched: Array | None = None  # (K,) bool: already matched to the moments of all their rows


def propose(data: Data, start: Start) -> Proposal | None:
    """Set outliers aside and add what the sample hid. None if the sample was a wrong pilot."""
    rounds = _Rounds(data, start)
    moments = Moments(data, start) if rounds.firm and start.plan.shares_first_pass else None
    on_driver = data.complete and start.plan.by_moments
    spare = min(max(data.passes_left - 1, 1), data.passes_left)
    limit = MOST_ROUNDS if on_driver else min(MOST_ROUNDS, spare)
    for _ in range(limit):
        statistic: Statistic[Any] = rounds.statistic()
        if on_driver:
            evidence, moments = run_on(data.survey.sample)(statistic), None
        elif moments and not rounds.count:
            both = data.checked_pass(Fused(statistic, moments.statistic()))
            evidence, moments.first = both or (None, None)
        else:
            evidence = data.checked_pass(statistic)
        if evidence is None:
            return None
        if rounds.ended_by(evidence):
            break
    else:
        if limit:
            rounds.findings.append(findings.cut_short(data.rows.reader.count, limit < MOST_ROUNDS))
    return rounds.proposal(moments)


class _Rounds:
    def __init__(self, data: Data, start: Start) -> None:
        self.data, self.first, self.plan = data, start, start.plan
        rng = np.random.default_rng([data.settings.seed, 2])
        self.structure = Structure.of(data, start, rng)
        self.start = self.structure.start if self.structure else start
        self.gaussian = start.gaussian or bool(self.structure)
        self.model, self.count = self.start.model, 0
        survey, light = data.survey, start.light_tailed or bool(self.structure)
        self.search = RareSearch(self.start, survey.n_rows, survey.weight, self.gaussian, rng)
        self.distances = self._sampled_distances()
        own = Tail.of(self.distances, start.model.n_features, survey.n_rows, light)
        past = self.plan.past
        self.known = self.tail = past.tail._replace(threshold=np.inf) if past else own
        self.threshold = self.known.provisional
        self.findings: list[Finding] = []
        self.added: list[Rare] = []
        self.refused: list[Rare] = []
        self.last: tuple[Model, Evidence] | None = None

    @property
    def rough(self) -> bool:
        """Whether some component has not met enough of its rows, which would pass for another."""
        scant = self.start.model.weights.min() * self.start.n_fitted < SCANT_ROWS
        unseen = self.start.n_fitted < self.data.survey.n_rows / 2 and not self.data.complete
        return bool(scant and unseen and self.gaussian and not self.count and not self.plan.past)

    @property
    def firm(self) -> bool:
        """Whether the start is likely to stand."""
        whole = self.start is self.first and len(self.start.raw) == len(self.data.survey.sample)
        structure = self.structure
        doubtful = structure and (structure.entangled or self.model.weights.min() < RARE_WEIGHT)
        return whole and not self.rough and not doubtful

    def statistic(self) -> Standardised[Evidence]:
        model, data = self.model.with_axes(None), self.data
        self.distances = self._sampled_distances() if self.count else self.distances
        keeper = Keeper.calibrated(
            self.distances, model.n_features, data.survey.n_rows, data.settings.seed
        )
        if self.plan.past:  # its own sample may be all outliers
            keeper = replace(keeper, first=min(keeper.first, self.known.farthest))
        self.shapes = self.structure.shapes(model) if self.structure else None
        evidence = EvidencePass(self._likelihood.e_step(model), keeper, self.shapes)
        return Standardised(evidence, self.start.standardiser, data.missing)

    def ended_by(self, evidence: Evidence) -> bool:
        """Take in a round's evidence, and say whether another would show nothing new."""
        before, strays, rough = self.model.with_axes(None), evidence.strays, self.rough
        most = np.inf if self.plan.past else most_outliers(self.data.survey.n_rows)
        self.tail = self.known.with_rows(strays.distances, strays.multiples, most)
        left_out = strays.distances > self.threshold
        ended = np.array_equal(left_out, strays.distances > self.tail.threshold)
        self.last = (before, evidence) if ended else None
        self.threshold, self.count, self.evidence = self.tail.threshold, self.count + 1, evidence

        if not ended and self.plan.past:
            return False
        seeking = not self.plan.past and (not self.data.complete or self.threshold < np.inf)
        seeking &= not rough and int(np.sum(strays.levels > TELLING_LEVEL)) >= LEAST_ROWS
        if not (self.structure or seeking or rough) and ended:
            return True
        self.model = tested = self._likelihood.stepped(before, evidence.sums)
        if self.structure:
            tested, settled = self.structure.tested(before, tested, self.shapes, evidence.sums)
            ended &= settled
        if seeking and self._added_rare(evidence):
            ended = False  # its rows have passed for axes of other components
        else:
            self.model = tested
        if not ended or rough:
            self.last = None
        return self.last is not None

    def proposal(self, moments: Moments | None) -> Proposal:
        if not self.count:
            return Proposal(self.first, self.tail, self.gaussian)
        plan, model, found = self.plan, self.model, self.findings
        matched, added, faint = np.zeros(len(model), bool), [], False
        if self.added:
            shown = ", ".join(f"{weight:.2g}" for weight in model.weights[-len(self.added) :])
            added.append(f"{findings.some(len(self.added), 'rare component')} (weight {shown})")
        if structure := self.structure:
            faint = structure.gained_axes(model)
            model, matched, more, remarks = structure.finished(model)
            added, found = added + more, found + remarks * (not self.refused)
        if not (self.data.complete and not added) and not plan.past:
            found.insert(0, findings.added(added))
        for refused in self.refused[:1]:
            fits = self.first.kurtosis.mostly_fit
            found.append(findings.refused_rare(plan, refused.weight, refused.rows.index, fits))
        found += self._on_outliers()

        if surplus := max(plan.least_components - len(model), 0):
            count = findings.some(len(model), "component")
            found.append(Finding(f"The data support only {count}; the rest are needless splits"))
            model = _with_halves(model, surplus) if added else self.first.model
            matched, plan = np.zeros(len(model), bool), plan.by_likelihood(SURPLUS)
        rare = (model.weights < RARE_WEIGHT) & ~matched & bool(structure)
        last = None if surplus or matched.any() else self.last
        start = self._with_rare_rows(model)
        if plan.by_moments and faint and len(model) > 1 and not matched.all():
            plan = plan.by_likelihood("some axes are too faint for the moments of a mixture")
        elif plan.by_moments and rare.any() and not matched.any() and start.distinct:
            plan = plan.by_likelihood("a component is too rare for moments")
        start = replace(start.at(model) if matched.any() else start, plan=plan)
        stands = bool(last) and self.count == 1 and not self.evidence.n_outliers and not added
        if stands and plan.by_moments and self.start is self.first:
            start = self.first
        elif last and not plan.by_moments:
            start = replace(start, model=last[0])
        strays, units = self.evidence.strays, start.standardiser
        far = strays.rows[np.sort(np.argsort(-strays.distances)[:FARTHEST_ROWS])]
        return Proposal(
            start,
            self.tail,
            self.gaussian and not surplus,
            found,
            last[1].sums if last and not plan.by_moments else None,
            moments if start is self.first else None,
            replace(far, rows=units.centre + units.scale * far.rows),
            self._n_outliers,
            (strays.rows.counts * strays.multiples) @ (strays.distances > self.threshold),
            rare,
            matched,
        )

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.data, self.start, self.gaussian, self.threshold)

    @property
    def _n_outliers(self) -> int:
        strays = self.evidence.strays
        estimate = round(float(strays.multiples @ (strays.distances > self.threshold)))
        return self.evidence.n_outliers if self.last else estimate

    def _sampled_distances(self) -> Array:
        return posterior(self.model.with_axes(None), self.start.sample.rows, "labels").distances

    def _added_rare(self, evidence: Evidence) -> bool:
        """Add the rare components that there is room for, or that are worth a merge."""
        plan, size, self.refused = self.plan, len(self.added), []
        model, given = self.model.with_axes(plan.most_axes), plan.settings.n_components
        fewest = LEAST_ROWS if given else RARE_ROWS
        for rare in list(self.search.found(model, evidence.strays, fewest)):
            large = len(rare.rows) >= RARE_ROWS
            roomy = model if len(model) < plan.most_components else None
            if not roomy and plan.may_rearrange:
                roomy = self.search.with_room(model, large * rare.gain / self.data.survey.n_rows)
                self.structure = None if roomy else self.structure  # its components have moved
            if roomy:
                self.model = model = rare.added_to(roomy)
                self.start = replace(self.start, pruning=None)
                self.added.append(rare)
            elif large:
                self.refused.append(rare)
        if len(self.added) > size and plan.constraints.tied:
            self.model = replace(model, covariance=model.covariance.select([0] * len(model)))
        return len(self.added) > size

    def _with_rare_rows(self, model: Model) -> Start:
        """The start at `model`, with a sample that also shows the components that were added."""
        own = [rare.rows for rare in self.added if not has_gaps(rare.rows.rows)]
        sample = Block.joined([self.start.sample, *own])
        return replace(self.start, model=model, sample=sample)

    def _on_outliers(self) -> list[Finding]:
        strays, found = self.evidence.strays, list[Finding]()
        if count := self._n_outliers:
            rows = strays.rows.index[strays.distances > self.threshold]
            note, warning = findings.outliers(count, rows, bool(self.plan.past))
            named = sum(len(rare.rows) for rare in self.refused[:1])
            found += [note] if self.gaussian and named >= 0.9 * len(rows) else [note, warning]
        beyond = strays.multiples @ (strays.distances > max(self.known.farthest, self.known.bound))
        if self.plan.past and beyond - count > UNLIKE_SHARE * self.data.survey.n_rows + 5:
            found.append(findings.unlike_the_past((beyond - count) / self.data.survey.n_rows))
        return found


def _with_halves(model: Model, count: int) -> Model:
    """With `count` more components, and all but the same distribution."""
    for _ in range(count):
        j, k = int(model.weights.argmax()), len(model)
        model, halved = model.select([*range(k), j]), np.isin(np.arange(k + 1), [j, k])
        steps = np.zeros(model.means.shape)
        steps[[j, k], 0] = HALF_GAP, -HALF_GAP
        means = model.means + model.covariance.unwhitened(steps)
        model = replace(model, means=means).reweighted(model.weights / (1 + halved))
    return model
