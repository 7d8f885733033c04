"""A table on its way through a fit: to the rows that the solvers see, and back to a result."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from distributed import Client

from dgmm_dask.blocks import Block
from dgmm_dask.data.rows.frames import cells_at
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.passes import Passes
from dgmm_dask.errors import listed
from dgmm_dask.kinds.learning import Learned, learn
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.result import building
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.diagnostics import Solution

logger = logging.getLogger("dgmm_dask")


@dataclass(frozen=True)
class Fitting:
    source: Source
    rows: Rows  # for the solvers
    settings: Settings
    learned: Learned | None = None  # if the columns have kinds

    @classmethod
    def of(cls, source: Source, passes: Passes, settings: Settings, client: Client | None) -> Self:
        """Kinds take a pass."""
        shape = source.n_rows, source.n_features
        rows = Rows(passes, shape, source.missing, source.features.names)
        if source.kinds is None:
            return cls(source, rows, settings)
        cells = partial(cells_at, source, client=client)
        learned = learn(rows, settings, source.kinds, source.as_levels, cells)
        for note in learned.notes:
            logger.warning("%s", note)
        if len(learned.kept) < source.n_features:
            rows = rows.narrowed(learned.kept)
        settings = replace(settings, categorical=bool(learned.schema.levels))
        return cls(source, learned.schema.for_solvers(rows), settings, learned)

    def sample(self, solution: Solution) -> Block:
        """Of the table, in the model's columns."""
        return self.learned.sample if self.learned else solution.data.survey.sample

    def result(self, solution: Solution) -> FitResult:
        source, settings, rows = self.source, solution.data.settings, solution.data.rows
        if self.learned:
            kept, schema, notes = self.learned.kept, self.learned.schema, self.learned.notes
        else:
            kept = np.arange(source.n_features) if rows.kept is None else rows.kept
            schema = Schema.plain(rows.feature_names or list(map(str, range(len(kept)))))
            notes = self._on_absent([*kept, *rows.ignored])
        features = source.features
        if len(kept) < features.count:
            features = replace(features, kept=tuple(kept.tolist()))
        schema = replace(schema, missing_codes=source.missing_codes)
        logger.info("%s after %d passes", solution.outcome.stop_reason, rows.reader.count)
        return FitResult(
            **building.of_fit(solution, schema, self.sample(solution), source),
            feature_names=rows.feature_names,
            _features=features,
            _chosen=tuple(n for n in ("n_components", "rank") if getattr(settings, n) is None),
            _readings=(*source.data.notes, *notes),
            _marginalizes=source.missing == "marginalize",
            _tied=settings.tied,
            _fixed=settings.fixed,
        )

    def _on_absent(self, accounted: list[int]) -> list[str]:
        absent = np.setdiff1d(np.arange(self.source.n_features), accounted)
        if not len(absent):
            return []
        names = listed([self.source.names[i] for i in absent])
        note = (
            f"{len(absent):,} of the features are missing in every row, and are left out: {names}."
        )
        logger.warning("%s", note)
        return [note]
