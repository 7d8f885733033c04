"""Rare components: try a new one on the strays that lie closest together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from dgmm_dask.blocks import Array, Block, Sums
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.constraints import Constraints
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.em import EM
from dgmm_dask.solvers.initialise.search import Search
from dgmm_dask.solvers.initialise.second import tied_like
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import are_faulty, are_sentinels
from dgmm_dask.solvers.proposals.strays import Strays
from dgmm_dask.solvers.tuning import LEAST_ROWS, RARE_ROWS
from dgmm_dask.solvers.weighting import as_evidence

TELLING_LEVEL = 5.0  # a search starts only from strays past this
TRIALS, STEPS, MOST_SEEDS = 8, 12, 1000
ISOLATED = 0.2  # of their mean distance: rows that vary more in it may be a mere tail


class Rare(NamedTuple):
    """A component that the strays support."""

    model: Model
    weight: float
    rows: Block  # those of the strays that are its own
    gain: float  # in the log-likelihood of all rows, less its penalty; at least

    def added_to(self, model: Model) -> Model:
        return Model.joined([model, self.model], [1 - self.weight, self.weight])


@dataclass(frozen=True)
class RareSearch:
    """For components among the strays of data with `n_rows` rows of this total `weight`."""

    start: Start
    n_rows: int
    weight: float
    gaussian: bool  # whether the other rows are; else their tails would pass for components
    rng: np.random.Generator

    def found(self, model: Model, strays: Strays, fewest: int) -> Iterator[Rare]:
        """Those with at least the `fewest` rows, each on top of those before it."""
        untried, failures = strays.levels > TELLING_LEVEL, 0
        while untried.sum() >= fewest and failures < TRIALS:
            rare, taken = self._grown(model, strays, seed := _densest(strays, untried))
            untried &= ~(taken | seed)
            if len(rare.rows) >= fewest and rare.gain > 0 and self._real(rare, model):
                model = rare.added_to(model)
                yield rare
            else:
                failures += 1

    def with_room(self, model: Model, most_loss: float) -> Model | None:
        """With two components made one, if that loses at most so many nats per row."""
        sample, plan = self.start.sample, self.start.plan
        # Other rare components have too few rows in the sample to speak for themselves.
        common = model.weights >= min(RARE_ROWS / sample.counts.sum(), model.weights.max())
        inner = estep.posterior(model.take(np.flatnonzero(common)), model.means).distances
        common |= inner < model.n_features
        if common.sum() < 2:
            return None
        whole = model.take(np.flatnonzero(common)).with_axes(plan.most_axes)
        fewer, loss = Search(sample, self.rng).with_one_less(whole)
        if loss > most_loss:
            return None
        if not common.all():
            rest, share = model.take(np.flatnonzero(~common)), model.weights[common].sum()
            fewer = Model.joined([fewer, rest.with_axes(plan.most_axes)], [share, 1 - share])
        if plan.constraints.tied:
            return replace(fewer, covariance=tied_like(fewer, sample).covariance)
        return fewer

    def _grown(self, model: Model, strays: Strays, seed: Array) -> tuple[Rare, Array]:
        """EM for one new component, with the others held. Also which rows it took, shape (n,)."""
        block = as_evidence(strays.rows)
        present = estep.posterior(model, block.rows)
        # It begins in its host's shape, as a few rows cannot show one of their own.
        host = model.take([int(np.bincount(present.labels[seed]).argmax())])
        new = replace(host, means=_centre(block.rows[seed], host.means))
        shares, odds, moved = seed.astype(float), np.zeros(len(block)), np.inf

        def expect(new: Model) -> Sums:
            nonlocal shares, odds, moved
            # The weight counts only the rows that were kept, and so does the gain.
            odds = estep.posterior(new, block.rows).log_densities - present.log_densities
            odds = np.nan_to_num(odds + np.log(shares @ block.counts / self.n_rows), nan=-np.inf)
            moved, shares = np.abs(expit(odds) - shares).sum(), np.maximum(expit(odds), 1e-3 * seed)
            members = csr_array((shares * block.counts * (shares >= 1e-3))[None])
            sums = estep.sums(new, block.rows, members)
            return sums | {"log_likelihood": 0.0, "squares": sums["counts"]}

        def done(_: object) -> bool:
            taken = block.rows[odds > 0]
            ended = len(taken) < LEAST_ROWS or moved < 0.1
            return ended or not (self.gaussian or _isolated(model, taken))

        held = Constraints(covariances=(0,) * self.start.plan.constraints.tied)
        new = EM(expect, held).run(new, STEPS, done)
        gain = block.counts @ (np.logaddexp(0, odds) - shares) - new.penalties(self.n_rows)[0]
        weight = shares @ (strays.rows.counts * strays.multiples) / self.weight
        return Rare(new, min(weight, 0.5), block[odds > 0], gain), odds > 0

    def _real(self, rare: Rare, model: Model) -> bool:
        """Whether it is more than sentinels, scattered outliers or a heavy tail."""
        rows, sample = rare.rows.rows, self.start.sample
        if _isolated(model, rows):
            return not are_sentinels(rows, sample)
        return self.gaussian and not are_faulty(rows, rare.model, model, sample)


def _centre(rows: Array, fallback: Array | float) -> Array:
    """The mean (1, d) of what was seen, and the `fallback` for a feature that never was."""
    seen = np.count_nonzero(~np.isnan(rows), axis=0)
    means = np.nansum(rows, axis=0, keepdims=True) / np.maximum(seen, 1)
    return np.where(seen > 0, means, fallback)


def _isolated(model: Model, rows: Array) -> bool:
    """Whether `rows` (n, d) are far from the model together, and all about as far."""
    both = estep.posterior(model, np.vstack([_centre(rows, np.nan), rows]), "labels").distances
    far = np.sqrt(both[1:].astype(float).clip(0, 1e100))
    return bool(both[0] > np.mean(far**2) / 2 and far.std() < ISOLATED * far.mean())


def _densest(strays: Strays, among: Array) -> Array:
    """The few rows, of `among` (n,), that lie closest together for how far out they are."""
    from scipy.spatial.distance import cdist  # slow to import, and seldom needed

    places = np.flatnonzero(among)
    places = places[:: len(places) // MOST_SEEDS + 1]
    rows = strays.rows.rows[places]
    rows = np.where(np.isnan(rows), _centre(rows, 0.0), rows)
    gaps = cdist(rows, rows, "sqeuclidean")
    nearest = np.argsort(gaps, axis=1, kind="stable")[:, :LEAST_ROWS]
    reach = np.take_along_axis(gaps, nearest[:, -1:], axis=1)[:, 0] / strays.levels[places]
    return np.isin(np.arange(len(among)), places[nearest[reach.argmin()]])
