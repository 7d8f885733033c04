"""A pilot sample: a start on a large store that costs no pass.

A sample by hash is spread over every chunk, and so takes a whole read. The pilot is a few runs of
neighbouring rows, at places that depend on nothing but N and the seed. If the runs are alike, the
order of the rows seems to mean nothing, and the fit sets out as if they were its sample. Its first
pass then also takes the real survey. If that disagrees, the fit starts from it instead, and has
lost some arithmetic but no read. Where the search may want a pool, the runs are that long.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.special import chdtri

from dgmm_dask.blocks import Array, Block, Fused, Result, Run, Statistic, Sums, run_on, usable
from dgmm_dask.solvers.survey import Survey, SurveyPass, take_survey

# Data are large from this many times the sample's rows, and this many values.
LARGE_SAMPLES, LARGE_VALUES = 100, 1e8
RUNS = 16
UNLIKE_BY_CHANCE = 1e-3
FARTHER = 10.0  # a row this many times as far out as any in the pilot may not suit float32


class Reader(Run, Protocol):
    """The passes of one fit."""

    @property
    def count(self) -> int:
        """The number of passes so far."""

    def make_room(self, sums_bytes: int) -> None:
        """Prepare for passes with sums this large, or refuse them."""

    def rows_at(self, index: Array, instead_of: Statistic[Any]) -> Block | None:
        """Read a few rows, without a pass.

        Parameters
        ----------
        index : (n,) their places, rising.
        instead_of : the pass that they would spare.

        Returns
        -------
        The rows, or None if a checkpoint holds that pass.
        """


@dataclass
class HeldRows:
    """A `Reader` of rows that are on the driver already."""

    rows: Block
    count: int = 0

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        self.count += 1
        return run_on(self.rows)(statistic)

    def make_room(self, sums_bytes: int) -> None:
        pass

    def rows_at(self, index: Array, instead_of: Statistic[Any]) -> None:
        """A pilot sample would spare nothing."""


def is_long(shape: tuple[int, int], sample_rows: int) -> bool:
    return shape[0] >= LARGE_SAMPLES * sample_rows


def is_large(shape: tuple[int, int], sample_rows: int) -> bool:
    return is_long(shape, sample_rows) and shape[0] * shape[1] >= LARGE_VALUES


def pilot_survey(run: Reader, n_rows: int, survey: SurveyPass) -> Survey | None:
    """What `survey` is likely to find; None if only a pass can tell."""
    length, stretch = survey.size // RUNS, n_rows // RUNS
    if not RUNS <= length < stretch:
        return None
    starts = np.random.default_rng([survey.seed, 3]).integers(stretch - length, size=RUNS)
    starts += stretch * np.arange(RUNS)
    rows = run.rows_at((starts[:, None] + np.arange(length)).ravel(), survey)
    if rows is None or rows.weights is not None or usable(rows)[0] is not rows:
        return None
    if not _alike(np.split(rows.rows, RUNS)):
        return None
    seen = take_survey(run_on(rows), SurveyPass(len(rows), 1.0, "raise", survey.seed))
    return replace(seen, n_rows=n_rows, weight=float(n_rows))


def agrees(pilot: Survey, survey: Survey) -> bool:
    seen, reach = (np.abs(each.farthest.rows - pilot.mean).max() for each in (pilot, survey))
    same = survey.n_rows == pilot.n_rows and reach < FARTHER * seen
    return bool(same) and _alike([pilot.sample.rows, survey.sample.rows])


def _alike(groups: list[Array]) -> bool:
    """Whether each column has one mean, and one mean deviation, in all groups of rows (n, d)."""
    sizes, centre = np.array([len(rows) for rows in groups]), groups[0].mean(axis=0, dtype=float)
    means, variances = [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in groups:
            offsets = rows - centre
            squares = np.einsum("nd,nd->d", offsets, offsets) / len(rows)
            means.append(np.append(offsets.mean(axis=0), np.abs(offsets, out=offsets).mean(axis=0)))
            variances.append(np.tile(squares, 2) - means[-1] ** 2)
        between = sizes @ (means - np.average(means, axis=0, weights=sizes)) ** 2
        bar = chdtri(len(groups) - 1, UNLIKE_BY_CHANCE / len(between))
        return bool(np.all(between < bar * np.average(variances, axis=0, weights=sizes)))


@dataclass(frozen=True)
class WithSurvey(Fused[Any]):
    """Gives the first statistic's bare sums, which mean nothing unless the survey agrees."""

    def block(self, block: Block) -> Sums:
        survey = self.second.block(block)
        with np.errstate(all="ignore"):
            whole = survey.get("n_rows") == len(block)
            return self._joined(self.first.block(block) if whole else {}, survey)

    def finish(self, total: Sums) -> tuple[Sums, Any]:
        own, survey = self._parted(total)
        return own, self.second.finish(survey)
