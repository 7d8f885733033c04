"""How a component's density falls with the distance from its mean: Gaussian, or Student-t.

Methods take p pairs of a row and a component:

    which       (p,) the component of each, or one for all
    distances   (p,) with `Covariance.floor_penalties` added
    dims        (p,) the features that each row shows, or one number for all
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import chdtri, digamma, fdtrc, zeta

from dgmm_dask.blocks import Array, Sums
from dgmm_dask.likelihood.stacked import Stacked
from dgmm_dask.mixture.seen import log_density

# Degrees of freedom. With fewer, a component could close in on a few rows; with more, no feasible
# number of rows tells it from a Gaussian.
LEAST_DOF, FIRST_DOF, MOST_DOF = 1.0, 20.0, 1000.0
LONGEST_STEP = 0.1  # in 1 / dof, beyond doubling that


@dataclass(frozen=True)
class Family(Stacked):
    """An elliptical family. This one is the Gaussian, and others override it."""

    size: ClassVar[int] = 0
    """The number of its own parameters in a component. With none, all rows weigh alike."""

    @classmethod
    def of(cls, dof: Array) -> Self:
        """For a `Mixture` with these degrees of freedom (K,)."""
        return cls()

    def degrees_of_freedom(self, k: int) -> Array:
        """As a `Mixture` of k components takes them."""
        return np.full(k, np.inf)

    def log_density(self, which: Array | int, distances: Array, dims: Array | int) -> Array:
        """Shape (p,), for a covariance with the determinant one."""
        return log_density(np.inf, distances, dims)

    def row_weights(self, which: Array | int, distances: Array, dims: Array | int) -> Array:
        """How much each row counts in its component's moments, shape (p,)."""
        return np.ones(len(distances))

    def as_gaussian(self, which: Array, distances: Array, dims: int) -> Array:
        """The distances (p,) at which Gaussian rows are as rare."""
        return distances

    def terms(self, which: Array, distances: Array, dims: Array | int) -> Sums:
        """Arrays (p,), whose sums by responsibility are what `fitted` needs."""
        return {}

    def expected_terms(self, source: Self, dims: int) -> Sums:
        """Their means (K,), for rows that follow `source`."""
        return {}

    def fitted(self, sums: Sums) -> Self:
        """The M-step."""
        return self

    def coordinates(self, k: int) -> Array:
        """Shape (k, `size`), in which a straight line makes sense."""
        return np.zeros((k, 0))

    def moved(self, coordinates: Array) -> Self:
        """The valid parameters nearest to `coordinates`."""
        return self

    def divergences(self, other: Self, dims: int) -> Array | float:
        """What the difference from `other` adds to each Kullback-Leibler divergence."""
        return 0.0


@dataclass(frozen=True)
class Student(Family):
    """A Gaussian whose precision is scaled, for each row, by a gamma variable of mean one.

    Given the row, that variable's mean is the row's weight. The M-step divides by the sum of the
    weights and not of the responsibilities, which has the same optimum and is quicker (Kent, Tyler
    and Vardi, 1994). The tail, 1 / dof, takes one step of Fisher scoring, as in ECME (Liu and
    Rubin, 1994). In that coordinate the Gaussian is a regular point, at zero.
    """

    dof: Array  # (K,)

    size: ClassVar[int] = 1

    @classmethod
    def of(cls, dof: Array) -> Self:
        return cls(np.where(np.isfinite(dof), dof, FIRST_DOF))

    def degrees_of_freedom(self, k: int) -> Array:
        return self.dof

    def log_density(self, which: Array | int, distances: Array, dims: Array | int) -> Array:
        return log_density(self.dof[which], distances, dims)

    def row_weights(self, which: Array | int, distances: Array, dims: Array | int) -> Array:
        return (self.dof[which] + dims) / (self.dof[which] + distances)

    def as_gaussian(self, which: Array, distances: Array, dims: int) -> Array:
        return chdtri(dims, fdtrc(dims, self.dof[which], distances / dims).clip(1e-300, 1))

    def terms(self, which: Array, distances: Array, dims: Array | int) -> Sums:
        levels, places = np.unique(dims, return_inverse=True)
        each, dof = self.dof[:, None], self.dof[which]
        constants = digamma((each + levels) / 2) - digamma(each / 2) - levels / each
        ratios = distances / dof
        twice = constants[which, places] - np.log1p(ratios)
        twice += (1 + dims / dof) * ratios / (1 + ratios)
        information = _information(each, levels)[which, places]
        return {"score": -(dof**2) * twice / 2, "information": information}

    def expected_terms(self, source: Self, dims: int) -> Sums:
        information = _information(source.dof, dims)
        return {"score": information * (1 / source.dof - 1 / self.dof), "information": information}

    def fitted(self, sums: Sums) -> Self:
        tails, steps = 1 / self.dof, sums["score"] / np.maximum(sums["information"], 1e-300)
        return self.moved(np.clip(tails + steps, tails / 4, 2 * tails + LONGEST_STEP)[:, None])

    def coordinates(self, k: int) -> Array:
        return 1 / self.dof[:, None]

    def moved(self, coordinates: Array) -> Self:
        return type(self)(1 / np.clip(coordinates[:, 0], 1 / MOST_DOF, 1 / LEAST_DOF))

    def divergences(self, other: Self, dims: int) -> Array:
        return _information(other.dof, dims) * (1 / self.dof - 1 / other.dof) ** 2 / 2


FAMILIES: dict[str, type[Family]] = {"gaussian": Family, "student": Student}


def _information(dof: Array, dims: Array | int) -> Array:
    """Fisher's, of one row on 1 / dof (Lange, Little and Taylor, 1989)."""
    dof = np.minimum(dof, MOST_DOF)  # past that, the two terms cancel to rounding
    total = dof + dims
    trigammas = zeta(2, dof / 2) - zeta(2, total / 2)
    return dof**4 * (trigammas / 4 - dims * (total + 4) / (2 * dof * total * (total + 2)))
