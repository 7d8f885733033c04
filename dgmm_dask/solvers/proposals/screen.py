"""Which rows the passes leave out as gross outliers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.initialise.start import Start
from dgmm_dask.solvers.outliers import Tail, most_outliers
from dgmm_dask.solvers.proposals.strays import Strays


@dataclass(frozen=True)
class Screen:
    known: Tail  # before any pass: of the sample, or of the rows that an update has not read
    tail: Tail  # with the strays of the last pass
    threshold: float  # of distance, for the next pass
    most: float  # rows that may be outliers

    @classmethod
    def of(cls, data: Data, start: Start) -> Self:
        if past := start.plan.past:
            known = past.tail._replace(threshold=np.inf)
            return cls(known, known, known.provisional, np.inf)
        model, n_rows = start.model.with_axes(None), data.survey.n_rows
        distances = posterior(model, start.sample, "labels").distances
        known = Tail.of(distances, model.n_features, n_rows, start.light_tailed)
        return cls(known, known, known.provisional, most_outliers(n_rows))

    def after(self, strays: Strays) -> Self:
        tail = self.known.with_rows(strays.distances, strays.multiples, self.most)
        return replace(self, tail=tail, threshold=tail.threshold)

    def agrees(self, other: Self, strays: Strays) -> bool:
        """Whether both leave out the same rows."""
        return np.array_equal(strays.distances > self.threshold, strays.distances > other.threshold)
