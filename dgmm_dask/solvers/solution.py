"""What either way of fitting hands back."""

from typing import NamedTuple

from dgmm_dask.blocks import Array
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.units import Frame


class Solution(NamedTuple):
    outcome: Outcome[Mixture]  # in the data's own units, in canonical form, and judged
    method: str
    reason: str  # why that method, if it was chosen
    frame: Frame  # the units of the outcome's objective and moment weights; its scale is one number
    scoring_noise: Array
    size_scores: dict[int, float]  # the start's score per row at each number of components
    notes: tuple[str, ...] = ()  # on what all rows added to the sample's answer
