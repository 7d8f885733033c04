"""Mixtures under the noise: search the moments of a group's rows, which one pass has gathered.

Components that overlap heavily are told apart only by the skew and kurtosis of their rows, which
the sample is too small to show. A fit to a `Sketch` takes some hundredths of a second, so every
plausible size is tried from several random starts, and judged by the criterion: half
the misfit stands for the log-likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dgmm_dask.likelihood.penalties import axis_penalties, location_penalties, parameter_penalty
from dgmm_dask.mixture import Mixture, canonical, with_columns
from dgmm_dask.moments.hermite import Sketch
from dgmm_dask.threads import in_place_of_blas

FALSE_ALARMS = 1e-3  # the chance that the sketches of Gaussian rows are taken for a mixture
MOST_DIRECTIONS = 18  # the cost of a sketch grows with their fourth power
SPARE_DIRECTIONS = 2  # beyond those that stand out, so that the noise has somewhere to show
MOST_COMPONENTS = 6
STARTS = 5  # for each size; on mixtures of three, nearly every one finds the best fit
# Hermite moments of a mixture are correlated, so a right model's misfit may pass its freedom.
ADEQUATE = 1.5
LEAST_PROGRESS = 0.05  # a component that takes less off the misfit shows that none will do


class Match(NamedTuple):
    loss: float  # half the misfit, plus the penalty for the parameters
    misfit: float
    model: Mixture


def departs(sketch: Sketch, chance: float) -> bool:
    """Whether the rows are not one Gaussian's. Those that are pass with this `chance`."""
    misfit, freedom = sketch.departure()
    return bool(freedom and misfit > chdtri(freedom, chance))


@dataclass(frozen=True)
class HiddenSearch:
    """For a sketch of `n_rows` rows, whose directions were chosen among `n_features`."""

    sketch: Sketch
    n_rows: float
    n_features: int
    rng: np.random.Generator

    def adequate(self, match: Match, margin: float = ADEQUATE) -> bool:
        return bool(match.misfit < margin * chdtri(self.sketch.freedom, FALSE_ALARMS))

    def best(self, least: int, most: int, most_rank: int) -> Match:
        """Of `least` to `most` components. More are tried for as long as they pay."""
        best = self._of_size(least := min(least, MOST_COMPONENTS), most_rank)
        for size in range(least + 1, min(most, MOST_COMPONENTS) + 1):
            rival = self._of_size(size, most_rank)
            if rival.loss >= best.loss:
                break
            best, progress = rival, 1 - rival.misfit / best.misfit
            if progress < LEAST_PROGRESS and not self.adequate(best):
                break
        return best

    def matched(self, start: Mixture) -> Match:
        with in_place_of_blas():
            misfit, model = self.sketch.matched(start)
        model = canonical(model)
        return Match(misfit / 2 + self._penalty(model), misfit, model)

    def _of_size(self, size: int, most_rank: int) -> Match:
        """Spare axes ease the way to the best fit, so ranks rise together, and drop one by one."""
        q = len(self.sketch.centre)
        most_rank = min(most_rank, q - 1)
        rank = min(most_rank, max(-(-(q - SPARE_DIRECTIONS + 1) // size) - 1, 1))
        best = self._started(size, rank)
        while rank < most_rank:
            rival = self._started(size, rank + 1)
            # Only one of the new axes need be real: the others will be dropped.
            extra = self._penalty(rival.model) - self._penalty(best.model)
            if (best.misfit - rival.misfit) / 2 <= max(extra / size, self.n_features):
                break
            best, rank = rival, rank + 1
        return self._pruned(best)

    def _started(self, size: int, rank: int) -> Match:
        sketch, q = self.sketch, len(self.sketch.centre)
        noise = sketch.spreads.min() ** 2
        excess = sketch.turn * np.sqrt(sketch.spreads**2 - 0.99 * noise) / np.sqrt(1 + rank)

        def start() -> Mixture:
            columns = excess @ self.rng.normal(size=(size, q, 1 + rank))
            means = sketch.centre + columns[:, :, 0]
            return Mixture(np.full(size, 1 / size), means, columns[:, :, 1:], noise)

        return min((self.matched(start()) for _ in range(STARTS if size > 1 else 1)), key=_loss)

    def _pruned(self, best: Match) -> Match:
        """Without the axes that do not earn their cost, the faintest first."""
        while (model := best.model).ranks.any():
            last = np.maximum(model.ranks - 1, 0)
            strengths = model.weights * model.eigenvalues[np.arange(len(last)), last]
            j = int(np.where(model.ranks > 0, strengths, np.inf).argmin())
            factors = model.factors.copy()
            factors[j, :, last[j]] = 0
            rival = self.matched(Mixture(model.weights, model.means, factors, model.noise))
            if rival.loss >= best.loss:
                break
            best = rival
        return best._replace(model=with_columns(best.model, int(best.model.ranks.max())))

    def _penalty(self, model: Mixture) -> float:
        """The criterion's, as if the model were in all features."""
        d, n, counts = self.n_features, self.n_rows, self.n_rows * model.weights
        variances = 1 + model.eigenvalues / np.maximum(model.noise, np.finfo(float).eps)[:, None]
        variances[np.arange(variances.shape[1]) >= model.ranks[:, None]] = 1
        own = location_penalties(counts, d, n) + parameter_penalty(counts)
        return float(np.sum(own + axis_penalties(variances, counts, d, n)))


def _loss(match: Match) -> float:
    return match.loss
