"""The rarely used settings of a fit."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from dgmm_dask.arguments import argument
from dgmm_dask.errors import check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings that most fits leave alone.

    Parameters
    ----------
    sample_rows : the size of the sample that a fit starts on; less if it would exceed 256 MB.
        A likelihood fit to real data draws up to ten times as many rows for its early steps.
    weight_rows : about how many rows the moment weights are estimated from. None: all rows.
    landmarks : the most Nystrom landmarks to use.
    max_passes : the most passes over the rows, the survey included. None: 200, or 5,000 for
        ``solver="lbfgs"``, which makes one for each evaluation.
    max_steps : the most updates of the moment weights.
    max_iterations : the most L-BFGS iterations between two such updates. None: no limit.
    temperature : of the softmax that gives the mixing weights. It affects only L-BFGS.
    tolerance : stop this close to the optimum, in standard errors.
    max_components, max_rank : how far to search when `n_components` or `rank` is not given.
        None: 256 components (fewer for wide rows), or 20 if the noise must be isotropic; and
        rank 16, or 32 for diagonal noise that was asked for.
    cache : keep the rows in memory between passes. "auto": if they take under 30% of it.
    worker_timeout : seconds to wait while a Dask cluster has no worker.
    """

    sample_rows: int = 20_000
    weight_rows: int | None = 20_000
    landmarks: int = 256
    max_passes: int | None = None
    max_steps: int = 10
    max_iterations: int | None = None
    temperature: float = 1.0
    tolerance: float = 0.03
    max_components: int | None = None
    max_rank: int | None = None
    cache: bool | Literal["auto"] = "auto"
    worker_timeout: float = 600.0

    def __post_init__(self) -> None:
        check_count(argument("sample_rows"), self.sample_rows, least=2)
        for name in ("landmarks", "max_steps"):
            check_count(argument(name), getattr(self, name))
        for name in ("weight_rows", "max_passes", "max_iterations", "max_components", "max_rank"):
            if getattr(self, name) is not None:
                check_count(argument(name), getattr(self, name))
        for name in ("temperature", "tolerance", "worker_timeout"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(
                    f"{argument(name)} must be a positive, finite number; got {value!r}"
                )
        check_choice("cache", self.cache, ("auto", True, False))
