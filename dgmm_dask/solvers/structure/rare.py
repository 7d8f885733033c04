"""Rare components: keep the rows that a model explains worst, and try new components on them.

A row's surprise is its square distance from its own component. Its level is about minus the
logarithm, base 10, of the share of the sample's rows that are more surprising. The odds of keeping
a row grow tenfold with each level, up to certainty. If that keeps too many, they are thinned by
priority sampling (Duffield, Lund and Thorup, 2007), so each still knows how many it stands for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self

import numpy as np
from scipy.special import expit

from dgmm_dask.blocks import Array, Block, Statistic, Sums, added, lottery
from dgmm_dask.likelihood.checks import surprises
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.likelihood.gaussians import Gaussians, posterior
from dgmm_dask.solvers.column_warnings import FEW_VALUES, n_values
from dgmm_dask.solvers.start.moves import LEAST_ROWS
from dgmm_dask.solvers.start.survey import as_evidence

MOST_KEPT, MOST_KEPT_VALUES = 4000, 2_000_000
ORDINARY_KEPT = 100  # rows at each level, of those that the model does explain
TELLING_LEVEL = 5.0  # a search starts only from rows past this
FEWEST_ROWS = 25  # fewer are taken for wild rows, unless a component is to spare
TRIALS, STEPS, MOST_SEEDS = 8, 8, 1000
ROOMY = 4.0  # a component's variances are plausible up to this many times any other's
ISOLATED = 0.2  # of their mean distance: rows that vary more in it may be a mere tail


class Strays(NamedTuple):
    rows: Block
    levels: Array  # (n,)
    boosts: Array  # (n,): how many rows each stands for


@dataclass(frozen=True)
class Keeper:
    """Keeps strays for a statistic that has the rows' surprises at hand."""

    first: float  # the surprise at level 1
    step: float  # and from each level to the next
    n_rows: int
    most: int  # rows to keep
    seed: int

    @classmethod
    def calibrated(cls, model: Gaussians, sample: Block, n_rows: int, seed: int) -> Self:
        first, second = np.quantile(surprises(model, sample.rows), [0.9, 0.99])
        most = int(np.clip(MOST_KEPT_VALUES // sample.rows.shape[1], 100, MOST_KEPT))
        return cls(float(first), max(float(second - first), 1.0), n_rows, most, seed)

    def kept(self, block: Block, surprises: Array) -> Sums:
        places = np.flatnonzero(surprises > self.first)
        levels = 1 + (surprises[places].astype(float) - self.first) / self.step
        # Another lottery than those of the sample and the moment weights.
        priorities = self._odds(levels) / (1 - lottery(block.index[places], self.seed + 2))
        won = priorities > 1
        rows = block[places[won]]
        parts = (rows.index, rows.rows, rows.counts, levels[won], priorities[won])
        return self._thinned(dict(zip(_NAMES, parts, strict=True)))

    def combine(self, a: Sums, b: Sums) -> Sums:
        """The strays of both, and the total of any other sums."""
        strays = self._thinned({name: np.concatenate([a[name], b[name]]) for name in _NAMES})
        return added(*({k: v for k, v in s.items() if k not in _NAMES} for s in (a, b))) | strays

    def finish(self, total: Sums) -> Strays:
        order = np.argsort(total["stray_index"])
        index, rows, counts, levels, priorities = (total[name][order] for name in _NAMES)
        bar = priorities.min() if len(index) == self.most else 1
        boosts = np.maximum(bar / self._odds(levels), 1)
        return Strays(Block(index, rows.astype(float), counts), levels, boosts)

    def _odds(self, levels: Array) -> Array:
        certain = min(np.log10(self.n_rows / ORDINARY_KEPT), 20)
        return 10 ** np.minimum(levels - certain, 0)

    def _thinned(self, sums: Sums) -> Sums:
        if len(priorities := sums["stray_priorities"]) <= self.most:
            return sums
        winners = np.argpartition(-priorities, self.most)[: self.most]
        return {name: part[winners] for name, part in sums.items()}


_NAMES = tuple(f"stray_{name}" for name in ("index", "rows", "counts", "levels", "priorities"))


@dataclass(frozen=True)
class KeepingStep(Statistic[tuple[tuple[float, Model], Strays]], Generic[Model]):
    """A step of EM, and the strays of the model that it starts from."""

    step: EMStep[Model]
    keeper: Keeper

    def block(self, block: Block) -> Sums:
        sums, surprises = self.step.expected(block)
        return sums | self.keeper.kept(block, surprises)

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.keeper.combine(a, b)

    def tile_rows(self) -> int | None:
        return self.step.tile_rows()

    def result_bytes(self) -> int:
        return self.step.result_bytes()

    def finish(self, total: Sums) -> tuple[tuple[float, Model], Strays]:
        return self.step.finish(total), self.keeper.finish(total)


class Rare(NamedTuple, Generic[Model]):
    """A component that the strays bear out."""

    model: Model
    weight: float
    rows: Block  # those of the strays that are its own
    gain: float  # in the log-likelihood of all rows, less its price; at least


def with_rare(model: Model, rare: Rare[Model]) -> Model:
    return model.joined([model, rare.model], np.array([1 - rare.weight, rare.weight]))


@dataclass(frozen=True)
class RareSearch:
    """For components among the strays of data with `n_rows` rows of this total `weight`."""

    sample: Block
    n_rows: int
    weight: float
    gaussian: bool  # whether the other rows are; else their tails would pass for components
    rng: np.random.Generator

    def found(self, model: Model, strays: Strays, spare: int) -> Iterator[Rare[Model]]:
        """Each on top of those before it. The first `spare` may be smaller than others."""
        untried, failures = strays.levels > TELLING_LEVEL, 0
        while untried.sum() >= LEAST_ROWS and failures < TRIALS:
            rare, tried = self._grown(model, strays, seed := _densest(strays, untried))
            untried &= ~(tried | seed)
            if len(rare.rows) >= (LEAST_ROWS if spare > 0 else FEWEST_ROWS) and self._real(
                rare, model
            ):
                model, spare = with_rare(model, rare), spare - 1
                yield rare
            else:
                failures += 1

    def _grown(self, model: Model, strays: Strays, seed: Array) -> tuple[Rare[Model], Array]:
        """EM for one new component, with the others held. Also which rows it took, shape (n,)."""
        block, joint = as_evidence(strays.rows), model.joint(strays.rows.rows)
        present, shares = posterior(joint)[1], seed.astype(float)
        # It begins in its host's shape, as a few rows cannot show one of their own.
        centre = block.rows[seed].mean(axis=0, keepdims=True)
        new = replace(model.take([int(joint[:, seed].mean(axis=1).argmax())]), means=centre)
        for step in range(STEPS + 1):
            # The weight counts only the rows that were kept, and so does the gain.
            odds = np.log(shares @ block.counts / self.n_rows) + new.joint(block.rows)[0] - present
            if np.sum((better := expit(odds)) > 0.5) < LEAST_ROWS:
                break
            shares, own, moved = better, better > 1e-3, np.abs(better - shares).sum()
            if step == STEPS or (step > 1 and moved < 1) or self._tail(model, block.rows[odds > 0]):
                break
            weighted = Block(block.index[own], block.rows[own], (shares * block.counts)[own])
            new = new.regrouped(weighted, np.ones((1, len(weighted))), self.rng)
        gain = block.counts @ (np.logaddexp(0, odds) - shares) - new.complexity(self.n_rows)
        weight = shares @ (strays.rows.counts * strays.boosts) / self.weight
        return Rare(new, min(weight, 0.5), block[odds > 0], gain), odds > 0

    def _real(self, rare: Rare[Model], model: Model) -> bool:
        """Whether it is more than chance, sentinels, scattered wild rows or a heavy tail."""
        rows, d = rare.rows.rows, model.means.shape[1]
        frozen = np.ptp(rows, axis=0) == 0
        if rare.gain <= 0 or np.any(n_values(self.sample.rows[:, frozen]) > FEW_VALUES):
            return False
        roomy = rare.model.log_volumes[0] > model.log_volumes.max() + d * np.log(ROOMY)
        return _isolated(model, rows) or (self.gaussian and not roomy)

    def _tail(self, model: Model, rows: Array) -> bool:
        return not self.gaussian and not _isolated(model, rows)


def _isolated(model: Gaussians, rows: Array) -> bool:
    """Whether `rows` (n, d) are far from the model together, and all about as far."""
    far = np.sqrt(surprises(model, rows))
    together = surprises(model, rows.mean(axis=0, keepdims=True))[0] > np.mean(far**2) / 2
    return bool(together and far.std() < ISOLATED * far.mean())


def _densest(strays: Strays, among: Array) -> Array:
    """The few rows, of `among` (n,), that lie closest together for how surprising they are."""
    from scipy.spatial.distance import cdist  # slow to import, and seldom needed

    places = np.flatnonzero(among)
    places = places[:: len(places) // MOST_SEEDS + 1]
    gaps = cdist(*2 * [strays.rows.rows[places]], "sqeuclidean")
    nearest = np.argsort(gaps, axis=1, kind="stable")[:, :LEAST_ROWS]
    reach = np.take_along_axis(gaps, nearest[:, -1:], axis=1)[:, 0] / strays.levels[places]
    return np.isin(np.arange(len(among)), places[nearest[reach.argmin()]])
