"""How finely rows are known, which is what keeps a likelihood finite."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array


@dataclass(frozen=True)
class Grain:
    """The fit takes each row as a small cloud, not as a point.

    It maximises the mean of log N over that cloud, which is log N(y) - tr(Sigma^-1 B) / 2 for a
    cloud of covariance B. That is bounded, and its M-step adds B to the scatter. So a component
    gains nothing by closing in on one value of a whole-number column.
    """

    blur: Array  # (d,): the diagonal of B
    worth: float = 1.0  # how many rows of evidence a unit of sample weight is
    single: bool = False  # whether float32 products will do

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.single else np.float64)
