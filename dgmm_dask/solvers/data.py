"""The rows as the solvers meet them: surveyed once, and then read a pass at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dgmm_dask.blocks import Block, Run
from dgmm_dask.errors import warn
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.start.survey import Survey, SurveyPass, check_variety, outliers, take_survey
from dgmm_dask.solvers.units import Frame

# A larger sample is worth a pass if it is all the rows, or at least this many times the first.
WORTHWHILE_DRAW = 1.5


class CountedRun(Run, Protocol):
    count: int  # of the passes so far

    def make_room(self, sums_bytes: int) -> None:
        """For passes with sums this large, or refuse them."""


@dataclass
class Data:
    run: CountedRun
    survey: Survey
    settings: Settings
    missing: str | None  # as for `Frame.over`
    feature_names: tuple[str, ...] | None
    warnings: list[Warning] = field(default_factory=list)  # found so far
    route: Run | None = None  # that the solver's passes take, if not `run` itself

    @classmethod
    def surveyed(
        cls,
        run: CountedRun,
        shape: tuple[int, int],
        missing: str,
        feature_names: tuple[str, ...] | None,
        settings: Settings,
    ) -> "Data":
        """After the first pass over data of `shape`, their missing rows included."""
        survey = take_survey(run, shape, settings.options.sample_rows, missing, settings.seed)
        skipping = "drop" if survey.n_rows < shape[0] else None
        data = cls(run, survey, settings, skipping, feature_names)
        data.warn([outliers(survey)])
        check_variety(survey, settings.n_components or 1)
        return data

    @property
    def passes_left(self) -> int:
        return self.settings.max_passes - self.run.count

    def passes(self, frame: Frame) -> Run:
        """Over the usable rows, in a frame's units."""
        return frame.over(self.route or self.run, self.missing)

    def larger_sample(self, size: int) -> Block:
        """Up to `size` rows, in one more pass; or the survey's, if that would gain little."""
        sample, n_rows = self.survey.sample, self.survey.n_rows
        enough = len(sample) >= n_rows or size < min(n_rows, WORTHWHILE_DRAW * len(sample))
        if enough or self.passes_left < 2:
            return sample
        return self.run(SurveyPass(size, size / n_rows, "drop", self.settings.seed)).sample

    def keep_only(self, some: Block) -> None:
        """Let go of the sample but for `some` of it, to make room for the passes."""
        self.survey = replace(self.survey, sample=some[np.arange(len(some))])

    def warn(self, found: Iterable[Warning | None]) -> None:
        """Warn now, before the passes that the user may want to spare."""
        for warning in filter(None, found):
            self.warnings.append(warning)
            warn(warning)
