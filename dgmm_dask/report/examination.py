"""What the report learns of the rows. A group is a cluster, or else a component."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Fused, Screening, Sums, row_hash
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.passes import Passes
from dgmm_dask.options import Options
from dgmm_dask.result import traits
from dgmm_dask.result.clustering import Clustering, fit_of
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait, Portraying
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.solvers.survey import SurveyPass, take_survey

ROWS_SHOWN = 5000  # in the plane; more would only hide each other
FEATURES_SHOWN = 8
# The groups share the first number of sampled rows, but each may have the second.
SAMPLED_ROWS, FEWEST_SAMPLED = 20_000, 200


class Sample(NamedTuple):
    """A stratified sample, so that a rare group is described as well as a common one."""

    rows: Array  # (n,): their places in the source
    labels: Array  # (n,)
    values: Array  # (n, up to FEATURES_SHOWN), of the telling features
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
        densities = self.predictor.scorer.log_densities(tile.rows)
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


def groups_of(found: FitResult | Clustering) -> FitResult:
    """For tables: a result with a component for each group."""
    return found._collapsed() if isinstance(found, Clustering) else found


def telling(groups: FitResult) -> tuple[Array, list[str]]:
    """The places and names of the features that are shown."""
    places, names = traits.telling(groups.model, FEATURES_SHOWN), traits.feature_labels(groups)
    return places, [names[i] for i in places]


def examined(found: FitResult | Clustering, rows: Source) -> tuple[Block, Portrait, Sample]:
    """In one pass: random rows to draw, the portrait of all, and a sample of each group."""
    predictor, score = found._predictor(), fit_of(found)._calibrated(quietly=True)
    sampling = Sampling(predictor, telling(groups_of(found))[0], rows.missing)
    portraying = Portraying(predictor, score, rows.missing)
    with Passes(rows, Options(cache=False)) as passes:
        survey, (portrait, sample) = passes(Fused(_survey(rows), Fused(portraying, sampling)))
        return take_survey(passes, _survey(rows), survey).sample, portrait, sample


def random_rows(rows: Source) -> Block:
    with Passes(rows, Options(cache=False)) as passes:
        return take_survey(passes, _survey(rows)).sample


def _survey(rows: Source) -> SurveyPass:
    return SurveyPass.over((rows.n_rows, rows.n_features), ROWS_SHOWN, rows.missing, seed=0)
