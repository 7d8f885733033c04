"""When to stop: how far a fit still moves, against the sampling error that it has anyway."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dgmm_dask.arguments import argument, option
from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture, covariance_gap

# However fast the steps shrink, a step longer than this (in standard errors) is checked by a pass.
LONGEST_UNCHECKED_STEP = 10.0
SHRUNKEN_SHARE = 1e-3  # of the start's smallest weight: a component this small is on its way out
CLOSE_ENOUGH = "a further step would be far below the sampling error"

Model = TypeVar("Model")


class Outcome(NamedTuple, Generic[Model]):
    """Where a solver ended, and why."""

    model: Model
    converged: bool
    stop_reason: str
    moment_weights: Array
    history: list[dict[str, float]]
    diagnostics: dict[str, float]


def distance(a: Mixture, b: Mixture, n_rows: float) -> float:
    """The largest change of any weight, mean or covariance from `a` to `b`, in standard errors.

    The errors are those of an oracle that knows every row's component. No estimator does better,
    so a change that is small by this measure is smaller still against the fit's own error. The
    measure does not depend on units, on rotations of a factor, or on the moments' weights.
    """
    d, counts = a.means.shape[1], n_rows * a.weights
    spectrum = a.eigenvalues
    traces = spectrum.sum(axis=1) + d * a.noise
    # A component that is a single point has no error of its own to measure by.
    traces = np.maximum(traces, 1e-6 * (a.weights @ (traces + np.sum(a.means**2, axis=1))))
    # Only the factor's axes are estimated, so noise enters against them and not against itself.
    signal = np.maximum(spectrum.sum(axis=1), traces / d)
    gaps = np.array([np.sum(covariance_gap(a, j, b, j) ** 2) for j in range(len(counts))])
    squares = (
        (b.weights / a.weights - 1) ** 2,
        np.sum((b.means - a.means) ** 2, axis=1) / traces,
        gaps / (signal * (2 * traces - signal) + np.sum(spectrum**2, axis=1)),
    )
    return float(np.sqrt(np.max(counts * squares)))


def remaining(step: float, previous: float | None) -> float:
    """How far the optimum lies beyond a step, if steps go on shrinking at the same rate."""
    if previous is None or step > LONGEST_UNCHECKED_STEP:
        return step
    return step * step / (previous - step) if step < 0.9 * previous else 10 * step


def collapse(weights: Array, n_rows: float, first_weight: float) -> str | None:
    """Whether one of the components with these `weights` has lost its rows; and if so, in words.

    `first_weight` is the least that any had at the start.
    """
    least = max(0.5 / max(n_rows, len(weights)), SHRUNKEN_SHARE * first_weight)
    if weights.min(initial=1) >= least:
        return None
    return (
        f"a component collapsed to the weight {weights.min():.2g}, so the data may hold fewer that "
        f"can be told apart. Lower {argument('n_components')}, or use {argument('init', 'auto')}"
    )


def out_of_passes(step: float) -> str:
    progress = f", still moving by {step:.2g} standard errors" if np.isfinite(step) else ""
    return f"ran out of passes{progress}; raise {option('max_passes')}"
