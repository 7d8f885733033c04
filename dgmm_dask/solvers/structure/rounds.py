"""One round of the search: a pass that gathers evidence, and the model that it bears out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import Mixture, with_columns
from dgmm_dask.moments.hermite import Sketch
from dgmm_dask.solvers.start.sizes import RARE_WEIGHT
from dgmm_dask.solvers.structure import FALSE_ALARMS
from dgmm_dask.solvers.structure.axes import count_axes, watched_directions
from dgmm_dask.solvers.structure.evidence import Evidence, EvidencePass
from dgmm_dask.solvers.structure.footing import Footing
from dgmm_dask.solvers.structure.groups import Group
from dgmm_dask.solvers.structure.hidden import HiddenSearch, departs
from dgmm_dask.solvers.structure.rare import Keeper, Rare, RareSearch, with_rare
from dgmm_dask.solvers.units import Frame, Framed

SETTLED = 0.3  # standard errors: a rare component that moves less in a round is where it belongs
SKETCHED_ROWS = 20_000  # with fewer, fourth moments are too far from normal for their test
# Products are in float32 on this many values, if the noise is this share of the data's variance.
SINGLE_VALUES, SINGLE_NOISE = 5e7, 1e-4


class Sketched(NamedTuple):
    group: Group
    search: HiddenSearch
    unsettled: bool  # whether its rows may be another mixture than the sample made of them


class Answer(NamedTuple):
    """What a round has shown."""

    model: Spectral
    ranks: Array  # that the components before the round need, whatever the limit
    added: list[Rare[Spectral]]
    refused: list[Rare[Spectral]]  # for want of room
    sketches: list[Sketched]
    evidence: Evidence
    final: bool  # whether another round would show nothing new


@dataclass(frozen=True)
class Round:
    """Its `model` is in the units of the start."""

    footing: Footing
    model: Spectral
    groups: tuple[Group, ...]
    is_first: bool
    rng: np.random.Generator

    @classmethod
    def first(cls, footing: Footing, rng: np.random.Generator) -> Self:
        model, testable = footing.model, footing.testable(footing.model)
        groups = (
            Group.spanned(model, members)
            for members in footing.overlap.families()
            if testable[members].all()
            and model.weights[members].sum() * footing.data.survey.n_rows >= SKETCHED_ROWS
        )
        return cls(footing, model, tuple(groups), True, rng)

    def after(self, answer: Answer) -> Self:
        stepped, n_rows, covariances = answer.evidence[:3]
        groups = (
            group.aimed(stepped, covariances, self._watched, n_rows[group.members].sum())
            for group in self.groups
        )
        return type(self)(self.footing, answer.model, tuple(groups), False, self.rng)

    def statistic(self) -> Framed[Evidence]:
        footing, model = self.footing, self.model.narrowed()
        data, scatters = footing.data, bool(footing.testable(model).any())
        keeper = Keeper.calibrated(model, footing.sample, data.survey.n_rows, data.settings.seed)
        evidence = EvidencePass(model, keeper, footing.cut, self._watched, self.groups, scatters)
        return Framed(evidence, self._frame(), data.missing)

    def answer(self, evidence: Evidence) -> Answer:
        model, ranks = self._with_axes(evidence)
        sketches = [
            self._sketched(*pair, evidence)
            for pair in zip(self.groups, evidence.powers, strict=True)
        ]
        final = (
            not np.any(model.ranks > self.model.ranks)
            and not self._moving(model, evidence)
            # Only the next round's directions are good enough for a search.
            and (not self.is_first or all(map(self._borne_out, sketches)))
        )
        # Until a rough component has met all its rows, they would pass for another.
        rough = self.is_first and self.footing.scant.any()
        found = [] if rough else self._rare(model, evidence)
        room = max(self.footing.limits[0] - len(model), 0)
        for rare in found[:room]:
            model = with_rare(model, rare)
        final = final and not rough and not found[:room]
        return Answer(model, ranks, found[:room], found[room:], sketches, evidence, final)

    @cached_property
    def _watched(self) -> Array | None:
        return watched_directions(self.model.narrowed(), self.rng)

    def _frame(self) -> Frame:
        survey, frame = self.footing.data.survey, self.footing.start.frame
        single = (
            survey.n_rows * len(frame.centre) >= SINGLE_VALUES
            and self.model.noise.min() > SINGLE_NOISE
            and np.abs(survey.farthest.rows - frame.centre).max() < 1e3 * frame.scale
            and np.linalg.norm(frame.centre) < 10 * frame.scale
            and 1e-30 < frame.scale < 1e30
        )
        return Frame(frame.centre.astype(np.float32), frame.scale) if single else frame

    def _with_axes(self, evidence: Evidence) -> tuple[Spectral, Array]:
        """The next model, with the axes that pass their test; and its ranks but for the limit."""
        footing, most = self.footing, self.footing.limits[1]
        model = with_columns(evidence.stepped.mixture(), most)
        factors, noise, needed = model.factors.copy(), model.noise.copy(), model.ranks
        known = np.zeros_like(needed)
        known[: len(footing.model)] = footing.model.ranks * ~footing.scant
        for j in np.flatnonzero(footing.testable(self.model)).tolist():
            values, vectors = (part[..., ::-1] for part in np.linalg.eigh(evidence.covariances[j]))
            n_rows = footing.overlap.telling_rows(np.array([j]), evidence.n_rows[j])
            needed[j] = count_axes(values, known[j], n_rows, FALSE_ALARMS / len(noise))
            rank = min(needed[j], most)
            floor = max(values[rank:].mean(), 0)
            columns = vectors[:, :rank] * np.sqrt(np.maximum(values[:rank] - floor, 0))
            if self._watched is None:  # the exact M-step
                factors[j, :, :rank], noise[j] = columns, floor
            else:
                old = evidence.stepped.ranks[j]
                factors[j, :, old:rank] = self._watched.T @ columns[:, old:]
            factors[j, :, rank:] = 0
        return Spectral.of(Mixture(model.weights, model.means, factors, noise)), needed

    def _moving(self, model: Spectral, evidence: Evidence) -> bool:
        """Whether a rare component is not yet at its likeliest."""
        squares = 2 * evidence.n_rows * model.divergences(self.model) / model.sizes
        rare = model.weights < RARE_WEIGHT
        return self.footing.gaussian and bool(np.any(squares[rare] > SETTLED**2))

    def _rare(self, model: Spectral, evidence: Evidence) -> list[Rare[Spectral]]:
        footing, survey = self.footing, self.footing.data.survey
        search = RareSearch(
            footing.sample, survey.n_rows, survey.weight, footing.gaussian, self.rng
        )
        spare = (footing.data.settings.n_components or 0) - len(model)
        return list(search.found(model, evidence.strays, spare))

    def _sketched(self, group: Group, powers: Array, evidence: Evidence) -> Sketched:
        sample, members = self.footing.sample, group.members
        n_rows = self.footing.overlap.telling_rows(members, evidence.n_rows[members].sum())
        shares = self._shares[members].sum(axis=0) * sample.counts
        seen = sample.rows @ group.directions.T - group.directions @ group.centre
        sketch = Sketch.of(powers, n_rows).tempered(seen, shares)
        unsettled = group.entangled or (
            len(members) == 1 and departs(sketch, FALSE_ALARMS / len(self.groups))
        )
        unsettled &= bool(
            evidence.n_rows[members].sum() >= SKETCHED_ROWS / 2
        )  # weights may thin them
        return Sketched(group, HiddenSearch(sketch, n_rows, len(group.centre), self.rng), unsettled)

    @cached_property
    def _shares(self) -> Array:
        return self.model.narrowed().shares(self.footing.sample.rows)

    def _borne_out(self, sketched: Sketched) -> bool:
        """Whether a mixture near this round's matches a group's rows."""
        group, search, unsettled = sketched
        if not (unsettled and group.entangled):
            return not unsettled
        own = group.into(self.model.take(group.members).narrowed().mixture())
        return search.adequate(search.matched(own), margin=1)
