"""Increasing maps of a column's values onto the whole line, and the choice among them."""

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from dgmm_dask.blocks import Array

COUNT_BOUND = -1.0  # so that the logarithm of a count is that of one more
NEAREST = 1e-30  # to the origin, in units of the scale: a value outside the support is put there
# A transform is judged by the likelihood of a mixture of up to so many components, since one
# Gaussian would have it squeeze the gaps between clusters.
JUDGE_COMPONENTS, JUDGE_STEPS, JUDGED_VALUES = 3, 20, 600
PRIOR_SCATTER = 0.02  # of all values' variance: keeps a component from closing in on one value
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


class SquareRoot(Transform):
    """It steadies the variance of Poisson counts. It is for counts alone, whose lowest cell also
    takes the negative half of the line."""

    name, bounded = "square root", True

    def forward(self, x: Array) -> Array:
        return np.sqrt(self._t(x))

    def inverse(self, z: Array) -> Array:
        return self.origin + self.scale * np.maximum(z, 0) ** 2

    def log_slopes(self, x: Array) -> Array:
        return -np.log(2 * self.scale * np.sqrt(self._t(x)))


class Asinh(Transform):
    """A straight line near the origin, and a logarithm far out on either side."""

    name = "asinh"

    def forward(self, x: Array) -> Array:
        return np.arcsinh(self._t(x))

    def inverse(self, z: Array) -> Array:
        return self.origin + self.scale * np.sinh(np.clip(z, -500, 500))

    def log_slopes(self, x: Array) -> Array:
        return -np.log(self.scale * np.hypot(1, self._t(x)))


TRANSFORMS = {each.name: each for each in (Transform, Log, InverseSoftplus, SquareRoot, Asinh)}


def likeliest(values: Array, bound: float | None, may_be_identity: bool) -> Transform:
    """For some `values` (n,) of a column, all of which lie above any `bound`."""
    n_rows, options = len(values), [Transform()] * may_be_identity + _options(values, bound)
    if values.min() == values.max():
        return options[0]
    size = min(n_rows, JUDGED_VALUES)
    quantiles = np.sort(values)[((np.arange(size) + 0.5) * n_rows / size).astype(int)]
    z = np.array([option.forward(quantiles) for option in options])
    merits = _criteria(z, n_rows) + [option.log_slopes(quantiles).mean() for option in options]
    merits[0] += may_be_identity * (LEAST_GAIN + np.log(n_rows) / n_rows)
    return options[int(np.nanargmax(merits))]


def _options(values: Array, bound: float | None) -> list[Transform]:
    low, quarter, middle, three_quarters, high = np.quantile(values, [0.01, 0.25, 0.5, 0.75, 0.99])
    if bound is not None:
        typical = middle - bound
        softened = (InverseSoftplus(bound, _short(by * typical)) for by in (1 / 16, 1 / 2, 2, 8))
        return [Log(bound), *softened, *[SquareRoot(-0.5)] * (bound == COUNT_BOUND)]
    width = (three_quarters - quarter) or np.ptp(values) or 1.0
    origins = [width * round(each / width, 1) for each in (low, middle, high)]
    return [Asinh(float(at), _short(by * width)) for at in origins for by in (1 / 8, 1)]


def _short(number: float) -> float:
    return float(f"{number:.2g}")


def _criteria(z: Array, n_rows: int) -> Array:
    """The best BIC of a small Gaussian mixture, in nats per row, for each row of `z` (t, n).

    Those are quantiles of `n_rows` values. EM starts from equal shares, and from equal widths.
    """
    n, spreads = z.shape[1], np.maximum(z.std(axis=1, keepdims=True), np.finfo(float).tiny)
    y, ranks = (z - z.mean(axis=1, keepdims=True)) / spreads, np.arange(n) / n
    places = (y - y[:, :1]) / (np.ptp(y, axis=1, keepdims=True) + 1e-9)
    best = _log_likelihoods(y, np.zeros(y.shape, int), 1)
    for k, start in product(
        range(2, JUDGE_COMPONENTS + 1), (np.broadcast_to(ranks, y.shape), places)
    ):
        penalty = 3 * (k - 1) * np.log(n_rows) / (2 * n_rows)
        best = np.maximum(best, _log_likelihoods(y, (k * start).astype(int), k) - penalty)
    return best - np.log(spreads[:, 0])


def _log_likelihoods(y: Array, labels: Array, k: int) -> Array:
    """The mean of each row of `y` (t, n), after EM for k components from these `labels`."""
    y, responsibilities = y[:, None], 1.0 * (labels[:, None] == np.arange(k)[:, None])
    for _ in range(JUDGE_STEPS if k > 1 else 1):
        counts = responsibilities.sum(axis=2, keepdims=True) + 1e-9
        squares = (y - np.vecdot(responsibilities, y)[..., None] / counts) ** 2
        variances = (np.vecdot(responsibilities, squares)[..., None] + PRIOR_SCATTER) / counts
        joint = np.log(counts / y.shape[2] / np.sqrt(variances)) - squares / (2 * variances)
        odds = np.exp(joint - (peaks := joint.max(axis=1, keepdims=True)))
        responsibilities = odds / (totals := odds.sum(axis=1, keepdims=True))
    return np.mean(peaks + np.log(totals), axis=(1, 2))
