"""How a component's density falls with the distance from its mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.stacked import Stacked


@dataclass(frozen=True)
class Family(Stacked):
    """An elliptical family. This one is the Gaussian, and others override it."""

    def log_density(self, which: Array | int, distances: Array, dims: Array | int) -> Array:
        """The log-density of a component whose covariance has the determinant one.

        Parameters
        ----------
        which : the component of each of p pairs of a row and a component, or one for all.
        distances : (p,)
        dims : (p,) the features that each row shows, or one number for all.

        Returns
        -------
        (p,)
        """
        return -(dims * np.log(2 * np.pi) + distances) / 2

    @classmethod
    def initial(cls, k: int) -> Self:
        """For K components of which nothing is known yet."""
        return cls()
