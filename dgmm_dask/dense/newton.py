"""Minimise one criterion by a trust-region method with exact first and second derivatives.

Gauss-Newton's matrix serves while Q falls fast. Then the full Hessian takes over (the switch of
Fletcher and Xu): Gauss-Newton alone crawls when a surplus column shrinks to zero, because the
Jacobian vanishes with it, and cannot tell a minimum from a saddle. Weakly identified weights make
long, curved valleys, which each step follows by a second-order correction.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dgmm_dask.blocks import Array
from dgmm_dask.dense.criterion import Criterion
from dgmm_dask.dense.parameters import Freedom

EPSILON = float(np.finfo(np.float64).eps)
# Radii are in logits and in units of the rows' spread. Beyond 1 no quadratic model means much.
MAX_RADIUS = 1.0
START_RADIUS = 0.1
# A point is a minimum if the quadratic model promises nothing within this distance.
TEST_RADIUS = 0.01
# The usual shares of the promised gain that accept a step, shrink the region and widen it.
ACCEPT, SHRINK, WIDEN = 0.01, 0.25, 0.75
# Gauss-Newton is kept while a step removes this share of Q.
FAST_PROGRESS = 1e-3
# A correction longer than this share of its step would not be of second order.
CORRECTION_SHARE = 0.25


class Minimum(NamedTuple):
    """Where a minimiser stopped."""

    theta: Array
    value: float
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Quadratic:
    """Q(theta + tangent x) - Q(theta), modelled as 2 slope . x + x . hessian x."""

    tangent: Array  # (theta.size, p)
    residual: Array  # (q,)
    jacobian: Array  # (q, p)
    slope: Array  # (p,)
    hessian: Array  # (p, p)
    lower: Array  # (p,) bounds on x, which keep the noise from turning negative

    @classmethod
    def at(cls, criterion: Criterion, freedom: Freedom, theta: Array, exact: bool) -> "Quadratic":
        """Newton's model around an aligned `theta` if `exact`, else Gauss-Newton's."""
        tangent = freedom.tangent(theta)
        jacobian = criterion.jacobian(theta, tangent)
        hessian = jacobian.T @ jacobian
        if exact:
            hessian += criterion.curvature(theta, tangent)
        room = theta[freedom.noise, -1] / freedom.scale**2
        lower = np.append(np.full(len(hessian) - len(room), -np.inf), -room)
        residual = criterion.residual(theta)
        return cls(tangent, residual, jacobian, residual @ jacobian, hessian, lower)

    def gain(self, step: Array) -> float:
        """The fall in Q that the model promises for a step (p,)."""
        return float(-step @ (2 * self.slope + self.hessian @ step))

    def step(self, radius: float) -> Array:
        """The best step (p,) of about this length at most, with bounds that it meets held."""
        step = np.zeros_like(self.slope)
        held = (self.lower == 0) & (self.slope > 0)
        while True:
            free = ~held
            slope = self.slope[free] + self.hessian[np.ix_(free, held)] @ step[held]
            target = step.copy()
            target[free] = _ball_minimum(slope, self.hessian[np.ix_(free, free)], radius)
            crossing = np.flatnonzero(target < self.lower)
            if not crossing.size:
                return target
            shares = (self.lower - step)[crossing] / (target - step)[crossing]
            step += shares.min() * (target - step)
            first = crossing[shares.argmin()]
            step[first], held[first] = self.lower[first], True

    def corrected(self, step: Array, reached: Array) -> Array:
        """Bend a step (p,) to cancel the nonlinear part of the residual (q,) that it reached."""
        surprise = reached - self.residual - self.jacobian @ step
        correction = replace(
            self,
            slope=surprise @ self.jacobian,
            hessian=self.jacobian.T @ self.jacobian,
            lower=np.minimum(self.lower - step, 0.0),
        )
        return step + correction.step(CORRECTION_SHARE * float(np.linalg.norm(step)))


def _ball_minimum(slope: Array, hessian: Array, radius: float) -> Array:
    """The x with |x| <= radius that minimises 2 slope . x + x . hessian x."""
    curvatures, axes = np.linalg.eigh(hessian)
    floor = len(slope) * EPSILON * np.abs(curvatures).max()
    saddle = curvatures[0] < -floor
    curvatures = np.maximum(curvatures - (curvatures[0] if saddle else 0.0), floor)
    pull = -slope @ axes

    def excess(log_damping: float) -> float:
        return float(np.linalg.norm(pull / (curvatures + np.exp(log_damping))) - radius)

    least = np.log(EPSILON * floor)
    if excess(least) > 0:
        most = np.log(2 * np.linalg.norm(pull) / radius)
        return axes @ (pull / (curvatures + np.exp(brentq(excess, least, most))))
    step = pull / curvatures
    if saddle:  # the slope does not lead off it, so spend the rest of the radius going downhill
        step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0.0)), step[0])
    return axes @ step


def remaining_gain(criterion: Criterion, freedom: Freedom, theta: Array) -> float:
    """How much lower Q could go near `theta`, by Newton's model."""
    model = Quadratic.at(criterion, freedom, freedom.aligned(theta), exact=True)
    return model.gain(model.step(TEST_RADIUS))


def minimise(criterion: Criterion, freedom: Freedom, theta: Array, max_iterations: int) -> Minimum:
    """Descend until what is left to gain is below the rounding error of Q."""
    theta = freedom.aligned(theta)
    value, radius, exact = criterion.value(theta), START_RADIUS, False
    for iteration in range(1, max_iterations + 1):
        model = Quadratic.at(criterion, freedom, theta, exact)
        rounding = criterion.rounding(value)
        last = model.step(TEST_RADIUS)
        if exact and abs(model.gain(last)) <= rounding:
            # Q can no longer confirm a gain, but the slope still gives the last digits of theta.
            polished = freedom.moved(theta, model.tangent @ last)
            if criterion.value(polished) <= value + rounding:
                theta = polished
            return Minimum(theta, criterion.value(theta), iteration, True)
        while True:
            step = model.step(radius)
            trial = freedom.moved(theta, model.tangent @ step)
            reached = criterion.residual(trial)
            trial_value, promised = float(reached @ reached), abs(model.gain(step))
            if value - trial_value + rounding < WIDEN * promised:
                bent = freedom.moved(theta, model.tangent @ model.corrected(step, reached))
                if (bent_value := criterion.value(bent)) < trial_value:
                    trial, trial_value = bent, bent_value
            gain = value - trial_value + rounding
            if gain < SHRINK * promised:
                radius = min(radius, float(np.linalg.norm(step))) / 4
            elif gain > WIDEN * promised:
                radius = min(2 * radius, MAX_RADIUS)
            if gain >= ACCEPT * promised:
                break
            if not radius > EPSILON:
                return Minimum(theta, value, iteration, False)
        exact = trial_value >= (1 - FAST_PROGRESS) * value or trial_value <= rounding
        theta, value = trial, trial_value
    return Minimum(theta, value, max_iterations, False)
