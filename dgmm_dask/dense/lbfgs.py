"""Minimise one criterion as the paper does: L-BFGS, with the weights as a softmax."""

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from dgmm_dask.blocks import Array
from dgmm_dask.dense.criterion import Criterion
from dgmm_dask.dense.newton import Minimum, remaining_gain
from dgmm_dask.dense.parameters import Freedom

# SciPy's default stops on the long, flat valleys of weakly identified weights.
RELATIVE_PROGRESS = 1e-13
# L-BFGS also stops when it is merely stuck, so Newton's model must confirm that at most this
# share of Q's sampling level is left to gain.
LEFT_TO_GAIN = 1e-5
# Keeps a collapsed weight positive, as a Mixture requires.
SMALLEST_WEIGHT = 1e-100


def minimise_lbfgs(
    criterion: Criterion, freedom: Freedom, theta: Array, max_iterations: int, temperature: float
) -> Minimum:
    """Run L-BFGS over the logits and the free means, factors and noise."""
    mask = freedom.mask()
    start, lower = theta.copy(), np.full(theta.shape, -np.inf)
    start[:, 0], lower[:, -1] = temperature * np.log(theta[:, 0]), 0.0
    # SciPy's test of progress is absolute for objectives below 1.
    unit = criterion.sampling_level

    def decode(x: Array) -> Array:
        point = start.copy()
        point[mask] = x
        point[:, 0] = np.maximum(softmax(point[:, 0] / temperature), SMALLEST_WEIGHT)
        return point

    def evaluate(x: Array) -> tuple[float, Array]:
        point = decode(x)
        value, gradient = criterion.value_and_gradient(point)
        weights, by_weight = point[:, 0], gradient[:, 0]
        gradient[:, 0] = weights * (by_weight - weights @ by_weight) / temperature
        return value / unit, gradient[mask] / unit

    found = minimize(
        evaluate,
        start[mask],
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower[mask], np.inf),
        options={"maxiter": max_iterations, "ftol": RELATIVE_PROGRESS, "gtol": 0.0},
    )
    theta = decode(found.x)
    converged = remaining_gain(criterion, freedom, theta) <= LEFT_TO_GAIN * unit
    return Minimum(theta, criterion.value(theta), int(found.nit), converged)
