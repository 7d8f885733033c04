"""The moves of the search. Each gives a rival to the best model, after a few steps of EM."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from dgmm_dask.likelihood.goodness import Kurtosis, kurtosis_of
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import assignment
from dgmm_dask.likelihood.structures import Option, Scatters
from dgmm_dask.mixture import Structure
from dgmm_dask.solvers.search import partitions, tuning
from dgmm_dask.solvers.search.batches import Batches, Seen, State, batch_rows
from dgmm_dask.solvers.search.criterion import Comparison, criterion
from dgmm_dask.solvers.search.merges import Merges
from dgmm_dask.solvers.search.splits import Splits


@dataclass(frozen=True)
class Point:
    """A model that the search has reached, and how it fares on the rows in use."""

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
class Moves:
    """Among models of `least` to `most` components, with one of the `structures`."""

    batches: Batches
    structures: tuple[Structure, ...]
    most_axes: int
    least: int
    most: int
    comparison: Comparison
    rng: np.random.Generator
    least_gain: float = 0.0  # that a split must promise for each row
    batch_size: int | None = None  # None: all rows

    @property
    def n_rows(self) -> float:
        """Of evidence, in those that judge a model."""
        return float(self.batches.rows[: self.batch_size].counts.sum())

    # The moves

    def first(self, unit: Model) -> Point:
        """From one component, with the least number of them."""
        rows = self.batches.rows
        one = State(partitions.grouped(unit, rows, np.zeros(len(rows), int)))
        if self.least == 1:
            return self.fitted(one)
        return self.grown(self._restructured(one)[0].model)

    def grown(self, model: Model) -> Point:
        """With the least number of components, by the splits that gain most."""
        state, options = State(model), list[Option]()
        while (k := len(state.model)) < self.least:
            count = min(self.least - k, ceil(tuning.GROWTH * k))
            size = batch_rows(state.model, k + count, tuning.GROWING_ROWS)
            on_batches = replace(self, batch_size=size)
            split = on_batches._splits(on_batches._seen(state)).best(count)
            state, options = on_batches._restructured(on_batches._stepped(split, k + count == self.least))
        return replace(self.reached(state), other_tie=self._other_tie(state.model, options))

    def split(self, best: Point) -> Point | None:
        """The components whose children promise to earn their penalty.

        They gain more once all components can move, so those that nearly do are tried first.
        """
        if (room := self.most - len(best.model)) < 1:
            return None
        splits, rival, tried = self._splits(best.seen), None, 0
        for share in (tuning.HOPE, 1):
            chosen = splits.promising(share, self.least_gain * self.n_rows)[:room]
            if len(chosen) in (0, tried):
                break
            rival, tried = self.fitted(splits.made(chosen)), len(chosen)
            if rival.criterion > best.criterion:
                break
        return rival

    def merge(self, best: Point) -> Point | None:
        """The pairs that promise a gain, or else the likeliest one.

        Other components may fill in for them, so here too those that nearly do are tried first.
        """
        if (k := len(best.model)) <= self.least:
            return None
        merges = Merges.tried(best.seen, rough=self.least == self.most)
        needed = max(1, min(k - self.most, ceil(k * tuning.EXCHANGED)))
        promising = (np.sum(merges.savings > share * merges.losses) for share in (tuning.HOPE, 1))
        counts = {min(max(int(count), needed), k - self.least) for count in promising}
        for count in sorted(counts, reverse=True):
            rival = self.reached(self._stepped(merges.made(count)))
            if k > self.most or rival.criterion > best.criterion:
                break
        return rival

    def exchange(self, best: Point) -> Point:
        """Split many components whatever they gain, and merge back.

        A split may pay only beside others, or in another structure.
        """
        share = tuning.EXCHANGED if self.batch_size else tuning.GROWTH
        k = len(best.model)
        return self._merged_back(self._splits(best.seen).best(ceil(share * k)), k)

    def exchange_with_other_tie(self, best: Point) -> Point | None:
        """The same from the runner-up: with too few components, the wrong one may lead."""
        if best.other_tie is None:
            return None
        return self.exchange(self.reached(State(best.other_tie)))

    def restart(self, best: Point) -> Point | None:
        """From k-means; with far too many groups, merged back, if the tails are light.

        Those give away components that cover a row or a grid of clusters, and gain nothing from
        one split.
        """
        size = len(best.model)
        if best.kurtosis.overall < -tuning.LIGHT_TAILS:
            room = int(self.n_rows / max(tuning.FEW_ROWS, tuning.GROWING_ROWS * best.model.n_features))
            size = max(size, min(tuning.OVERGROWTH * size, 2 * self.most, room))
        if size < 2:
            return None
        rows = best.seen.batch
        labels = partitions.k_means(rows, size, self.rng)
        if labels.max() + 1 < self.least:
            return None
        model = partitions.grouped(best.model, rows, labels)
        if len(self.structures) > 1:
            members = assignment(labels, len(model), rows.counts)
            model = self._options(Scatters.of(model, rows.rows, members))[0].model
        return self._merged_back(State(model, labels), len(best.model))

    def trimmed(self, point: Point) -> Point:
        """After merges down to the most components, and on for as long as they gain."""
        while fewer := self.merge(point):
            if len(point.model) <= self.most and fewer.criterion <= point.criterion:
                break
            point = fewer
        return point

    # What the loop asks

    def differ(self, best: Point, rival: Point) -> bool:
        """Whether `rival` is another optimum, and not the same after more steps of EM."""
        gain = rival.criterion - best.criterion
        return len(rival.model) != len(best.model) or gain > tuning.SETTLED_GAIN * self.n_rows + len(best.model)

    # From a proposal to a point

    def fitted(self, state: State) -> Point:
        """After a few steps of EM, and an M-step that chooses the structure."""
        state, options = self._restructured(self._stepped(state, exactly=len(self.structures) == 1))
        point = self.reached(state)
        if not options:
            return point
        for option in options[1:]:
            self._record(option.model, point.criterion + option.merit - options[0].merit)
        return replace(point, other_tie=self._other_tie(state.model, options))

    def reached(self, state: State) -> Point:
        point = Point(self._seen(state))
        self._record(point.model, point.criterion)
        return point

    def _splits(self, seen: Seen) -> Splits:
        return Splits.tried(seen, on_batch=self.batch_size is not None)

    def _merged_back(self, state: State, size: int) -> Point:
        """With too many components, further splits may pay that did not at the former `size`."""
        overgrown = point = self.fitted(state)
        if not self.batch_size:
            point = replace(self, most=2 * len(point.model))._split_if_better(point)
        point = self.trimmed(point)
        while len(point.model) > size and (more := self._split_if_better(point)) is not point:
            point = self.trimmed(more)
        if point is overgrown or len(self.structures) == 1:
            return point
        return self.fitted(point.state)

    def _split_if_better(self, point: Point) -> Point:
        rival = self.split(point)
        return rival if rival and rival.criterion > point.criterion else point

    def _restructured(self, state: State) -> tuple[State, list[Option]]:
        if len(self.structures) == 1:
            return state, []
        model, batch, found = self._seen(state)
        members = found.responsibilities(len(model), batch.weights)
        options = self._options(Scatters.of(model, batch.rows, members))
        state = State(options[0].model, found.labels)
        if state.model.covariance.structure != model.covariance.structure:
            state = self._stepped(state)
        return state, options

    def _options(self, scatters: Scatters) -> list[Option]:
        return scatters.ranked(self.structures, self.most_axes)

    def _other_tie(self, model: Model, options: list[Option]) -> Model | None:
        tied = model.covariance.tied
        if len(model) == 1 and any(each.tied != tied for each in self.structures):
            return model.with_tie(not tied)
        others = (each.model for each in options if each.model.covariance.tied != tied)
        return next(others, None)

    def _stepped(self, state: State, exactly: bool = True) -> State:
        """Without any component that has too few rows, as far as K may fall."""
        size = self.batch_size or len(self.batches.rows)
        state = self.batches.stepped(state, size, tuning.STEPS, exactly)
        kept = state.model.weights * self.comparison.n_rows >= tuning.LEAST_ROWS
        if kept.all() or kept.sum() < self.least:
            return state
        heirs = np.maximum(kept.cumsum() - 1, 0)
        return State(state.model.take(np.flatnonzero(kept)), heirs[state.labels])

    def _seen(self, state: State) -> Seen:
        return self.batches.seen(state, self.batch_size or len(self.batches.rows))

    def _record(self, model: Model, value: float) -> None:
        if not self.batch_size and self.least <= len(model) <= self.most:
            self.comparison.add(model, value)
