"""The birth: a new component for the strays that lie closest together, with the others held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.constraints import FREE, Constraints
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.outliers import are_faulty, are_sentinels, gaussian_bound
from dgmm_dask.solvers.proposals.strays import Strays
from dgmm_dask.solvers.search import tuning
from dgmm_dask.solvers.tuning import HEAVY_GAPS
from dgmm_dask.solvers.weighting import as_evidence


class Birth(NamedTuple):
    """A component that the strays support."""

    model: Model
    weight: float
    rows: Block  # those of the strays that are its own
    gain: float  # in the criterion of all rows, at least: only the strays that were kept count

    def added_to(self, model: Model) -> Model:
        room = max(model.covariance.ranks.max(), self.model.covariance.ranks.max())
        parts = [model.with_axes(room), self.model.with_axes(room)]
        return Model.joined(parts, [1 - self.weight, self.weight])


@dataclass(frozen=True)
class Births:
    """Among the `strays` of data with `n_rows` rows of this total `weight`."""

    strays: Strays
    sample: Block
    n_rows: int
    weight: float
    most_axes: int
    gaussian: bool  # whether the other rows are; else their tails would pass for components

    def found(self, model: Model) -> Iterator[Birth]:
        """Those that raise the criterion, each on top of those before it."""
        untried, failures = self.strays.levels > tuning.TELLING_LEVEL, 0
        while untried.sum() >= tuning.LEAST_ROWS and failures < tuning.BIRTH_TRIALS:
            seed = _densest(self.strays, untried)
            birth, taken = self._grown(model, seed)
            untried &= ~(taken | seed)
            if len(birth.rows) >= tuning.LEAST_ROWS and birth.gain > 0 and self._real(birth, model):
                model = birth.added_to(model)
                yield birth
            else:
                failures += 1

    def _grown(self, model: Model, seed: Array) -> tuple[Birth, Array]:
        """EM for one new component, from the `seed` rows (n,). Also which rows it took, (n,)."""
        block, d = as_evidence(self.strays.rows), model.n_features
        present = estep.posterior(model, block)
        # It begins in its host's shape, as a few rows cannot show one of their own.
        host = model.take([int(np.bincount(present.labels[seed]).argmax())])
        new = replace(host, means=_centre(block.rows[seed], host.means))
        new = new.with_axes(min(self.most_axes, d))
        held = Constraints(covariances=(0,)) if model.covariance.tied else FREE
        reach = HEAVY_GAPS[0] * gaussian_bound(d, self.n_rows)
        shares = seed.astype(float)
        for _ in range(tuning.LONG_STEPS):
            own = estep.posterior(new, block)
            weight = shares @ block.counts / self.n_rows
            odds = own.log_densities - present.log_densities + np.log(weight)
            # A gross outlier is a little less far from any component on its side.
            odds[~(own.distances < reach) | np.isnan(odds)] = -np.inf
            before, shares = shares, np.maximum(expit(odds), tuning.CUTOFF * seed)
            members = csr_array((shares * block.counts * (shares >= tuning.CUTOFF))[None])
            new, taken = refitted(new, block, members, held), block.rows[odds > 0]
            if len(taken) < tuning.LEAST_ROWS or np.abs(shares - before).max() < tuning.CUTOFF:
                break
            if not (self.gaussian or _isolated(model, taken)):
                break
        penalty = new.penalties(self.n_rows, np.array([shares @ block.counts]))[0]
        gain = block.counts @ (np.logaddexp(0, odds) - shares) - penalty
        weight = shares @ (self.strays.rows.counts * self.strays.multiples) / self.weight
        return Birth(new, min(weight, 1 / 2), block[odds > 0], gain), odds > 0

    def _real(self, birth: Birth, model: Model) -> bool:
        """Whether it is more than sentinels, scattered outliers or a heavy tail."""
        rows = birth.rows.rows
        if _isolated(model, rows):
            return not are_sentinels(rows, self.sample)
        return self.gaussian and not are_faulty(rows, birth.model, model, self.sample)


def _centre(rows: Array, fallback: Array | float) -> Array:
    """The mean (1, d) of what was seen, and the `fallback` for a feature that never was."""
    seen = np.count_nonzero(~np.isnan(rows), axis=0)
    means = np.nansum(rows, axis=0, keepdims=True) / np.maximum(seen, 1)
    return np.where(seen > 0, means, fallback)


def _isolated(model: Model, rows: Array) -> bool:
    """Whether `rows` (n, d) are far from the model together, and all about as far."""
    both = estep.posterior(model, np.vstack([_centre(rows, np.nan), rows]), "labels").distances
    far = np.sqrt(both[1:].astype(float).clip(0, 1e100))
    return bool(both[0] > np.mean(far**2) / 2 and far.std() < tuning.ISOLATED * far.mean())


def _densest(strays: Strays, among: Array) -> Array:
    """The few rows, of `among` (n,), that lie closest together for how far out they are."""
    from scipy.spatial.distance import cdist  # slow to import, and seldom needed

    places = np.flatnonzero(among)
    places = places[:: len(places) // tuning.TRIAL_ROWS + 1]
    rows = strays.rows.rows[places]
    rows = np.where(np.isnan(rows), _centre(rows, 0.0), rows)
    gaps = cdist(rows, rows, "sqeuclidean")
    nearest = np.argsort(gaps, axis=1, kind="stable")[:, : tuning.LEAST_ROWS]
    reach = np.take_along_axis(gaps, nearest[:, -1:], axis=1)[:, 0] / strays.levels[places]
    return np.isin(np.arange(len(among)), places[nearest[reach.argmin()]])
