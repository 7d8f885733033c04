"""The moment objective on all rows, with the multi-step update of its weights."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Block, Run, Statistic, Sums, Units, run_on
from dgmm_dask.mixture import Mixture
from dgmm_dask.moments.alpha import alpha, inner_products
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.nystrom import Nystrom, choose_landmarks
from dgmm_dask.moments.parameters import Chart, Parameters
from dgmm_dask.moments.weights import WeightSums, drawing_odds, moment_weights
from dgmm_dask.options import Options

# S(theta) is the rows' covariance plus the square of the mean residual. So the weights are stale
# only once |M_k(theta) - M_k(theta')|^2 is a noticeable share of tr S_kk.
STALE_SHARE = 1e-4
CANDIDATES_PER_LANDMARK = 4
FIRST_GUESS_ROWS = 2000


@dataclass
class Weighing:
    """The moment weights, and what it takes to update them. By default they stay fixed."""

    weights: Array  # (L,)
    updates_left: int = 0
    nystrom: Nystrom | None = None
    sums: WeightSums | None = None  # what an update gathers, but for the parameters
    anchor: tuple[Parameters, Array] | None = None  # where the last update was, and tr S_kk there

    def due(self, at: Parameters) -> bool:
        """Whether the next pass should gather what an update needs."""
        if self.anchor is None or not self.updates_left:
            return self.updates_left > 0
        last, traces = self.anchor
        pairs = (last, last), (last, at), (at, at)
        aa, ab, bb = (inner_products(a, b, self.weights).values for a, b in pairs)
        return bool(np.any(aa - 2 * ab + bb > STALE_SHARE * traces))

    def statistic(self, at: Parameters) -> WeightSums:
        assert self.sums is not None
        return replace(self.sums, parameters=at)

    def update(self, at: Parameters, means: Sums) -> None:
        assert self.nystrom is not None
        self.updates_left -= 1
        if means:  # a tiny budget of rows may draw none
            self.weights, traces = moment_weights(at, means, self.nystrom)
            self.anchor = at, traces


def diagonal_weighing(
    sample: Block,
    n_rows: int,
    start: Mixture,
    project: bool,
    order: int,
    options: Options,
    seed: int,
) -> Weighing:
    """DGMM's weighing, with landmarks and first weights from the sample.

    If `project`, landmarks are kept in the span of the start's means and factors: noise sends
    each in a direction of its own, where it would say nothing about other rows.
    """
    rng, at = np.random.default_rng(seed), Parameters.of(start)
    some = rng.permutation(len(sample))[: CANDIDATES_PER_LANDMARK * options.landmarks]
    candidates = sample.rows[some].astype(float)
    if project and len(sample) > options.landmarks:
        columns = at.columns.reshape(-1, candidates.shape[1])
        basis, _ = np.linalg.qr(columns[columns.any(axis=1)].T)
        candidates = candidates @ basis @ basis.T if basis.size else candidates
    nystrom = Nystrom.build(choose_landmarks(candidates, options.landmarks, order, rng), order, rng)

    sums = WeightSums(at, nystrom.landmarks, order, 1.0, drawing_odds(sample.rows, order), seed)
    # Another hash, as the sample's rows are those with the least of the first.
    first = run_on(sample)(replace(sums, share=FIRST_GUESS_ROWS / len(sample), seed=seed + 1))
    sums = replace(sums, share=(options.weight_rows or n_rows) / n_rows)
    return Weighing(moment_weights(at, first, nystrom)[0], options.max_steps, nystrom, sums)


@dataclass(frozen=True)
class MomentPass(Statistic[tuple[Array, Parameters, Sums]]):
    """The gradient's sums and, in the same read, those for new weights."""

    beta: MeanBeta
    weights: WeightSums | None

    def block(self, block: Block) -> Sums:
        return self.in_units(block, None)

    def in_units(self, block: Block, units: Units | None) -> Sums:
        sums, square_norms = self.beta.swept(block, units)
        if not self.weights:
            return sums
        drawn = self.weights.drawn(block, square_norms)
        return sums | self.weights.of_drawn(units.block(drawn) if units else drawn)

    def tile_rows(self) -> int | None:
        return self.beta.tile_rows()

    def finish(self, total: Sums) -> tuple[Array, Parameters, Sums]:
        return *self.beta.finish(total), self.weights.finish(total) if self.weights else {}


class Point(NamedTuple):
    """The objective at x, less a constant."""

    x: Array
    terms: Array  # (L,): alpha_k - 2 mean_n beta_kn
    moment_weights: Array  # (L,): those that the gradient was taken with
    gradient: Array
    weight_sums: Sums | None  # for `Objective.reweigh`, if new weights were due

    @property
    def value(self) -> float:
        return float(self.moment_weights @ self.terms)


@dataclass
class Objective:
    """One pass for each evaluation."""

    run: Run
    chart: Chart
    weighing: Weighing
    n_rows: int
    passes_left: int

    def statistic(self, x: Array, *, reweigh: bool) -> MomentPass:
        """With `reweigh`, the same pass gathers what new weights need, if they are due."""
        at = self.chart.parameters(x)
        update = self.weighing.statistic(at) if reweigh and self.weighing.due(at) else None
        return MomentPass(MeanBeta(at, self.weighing.weights), update)

    def evaluate(self, x: Array, *, reweigh: bool) -> Point:
        at, weights = self.chart.parameters(x), self.weighing.weights
        statistic = self.statistic(x, reweigh=reweigh)
        self.passes_left -= 1
        betas, by_beta, means = self.run(statistic)
        alphas, by_alpha = alpha(at, weights)
        gradient = self.chart.pull_back(at, by_alpha) - 2 * self.chart.pull_back(at, by_beta)
        return Point(x, alphas - 2 * betas, weights, gradient, means if statistic.weights else None)

    def reweigh(self, point: Point) -> Point:
        """Adopt the weights at a point that was accepted. They count from the next evaluation."""
        if point.weight_sums is not None:
            self.weighing.update(self.chart.parameters(point.x), point.weight_sums)
        return point
