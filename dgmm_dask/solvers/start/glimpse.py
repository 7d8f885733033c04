"""A start on a large store that costs no pass.

A sample by lottery is spread over every chunk, and so takes a whole read. A glimpse is a few runs
of neighbouring rows, at places that depend on nothing but N and the seed. If the runs are alike,
the order of the rows seems to mean nothing, and the fit sets out as if they were its sample. Its
first pass then also takes the real survey. If that tells another story, the fit starts again from
it, and has lost some arithmetic but no read.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import chdtri

from dgmm_dask.blocks import Array, Beside, Block, Result, Run, Statistic, Sums, run_on, usable
from dgmm_dask.solvers.start.survey import Survey, SurveyPass, outliers

# Data are large from this many times the sample's rows, and this many values.
LARGE_SAMPLES, LARGE_VALUES = 100, 1e8
RUNS = 16
UNLIKE_BY_CHANCE = 1e-3
FARTHER = 10.0  # a row this many times as far out as any in the glimpse may not suit float32


class Reader(Run, Protocol):
    """The passes of one fit."""

    @property
    def count(self) -> int:
        """Of the passes so far."""

    def make_room(self, sums_bytes: int) -> None:
        """For passes with sums this large, or refuse them."""

    def glimpse(self, index: Array, instead_of: Statistic[Any]) -> Block | None:
        """The rows at some rising places; None if a checkpoint holds that other pass."""


def is_large(shape: tuple[int, int], sample_rows: int) -> bool:
    return shape[0] >= LARGE_SAMPLES * sample_rows and shape[0] * shape[1] >= LARGE_VALUES


def glimpsed(run: Reader, n_rows: int, survey: SurveyPass) -> Survey | None:
    """What `survey` is likely to find; None if only a pass can tell."""
    length, stretch = survey.size // RUNS, n_rows // RUNS
    if length < RUNS:
        return None
    starts = np.random.default_rng([survey.seed, 3]).integers(stretch - length, size=RUNS)
    starts += stretch * np.arange(RUNS)
    rows = run.glimpse((starts[:, None] + np.arange(length)).ravel(), survey)
    if rows is None or rows.weights is not None or usable(rows)[0] is not rows:
        return None
    if not _alike(np.split(rows.rows, RUNS)):
        return None
    seen = run_on(rows)(SurveyPass(len(rows), 1.0, "raise", survey.seed))
    return Survey(n_rows, float(n_rows), seen.mean, seen.scale, seen.sample, seen.farthest)


def _alike(groups: list[Array]) -> bool:
    """Whether each column has one mean, and one mean deviation, in all groups of rows (n, d)."""
    sizes, centre = np.array([len(rows) for rows in groups]), groups[0].mean(axis=0, dtype=float)
    means, variances = [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in groups:
            both = (offsets := rows - centre), np.abs(offsets)
            means.append(np.hstack([each.mean(axis=0) for each in both]))
            variances.append(np.hstack([each.var(axis=0) for each in both]))
        between = sizes @ (means - np.average(means, axis=0, weights=sizes)) ** 2
        bar = chdtri(len(groups) - 1, UNLIKE_BY_CHANCE / len(between))
        return bool(np.all(between < bar * np.average(variances, axis=0, weights=sizes)))


class Refuted(Exception):
    """The glimpse is not to be gone by. Holds the real survey, if that was taken."""

    def __init__(self, survey: Survey | None = None) -> None:
        self.survey = survey


@dataclass
class Surveying:
    """A `Reader` whose first pass also takes the survey, and holds it against the `hunch`."""

    run: Reader
    statistic: SurveyPass
    hunch: Survey
    survey: Survey | None = None  # the real one, once it has borne the hunch out

    @property
    def count(self) -> int:
        return self.run.count

    def make_room(self, sums_bytes: int) -> None:
        self.run.make_room(sums_bytes)

    def glimpse(self, index: Array, instead_of: Statistic[Any]) -> Block | None:
        return self.run.glimpse(index, instead_of)

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        if self.survey:
            return self.run(statistic)
        sums, survey = self.run(_Surveyed(statistic, self.statistic))
        if not self._bears_out(survey):
            raise Refuted(survey)
        self.survey = survey
        return statistic.finish(sums)

    def _bears_out(self, survey: Survey) -> bool:
        hunch = self.hunch
        seen, reach = (np.abs(each.farthest.rows - hunch.mean).max() for each in (hunch, survey))
        return (
            survey.n_rows == hunch.n_rows
            and reach < FARTHER * seen
            and not outliers(survey)
            and _alike([hunch.sample.rows, survey.sample.rows])
        )


@dataclass(frozen=True)
class _Surveyed(Beside[Any]):
    """Gives the statistic's bare sums, which mean nothing until the survey has been looked at."""

    prefix = "survey/"

    def block(self, block: Block) -> Sums:
        survey = self.rider.block(block)
        with np.errstate(all="ignore"):
            whole = survey.get("n_rows") == len(block)
            return self._joined(self.statistic.block(block) if whole else {}, survey)

    def finish(self, total: Sums) -> tuple[Sums, Survey]:
        own, survey = self._parted(total)
        return own, self.rider.finish(survey)
