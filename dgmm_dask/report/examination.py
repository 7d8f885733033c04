"""What the report learns of the rows. A group is a cluster, or else a component."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Fused, Screening, Sums, row_hash
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.passes import Passes
from dgmm_dask.options import Options
from dgmm_dask.result import stability, traits
from dgmm_dask.result.portrait import Portrait, Portraying
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.view import View
from dgmm_dask.solvers.survey import SurveyPass, take_survey

ROWS_SHOWN = 5000  # in the plane; more would only hide each other
FEATURES_SHOWN = 8
# The groups share the first number of sampled rows, but each may have the second.
SAMPLED_ROWS, FEWEST_SAMPLED = 20_000, 200


class Sample(NamedTuple):
    """A stratified sample, so that a rare group is described as well as a common one."""

    rows: Array  # (n,): their places in the source
    labels: Array  # (n,)
    values: Array  # (n, w): of the `telling_numbers`, and then of the `telling` columns
    log_densities: Array  # (n,); -inf for a row with gaps

    def weights(self, counts: list[int]) -> Array:
        """How many rows each stands for (n,), given the groups' sizes."""
        return np.take(counts, self.labels) / np.bincount(self.labels)[self.labels]


@dataclass(frozen=True)
class Sampling(Screening[Sample]):
    """Keeps the rows of each group that have the smallest hashes."""

    predictor: Predictor
    features: Array
    missing: str

    def tile(self, tile: Block) -> Sums:
        densities = self.predictor.table.posterior(tile.rows, "densities").log_densities
        densities[np.isnan(tile.rows).any(axis=1)] = -np.inf
        labels, values = self.predictor.labels(tile.rows), tile.rows[:, self.features]
        return self._thinned(Sample(tile.index, labels, values, densities)._asdict())

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self._thinned({name: np.concatenate([a[name], b[name]]) for name in a})

    def finish(self, total: Sums) -> Sample:
        return Sample(**total)

    def _thinned(self, sums: Sums) -> Sums:
        order = np.argsort(sums["labels"] + row_hash(sums["rows"], 0), kind="stable")
        labels = sums["labels"][order]
        ranks = np.arange(len(labels)) - labels.searchsorted(labels)
        kept = order[ranks < max(SAMPLED_ROWS // self.predictor.size, FEWEST_SAMPLED)]
        return {name: part[kept] for name, part in sums.items()}


def telling(view: View) -> Array:
    """The places of the columns that are shown in tables."""
    return view.description.telling(FEATURES_SHOWN)


def telling_numbers(view: View) -> Array:
    """Those of the columns whose distributions are drawn."""
    described = view.description
    numbers = np.flatnonzero([bool(column.features) for column in view.schema.columns])
    return numbers[
        traits.telling(described.weights, described.departures[:, numbers], FEATURES_SHOWN)
    ]


class Examination(NamedTuple):
    random: Block  # rows
    portrait: Portrait  # of all rows
    sample: Sample  # of each group


def examined(view: View, rows: Source) -> Examination:
    """In one pass."""
    features = np.append(telling_numbers(view), telling(view))
    sampling = Sampling(view.predictor, features, rows.missing)
    portraying = Portraying(view.predictor, view.explainer(quietly=True), rows.missing)
    first = SurveyPass.over(
        (rows.n_rows, rows.n_features), stability.SAMPLED_ROWS, rows.missing, seed=0
    )
    first = replace(first, all_features=True)
    with Passes(rows, Options(cache=False)) as passes:
        survey, (portrait, sample) = passes(Fused(first, Fused(portraying, sampling)))
        return Examination(
            take_survey(passes, first, survey).sample, portrait.with_ids(rows), sample
        )


def some_to_draw(rows: Block) -> Block:
    return rows[np.sort(np.argsort(row_hash(rows.index, 0))[:ROWS_SHOWN])]
