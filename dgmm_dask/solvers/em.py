"""The one loop of EM: on a batch, on the sample or on all rows, as its E-step has it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Sums
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.constraints import FREE, Constraints, maximise
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.neighbours import FEW_COMPONENTS
from dgmm_dask.options import Options
from dgmm_dask.solvers import tuning
from dgmm_dask.solvers.stopping import CLOSE_ENOUGH, Outcome, out_of_passes, remaining

# Early steps shrink at the rate of EM's quickest directions, which says nothing of its slowest. So
# the optimum is taken to lie at least this share of a step farther on.
LEAST_SLOWNESS = 0.5


class Step(NamedTuple):
    before: Model
    after: Model
    likelihood: float  # of `before`, for each row
    gain: float  # over the step before; infinite if `before` did not come straight from that
    reach: float  # the longest extrapolation that has succeeded, about 1 / (1 - EM's slowest rate)
    information: Array  # (K,): what the rows tell of each weight, as a share of what labels would
    doubts: Array | None = None  # (K,): how far off the optimum may be, in such steps, if known


def gains(after: Model, before: Model) -> Array:
    """About what each component's move gains for each row, if it was a step of EM: shape (K,)."""
    ratios = after.weights / before.weights
    divergences = after.divergences(before) + np.log(ratios) - 1 + 1 / ratios
    return 2 * after.weights * np.maximum(divergences, 0)


class Acceleration:
    """Where to take the next step from. This one never extrapolates."""

    reach = 1.0

    def extended(self, step: Step) -> Step:
        """With a model past `step.after`, if one is sure enough to end on."""
        return step

    def ahead(self, step: Step) -> Model | None:
        """A model past `step.after`; None to go on from there."""
        return None

    def accepts(self, likelihood: float, last: Step) -> bool:
        """Whether to keep that model, which has this `likelihood`."""
        return True


class Momentum(Acceleration):
    """Nesterov's, for steps on batches, whose likelihoods cannot be compared."""

    SHARE = 0.8  # of the last step, but no farther than one spread: that would leave the line
    _last: Model | None = None

    def ahead(self, step: Step) -> Model:
        there = step.after.coordinates(step.after)
        moves, self._last = there - (self._last or step.before).coordinates(step.after), step.after
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        return step.after.moved(there + moves / np.maximum(lengths, 1 / self.SHARE))


class Squarem(Acceleration):
    """Squared extrapolation from two slow steps (Varadhan and Roland, 2008)."""

    SHORTEST = 2.0  # in steps; a shorter one is not worth the risk of a pass
    # It holds a dozen copies of the parameters. So wide a model's components hardly overlap.
    MOST_PARAMETERS = 1_000_000

    def __init__(self) -> None:
        self._first: Model | None = None
        self._limit, self._length = 2 * self.SHORTEST, 0.0

    def ahead(self, step: Step) -> Model | None:
        if self._length or step.after.sizes.sum() > self.MOST_PARAMETERS:
            self._first, self._length = None, 0.0  # one step to settle after each trial
            return None
        first, self._first = self._first, step.before
        if first is None:
            return None
        x, y, z = (model.coordinates(step.after) for model in (first, step.before, step.after))
        slope, bend = y - x, z - 2 * y + x
        length = min(float(np.linalg.norm(slope) / (np.linalg.norm(bend) + 1e-300)), self._limit)
        if length < self.SHORTEST:
            return None
        self._length = length
        return step.after.moved(x + 2 * length * slope + length**2 * bend)

    def accepts(self, likelihood: float, last: Step) -> bool:
        if likelihood > last.likelihood:
            self.reach = max(self.reach, self._length)
            self._limit = max(self._limit, 2 * self._length)
            return True
        self._limit = max(self._length / 2, self.SHORTEST)
        return False


@dataclass(frozen=True)
class EM:
    """How to take steps.

    Parameters
    ----------
    expect : gives a model's sums, as `EStep` does, with counts that are numbers of rows.
    ranks : (K,) the most axes that each component may have. None lets the rows choose.
    rough_steps : how many of the first M-steps need only be near the exact one.
    """

    expect: Callable[[Model], Sums]
    constraints: Constraints = FREE
    ranks: Array | None = None
    acceleration: Callable[[], Acceleration] = Acceleration
    rough_steps: int = 0

    def run(self, model: Model, steps: int, stop: Callable[[Step], bool] | None = None) -> Model:
        """The model after so many `steps`, or after the first for which `stop` is true."""
        acceleration, step = self.acceleration(), None
        for number in range(steps):
            ahead = step and acceleration.ahead(step)
            before = self.constraints.imposed(ahead, model) if ahead else model
            sums = self.expect(before)
            counts = np.maximum(sums["counts"], np.finfo(float).tiny)
            likelihood = float(sums["log_likelihood"] / counts.sum())
            if not (step and ahead) or acceleration.accepts(likelihood, step):
                rough = number < self.rough_steps
                model = maximise(before, sums, self.constraints, self.ranks, rough)
                gain = likelihood - step.likelihood if step and not ahead else np.inf
                information = np.clip(sums["squares"] / counts, 1e-6, 1)
                step = Step(before, model, likelihood, gain, acceleration.reach, information)
            last = step and acceleration.extended(step)
            if stop and last and stop(last):
                return self.constraints.imposed(last.after, model)
        return model


def refitted(
    model: Model,
    rows: Block | Array,
    responsibilities: csr_array,
    constraints: Constraints = FREE,
    rough: bool = False,
) -> Model:
    """The M-step for `responsibilities` (K, n) that are given, and may be far from the model's."""
    for _ in range(1 if rough else model.covariance.m_steps):
        model = maximise(model, estep.sums(model, rows, responsibilities), constraints, None, rough)
    return model


def allowed_loss(n_rows: float, tolerance: float, gaussian: bool) -> float:
    """The share of a component's rows that truncation and pruning may give to others.

    For Gaussian rows it moves the optimum by far less than the `tolerance`, in standard errors. For
    others it moves it by less than EM's stop does.
    """
    if gaussian:
        return float(0.1 * tolerance / np.sqrt(n_rows))
    return tuning.MISFIT_LOSS * min(tolerance / Options.tolerance, 1) ** 2


def cutoffs(model: Model, loss: float) -> Array:
    """The least responsibilities (K,) to list, if a component may lose this share of its rows.

    At worst, every row has a responsibility just below. But among many components, only the
    neighbours' rows come near it.
    """
    return loss * model.weights * max(len(model) / FEW_COMPONENTS, 1)


@dataclass
class Stop:
    """Within `tolerance` standard errors of the optimum, or where EM only creeps.

    A step's gain needs no further pass: it is one to two times the new model's divergence from the
    old. For `gaussian` rows, creeping counts only after many steps.
    """

    n_rows: float
    tolerance: float
    gaussian: bool
    constraints: Constraints = FREE
    slack: float = 1.0  # times the tolerance
    thrift: float = 1.0  # times the gain that counts as creeping
    patience: int = 20
    history: list[dict[str, float]] = field(default_factory=list)
    reason: str = ""
    _lengths: Array | None = None

    def __call__(self, step: Step) -> bool:
        model, each = step.after, gains(step.after, step.before)
        sizes = self.constraints.sizes(model)
        # Chance alone moves a component's estimate by a gain of one nat for each parameter.
        previous, lengths = self._lengths, np.sqrt(self.n_rows * each / sizes)
        self._lengths = lengths
        self.history.append({"objective": step.likelihood, "step": float(lengths.max())})

        if _way_left(step, lengths, previous) < self.slack * self.tolerance:
            self.reason = CLOSE_ENOUGH
            return True

        least = tuning.SAMPLING_SHARE * sizes.sum() / (2 * self.n_rows)
        if self.gaussian:
            if len(self.history) <= self.patience:
                return False
            each = each / step.information
        else:
            by_width = tuning.MISFIT_GAIN_PER_FEATURE * model.n_features
            least = max(least, tuning.MISFIT_GAIN, by_width)
        if each.sum() < (least := least * self.thrift * (self.tolerance / Options.tolerance) ** 2):
            self.reason = f"the last pass gained less than {least:.2g} in log-likelihood per row"
        return bool(self.reason)

    def outcome(self, model: Model) -> Outcome[Model]:
        unfinished = out_of_passes(self.history[-1]["step"] if self.history else np.inf)
        reason = self.reason or unfinished
        return Outcome(model, bool(self.reason), reason, np.ones(0), self.history, {})


def _way_left(step: Step, lengths: Array, previous: Array | None) -> float:
    """To the optimum, after a `step` of these `lengths` (K,) that followed the `previous` ones."""
    if step.doubts is not None:
        return float(np.max(step.doubts * lengths))
    # One component's long first step says nothing of how fast another's shrink.
    before = None
    if previous is not None and np.isfinite(step.gain):
        before = float(previous[lengths.argmax()])
    slowness = np.maximum(max(step.reach - 1, LEAST_SLOWNESS), 1 / step.information - 1)
    return max(remaining(float(lengths.max()), before), float(np.max(slowness * lengths)))
