"""Steps of EM on a sample, corrected by its error in the last step on all rows.

This is the variance reduction of Chen, Zhu, Teh and Zhang (2018). The sample errs by nearly as
much at two nearby models. So the corrected steps' fixed point misses that of all rows by only a
small share of the way there, and a pass does the work of many.
"""

from collections.abc import Callable

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.em import Squarem, Step, gains

SETTLED = 1e-3  # of the whole step's length: the sample errs by more
ROUNDING = 1e-6  # of a log-likelihood for each row, in float32
ROUNDING_STEP = 1e-4  # shorter steps that no longer shrink are made by rounding


class VarianceReduced(Squarem):
    """If the way left fails to halve, or the likelihood falls, extrapolation takes over.

    Parameters
    ----------
    sampled : a step of EM on the sample.
    most_steps : of those, between two whole ones.
    """

    def __init__(self, sampled: Callable[[Model], Model], most_steps: int) -> None:
        super().__init__()
        self._sampled, self._most_steps, self._guides = sampled, most_steps, True
        self._corrected: Model | None = None
        self._lengths: Array | None = None  # (K,) of the last step, with its correction

    def extended(self, step: Step) -> Step:
        self._corrected = None
        if not self._guides or step.after.sizes.sum() > self.MOST_PARAMETERS:
            return step
        corrected, settled = self._fixed_point(step)
        if not settled:  # it is only a step on the way, and shows how slow EM is
            farther, plain = (_length(each, step.before) for each in (corrected, step.after))
            self._corrected, self._lengths = corrected, None
            self.reach = max(self.reach, farther / plain)
            return step._replace(reach=self.reach)
        previous, lengths = self._lengths, _lengths(corrected, step.before)
        if previous is None:
            doubts = np.maximum(_lengths(corrected, step.after) / lengths, _unseen_rates(step))
        else:
            overall = np.linalg.norm(lengths) / np.linalg.norm(previous)
            if not overall < 1 / 2:
                self._guides = False
                return step
            rates = np.clip(lengths / previous, overall, 0.9)
            doubts = 2 * rates / (1 - rates)
        self._corrected, self._lengths = corrected, lengths
        return step._replace(after=corrected, doubts=doubts)

    def ahead(self, step: Step) -> Model | None:
        return self._corrected or super().ahead(step)

    def accepts(self, likelihood: float, last: Step) -> bool:
        if not self._corrected:
            return super().accepts(likelihood, last)
        self._corrected, self._guides = None, likelihood > last.likelihood - ROUNDING
        return self._guides

    def _fixed_point(self, step: Step) -> tuple[Model, bool]:
        """Or as far as the steps have come; and whether they have settled."""
        near = model = step.after
        error = near.coordinates(near) - self._sampled(step.before).coordinates(near)
        settled, length = SETTLED * _length(near, step.before), np.inf
        for _ in range(self._most_steps):
            last, model = model, near.moved(self._sampled(model).coordinates(near) + error)
            previous, length = length, _length(model, last)
            if length <= settled or previous <= length < ROUNDING_STEP:
                return model, True
        return model, False


def _length(after: Model, before: Model) -> float:
    return float(np.linalg.norm(_lengths(after, before)))


def _lengths(after: Model, before: Model) -> Array:
    """Of each component's move, in the metric of the Fisher information. They are positive."""
    return np.sqrt(gains(after, before) + np.finfo(float).tiny)


def _unseen_rates(step: Step) -> Array:
    """How slow each component's EM may be through rows in doubt that the sample lacks.

    If a share m of its rows are in doubt, they lie at squared distances near 2 log(1 / m). There a
    row has half the square of that times the usual pull, but on only a few of the parameters.
    """
    missing = np.maximum(1 / step.information - 1, np.finfo(float).tiny)
    pulls = 2 * np.log(missing) ** 2 / np.sqrt(step.after.sizes)
    return missing * np.maximum(pulls, 1)
