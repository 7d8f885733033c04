"""A mixture as the formulas take it, and as a vector that an optimiser can move."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture

# Logits are clipped this far below the largest, so that a collapsing weight stays positive.
LOGIT_RANGE = 200.0


class Parameters(NamedTuple):
    """Parameters, or anything shaped like them: a gradient, a step."""

    weights: Array  # (K,)
    columns: Array  # (K, 1 + R, d): each component's mean, then the columns of its factor
    noise: Array  # (K,)

    @classmethod
    def of(cls, model: Mixture) -> "Parameters":
        columns = np.concatenate([model.means[:, None], model.factors.mT], axis=1)
        return cls(model.weights, columns, model.noise)

    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.columns[:, 0], self.columns[:, 1:].mT, self.noise)

    def ravel(self) -> Array:
        return np.concatenate([part.ravel() for part in self])


@dataclass(frozen=True)
class Chart:
    """Coordinates x = (logits, columns, sqrt(d) * noise), with weights = softmax(logits / T).

    The factor sqrt(d) is the Frobenius norm of I, and puts the noise on the scale of the rest.
    """

    shape: tuple[int, ...]  # (K, 1 + R, d)
    free_noise: Array  # (K,) bool; the others stay where they start
    temperature: float = 1.0

    def split(self, x: Array) -> Parameters:
        """Views of a vector's three parts."""
        k = self.shape[0]
        return Parameters(x[:k], x[k:-k].reshape(self.shape), x[-k:])

    def coordinates(self, model: Mixture) -> Array:
        weights, columns, noise = Parameters.of(model)
        logits = self.temperature * np.log(weights)
        return Parameters(logits, columns, noise * np.sqrt(self.shape[2])).ravel()

    def parameters(self, x: Array) -> Parameters:
        """Analytic in x, so that a complex step can pass through."""
        logits, columns, noise = self.split(x)
        logits = (logits - logits.real.max()) / self.temperature
        odds = np.exp(np.where(logits.real < -LOGIT_RANGE, -LOGIT_RANGE, logits))
        return Parameters(odds / odds.sum(), columns, noise / np.sqrt(self.shape[2]))

    def mixture(self, x: Array) -> Mixture:
        return self.parameters(x).mixture()

    def pull_back(self, at: Parameters, gradient: Parameters) -> Array:
        """A gradient by the parameters, as one by the coordinates."""
        logits = at.weights * (gradient.weights - at.weights @ gradient.weights) / self.temperature
        noise = self.free_noise * gradient.noise / np.sqrt(self.shape[2])
        return Parameters(logits, gradient.columns, noise).ravel()
