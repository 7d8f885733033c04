"""Maximum likelihood on all rows: one step of EM for each pass.

Where components overlap, EM's steps shrink slowly and all point the same way. So after two slow
steps we leap ahead by squared extrapolation (Varadhan and Roland, 2008), and keep the leap only if
the likelihood has risen.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Generic, NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Run
from dgmm_dask.likelihood.em import EMStep, Model
from dgmm_dask.likelihood.gaussians import Gaussians
from dgmm_dask.options import Options
from dgmm_dask.solvers.stopping import CLOSE_ENOUGH, Outcome, out_of_passes, remaining

# Where the model is wrong, its error does not shrink with N, and EM creeps on for hundreds of
# passes. There we stop at this gain in nats per row, as scikit-learn does by default, or at the
# second figure for each feature if that is more.
MISFIT_GAIN, MISFIT_GAIN_PER_FEATURE = 1e-3, 1.5e-4
# Sampling error costs held-out rows half a nat for each parameter. They cannot show this share.
SAMPLING_SHARE = 0.15
SHORTEST_LEAP = 2.0  # in steps; a shorter one is not worth the risk of a pass
FIRST_LEAP_LIMIT = 4.0
# A leap holds a dozen copies of the parameters. So wide a model's components hardly overlap.
MOST_LEAPING_PARAMETERS = 1_000_000


class Step(NamedTuple, Generic[Model]):
    """The state after a pass. A leap that fails leaves it as it was."""

    likelihood: float  # the mean log-likelihood of `before`
    gain: float  # of the last plain step; infinite if not known
    before: Model
    model: Model  # one step of EM from `before`
    reach: float  # the longest leap that succeeded, about 1 / (1 - EM's slowest rate)


def climb(run: Run, model: Model, ranks: Array | None) -> Iterator[Step[Model]]:
    """One `Step` for each pass, without end. `ranks` (K,) are limits."""

    def from_(before: Model, reach: float, previous: float = -np.inf) -> Step[Model]:
        likelihood, after = run(EMStep(replace(before), ranks))  # what a copy caches goes with it
        return Step(likelihood, likelihood - previous, before, after, reach)

    limit, leaping = FIRST_LEAP_LIMIT, model.sizes.sum() <= MOST_LEAPING_PARAMETERS
    yield (step := from_(model, 1.0))
    while True:
        first = step.before if leaping else None
        yield (step := from_(step.model, step.reach, step.likelihood))
        if first is None:
            continue
        length, ahead = _leap(first, step.before, step.model, limit)
        if length >= SHORTEST_LEAP:
            trial = from_(ahead, max(step.reach, length))
            if trial.likelihood > step.likelihood:
                step, limit = trial, max(limit, 2 * length)
            else:
                limit = max(length / 2, SHORTEST_LEAP)
            yield step
            yield (step := from_(step.model, step.reach, step.likelihood))


def _leap(a: Model, b: Model, c: Model, limit: float) -> tuple[float, Model]:
    """Where the steps from a to b to c are heading, and how many first steps away that is."""
    x, y, z = (model.coordinates(c) for model in (a, b, c))
    slope, bend = y - x, z - 2 * y + x
    length = min(float(np.linalg.norm(slope) / (np.linalg.norm(bend) + 1e-300)), limit)
    return length, c.moved(x + 2 * length * slope + length**2 * bend)


def least_gain(model: Gaussians, n_rows: float, tolerance: float) -> float:
    """The gain of a step, in nats per row, below which EM on rows that misfit is only creeping."""
    sampling = SAMPLING_SHARE * model.sizes.sum() / (2 * n_rows)
    creep = max(MISFIT_GAIN, MISFIT_GAIN_PER_FEATURE * model.means.shape[1], sampling)
    return creep * (tolerance / Options.tolerance) ** 2


def expectation_maximisation(
    run: Run,
    model: Model,
    n_rows: float,
    *,
    max_passes: int,
    tolerance: float,
    least: float,
    patience: int = 0,
) -> Outcome[Model]:
    """Climb from `model` until within `tolerance` standard errors, or a step gains too little.

    That is less than `least` nats per row, once `patience` passes are spent. A step's gain needs
    no further pass: it is about one to two times the divergence of the new model from the old.
    """
    history: list[dict[str, float]] = []
    reason, length, lengths = None, np.inf, np.zeros(len(model))
    for step in islice(climb(run, model, model.rank_limits), max(max_passes, 0)):
        model, ratios = step.model, step.model.weights / step.before.weights
        divergences = model.divergences(step.before) + np.log(ratios) - 1 + 1 / ratios
        gains = 2 * model.weights * np.maximum(divergences, 0)
        # Chance alone moves a component's estimate by a gain of one nat for each parameter.
        previous, lengths = lengths, np.sqrt(n_rows * gains / model.sizes)
        length = float(lengths.max())
        # One component's long first step says nothing of how fast another's shrink.
        before = float(previous[lengths.argmax()]) if np.isfinite(step.gain) else None
        history.append({"objective": step.likelihood, "step": length})
        if max(remaining(length, before), (step.reach - 1) * length) < tolerance:
            reason = CLOSE_ENOUGH
        elif gains.sum() < least and len(history) > patience:
            reason = f"the last pass gained less than {least:.2g} in log-likelihood per row"
        if reason:
            break
    return Outcome(model, bool(reason), reason or out_of_passes(length), np.ones(0), history, {})
