"""`View`: a fit as the commands, the report, the estimators and its own methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from dgmm_dask.blocks import Array, Block
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.rows.codes import MissingCodes
from dgmm_dask.data.rows.frames import map_frames
from dgmm_dask.data.rows.parts import RowFunction
from dgmm_dask.data.rows.samples import open_rows
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.passes import Passes
from dgmm_dask.errors import DataWarning, warn
from dgmm_dask.kinds.columns import Category
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options
from dgmm_dask.result import tables, traits
from dgmm_dask.result.description import Description, OfKinds, OfNumbers
from dgmm_dask.result.drift import Drift
from dgmm_dask.result.drift_warning import Watch
from dgmm_dask.result.explanation import FIELDS, Explainer
from dgmm_dask.result.marginals import Marginals
from dgmm_dask.result.outlier_score import OutlierScore
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.record import Record
from dgmm_dask.solvers.column_warnings import named_columns
from dgmm_dask.solvers.search.criterion import Candidate
from dgmm_dask.solvers.survey import SurveyPass, take_survey

SIMULATED = (
    "this model was saved without a record of its rows, so outlier scores are calibrated by "
    "simulation from the model. If the rows have heavier tails, too many score high; fit them again"
)
SIMULATED_DRIFT = (
    "this model was saved without the quantiles of its rows, so distances are from the model's own "
    "distribution, and only gross drift is marked; fit the rows again"
)
SAMPLED_ROWS, SIMULATED_VALUES = 50_000, 2**17  # for drift


@dataclass(frozen=True, eq=False)
class View:
    """Its groups are the fit's components, or with `clusters` (K,), the clusters that they make."""

    fit: Record
    portrait: Portrait | None  # of the groups, on the fitted rows
    clusters: Array | None = None
    advice: tuple[str, ...] = ()  # on the number of clusters

    # The facts of the fit

    @property
    def unit(self) -> str:
        """What a group is called."""
        return "component" if self.clusters is None else "cluster"

    @property
    def schema(self) -> Schema:
        return self.fit._schema

    @property
    def labels(self) -> list[Any]:
        """Of the table's columns: their names, or else their numbers."""
        features = self.fit._features
        return list(features.names or features.kept or range(features.count))

    @property
    def reason(self) -> str:
        return self.fit._reason

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.fit._warnings

    @property
    def readings(self) -> tuple[str, ...]:
        """Notes on how the source was read."""
        return self.fit._readings

    @property
    def chosen(self) -> tuple[str, ...]:
        """The arguments that were left to the rows."""
        return self.fit._chosen

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        return self.fit._candidates

    @property
    def size_scores(self) -> dict[int, float]:
        """In place of the candidates, in model formats 1 to 3."""
        return self.fit._size_scores

    @property
    def log_volume(self) -> float:
        """What the solver's log-likelihood exceeds that of the model's numbers by."""
        return float(self.fit.model.means.shape[1] * np.log(self.fit._standardiser.scale))

    # What follows from them

    @property
    def scored_model(self) -> Mixture:
        """The one that densities are taken with."""
        return self.fit._structured or replace(self.fit.model, noise=self.fit.scoring_noise)

    @cached_property
    def table(self) -> TableModel:
        return TableModel(self.schema, self.scored_model, self.fit._residuals)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.table, self.fit._constant, self.clusters)

    @cached_property
    def marginals(self) -> Marginals:
        if self.fit._marginals:
            return self.fit._marginals
        n = SIMULATED_VALUES // len(self.labels) + 256
        drawn = Marginals.of(Block.of(self.table.sample(n, np.random.default_rng(0))[0]))
        return drawn._replace(bounds=np.tile([-np.inf, np.inf], (len(self.labels), 1)))

    @cached_property
    def drift(self) -> Drift:
        return Drift(self.table, self.marginals, self.fit._n_kept, not self.fit._marginals)

    @cached_property
    def description(self) -> Description:
        members = np.arange(len(self.table)) if self.clusters is None else self.clusters
        names = traits.feature_labels(self.fit._features)
        if self.schema.has_kinds:
            return OfKinds(self.table, members, names, self.marginals)
        return OfNumbers(
            TableModel(self.schema, self.fit._structured or self.fit.model), members, names
        )

    def explainer(self, quietly: bool = False) -> Explainer:
        score = self.fit._outlier_score or OutlierScore.by_simulation(self.table)
        if score.simulated and not quietly:
            warn(DataWarning(SIMULATED))
        return Explainer(score, self.marginals)

    # Rows

    def opened(
        self,
        source: Any,
        request: Request | None = None,
        missing: str | None = None,
        codes: MissingCodes = (),
    ) -> Source:
        """With at least the model's columns, read as the fitted ones were."""
        labels = {c.name: c.labels for c in self.schema.columns if isinstance(c, Category)}
        request = replace(
            request or Request(),
            categories=[*labels],
            labels=labels,
            codes=self.schema.missing_codes,
        )
        rows = open_rows(source, request, missing, self.fit._features, codes)
        asked = rows.asked or ("marginalize" if self.fit._marginalizes else None)
        codes = tuple(dict.fromkeys([*self.schema.missing_codes, *rows.missing_codes]))
        return replace(rows, asked=asked, missing_codes=codes)

    def rows_of(self, source: Any) -> Source:
        """With just the model's columns, in its order."""
        return self.opened(source).matching(self.fit._features)

    def watch(self, rows: Source) -> Watch:
        return Watch.over(rows, self.drift, self.fit._features.names)

    def mapped(self, source: Any, function: Callable[[Array], Array], name: str, **how: Any) -> Any:
        """See `Source.map_rows`. By default, the output is a float for each row."""
        rows, how = self.rows_of(source), {"dtype": np.float64, "fill": np.nan, **how}
        return rows.map_rows(
            function, name=name, watch=self.watch(rows), work=len(self.table), **how
        )

    def predict(self, source: Any) -> Any:
        return self.mapped(source, self.predictor.labels, "labels", dtype=np.int32, fill=-1)

    def predict_proba(self, source: Any) -> Any:
        own = self.predictor
        return self.mapped(source, own.probabilities, "probabilities", width=own.size)

    def explain(self, source: Any) -> Any:
        rows = self.rows_of(source)
        how = np.dtype(float), (len(FIELDS),), np.nan, rows.missing, self.watch(rows)
        explain = partial(
            tables.explained, self.schema, self.labels, RowFunction(self.explainer(), *how)
        )
        return map_frames(rows, explain, [place.column.name for place in self.schema.coded])

    def impute(self, source: Any, fill: str, seed: int | None, as_frame: bool) -> Any:
        whole = self.opened(source, missing="marginalize")
        rows = whole.matching(self.fit._features)
        entropy = np.random.SeedSequence(seed).entropy if fill == "draw" else None
        filler = partial(_filled, self.table, fill, entropy)
        if not as_frame:
            columns = self.fit._features.found_in(whole.features)
            watch = self.watch(rows) if columns is None else None
            return whole.map_values(partial(_filled_in_place, filler, columns), watch)
        missing = "fill" if self.schema.has_kinds else "marginalize"
        how = np.dtype(float), (rows.n_features,), np.nan, missing, self.watch(rows)
        return map_frames(
            rows, partial(tables.filled, self.schema, self.labels, RowFunction(filler, *how))
        )

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return tables.frame_of(self.schema, self.labels, self.table.sample(n, rng)[0])

    def sampled(self, rows: Source, size: int = SAMPLED_ROWS) -> Block:
        """Up to so many of the `rows`, at random, in one pass. Gaps are no fault."""
        missing = "drop" if rows.missing == "drop" else "marginalize"
        first = SurveyPass.over((rows.n_rows, rows.n_features), size, missing, seed=0)
        with Passes(rows, Options(cache=False)) as passes:
            return take_survey(passes, replace(first, all_features=True)).sample

    def drift_table(self, sample: Block) -> pd.DataFrame:
        if self.drift.simulated:
            warn(DataWarning(SIMULATED_DRIFT))
        found = self.drift.measured(sample)
        if (empty := np.asarray(np.isnan(sample.rows).all(axis=0))).any():
            names = named_columns(empty, self.fit._features.names)
            warn(DataWarning(f"these rows have no value in {names}, so no drift is measured there"))
        distances = np.where(empty, np.nan, found.distances)
        columns = {"distance": distances, "drifted": self.drift.drifted(found)}
        return pd.DataFrame(columns, pd.Index(self.labels, name="column"))


def _filled(table: TableModel, fill: str, entropy: Any, rows: Array) -> Array:
    if entropy is None:
        return table.filled(rows, fill)
    digest = xxhash.xxh3_64_intdigest(np.ascontiguousarray(rows).data)  # so that tiles differ
    return table.filled(rows, fill, np.random.default_rng([entropy, digest]))


def _filled_in_place(filler: Callable[[Array], Array], columns: Array | None, rows: Array) -> Array:
    filled, at = rows.copy(), slice(None) if columns is None else columns
    filled[:, at] = filler(rows[:, at])
    return filled
