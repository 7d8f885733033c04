"""How odd a row is, as a share of the fitted rows.

A row is judged three times. The density shows rows that break a relation between columns. But it is
a poor detector when odd rows were fitted too, since they get a tight component of their own. So the
mixture, a little widened, shows rows that lie between or beside the groups. And the core, one
Gaussian fitted to the nearest three quarters of the rows, shows small groups far from the rest.
Each judgement becomes a level among the fitted rows, and so does the largest of the three.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from dgmm_dask.blocks import Array, Block, long_tile_rows
from dgmm_dask.kinds.columns import Category
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.likelihood.sparse import assignment
from dgmm_dask.mixture import Mixture, feature_noise, feature_variances
from dgmm_dask.mixture.product import with_shares
from dgmm_dask.result.calibration import STEP, Calibration
from dgmm_dask.solvers.em import refitted
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.threads import each

WIDENED, CORE, DENSITY = range(3)  # the judgements; model formats 3 and 4 have the first two
# In each column's standard deviations: what is added to the components' spread, and to the core's.
WIDENING, CORE_WIDENING, CORE_SHARE = 0.1, 0.03, 0.75
# Past the first level, the widened mixture's and the core's rise at the second figure's rate. So
# they order the bulk of the rows, but leave most of the false alarms at 1% to the density.
# These five were chosen on ADBench; see docs/results.md.
KNEE, SLOPE = 1.5, 0.5
CORE_STEPS, CORE_ROWS = 6, 4000  # concentration steps (Rousseeuw and Van Driessen, 1999)
FULL_CORE, CORE_RANK = 200, 16  # with more features than the first, the core has the second rank
# Calibration takes as many rows as cost this many products, within these bounds.
WORK, ROWS = 4e9, (2000, 60_000)
# The effect of gaps is simulated for so many shares of them, on rows of so many values in all.
GAP_LEVELS, SIMULATED_VALUES, SIMULATED_ROWS = 12, 400_000, (150, 20_000)
SIMULATED_DOF = 4.0


@dataclass(frozen=True, eq=False)
class OutlierScore:
    """For rows (n, D) of the table, which may have gaps."""

    table: TableModel
    spreads: Array  # (d,): the standard deviations of the numbers
    core: Mixture
    calibrations: tuple[Calibration, ...] = ()  # of each judgement, and last of all together
    simulated: bool = False  # whether by rows drawn from the model, for want of the fitted ones
    _for_gaps: dict[int, Calibration] = field(default_factory=dict, init=False)

    @classmethod
    def fitted(cls, table: TableModel, rows: Block, simulated: bool = False) -> Self:
        """To some complete `rows` of those that the `table`'s model was fitted to."""
        rows = rows[:: -(-len(rows) // _affordable(table.mixture))]
        encoded = _completed(table, rows.rows)
        some = replace(encoded, weights=rows.weights)[:: -(-len(rows) // CORE_ROWS)]
        spreads = some.rows.std(axis=0, dtype=float) * (np.ptp(some.rows, axis=0) > 0)
        own = cls(table, spreads, _core(table.mixture, some, spreads), (), simulated)
        judgements = own._judgements(encoded, DENSITY + 1)
        alone = [Calibration.of(values, rows.counts) for values in judgements]
        together = Calibration.of(_levels(alone, judgements).max(axis=0), rows.counts)
        return replace(own, calibrations=(*alone, together))

    @classmethod
    def by_simulation(cls, table: TableModel) -> Self:
        rows = table.sample(_affordable(table.mixture), np.random.default_rng(0))[0]
        return cls.fitted(table, Block.of(rows), simulated=True)

    def updated(self, table: TableModel, rows: Block, share: float) -> Self:
        """For a model that has taken in more rows, like these, which are this `share` of all."""
        rows, own = rows[:: -(-len(rows) // _affordable(table.mixture))], replace(self, table=table)
        *before, together = self.calibrations
        judgements = own._judgements(_completed(table, rows.rows), len(before))
        pairs = zip(before, judgements, strict=True)
        alone = [old.with_rows(values, rows.counts, share) for old, values in pairs]
        together = together.with_rows(_levels(alone, judgements).max(axis=0), rows.counts, share)
        return replace(own, calibrations=(*alone, together))

    def __call__(self, rows: Array) -> Array:
        """Shape (n,). One fitted row in 10^score is as odd."""
        return self.scores(rows, self.levels(rows))

    def levels(self, rows: Array) -> Array:
        """Of each judgement, shape (J, n). A gap gets a value that is not odd itself."""
        alone = self.calibrations[:-1]
        return _levels(alone, self._judgements(_completed(self.table, rows), len(alone)))

    def scores(self, rows: Array, levels: Array, allow_for_gaps: bool = True) -> Array:
        """From the `levels` of these `rows`."""
        scores = self.calibrations[-1].levels(levels.max(axis=0), of_levels=True)
        if allow_for_gaps and has_gaps(rows):
            d = rows.shape[1]
            steps = min(d, GAP_LEVELS)
            gaps = np.minimum(np.round(np.isnan(rows).mean(axis=1) * steps), steps - 1)
            for level in np.unique(gaps[gaps > 0]).astype(int).tolist():
                own = self._with_gaps(round(level * d / steps))
                scores[gaps == level] = own.levels(scores[gaps == level], of_levels=True)
        for place in self.table.schema.coded:  # a row is at least as odd as a level without a name
            if isinstance(column := place.column, Category):
                rare = column.codes(rows[:, place.position].astype(float)) == len(column.keys)
                scores[rare] = np.maximum(scores[rare], -np.log10(column.overall[-1]))
        return scores

    @cached_property
    def judges(self) -> tuple[TableModel, ...]:
        schema, mixture, core = self.table.schema, self.table.mixture, self.core
        noise = feature_noise(mixture) + (WIDENING * self.spreads) ** 2
        if schema.levels:
            core = with_shares(core, schema.levels.overall[None], schema.levels)
        return (
            TableModel(schema, replace(mixture, noise=noise)),
            TableModel(schema, core),
            self.table,
        )

    @cached_property
    def _quick(self) -> tuple[Standardiser, list[Model]]:
        """The first two in the core's units, and in float32: the widening hides its rounding."""
        units, models = self.judges[CORE].scorer.standardiser, []
        for scorer in (judge.scorer for judge in self.judges[:DENSITY]):
            mixture = units.into(scorer.standardiser.out_of(scorer.model.mixture()))
            single = Regularisation(np.zeros(len(self.spreads)), single=True)
            models.append(Model.of(mixture, type(scorer.model.covariance), single))
        return units, models

    def _judgements(self, encoded: Block, count: int) -> Array:
        """The first `count` of them, shape (count, n)."""
        units, (widened, core) = self._quick

        found = np.empty((count, len(encoded)))
        step = long_tile_rows(8 * encoded.rows.shape[1])

        def judge(start: int) -> None:
            tile, own = encoded[start : start + step], found[:, start : start + step]
            with np.errstate(over="ignore"):
                y = units.rows(tile.rows, np.dtype(np.float32)).clip(-1e12, 1e12)
            own[WIDENED] = -posterior(widened, tile.with_rows(y)).log_densities
            own[CORE] = posterior(core, y, "labels").distances
            if count > DENSITY:
                own[DENSITY] = -self.table.scorer.rough_log_densities(tile).clip(-1e30)

        list(each(judge, range(0, len(encoded), step)))
        return found

    def _with_gaps(self, count: int) -> Calibration:
        """Of the scores of simulated rows with `count` gaps, which are too low.

        They are weighted for their scores without gaps to be as common as among the fitted rows.
        Real rows reach scores that the model's own do not, so there heavy-tailed ones stand in.
        """
        if count not in self._for_gaps:
            table, rng = self.table, np.random.default_rng(count)
            n = int(np.clip(SIMULATED_VALUES // len(self.spreads), *SIMULATED_ROWS))
            n = min(n, _affordable(table.mixture))
            heavy = replace(table, mixture=replace(table.mixture, dof=np.array(SIMULATED_DOF)))
            rows = np.vstack([own.sample(n // 2, rng)[0] for own in (table, heavy)])
            gappy = np.where(rng.random(rows.shape).argsort(axis=1) < count, np.nan, rows)
            filled, whole = (self.scores(own, self.levels(own), False) for own in (gappy, rows))
            steps, places = np.unique(whole // STEP, return_inverse=True)
            masses, odds = -np.diff(10 ** (-STEP * steps), append=0), np.repeat([n, 1.0], n // 2)
            weights = odds * (masses / np.bincount(places, odds))[places] + np.finfo(float).tiny
            self._for_gaps[count] = Calibration.of(filled, weights, n / 10)  # the rest is noise
        return self._for_gaps[count]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _completed(table: TableModel, rows: Array) -> Block:
    encoded = table.schema.encoded(rows)
    if not has_gaps(encoded.rows):
        return encoded
    return encoded.with_rows(table.scorer.imputed(encoded, likeliest=True))


def _levels(calibrations: tuple[Calibration, ...] | list[Calibration], judgements: Array) -> Array:
    levels = np.array(list(map(Calibration.levels, calibrations, judgements)))
    if len(levels) > DENSITY:
        levels[:DENSITY] -= (1 - SLOPE) * np.maximum(levels[:DENSITY] - KNEE, 0)
    return levels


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
