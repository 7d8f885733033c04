"""Maximum likelihood on all rows: one step of EM for each pass.

Where components overlap, EM's steps shrink slowly and all point the same way. So after two slow
steps we leap ahead by squared extrapolation (Varadhan and Roland, 2008), and keep the leap only if
the likelihood has risen.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Run
from dgmm_dask.likelihood.density import NOISE_FLOOR, Spectral
from dgmm_dask.likelihood.em import EMStep
from dgmm_dask.mixture import n_parameters
from dgmm_dask.solvers.stopping import CLOSE_ENOUGH, Outcome, distance, out_of_passes, remaining

# Where the model is wrong, its error does not shrink with N, and EM creeps on for hundreds of
# passes. There we stop at this gain in nats per row, as scikit-learn does by default; or at this
# share of what sampling error costs, half a nat for each parameter, if that is more.
MISFIT_GAIN = 1e-3
MISFIT_SHARE = 0.05
SHORTEST_LEAP = 2.0  # in steps; a shorter one is not worth the risk of a pass
FIRST_LEAP_LIMIT = 4.0


class Step(NamedTuple):
    """The state after a pass. A leap that fails leaves it as it was."""

    likelihood: float  # the mean log-likelihood of `before`; it never falls
    gain: float  # of the last plain step; infinite if not known
    before: Spectral
    model: Spectral  # one step of EM from `before`
    reach: float  # the longest leap that succeeded, about 1 / (1 - EM's slowest rate)


def climb(run: Run, model: Spectral, ranks: Array) -> Iterator[Step]:
    """One `Step` for each pass, without end. `ranks` (K,) are limits."""

    def from_(before: Spectral, reach: float, previous: float = -np.inf) -> Step:
        likelihood, after = run(EMStep(before, ranks))
        return Step(likelihood, likelihood - previous, before, after, reach)

    limit = FIRST_LEAP_LIMIT
    yield (step := from_(model, 1.0))
    while True:
        first = step.before
        yield (step := from_(step.model, step.reach, step.likelihood))
        length, ahead = _leap(first, step.before, step.model, limit)
        if length >= SHORTEST_LEAP:
            trial = from_(ahead, max(step.reach, length))
            if trial.likelihood > step.likelihood:
                step, limit = trial, max(limit, 2 * length)
            else:
                limit = max(length / 2, SHORTEST_LEAP)
            yield step
            yield (step := from_(step.model, step.reach, step.likelihood))


def _leap(a: Spectral, b: Spectral, c: Spectral, limit: float) -> tuple[float, Spectral]:
    """Where the steps from a to b to c are heading, and how many first steps away that is."""
    k, rank, d = c.axes.shape

    def factors(model: Spectral) -> Array:
        return np.sqrt(model.variances - model.noise[:, None])[:, :, None] * model.axes

    def vector(model: Spectral) -> Array:
        # Factors are compared after the rotation that brings them closest to the last.
        left, _, right = np.linalg.svd(factors(c) @ factors(model).mT)
        turned = (left @ right @ factors(model)).reshape(k, -1)
        return np.column_stack([model.weights, model.noise, model.means, turned])

    x, y, z = map(vector, (a, b, c))
    slope, bend = y - x, z - 2 * y + x
    length = min(float(np.linalg.norm(slope) / (np.linalg.norm(bend) + 1e-300)), limit)
    ahead = x + 2 * length * slope + length**2 * bend
    weights = np.maximum(ahead[:, 0], c.weights / 2)
    noise = np.maximum(ahead[:, 1], np.maximum(c.noise / 2, NOISE_FLOOR))
    # A trace of the axes that are not in use keeps them from being forgotten.
    columns = ahead[:, 2 + d :].reshape(k, rank, d) + NOISE_FLOOR * c.axes
    _, lengths, axes = np.linalg.svd(columns, full_matrices=False)
    eigenvalues = lengths**2 + noise[:, None]
    means = ahead[:, 2 : 2 + d]
    return length, Spectral(weights / weights.sum(), means, axes, eigenvalues, noise, c.ranks)


def expectation_maximisation(
    run: Run,
    model: Spectral,
    free_noise: Array,
    n_rows: int,
    *,
    max_passes: int,
    tolerance: float,
    misfit: bool,
) -> Outcome:
    """Climb from `model`, whose ranks are kept as limits. The objective is the log-likelihood."""
    history: list[dict[str, float]] = []
    reason = None
    sampling_cost = n_parameters(model.mixture(free_noise)) / (2 * n_rows)
    least_gain = max(MISFIT_GAIN, MISFIT_SHARE * sampling_cost)
    for step in islice(climb(run, model, model.ranks), max_passes):
        there = step.model.mixture(free_noise)
        length = distance(step.before.mixture(free_noise), there, n_rows)
        previous = history[-1]["step"] if np.isfinite(step.gain) else None
        history.append({"objective": step.likelihood, "step": length})
        if max(remaining(length, previous), (step.reach - 1) * length) < tolerance:
            reason = CLOSE_ENOUGH
        elif misfit and step.gain < least_gain:
            reason = f"a pass gained less than {least_gain:.2g} nats per row"
        if reason:
            break
    return Outcome(there, bool(reason), reason or out_of_passes(length), np.ones(0), history, {})
