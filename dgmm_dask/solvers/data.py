"""The rows as the solvers meet them: surveyed once, and then read a pass at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from dgmm_dask.blocks import Beside, Block, Run
from dgmm_dask.errors import DataError, warn
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.start.glimpse import Reader, Refuted, Surveying, glimpsed, is_large
from dgmm_dask.solvers.start.survey import Survey, SurveyPass, check_variety, outliers, take_survey
from dgmm_dask.solvers.units import Frame

T = TypeVar("T")

# The pool is a larger sample, for the early steps of a fit that is blind to units. It has this
# many times `Options.sample_rows`, up to so many values.
POOL_SAMPLES, POOL_VALUES = 10, 16_000_000
# It is worth a pass if it is all the rows, or at least this many times the sample.
WORTHWHILE_DRAW = 1.5


class Rows(NamedTuple):
    """What is known before any row is read."""

    run: Reader
    shape: tuple[int, int]  # missing rows included
    missing: str
    feature_names: tuple[str, ...] | None
    quiet: bool = False  # whether warnings are only collected


@dataclass
class Data:
    run: Reader
    survey: Survey
    settings: Settings
    missing: str | None  # as for `Frame.over`
    feature_names: tuple[str, ...] | None
    warnings: list[Warning] = field(default_factory=list)  # found so far
    route: Run | None = None  # that the solver's passes take, if not `run` itself
    large: bool = False  # whether a pass is dear
    drawn: Block | None = None  # the pool, if the survey has brought it
    quiet: bool = False

    @classmethod
    def of(cls, rows: Rows, survey: Survey, settings: Settings) -> "Data":
        skipping = "drop" if survey.n_rows < rows.shape[0] else None
        large = is_large(rows.shape, settings.options.sample_rows)
        missing = "marginalize" if survey.gaps else skipping
        data = cls(rows.run, survey, settings, missing, rows.feature_names)
        data.large, data.quiet = large, rows.quiet
        if survey.gaps and not settings.likelihood_allowed:
            raise DataError(
                f"{survey.n_gappy:,} rows have gaps, which only the likelihood can marginalise. "
                'Leave out method, order and noise, or pass open_samples(source, missing="drop")'
            )
        data.warn([outliers(survey)])
        check_variety(survey, settings.n_components or 1)
        return data

    @classmethod
    def surveyed(cls, rows: Rows, settings: Settings, survey: Survey | None = None) -> "Data":
        """After the first pass, unless that has been made. On large data it brings the pool."""
        first, drawn = _first_pass(rows, settings), None
        unit_free = settings.may_be_full(rows.shape[1]) or settings.noise == "diagonal"
        unit_free &= rows.missing != "marginalize" and not settings.tied and settings.init == "auto"
        if not survey and unit_free and is_large(rows.shape, settings.options.sample_rows):
            survey, pool = rows.run(Beside(first, _pool_pass(rows.shape, settings)))
            whole = pool and WORTHWHILE_DRAW * pool.n_rows >= rows.shape[0]
            drawn = pool.sample if whole else None
        data = cls.of(rows, take_survey(rows.run, first, survey), settings)
        return replace(data, drawn=drawn)

    @property
    def passes_left(self) -> int:
        return self.settings.max_passes - self.run.count

    def passes(self, frame: Frame) -> Run:
        """Over the usable rows, in a frame's units."""
        return frame.over(self.route or self.run, self.missing)

    def pool(self) -> Block:
        """In one more pass at most; or the survey's sample, if that would gain little."""
        sample, n_rows, drawn = self.survey.sample, self.survey.n_rows, self.drawn
        if drawn is not None:
            self.drawn = None
            return drawn
        draw = _pool_pass((n_rows, len(self.survey.mean)), self.settings)
        enough = len(sample) >= n_rows or draw.size < min(n_rows, WORTHWHILE_DRAW * len(sample))
        return sample if enough or self.passes_left < 2 else self.run(draw).sample

    def keep_only(self, some: Block) -> None:
        """Let go of the sample but for `some` of it, to make room for the passes."""
        self.survey = replace(self.survey, sample=some[np.arange(len(some))])

    def warn(self, found: Iterable[Warning | None]) -> None:
        """Warn now, before the passes that the user may want to spare; but not on a hunch."""
        for warning in filter(None, found):
            if isinstance(self.run, Surveying) and not self.run.survey:
                raise Refuted
            self.warnings.append(warning)
            if not self.quiet:
                warn(warning)


def solved(rows: Rows, settings: Settings, solve: Callable[[Data], T]) -> T:
    """`solve` the data: from a glimpse if they are large and bear it out, else from the survey."""
    first, survey = _first_pass(rows, settings), None
    hasty = settings.init == settings.solver == "auto" and settings.max_passes > 2
    hasty &= rows.missing != "marginalize" and not settings.tied
    hasty &= is_large(rows.shape, settings.options.sample_rows)
    if hasty and (hunch := glimpsed(rows.run, rows.shape[0], first)):
        try:
            trial = rows._replace(run=Surveying(rows.run, first, hunch))
            return solve(Data.of(trial, hunch, settings))
        except Refuted as refuted:
            survey = refuted.survey
    return solve(Data.surveyed(rows, settings, survey))


def _first_pass(rows: Rows, settings: Settings) -> SurveyPass:
    return SurveyPass.over(rows.shape, settings.options.sample_rows, rows.missing, settings.seed)


def _pool_pass(shape: tuple[int, int], settings: Settings) -> SurveyPass:
    size = min(POOL_SAMPLES * settings.options.sample_rows, POOL_VALUES // shape[1])
    return SurveyPass(size, size / shape[0], "drop", settings.seed)
