"""The few-pass solver: Gauss-Newton steps, with the gradient from all rows.

The Gauss-Newton matrix needs no rows, and it differs from the Hessian only by the residual, which
is of order 1 / sqrt(N) when the model is right. So each pass gains about two digits. A step that
fails to lower the objective is retried with more damping; if that goes on, L-BFGS takes over.

One pass at x0 also gives an estimator of its own: the x at which J(x0)^T W (M(x) - M_rows) = 0.
The minimiser solves the same equation with J(x), so the two differ by the share of a standard
error by which J has changed. Where that is small, a second pass would buy nothing.
"""

from collections.abc import Callable

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture
from dgmm_dask.moments.curvature import Curvature
from dgmm_dask.options import Options
from dgmm_dask.solvers.dgmm.lbfgs import lbfgs
from dgmm_dask.solvers.dgmm.objective import Objective, Point
from dgmm_dask.solvers.stopping import (
    CLOSE_ENOUGH,
    LONGEST_UNCHECKED_STEP,
    Outcome,
    distance,
    out_of_passes,
    remaining,
)

FIRST_DAMPING = 1e-4  # after a first failure, relative to each component's curvature
STALLED_DAMPING = 1e4  # such a step is a short one along the gradient; if it fails too, give up
# Weights that change by less than this move the minimiser by less than this many standard errors.
SETTLED_WEIGHTS = 1e-3
# If the model is right, steps shrink at a rate proportional to the distance from the truth. That is
# the next step plus the fit's own error, which we take to be at most this many standard errors.
RESIDUAL_ERRORS = 10.0
# One pass will do if the moments bend by less than this many times the tolerance, as a share of
# the step. It then ends some tenths of a standard error from the minimiser.
STRAIGHT_ENOUGH = 3.0
MOST_BENDS = 4
ONE_PASS = "the moments of all rows are matched, to well within their sampling error"


def gauss_newton(
    objective: Objective,
    start: Mixture,
    options: Options,
    rounding: float,
    hopeless: Callable[[Mixture, int], str | None] | None,
    bold: bool = False,
) -> Outcome[Mixture]:
    """Minimise from `start`.

    `rounding` is the relative error of the objective's value. If the model is known to misfit,
    `hopeless(model, passes)` may give a reason to stop early. If `bold`, one pass may do.
    """
    chart, weighing = objective.chart, objective.weighing
    history: list[dict[str, float]] = []
    point = objective.reweigh(objective.evaluate(chart.coordinates(start), reweigh=True))
    damping, previous, length = 0.0, None, np.inf

    def outcome(model: Mixture, converged: bool, reason: str) -> Outcome[Mixture]:
        return Outcome(model, converged, reason, point.moment_weights, history, {})

    while True:
        here, curvature = chart.mixture(point.x), Curvature(chart, point.x, point.moment_weights)
        rough = hopeless is not None and length > LONGEST_UNCHECKED_STEP
        step = curvature.step(point.gradient, damping, rough)
        there = chart.mixture(point.x + step)
        length = distance(here, there, objective.n_rows)
        history.append({"objective": point.value, "step": length})

        settled = np.allclose(weighing.weights, point.moment_weights, rtol=SETTLED_WEIGHTS, atol=0)
        telling = settled and not rough and damping < 1  # else a short step proves nothing
        if previous and not hopeless:
            previous *= max(1, previous / (length + RESIDUAL_ERRORS))
        if telling and remaining(length, previous) < options.tolerance:
            return outcome(there, True, CLOSE_ENOUGH)
        if bold and len(history) == 1:
            if matched := _in_one_pass(objective, point, curvature, step, options.tolerance):
                return outcome(matched, True, ONE_PASS)
        elif hopeless and (reason := hopeless(here, len(history))):
            return outcome(here, False, reason)
        if not objective.passes_left:
            return outcome(here, False, out_of_passes(length))

        trial = objective.evaluate(point.x + step, reweigh=True)
        success = _success(point, trial, step, curvature, rounding)
        if success > 0:
            point, previous = objective.reweigh(trial), length
        if success < 0.25:
            damping, previous = max(10 * damping, FIRST_DAMPING), None
        elif success > 0.75:
            damping /= 10
        if damping > STALLED_DAMPING:
            rest = lbfgs(objective, chart.mixture(point.x), options)
            return rest._replace(history=history + rest.history)


def _in_one_pass(
    objective: Objective, point: Point, curvature: Curvature, step: Array, tolerance: float
) -> Mixture | None:
    """See the module's docstring. The equation is solved by the chord method, from `step`."""
    chart = objective.chart
    there = chart.mixture(point.x + step)
    length = distance(chart.mixture(point.x), there, objective.n_rows)
    for _ in range(MOST_BENDS):
        step = curvature.step(point.gradient + curvature.bend(step))
        here, there = there, chart.mixture(point.x + step)
        previous, length = length, distance(here, there, objective.n_rows)
        if not length <= STRAIGHT_ENOUGH * tolerance * previous:
            return None
        if length**2 <= tolerance * (previous - length):
            return there
    return None


def _success(
    point: Point, trial: Point, step: Array, curvature: Curvature, rounding: float
) -> float:
    """The fall in the objective as a share of that predicted, both with the step's own weights."""
    noise = rounding * point.moment_weights @ np.abs(point.terms)
    fall = point.moment_weights @ (point.terms - trial.terms)
    predicted = -step @ (point.gradient + curvature.times(step) / 2)
    return float((fall + noise) / (abs(predicted) + noise)) if np.isfinite(fall) else -1.0
