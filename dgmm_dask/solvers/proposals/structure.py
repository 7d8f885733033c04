"""What all rows can show of the paper's model: faint axes, and mixtures under the noise."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, cast

import numpy as np

from dgmm_dask.blocks import Array, Sums
from dgmm_dask.errors import ConvergenceWarning
from dgmm_dask.likelihood.covariance.full import symmetric
from dgmm_dask.likelihood.covariance.ppca import LEAST_NOISE, PPCA
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Posterior
from dgmm_dask.mixture import Mixture, with_columns
from dgmm_dask.moments.hermite import Sketch
from dgmm_dask.solvers import findings
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.findings import Finding, some
from dgmm_dask.solvers.initialise.first import is_crowded
from dgmm_dask.solvers.initialise.search import Search
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import gaussian_bound
from dgmm_dask.solvers.proposals import FALSE_ALARMS
from dgmm_dask.solvers.proposals.axes import count_axes, scatter_directions
from dgmm_dask.solvers.proposals.evidence import Shapes
from dgmm_dask.solvers.proposals.groups import Group, Overlap
from dgmm_dask.solvers.proposals.hidden import (
    MOST_COMPONENTS,
    MOST_DIRECTIONS,
    HiddenSearch,
    departs,
)
from dgmm_dask.solvers.tuning import RARE_ROWS, RARE_WEIGHT, SCANT_ROWS

# In standard errors. Entangled components in a wrong basin misfit by less; real data by hundreds.
MILD_KURTOSIS = 20.0
SETTLED = 0.3  # standard errors: a rare component that moves less in a round is where it belongs
SKETCHED_ROWS = 20_000  # with fewer, fourth moments are too far from normal for their test


class Sketched(NamedTuple):
    group: Group
    search: HiddenSearch
    unsettled: bool  # whether its rows may be another mixture than the sample made of them


@dataclass
class Structure:
    """The tests, and what they have shown so far."""

    start: Start  # the baseline: less components that may be chance. All rows bring real ones back.
    overlap: Overlap
    groups: tuple[Group, ...]
    rng: np.random.Generator
    rounds: int = 0
    needed: Array = field(default_factory=lambda: np.zeros(0, int))  # ranks, whatever the limit
    sketches: list[Sketched] = field(default_factory=list)

    @classmethod
    def of(cls, data: Data, start: Start, rng: np.random.Generator) -> Self | None:
        """None unless the rows may be the paper's model, and the sample was only some of them."""
        plan, model, sample, ppca = start.plan, start.model, start.sample, start.ppca
        if not (ppca and plan.papers_model and plan.own_start) or data.survey.gaps or data.complete:
            return None
        if is_crowded(len(model), sample) or (plan.noiseless and not ppca.flat.all()):
            return None
        overlap = Overlap.of(model, sample)
        entangled = len(overlap.families()) < len(model)
        if not (start.gaussian or (entangled and start.kurtosis.deviate < MILD_KURTOSIS)):
            return None
        if 0.5 <= (sure := overlap.counts >= RARE_ROWS).mean() < 1:
            model = model.take(np.flatnonzero(sure))
            near = posterior(model, sample.rows).distances < gaussian_bound(model.n_features, 0)
            start = replace(start, raw=start.raw[near], sample=sample[near])
        if plan.settings.n_components and (entangled or overlap.counts.min() < SCANT_ROWS):
            model = Search(start.sample, rng).without_needless(model)
        if model is not start.model:
            start, overlap = replace(start, model=model), Overlap.of(model, start.sample)
        groups = (
            Group.spanned(model, members)
            for members in overlap.families()
            if _noisy(model)[members].all()
            and model.weights[members].sum() * data.survey.n_rows >= SKETCHED_ROWS
        )
        return cls(start, overlap, tuple(groups), rng)

    @property
    def entangled(self) -> bool:
        return any(group.entangled for group in self.groups)

    def shapes(self, model: Model) -> Shapes | None:
        """What the next pass should gather."""
        if not _noisy(model).any():
            return None
        return Shapes(scatter_directions(model.means, _ppca(model), self.rng), self.groups)

    def tested(
        self, before: Model, model: Model, shapes: Shapes | None, sums: Sums
    ) -> tuple[Model, bool]:
        """`model`, one step on from `before`, with the axes that pass their test.

        Also whether another round would show nothing new.
        """
        self.rounds, counts = self.rounds + 1, np.maximum(sums["counts"], 1e-9)
        # Fourth powers, as a few heavy rows make an eigenvalue long before they show in a variance.
        n_rows = np.cbrt(counts**4 / np.maximum(sums["fourths"] if shapes else counts, 1e-27))
        if shapes:
            moves = shapes.seen(model.means - before.means)
            covariances = sums["scatters"][:, symmetric(moves.shape[1])] / counts[:, None, None]
            covariances -= moves[..., None] * moves[:, None]
            found = posterior(before, self.start.sample.rows, 1e-4)
            self.sketches = [
                self._sketched(found, group, sums[f"powers_{i}"], n_rows[group.members].sum())
                for i, group in enumerate(self.groups)
            ]
            self.groups = tuple(
                group.aimed(model, covariances, shapes.directions, n_rows[group.members].sum())
                for group in self.groups
            )
            model = self._with_axes(model, _noisy(before), covariances, n_rows, shapes.directions)
        squares = 2 * n_rows * model.divergences(before) / model.sizes
        moving = np.any(squares[model.weights < RARE_WEIGHT] > SETTLED**2)
        # Only the second round's directions are good enough for a search.
        unsettled = self.rounds == 1 and any(sketched.unsettled for sketched in self.sketches)
        changed = np.any(model.covariance.ranks != before.covariance.ranks)
        return model, not (moving or unsettled or changed)

    def finished(self, model: Model) -> tuple[Model, Array, list[str], list[Finding]]:
        """With each unsettled group's best mixture in its place.

        Returns
        -------
        model
        matched : (K,) which of its components come from such a mixture.
        added : what all rows added, in words.
        findings
        """
        plan, added, found = self.start.plan, [], []
        replaced, parts, weights = np.zeros(len(model), bool), [], []
        unsettled = [each for each in self.sketches if each.unsettled and self.rounds > 1]
        room = plan.most_components - len(model)
        for sketched in unsettled:
            (group, search, _), size = sketched, len(sketched.group.members)
            # The last group takes up whatever is left of a number that was given.
            exact = plan.settings.n_components and sketched is unsettled[-1]
            best = search.best(size + room if exact else 1, size + room, plan.most_axes)
            if not search.adequate(best):
                found.append(self._explanation(sketched, len(model) - size))
            elif max(size, k := len(best.model.weights)) > 1:
                hidden = f"{some(k - size, 'component')} from under the noise"
                better = f"a better fit of {some(k, 'overlapping component')}"
                added.append(hidden if k > size else better)
                replaced[group.members], room = True, room + size - k
                parts.append(self.start.space.model(group.out_of(best.model), plan))
                weights.append(model.weights[group.members].sum())

        base = self.start.model
        gained = model.covariance.ranks[: len(base)] - base.covariance.ranks[: len(model)]
        if count := int(gained @ ~(replaced[: len(base)] | self._scant[: len(model)])):
            added.append(some(count, "faint axis", "faint axes"))
        needed = self.needed[~replaced[: len(self.needed)]].max(initial=0)
        # Rank 0 asks for a kind of covariance, and is no guess at the rows' own.
        found += [findings.refused_axes(plan, needed)] if needed > plan.most_axes > 0 else []
        found += [_too_wide(group) for group, *_ in self.sketches if group.too_wide]
        n_matched = sum(map(len, parts))
        if n_matched and not replaced.all():
            parts.append(model.take(np.flatnonzero(~replaced)).with_axes(plan.most_axes))
            weights.append(model.weights[~replaced].sum())
        model = Model.joined(parts, weights) if n_matched else model
        return model, np.arange(len(model)) < n_matched, added, found

    def gained_axes(self, model: Model) -> bool:
        base = self.start.model.covariance.ranks
        return bool(np.any((model.covariance.ranks[: len(base)] > base) & ~self._scant))

    @property
    def _scant(self) -> Array:
        return self.overlap.counts < SCANT_ROWS

    def _with_axes(
        self,
        model: Model,
        noisy: Array,
        covariances: Array,
        n_rows: Array,
        directions: Array | None,
    ) -> Model:
        most, ranks = self.start.plan.most_axes, model.covariance.ranks
        mixture, self.needed = with_columns(model.mixture(), most), ranks.copy()
        factors, noise, known = mixture.factors.copy(), mixture.noise.copy(), np.zeros_like(ranks)
        known[: len(self._scant)] = self.start.model.covariance.ranks * ~self._scant
        for j in np.flatnonzero(noisy).tolist():
            values, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariances[j]))
            telling = self.overlap.telling_rows(np.array([j]), n_rows[j])
            self.needed[j] = count_axes(values, known[j], telling, FALSE_ALARMS / len(model))
            rank = min(self.needed[j], most)
            floor = max(values[rank:].mean(), 0)
            columns = vectors[:, :rank] * np.sqrt(np.maximum(values[:rank] - floor, 0))
            if directions is None:  # the exact M-step
                factors[j, :, :rank], noise[j] = columns, floor
            else:
                factors[j, :, ranks[j] : rank] = directions.T @ columns[:, ranks[j] :]
            factors[j, :, rank:] = 0
        return model.like(Mixture(model.weights, model.means, factors, noise))

    def _sketched(self, found: Posterior, group: Group, powers: Array, n_rows: float) -> Sketched:
        sample, telling = self.start.sample, self.overlap.telling_rows(group.members, n_rows)
        seen = sample.rows @ group.directions.T - group.directions @ group.centre
        own = found.values * np.isin(found.components, group.members)
        weights = np.bincount(found.rows, own, len(sample)) * sample.counts
        sketch = Sketch.of(powers, telling).tempered(seen, weights)
        alone = len(group.members) == 1
        unsettled = group.entangled or (alone and departs(sketch, FALSE_ALARMS / len(self.groups)))
        search = HiddenSearch(sketch, telling, len(group.centre), self.rng)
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
            "or leave out n_components and rank",
            ConvergenceWarning,
        )


def _ppca(model: Model) -> PPCA:
    return cast(PPCA, model.covariance)


def _noisy(model: Model) -> Array:
    """Which components have a noise to test against, shape (K,)."""
    return _ppca(model).noise[:, 0] > 100 * LEAST_NOISE


def _too_wide(group: Group) -> Finding:
    return Finding(
        f"{len(group.members)} overlapping components are as the sample found them: they span more "
        f"than the search's bound of {MOST_DIRECTIONS - 1} directions"
    )
