"""Mixtures under the noise: sketch each group's moments in the passes, and search the sketches."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Array, Sums
from dgmm_dask.errors import ConvergenceWarning
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Posterior
from dgmm_dask.moments.hermite import Sketch
from dgmm_dask.solvers import findings
from dgmm_dask.solvers.findings import Finding, some
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.proposals.groups import Group, Overlap
from dgmm_dask.solvers.proposals.hidden import (
    FALSE_ALARMS,
    MOST_COMPONENTS,
    MOST_DIRECTIONS,
    HiddenSearch,
    departs,
)

SKETCHED_ROWS = 20_000  # with fewer, fourth moments are too far from normal for their test


class Sketched(NamedTuple):
    group: Group
    search: HiddenSearch
    unsettled: bool  # whether its rows may be another mixture than the sample made of them


class Unmixed(NamedTuple):
    """A model with each unsettled group's best mixture in its place."""

    model: Model
    matched: Array  # (K,): which of its components come from such a mixture
    added: list[str]  # in words
    findings: list[Finding]
    gain: float  # in the criterion


@dataclass(frozen=True)
class Sketches:
    """The groups of the start's components, and what the last pass has shown of each."""

    start: Start
    overlap: Overlap
    groups: tuple[Group, ...]  # as the next pass should see them
    last: tuple[Sketched, ...] = ()

    @classmethod
    def of(cls, start: Start, overlap: Overlap, n_rows: int) -> Self:
        """Only the paper's model has any groups, and only where it has noise."""
        model, groups = start.model, []
        for members in overlap.families() if start.plan.papers_model else ():
            large = model.weights[members].sum() * n_rows >= SKETCHED_ROWS
            if large and model.covariance.noisy[members].all():
                groups.append(Group.spanned(model, members))
        return cls(start, overlap, tuple(groups))

    @property
    def entangled(self) -> bool:
        return any(group.entangled for group in self.groups)

    @property
    def unsettled(self) -> list[Sketched]:
        return [sketched for sketched in self.last if sketched.unsettled]

    def read(self, tested: Model, sums: Sums, counts: Array) -> Self:
        """After a pass at the `tested` model, whose components have `counts` (K,) rows."""
        if not self.groups:
            return self
        found = posterior(tested, self.start.sample.rows, 1e-4)
        last = (
            self._sketched(found, group, sums[f"powers_{i}"], counts[group.members].sum())
            for i, group in enumerate(self.groups)
        )
        return replace(self, last=tuple(last))

    def aimed(self, model: Model, matrices: Array, seen: Array | None, counts: Array) -> Self:
        """See `Group.aimed`."""
        groups = (
            group.aimed(model, matrices, seen, counts[group.members].sum()) for group in self.groups
        )
        return replace(self, groups=tuple(groups))

    def unmixed(self, model: Model) -> Unmixed:
        plan, unsettled = self.start.plan, self.unsettled
        added, parts, weights, gain = [], [], [], 0.0
        found = [_too_wide(each.group) for each in self.last if each.group.too_wide]
        replaced, room = np.zeros(len(model), bool), plan.most_components - len(model)
        for sketched in unsettled:
            (group, search, _), size = sketched, len(sketched.group.members)
            # The last group takes up whatever is left of a number that was given.
            exact = plan.settings.n_components and sketched is unsettled[-1]
            best = search.best(size + room if exact else 1, size + room, plan.most_axes)
            k = len(best.model.weights)
            if not search.adequate(best):
                found.append(self._explanation(sketched, len(model) - size))
            elif max(size, k) > 1:
                added.append(_described(size, k))
                replaced[group.members], room = True, room + size - k
                parts.append(self.start.space.model(group.out_of(best.model), plan))
                weights.append(model.weights[group.members].sum())
                present = group.into(model.take(group.members).with_axes(None).mixture())
                gain += max(search.matched(present).loss - best.loss, 0)
        n_matched = sum(map(len, parts))
        if n_matched and not replaced.all():
            rest = model.take(np.flatnonzero(~replaced))
            parts.append(rest.with_axes(min(plan.most_axes, model.n_features)))
            weights.append(model.weights[~replaced].sum())
        if n_matched:
            model = Model.joined(parts, weights)
        return Unmixed(model, np.arange(len(model)) < n_matched, added, found, gain)

    def _sketched(self, found: Posterior, group: Group, powers: Array, n_rows: float) -> Sketched:
        sample, telling = self.start.sample, self.overlap.telling_rows(group.members, n_rows)
        seen = sample.rows @ group.directions.T - group.directions @ group.centre
        own = found.values * np.isin(found.components, group.members)
        weights = np.bincount(found.rows, own, len(sample)) * sample.counts
        sketch = Sketch.of(powers, telling).tempered(seen, weights)
        alone = len(group.members) == 1
        unsettled = group.entangled or (alone and departs(sketch, FALSE_ALARMS / len(self.groups)))
        rng = np.random.default_rng([self.start.plan.settings.seed, 2])
        search = HiddenSearch(sketch, telling, len(group.centre), rng)
        enough = n_rows >= SKETCHED_ROWS / 2  # weights thin them
        return Sketched(group, search, unsettled and enough)

    def _explanation(self, sketched: Sketched, others: int) -> Finding:
        """Why no mixture within the limits matches a group."""
        (group, search, _), plan = sketched, self.start.plan
        q = len(group.directions)
        limited = plan.most_components - others < MOST_COMPONENTS or plan.most_axes < q - 2
        if limited and search.adequate(free := search.best(1, MOST_COMPONENTS, q)):
            ranks = free.model.ranks
            return findings.refused_hidden(plan, others + len(ranks), int(ranks.max()))
        bounds = f"within its bounds, {MOST_COMPONENTS} components in {MOST_DIRECTIONS} directions"
        if len(group.members) == 1:
            return Finding(
                "The rows have more skew or kurtosis than the model, and the search found no "
                f"mixture for that {bounds}"
            )
        return Finding(
            f"{len(group.members)} overlapping components may be in a wrong optimum: the search "
            f"found no mixture that matches the moments of their rows {bounds}. Try another seed, "
            f"or leave out {argument('n_components')} and {argument('rank')}",
            ConvergenceWarning,
        )


def _described(before: int, after: int) -> str:
    if after > before:
        return f"{some(after - before, 'component')} from under the noise"
    return f"a better fit of {some(after, 'overlapping component')}"


def _too_wide(group: Group) -> Finding:
    return Finding(
        f"{len(group.members)} overlapping components are as the sample found them: they span more "
        f"than the search's bound of {MOST_DIRECTIONS - 1} directions"
    )
