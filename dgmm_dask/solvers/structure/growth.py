"""From the sample's low-rank model to that of all rows, a round of evidence at a time.

The first round rides on the solver's first pass, so it costs no read if the sample was right. If it
was not, the solver gives way, and rounds go on until one finds nothing new.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.checks import excess_kurtosis
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import with_columns
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.start.moves import with_children
from dgmm_dask.solvers.start.sizes import RARE_WEIGHT, Start
from dgmm_dask.solvers.start.survey import as_evidence
from dgmm_dask.solvers.structure.evidence import Evidence
from dgmm_dask.solvers.structure.findings import Findings
from dgmm_dask.solvers.structure.footing import Footing
from dgmm_dask.solvers.structure.hidden import MOST_COMPONENTS
from dgmm_dask.solvers.structure.passes import Sieve, Watch
from dgmm_dask.solvers.structure.rounds import Answer, Round, Sketched
from dgmm_dask.solvers.units import Frame

MOST_ROUNDS = 10
PATIENCE = 4  # passes: if entangled components need more, the sample has not settled them
HALF_GAP = 0.1  # spreads, from a component's mean to those of its needless halves


class Grown(NamedTuple):
    """A start that all rows bear out."""

    start: Start
    rare: Array  # (K,) bool: too rare for moments, and already at their likeliest
    matched: Array  # (K,) bool: already matched to the moments of all their rows
    alone: bool = False  # whether those are one group, and all others are rare
    faint: bool = False  # whether axes were added
    cut: float = np.inf  # the surprise past which rows are wild, if any is

    def against_moments(self) -> str | None:
        if self.start.surplus:
            return "moments cannot determine more components than the rows hold"
        if self.faint and len(self.start.model) > 1:
            return "some axes are too faint for the moments of a mixture"
        if self.rare.any() and not self.matched.any() and self.start.distinct:
            return "a component is too rare for moments"
        return None

    def data_without(self, data: Data, held: Array) -> Data:
        """Without the wild rows, and those of the `held` (K,) components."""
        if not held.any() and self.cut == np.inf:
            return data
        model, frame, survey = self.start.model.narrowed(), self.start.frame, data.survey
        sieve, n_rows = Sieve(model, frame, held, self.cut), survey.n_rows * model.weights @ ~held
        rest = Frame.around(frame.out_of(model.take(np.flatnonzero(~held)).mixture()))
        survey = replace(survey, mean=rest.centre, scale=float(rest.scale), n_rows=round(n_rows))
        survey = replace(survey, sample=sieve.passed(survey.sample))
        return replace(data, survey=survey, route=sieve.over(data.run))


class Growth:
    def __init__(self, data: Data, start: Start) -> None:
        rng = np.random.default_rng([data.settings.seed, 2])
        self.data, self.footing = data, Footing.of(data, start, rng)
        self.findings = Findings(data.settings)
        self._next = Round.first(self.footing, rng)
        self._answers: list[Answer] = []

    @staticmethod
    def can_add(data: Data, start: Start) -> bool:
        """Whether there are rows that the start has not seen, and a fit that may use them."""
        unseen = len(start.sample) < data.survey.n_rows
        return unseen and data.settings.init == "auto" and data.passes_left > 1

    def watch(self) -> Watch | None:
        """For the solver's passes; None if the sample's answer is not worth one."""
        if not self.footing.firm:
            return None
        entangled = any(group.entangled for group in self._next.groups)
        patience = PATIENCE if entangled and self.data.settings.solver == "auto" else np.inf

        def alarming(evidence: Evidence) -> bool:
            return not self._answered(evidence).final or evidence.n_wild > 0

        return Watch(self.data.run, self._next.statistic(), alarming, patience)

    def confirm(self) -> None:
        """The sample's answer stands. Note what the rows showed, but it may not have."""
        self._report(np.zeros(len(self._answers[-1].model), bool))

    def grown(self) -> Grown:
        """After as many more rounds as it takes."""
        footing, settings = self.footing, self.data.settings
        for _ in range(rounds := min(MOST_ROUNDS, self.data.passes_left - 1)):
            if self._answered(self.data.run(self._next.statistic())).final:
                break
        else:
            self.findings.cut_short(self.data.run.count, rounds < MOST_ROUNDS)
        last, size = self._answers[-1], len(footing.model)
        model, matched, replaced = self._with_hidden(last, searchable=len(self._answers) > 1)
        gained = (last.model.ranks[:size] - footing.model.ranks) * ~(
            replaced[:size] | footing.scant
        )
        self.findings.rare(last.model.weights[size:])
        self.findings.axes(int(gained.sum()))
        self._report(replaced)

        if surplus := max((settings.n_components or 0) - len(model), 0):
            self.findings.surplus(len(model))
            kept = not self.findings.added and not last.evidence.n_wild
            model = footing.start.model if kept else _with_halves(model, surplus)
            matched = np.zeros(len(model), bool)
        own = (as_evidence(rare.rows) for answer in self._answers for rare in answer.added)
        sample = _joined([footing.sample, *own])
        rank = max(1, int(model.ranks.max())) if settings.rank is None else settings.rank
        start = replace(footing.start, sample=sample, model=model, rank=rank, surplus=surplus > 0)
        if matched.any():
            start = replace(start, kurtosis=excess_kurtosis(model, sample))
        rare = (model.weights < RARE_WEIGHT) & ~matched & footing.gaussian
        alone = len(last.sketches) == 1 and bool((matched | rare).all())
        cut = footing.cut if last.evidence.n_wild else np.inf
        return Grown(start, rare, matched, alone, bool(gained.any()), cut)

    def _answered(self, evidence: Evidence) -> Answer:
        self._answers.append(answer := self._next.answer(evidence))
        self._next = self._next.after(answer)
        return answer

    def _report(self, replaced: Array) -> None:
        last, (most, most_rank) = self._answers[-1], self.footing.limits
        start = self.footing.start
        needed = int(last.ranks[~replaced[: len(last.ranks)]].max(initial=0))
        if last.refused:
            self.findings.refused_rare(last.refused[0], most, not (start.hopeless or start.crowded))
        elif needed > most_rank:
            self.findings.refused_axes(needed, most_rank)
        for sketched in last.sketches:
            if len(sketched.group.members) > 1 and not sketched.group.entangled:
                self.findings.too_wide(len(sketched.group.members))
        if count := last.evidence.n_wild:
            rows, levels, _ = last.evidence.strays
            warned = any("outliers" in str(warning) for warning in self.data.warnings)
            self.findings.wild(
                count, rows.index[np.argsort(-levels)[:count]], warned or bool(last.refused)
            )

    def _with_hidden(self, last: Answer, searchable: bool) -> tuple[Spectral, Array, Array]:
        """With each unsettled group's best mixture in its place.

        Also which of the new components are such, and which of the old ones have gone.
        """
        model, (most, most_rank) = last.model, self.footing.limits
        replaced, parts, weights = np.zeros(len(model), bool), [], []
        unsettled, room = (
            [s for s in last.sketches if s.unsettled and searchable],
            most - len(model),
        )
        for sketched in unsettled:
            (group, search, _), size = sketched, len(sketched.group.members)
            # The last group takes up whatever is left of a number that was given.
            exact = self.data.settings.n_components and sketched is unsettled[-1]
            best = search.best(size + room if exact else 1, size + room, most_rank)
            if not search.adequate(best):
                self._explain(sketched, len(model) - size)
            elif max(size, found := len(best.model.weights)) > 1:
                self.findings.hidden(size, found)
                replaced[group.members], room = True, room + size - found
                parts.append(Spectral.of(with_columns(group.out_of(best.model), most_rank)))
                weights.append(model.weights[group.members].sum())
        matched = np.ones(sum(map(len, parts)), bool)
        if not replaced.all():
            parts.append(model.take(np.flatnonzero(~replaced)))
            weights.append(model.weights[~replaced].sum())
        model = Spectral.joined(parts, np.array(weights))
        return model, np.pad(matched, (0, len(model) - len(matched))), replaced

    def _explain(self, sketched: Sketched, others: int) -> None:
        """Say why no mixture within the limits matches a group."""
        (most, most_rank), q = self.footing.limits, len(sketched.group.directions)
        limited = most - others < MOST_COMPONENTS or most_rank < q - 2
        if limited and sketched.search.adequate(
            free := sketched.search.best(1, MOST_COMPONENTS, q)
        ):
            ranks = free.model.ranks
            self.findings.refused_hidden(others + len(ranks), int(ranks.max()))
        else:
            self.findings.unexplained()


def _with_halves(model: Spectral, count: int) -> Spectral:
    """With `count` more components, and all but the same distribution."""
    for _ in range(count):
        one = model.take([j := int(model.weights.argmax())])
        along = np.sqrt(one.noise) * np.eye(1, one.means.shape[1])
        if one.ranks[0]:
            along = np.sqrt(one.eigenvalues[:, :1]) * one.axes[:, 0]
        means = one.means + HALF_GAP * np.vstack([along, -along])
        model = with_children(model, {j: replace(one.take([0, 0]), means=means)})
    return model


def _joined(blocks: list[Block]) -> Block:
    fields = ([getattr(block, name) for block in blocks] for name in ("index", "rows", "counts"))
    return Block(*map(np.concatenate, fields)) if len(blocks) > 1 else blocks[0]
