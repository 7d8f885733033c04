"""How odd a row is, as a share of the fitted rows.

A good density is a poor detector when the odd rows were fitted too: they get a tight component of
their own. So a row is judged twice. The mixture, a little widened, shows rows that lie between or
beside the groups. The core, one Gaussian fitted to the nearest three quarters of the rows, shows
small groups that lie far from the rest. Each judgement becomes a level among the fitted rows, and
so does the larger of the two.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, tile_rows
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.likelihood.sparse import assignment
from dgmm_dask.mixture import Mixture, draw, feature_noise, feature_variances
from dgmm_dask.result.calibration import Calibration
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.threads import each

# In each column's standard deviations: what is added to the components' spread, and to the core's.
# They and the core's share were chosen on ADBench, where values near them do about as well.
WIDENING, CORE_WIDENING, CORE_SHARE = 0.1, 0.03, 0.75
CORE_STEPS, CORE_ROWS = 6, 4000  # concentration steps (Rousseeuw and Van Driessen, 1999)
FULL_CORE, CORE_RANK = 200, 16  # with more features than the first, the core has the second rank
# Calibration takes as many rows as cost this many products, within these bounds.
WORK, ROWS = 4e9, (2000, 60_000)
GAP_LEVELS, SIMULATED_ROWS = 12, 20_000
SMALL_WEIGHT = 0.1  # a lighter component may be made of anomalies
BLAMED_FEATURES = 256  # of a wider row, only so many are tried as the cause: the farthest out


class Cause(NamedTuple):
    column: int
    value: float
    expected: float  # from the rest of the row


@dataclass(frozen=True, eq=False)
class OutlierScore:
    """For rows (n, d) in the data's own units, which may have gaps."""

    model: Mixture  # that densities are taken with
    spreads: Array  # (d,): the columns' standard deviations
    core: Mixture
    calibrations: tuple[Calibration, ...] = ()  # of the mixture, of the core, and of the pair
    simulated: bool = False  # whether by rows drawn from the model, for want of the fitted ones
    _for_gaps: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @classmethod
    def fitted(cls, model: Mixture, rows: Block, simulated: bool = False) -> Self:
        """To some complete `rows` of those that `model` was fitted to."""
        rows = rows[:: -(-len(rows) // _affordable(model))]
        some = rows[:: -(-len(rows) // CORE_ROWS)]
        spreads = some.rows.std(axis=0, dtype=float)
        own = cls(model, spreads, _core(model, some, spreads), (), simulated)
        judgements = own._judgements(rows.rows)
        both = [Calibration.of(values, rows.counts) for values in judgements]
        pair = Calibration.of(np.maximum(*map(Calibration.levels, both, judgements)), rows.counts)
        return replace(own, calibrations=(*both, pair))

    @classmethod
    def by_simulation(cls, model: Mixture) -> Self:
        rows = draw(model, _affordable(model), np.random.default_rng(0))[0]
        return cls.fitted(model, Block(np.arange(len(rows)), rows), simulated=True)

    def updated(self, model: Mixture, rows: Block, share: float) -> Self:
        """For a `model` that has taken in more rows, like these, which are this `share` of all."""
        rows, own = rows[:: -(-len(rows) // _affordable(model))], replace(self, model=model)
        *before, pair = self.calibrations
        judgements = own._judgements(rows.rows)
        both = [c.with_rows(v, rows.counts, share) for c, v in zip(before, judgements, strict=True)]
        larger = np.maximum(*map(Calibration.levels, both, judgements))
        return replace(own, calibrations=(*both, pair.with_rows(larger, rows.counts, share)))

    def __call__(self, rows: Array) -> Array:
        """Shape (n,). One fitted row in 10^score is as odd."""
        if not has_gaps(rows):
            return self.calibrations[2].levels(np.maximum(*self._levels(rows)), of_levels=True)
        scores, d = self(self.filled(rows)), rows.shape[1]
        steps = min(d, GAP_LEVELS)
        gaps = np.minimum(np.round(np.isnan(rows).mean(axis=1) * steps), steps - 1)
        for level in np.unique(gaps[gaps > 0]).astype(int).tolist():
            filled, whole = self._gap_quantiles(round(level * d / steps))
            own = scores[gaps == level]
            scores[gaps == level] = np.interp(own, filled, whole) + np.maximum(own - filled[-1], 0)
        return scores

    def filled(self, rows: Array) -> Array:
        """With values in their gaps that are not odd themselves."""
        return self._scorers[0].imputed(rows, likeliest=True)

    def causes(self, rows: Array) -> list[Cause]:
        """For each row, the column that is farthest from what the rest of the row implies."""
        filled = self.filled(rows)
        # A large component is no group of anomalies, and so says best what its rows should be.
        small = self.model.weights[self._scorers[0].labels(filled)] < SMALL_WEIGHT
        judges = np.argmax(self._levels(filled), axis=0) * small
        columns, expected = np.zeros(len(rows), int), rows.astype(float)
        for judge in np.unique(judges).tolist():
            scorer, own = self._scorers[judge], np.flatnonzero(judges == judge)
            columns[own] = [_most_at_fault(scorer, filled[i], ~np.isnan(rows[i])) for i in own]
            expected[own, columns[own]] = np.nan
            expected[own] = scorer.imputed(expected[own])
        at = np.arange(len(rows)), columns
        return list(
            map(Cause, columns.tolist(), rows[at].astype(float).tolist(), expected[at].tolist())
        )

    @cached_property
    def _scorers(self) -> tuple[Scorer, Scorer]:
        noise = feature_noise(self.model) + (WIDENING * self.spreads) ** 2
        wide, core = Scorer.of(replace(self.model, noise=noise)), Scorer.of(self.core)
        return wide, core

    @cached_property
    def _quick(self) -> tuple[Standardiser, list[Model]]:
        """Both in the core's units, and in float32: the widening hides its rounding."""
        units, models = self._scorers[1].standardiser, []
        for scorer in self._scorers:
            mixture = units.into(scorer.standardiser.out_of(scorer.model.mixture()))
            single = Regularisation(np.zeros(len(self.spreads)), single=True)
            models.append(Model.of(mixture, type(scorer.model.covariance), single))
        return units, models

    def _judgements(self, rows: Array) -> list[Array]:
        units, (mixture, core) = self._quick

        def judged(tile: Array) -> Array:
            y = units.rows(tile).clip(-1e12, 1e12).astype(np.float32)
            return np.array(
                [-posterior(mixture, y).log_densities, posterior(core, y, "labels").distances]
            )

        tiles = np.array_split(rows, len(rows) // tile_rows(8 * rows.shape[1]) + 1)
        return list(np.hstack(list(each(judged, tiles))))

    def _levels(self, rows: Array) -> list[Array]:
        return list(map(Calibration.levels, self.calibrations, self._judgements(rows)))

    def _gap_quantiles(self, count: int) -> tuple[Array, Array]:
        """The sorted scores of simulated rows: with `count` gaps filled by their means, and whole.

        A filled gap is never odd, so such rows score too low. This says by how much.
        """
        if count not in self._for_gaps:
            rng, n = np.random.default_rng(count), min(_affordable(self.model), SIMULATED_ROWS)
            rows = draw(self.model, n, rng)[0]
            gaps = rng.random(rows.shape).argsort(axis=1) < count
            filled = self.filled(np.where(gaps, np.nan, rows))
            # The last few are too noisy to go by.
            self._for_gaps[count] = np.sort(self(filled))[:-10], np.sort(self(rows))[:-10]
        return self._for_gaps[count]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _affordable(model: Mixture) -> int:
    return int(np.clip(WORK / (model.means.size * (4 + model.factors.shape[2] / 2)), *ROWS))


def _core(model: Mixture, some: Block, spreads: Array) -> Mixture:
    d, narrowest = len(spreads), np.sqrt(feature_variances(model).min(axis=0))
    scales = np.where(spreads > 0, spreads, np.where(narrowest > 0, narrowest, 1))
    units = Standardiser(np.median(some.rows, axis=0).astype(float), scales)
    regularisation = Regularisation(np.where(spreads > 0, CORE_WIDENING**2, 1), False, True)
    unit = Mixture([1], np.zeros((1, d)), np.zeros((1, d, 0)), 1)
    core = Model.of(unit, Full if d <= FULL_CORE else FactorAnalyser, regularisation)
    core, rows, near = core.with_axes(CORE_RANK), units.rows(some.rows).astype(np.float32), 1.0
    for _ in range(CORE_STEPS):
        core = refitted(core, rows, assignment(np.zeros(len(rows), int), 1, near * some.counts))
        distances = posterior(core, rows, "labels").distances
        near = distances <= np.quantile(distances, CORE_SHARE)
    return units.out_of(core.with_axes(None).mixture())


def _most_at_fault(scorer: Scorer, row: Array, seen: Array) -> int:
    """By the residuals (P y)_i / sqrt(P_ii), for the precision P of the row's own component."""
    y, covariance = scorer.standardiser.rows(row[None]), scorer.model.covariance
    j = int(posterior(scorer.model, y, "labels").labels[0])
    offset = y[0] - scorer.model.means[j]
    offset /= np.abs(offset).max() or 1
    tried = np.argsort(np.where(seen, -np.abs(offset), 1))[: min(seen.sum(), BLAMED_FEATURES)]
    steps = np.zeros((len(tried), len(offset)))
    steps[np.arange(len(tried)), tried] = 1
    up, down, own = (covariance.distances(j, at) for at in (offset + steps, offset - steps, steps))
    return int(tried[np.argmax(np.abs(up - down) / np.sqrt(own))])
