"""The rows as a fit meets them: surveyed once, and then read a pass at a time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Result, Run, Statistic, Sums, Wrapper
from dgmm_dask.mixture.product import Levels
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.column_warnings import n_values
from dgmm_dask.solvers.columns import Columns
from dgmm_dask.solvers.outliers import without_far_cells
from dgmm_dask.solvers.pilot import (
    Reader,
    WithSurvey,
    agrees,
    is_large,
    is_long,
    pilot_survey,
)
from dgmm_dask.solvers.plan import may_use_pilot, may_use_pool
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.survey import Survey, SurveyPass, Unseen, take_survey
from dgmm_dask.solvers.weighting import as_copies, as_counts, as_evidence, repeated

# The pool is a larger sample, for the early steps of EM. It has this many times
# `Options.sample_rows`, up to so many values.
POOL_SAMPLES, POOL_VALUES = 10, 16_000_000
FEW_ROWS = 3  # distinct ones, for each component
WORTHWHILE_POOL = 1.5  # it is worth a pass if it is all the rows, or this many times the sample


class Rows(NamedTuple):
    """What is known before any row is read."""

    reader: Reader
    shape: tuple[int, int]  # missing rows included
    missing: str
    feature_names: tuple[str, ...] | None
    kept: Array | None = None  # the source's features to fit, if others are left out
    ignored: tuple[int, ...] = ()  # those left out by choice; the rest are missing in every row
    has_kinds: bool = False  # whether a schema has seen to indicators, heaps, counts and ids
    levels: Levels | None = None  # of any category columns

    def run(self, statistic: Statistic[Result], /) -> Result:
        return self.reader(statistic if self.kept is None else _Narrowed(statistic, self.kept))

    def narrowed(self, kept: Array) -> Self:
        names = self.feature_names and tuple(self.feature_names[i] for i in kept)
        kept = kept if self.kept is None else self.kept[kept]
        return self._replace(shape=(self.shape[0], len(kept)), feature_names=names, kept=kept)


@dataclass
class Data:
    """Rows that have been surveyed."""

    rows: Rows
    settings: Settings
    survey: Survey
    pilot: bool = False  # whether `survey` is still a pilot sample's guess
    drawn: Block | None = None  # the pool, if the survey has brought it
    pooled: bool = False  # whether the pool has been used, so that a pilot's must be checked too
    corrected: "Data | None" = None  # with the real survey, if that disagreed with the pilot

    @classmethod
    def surveyed(cls, rows: Rows, asked: Settings) -> "Data":
        """In one pass, or on large data from a pilot sample."""
        settings = asked.against(*rows.shape)
        first, sample_rows = _first_pass(rows, settings), asked.options.sample_rows
        if may_use_pool(settings, rows.shape[1]) and is_long(rows.shape, sample_rows):
            first = _with_pool(rows, settings)
        early = rows.kept is None and may_use_pilot(settings, rows.missing)
        early = early and is_large(rows.shape, sample_rows)
        if early and (survey := pilot_survey(rows.reader, rows.shape[0], first)):
            return cls._of(rows, settings, survey, pilot=True)
        if isinstance(found := rows.run(first), Unseen):
            return cls.surveyed(rows.narrowed(np.flatnonzero(found.seen)), asked)
        return cls._of(rows, settings, take_survey(rows.run, first, found))

    @classmethod
    def _of(cls, rows: Rows, settings: Settings, survey: Survey, pilot: bool = False) -> "Data":
        """If the `survey` has drawn more than the sample, that is the pool."""
        drawn, first = survey.sample, _first_pass(rows, settings)
        if len(drawn) <= first.size:
            return cls(rows, settings, survey, pilot)
        survey = replace(survey, sample=drawn[np.sort(first.winners(drawn.index))])
        wanted = min(_pool_pass(rows.shape, rows.missing, settings).size, survey.n_rows)
        whole = WORTHWHILE_POOL * len(drawn) >= wanted
        return cls(rows, settings, survey, pilot, drawn if whole else None)

    @classmethod
    def new_rows(cls, rows: Rows, settings: Settings) -> "Data":
        """Of an update, which may have fewer rows than components, and features with no value."""
        first = replace(_first_pass(rows, settings), all_features=True)
        return cls(rows, settings, take_survey(rows.run, first))

    # Passes

    @property
    def passes_left(self) -> int:
        return self.settings.max_passes - self.rows.reader.count

    @property
    def missing(self) -> str | None:
        """As for `Standardiser.over`."""
        skipping = "drop" if self.survey.n_rows < self.rows.shape[0] else None
        return "marginalize" if self.survey.gaps else skipping

    def passes(self, standardiser: Standardiser) -> Run:
        """Over the usable rows, in other units."""
        return standardiser.over(self.rows.run, self.missing)

    def checked_pass(self, statistic: Statistic[Result]) -> Result | None:
        """A pass that also checks a pilot sample. None if that was wrong: see `corrected`."""
        if not self.pilot:
            return None if self.corrected else self.rows.run(statistic)
        guess, first = self.survey, _first_pass(self.rows, self.settings)
        if self.pooled and self.drawn is not None:
            guess, first = replace(guess, sample=self.drawn), _with_pool(self.rows, self.settings)
        self.pilot, self.drawn = False, None
        sums, found = self.rows.run(WithSurvey(statistic, first))
        if agrees(guess, survey := take_survey(self.rows.run, first, found)):
            return statistic.finish(sums)
        self.corrected = Data._of(self.rows, self.settings, survey)
        return None

    # Rows on the driver, in the data's own units, with weights that count rows of evidence

    @property
    def sample(self) -> Block:
        """Without the outliers that show without a model."""
        return self._counted[0]

    def pool(self) -> Block:
        """In one more pass at most; or the sample, if that would gain little."""
        survey, n_sampled, drawn = self.survey, len(self.survey.sample), self.drawn
        draw = _pool_pass((survey.n_rows, self.rows.shape[1]), self.rows.missing, self.settings)
        worthwhile = draw.size >= min(survey.n_rows, WORTHWHILE_POOL * n_sampled)
        if drawn is None and worthwhile and not self.complete and self.passes_left > 1:
            found = self.checked_pass(draw)
            drawn = found.sample if isinstance(found, Survey) else None
        self.pooled = True
        if not self.pilot:
            self.drawn = None
        return self.sample if drawn is None else self._as_evidence(drawn, draw.size)[0]

    @cached_property
    def columns(self) -> Columns:
        columns = Columns.of(self.sample.rows, self.survey)
        rows = self.sample.rows
        k = self.settings.n_components
        # Components that were asked for must part on single values, if there is nothing else.
        most = FEW_ROWS * (k or 0)
        few = not self.rows.has_kinds and n_values(rows[:, :1])[0] <= most
        few = few and len(np.unique(rows, axis=0)) <= most
        return columns._replace(floor=columns.floor / 100) if few else columns

    @property
    def complete(self) -> bool:
        """Whether the survey drew all rows."""
        return len(self.survey.sample) == self.survey.n_rows

    @property
    def size(self) -> float:
        """How many rows of evidence there are in all."""
        return self._counted[1] or self.survey.n_rows

    @property
    def rows_per_weight(self) -> float:
        """What turns sums of weights into numbers of rows."""
        n_rows = self._counted[1] or max(self.survey.n_rows, self.survey.weight)
        return n_rows / self.survey.weight

    @cached_property
    def _counted(self) -> tuple[Block, float | None]:
        return self._as_evidence(self.survey.sample, self.settings.options.sample_rows)

    def _as_evidence(self, drawn: Block, most: int) -> tuple[Block, float | None]:
        """And the evidence in all rows, if they are all here and are copies or counts."""
        every = len(drawn) == self.survey.n_rows
        counted = as_counts(drawn) if every or drawn.weights is None else None
        if counted is None:
            return as_evidence(without_far_cells(drawn)), None
        kept = without_far_cells(counted)
        if kept.codes is None:
            copies, effect = as_copies(kept, most, self.settings.n_components or 1)
        else:  # rows with categories are often alike, and each is evidence
            copies, effect = repeated(kept, kept.counts, most), 1.0
        return copies, float(counted.counts.sum() / effect) if every else None


@dataclass(frozen=True)
class _Narrowed(Wrapper[Result], Generic[Result]):
    kept: Array

    def block(self, block: Block) -> Sums:
        return self.statistic.block(replace(block, rows=block.rows.take(self.kept, axis=1)))


def _first_pass(rows: Rows, settings: Settings) -> SurveyPass:
    return SurveyPass.over(rows.shape, settings.options.sample_rows, rows.missing, settings.seed)


def _pool_pass(shape: tuple[int, int], missing: str, settings: Settings) -> SurveyPass:
    size = min(POOL_SAMPLES * settings.options.sample_rows, POOL_VALUES // shape[1])
    return SurveyPass(size, size / shape[0], missing.replace("raise", "drop"), settings.seed)


def _with_pool(rows: Rows, settings: Settings) -> SurveyPass:
    """The first pass, drawing the pool too. That holds the sample: both go by the same hashes."""
    first, pool = _first_pass(rows, settings), _pool_pass(rows.shape, rows.missing, settings)
    if pool.size < WORTHWHILE_POOL * first.size:
        return first
    return replace(first, size=pool.size, share=max(first.share, pool.share))
