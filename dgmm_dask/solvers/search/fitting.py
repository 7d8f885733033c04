"""From a proposal to a judged model: a few steps of EM, and an M-step that picks the structure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dgmm_dask.likelihood.goodness import Kurtosis, kurtosis_of
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.structures import Option, Scatters
from dgmm_dask.mixture import Structure
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.search.batches import Batches, Seen, State
from dgmm_dask.solvers.search.criterion import Comparison, criterion


@dataclass(frozen=True)
class Point:
    """A model that the search has reached, and how it fares on the rows that judge it."""

    seen: Seen
    other_tie: Model | None = None  # the best structure that is tied if this is not, or the reverse

    @property
    def model(self) -> Model:
        return self.seen.model

    @property
    def state(self) -> State:
        return State(self.model, self.seen.posterior.labels)

    @cached_property
    def criterion(self) -> float:
        return criterion(self.seen)

    @cached_property
    def kurtosis(self) -> Kurtosis:
        return kurtosis_of(*self.seen)


@dataclass(frozen=True)
class Search:
    """Among models of `least` to `most` components, with one of the `structures`."""

    batches: Batches
    structures: tuple[Structure, ...]
    most_axes: int
    least: int
    most: int
    comparison: Comparison  # of the models that all rows have judged
    rng: np.random.Generator
    least_gain: float = 0.0  # that a split must promise for each row
    batch_size: int | None = None  # None: all rows

    @property
    def n_rows(self) -> float:
        """Of evidence, in those that judge a model."""
        return float(self.batches.rows[: self.batch_size].counts.sum())

    @property
    def on_batches(self) -> bool:
        return self.batch_size is not None

    @property
    def chooses_structure(self) -> bool:
        return len(self.structures) > 1

    def of_size(self, k: int) -> Self:
        return replace(self, least=k, most=k)

    def fitted(self, state: State) -> Point:
        """After steps of EM, in the best structure."""
        state, options = self.restructured(self.stepped(state, exactly=not self.chooses_structure))
        point = self.judged(state, options)
        for option in options[1:]:
            self._record(option.model, point.criterion + option.merit - options[0].merit)
        return point

    def judged(self, state: State, options: list[Option] | None = None) -> Point:
        """As it is. The `options` are those that its structure was chosen from."""
        point = Point(self.seen(state), self._other_tie(state.model, options or []))
        self._record(point.model, point.criterion)
        return point

    def seen(self, state: State) -> Seen:
        return self.batches.seen(state, self.batch_size or len(self.batches.rows))

    def stepped(self, state: State, exactly: bool = True) -> State:
        """Without any component that is left with too few rows, as far as K may fall."""
        size = self.batch_size or len(self.batches.rows)
        state = self.batches.stepped(state, size, tuning.STEPS, exactly)
        kept = state.model.weights * self.comparison.n_rows >= tuning.LEAST_ROWS
        if kept.all() or kept.sum() < self.least:
            return state
        heirs = np.maximum(kept.cumsum() - 1, 0)
        return State(state.model.take(np.flatnonzero(kept)), heirs[state.labels])

    def restructured(self, state: State) -> tuple[State, list[Option]]:
        """In the best structure, with the options that it was chosen from."""
        if not self.chooses_structure:
            return state, []
        model, batch, found = self.seen(state)
        members = found.responsibilities(len(model), batch.weights)
        options = Scatters.of(model, batch.rows, members).ranked(self.structures, self.most_axes)
        state = State(options[0].model, found.labels, state.near)
        if state.model.covariance.structure != model.covariance.structure:
            state = self.stepped(state)
        return state, options

    def _other_tie(self, model: Model, options: list[Option]) -> Model | None:
        tied = model.covariance.tied
        if len(model) == 1 and any(each.tied != tied for each in self.structures):
            return model.with_tie(not tied)
        return next((each.model for each in options if each.model.covariance.tied != tied), None)

    def _record(self, model: Model, value: float) -> None:
        if not self.on_batches:
            self.comparison.add(model, value)
