"""Increasing maps of a column's values onto the whole line, and the choice among them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from dgmm_dask.blocks import Array

NEAREST = 1e-30  # to the origin, in units of the scale: a value outside the support is put there
# A transform is judged by the likelihood of a mixture of up to so many components, since one
# Gaussian would have it squeeze the gaps between clusters.
JUDGE_COMPONENTS, JUDGE_STEPS, JUDGED_VALUES = 3, 15, 1500
LEAST_GAIN = 0.01  # nats per row: less does not pay for the straight relations that it bends


@dataclass(frozen=True)
class Transform:
    """This one is the identity. The others are functions of t = (x - origin) / scale."""

    origin: float = 0.0
    scale: float = 1.0

    name: ClassVar[str] = "identity"
    bounded: ClassVar[bool] = False  # whether only values above the origin are possible

    def forward(self, x: Array) -> Array:
        return x

    def inverse(self, z: Array) -> Array:
        return z

    def log_slopes(self, x: Array) -> Array:
        """The logarithm of the Jacobian."""
        return np.zeros(x.shape)

    def _t(self, x: Array) -> Array:
        t = (x - self.origin) / self.scale
        return np.maximum(t, NEAREST) if self.bounded else t


class Log(Transform):
    name, bounded = "log", True

    def forward(self, x: Array) -> Array:
        return np.log(self._t(x))

    def inverse(self, z: Array) -> Array:
        return self.origin + self.scale * np.exp(np.minimum(z, 500))

    def log_slopes(self, x: Array) -> Array:
        return np.where(x > self.origin, -np.log(self.scale * self._t(x)), 0)


class InverseSoftplus(Transform):
    """A logarithm below the scale, and a straight line above it."""

    name, bounded = "inverse softplus", True

    def forward(self, x: Array) -> Array:
        t = self._t(x)
        return t + np.log(-np.expm1(-t))

    def inverse(self, z: Array) -> Array:
        return self.origin + self.scale * (np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z))))

    def log_slopes(self, x: Array) -> Array:
        return np.where(x > self.origin, -np.log(-self.scale * np.expm1(-self._t(x))), 0)


class Asinh(Transform):
    """A straight line near the origin, and a logarithm far out on either side."""

    name = "asinh"

    def forward(self, x: Array) -> Array:
        return np.arcsinh(self._t(x))

    def inverse(self, z: Array) -> Array:
        return self.origin + self.scale * np.sinh(np.clip(z, -500, 500))

    def log_slopes(self, x: Array) -> Array:
        return -np.log(self.scale * np.hypot(1, self._t(x)))


TRANSFORMS = {each.name: each for each in (Transform, Log, InverseSoftplus, Asinh)}


def likeliest(values: Array, bound: float | None, may_be_identity: bool) -> Transform:
    """For some `values` (n,) of a column, all of which lie above any `bound`."""
    values = np.sort(values)[:: len(values) // JUDGED_VALUES + 1]
    options = [Transform()] * may_be_identity + _options(values, bound)
    if len(values) < 2 or values[0] == values[-1]:
        return options[0]
    z = np.array([option.forward(values) for option in options])
    merits = _criteria(z) + [option.log_slopes(values).sum() for option in options]
    merits[0] += may_be_identity * (LEAST_GAIN * len(values) + np.log(len(values)))
    return options[int(np.nanargmax(merits))]


def _options(values: Array, bound: float | None) -> list[Transform]:
    low, quarter, middle, three_quarters, high = np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99])
    if bound is not None:
        typical = middle - bound
        softened = (InverseSoftplus(bound, _short(by * typical)) for by in (1 / 16, 1 / 2, 2, 8))
        return [Log(bound), *softened]
    width = (three_quarters - quarter) or np.ptp(values) or 1.0
    origins = [width * round(each / width, 1) for each in (low, middle, high)]
    return [Asinh(float(at), _short(by * width)) for at in origins for by in (1 / 8, 1)]


def _short(number: float) -> float:
    return float(f"{number:.2g}")


def _criteria(z: Array) -> Array:
    """The best BIC of a small Gaussian mixture, in nats, for each sorted row of `z` (t, n)."""
    n, spreads = z.shape[1], np.maximum(z.std(axis=1, keepdims=True), np.finfo(float).tiny)
    y, best = ((z - z.mean(axis=1, keepdims=True)) / spreads)[:, None], np.full(len(z), -np.inf)
    for k in range(1, min(JUDGE_COMPONENTS, n) + 1):
        responsibilities = np.eye(k)[np.arange(n) * k // n].T[None]
        for _ in range(JUDGE_STEPS if k > 1 else 1):
            counts = responsibilities.sum(axis=2, keepdims=True) + 1e-9
            squares = (y - np.vecdot(responsibilities, y)[..., None] / counts) ** 2
            # A trace of the spread of all keeps a component from closing in on a value.
            variances = (np.vecdot(responsibilities, squares)[..., None] + 1 / n**0.5) / counts
            joint = np.log(counts / n / np.sqrt(variances)) - squares / (2 * variances)
            odds = np.exp(joint - joint.max(axis=1, keepdims=True))
            responsibilities = odds / odds.sum(axis=1, keepdims=True)
        best = np.maximum(best, logsumexp(joint, axis=1).sum(axis=1) - 3 * k * np.log(n) / 2)
    return best - n * np.log(spreads[:, 0])
