"""The arguments of a fit, each checked. `solvers.plan` reads their combinations."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from dgmm_dask.arguments import argument, either
from dgmm_dask.errors import check_choice, check_count, listed
from dgmm_dask.mixture import Mixture
from dgmm_dask.mixture.product import numeric_parts
from dgmm_dask.options import Options

DEFAULT_ORDER = 4
# The weights need powers up to twice the order, and sample moments past this are mostly noise.
MAX_ORDER = 8
# How far the search for a low-rank model goes, unless the options say.
LOW_RANK_BOUNDS = {"max_components": 20, "max_rank": 16}
FIXABLE = ("weights", "means", "covariances")
DEFAULT_PASSES = {"auto": 200, "lbfgs": 5000}


@dataclass(frozen=True)
class Settings:
    """What `fit` or `fit_dense` was asked for. The sizes come from `init` if that is a model."""

    n_components: int | None
    rank: int | None
    method: str
    order: int
    noise: str
    init: str | Mixture
    solver: str
    standardize: bool
    seed: int
    options: Options
    dense: bool = False
    full: bool = False  # whether full covariances were asked for; `against` then gives the rank
    tied: bool = False
    keep_order: bool = False
    fixed: dict[str, tuple[int, ...]] = field(default_factory=dict)  # see `fixed_parts`
    family: str = "gaussian"
    clustering: bool = False  # whether the components are only parts of clusters
    categorical: bool = False  # whether the rows have category columns
    least_variance: float = 0.0  # added to the diagonal of every covariance
    most_driver_steps: int = 100  # of EM, to the optimum of the driver's rows

    @classmethod
    def asked(cls, *, rank: int | str | None, options: Options | None, **given: Any) -> "Settings":
        """From a caller's arguments. One that only moments have makes "auto" mean DGMM."""
        unset = [given[name] is None for name in ("order", "standardize")]
        random = isinstance(given["init"], str) and given["init"] == "random"
        for_moments = not all(unset) or random or given["solver"] == "lbfgs"
        if for_moments and given["method"] == "auto" and not given.get("dense"):
            given["method"] = "dgmm"
        given["order"] = DEFAULT_ORDER if unset[0] else given["order"]
        given["standardize"] = unset[1] or given["standardize"]
        if isinstance(rank, str) and (rank != "full" or given.get("dense")):
            kinds = "a whole number" if given.get("dense") else "None, a whole number or 'full'"
            raise ValueError(f"{argument('rank')} must be {kinds}; got {rank!r}")
        return cls(
            rank=None if isinstance(rank, str) else rank,
            full=isinstance(rank, str),
            options=Options() if options is None else options,
            **given,
        )

    @classmethod
    def of_clusters(cls, seed: int, options: Options | None) -> "Settings":
        how = ("auto", DEFAULT_ORDER, "auto", "auto", "auto", True, seed)
        return cls(None, None, *how, Options() if options is None else options, clustering=True)

    @classmethod
    def of_update(
        cls, model: Mixture, tied: bool, fixed: dict[str, tuple[int, ...]], options: Options
    ) -> "Settings":
        """For EM that goes on from `model`."""
        how = ("em", DEFAULT_ORDER, "auto", model, "auto", True, 0, options)
        return cls(None, None, *how, tied=tied, keep_order=True, fixed=fixed)

    def __post_init__(self) -> None:
        methods = ("dgmm", "mm", "gmm") if self.dense else ("auto", "dgmm", "mm", "em")
        check_choice("method", self.method, methods)
        check_choice("noise", self.noise, ("auto", "none", "isotropic", "diagonal"))
        check_choice("family", self.family, ("gaussian", "student"))
        check_choice("solver", self.solver, ("auto", "lbfgs"))
        check_choice("standardize", self.standardize, (True, False))
        check_count(argument("seed"), self.seed, least=0)
        check_count(argument("order"), self.order)
        if self.order > MAX_ORDER:
            raise ValueError(
                f"{argument('order', self.order)} is past the limit of {MAX_ORDER}; 4 is usual"
            )
        if not isinstance(self.options, Options):
            raise TypeError(f"options must be a dgmm_dask.Options; got {self.options!r}")
        for name, least in (("n_components", 1), ("rank", int(self.dense))):
            if getattr(self, name) is not None or self.dense:
                check_count(argument(name), getattr(self, name), least)
                object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's could overflow
        if isinstance(self.init, Mixture):
            self._adopt(self.init)
        elif not isinstance(self.init, str) or self.init not in ("auto", "random"):
            found = repr(self.init) if isinstance(self.init, str) else type(self.init).__name__
            raise ValueError(
                f"init must be 'auto', 'random' or a Mixture, such as result.model; got {found}"
            )
        self._check_constraints()

    def _adopt(self, init: Mixture) -> None:
        n_components, d, rank = init.factors.shape
        limit = rank if self.rank is None else self.rank
        if self.n_components not in (None, n_components) or limit < rank:
            raise ValueError(
                f"init has {n_components} components of rank up to {rank}, which does not suit "
                f"{argument('n_components', self.n_components)} and {argument('rank', self.rank)}; "
                "leave those out"
            )
        if init.noise.ndim == 2 and self.noise not in ("auto", "diagonal"):
            raise ValueError(
                f"init has diagonal noise, which does not suit {argument('noise', self.noise)}"
            )
        if init.noise.ndim == 2 and not self.full:
            object.__setattr__(self, "noise", "diagonal")
        object.__setattr__(self, "full", self.full or (self.rank is None and rank == d))
        object.__setattr__(self, "n_components", n_components)
        object.__setattr__(self, "rank", limit)
        if np.isfinite(init.dof).any():
            object.__setattr__(self, "family", "student")

    def _check_constraints(self) -> None:
        check_choice("tied", self.tied, (True, False))
        check_choice("keep_order", self.keep_order, (True, False))
        fixed, size = fixed_parts(self.fixed), self.n_components or 0
        indices = [j for part in fixed.values() for j in part]
        if (indices or self.keep_order) and not isinstance(self.init, Mixture):
            raise ValueError(
                f"{argument('keep_order')} and {argument('fixed')} refer to the components of a "
                f"start; give one as {argument('init')}, such as "
                f"{either('result.model', 'the path of a saved model')}"
            )
        if not all(type(j) is int and 0 <= j < size for j in indices):
            raise ValueError(
                f"{argument('fixed')} must hold indices from 0 to {size - 1}; got {self.fixed!r}"
            )
        object.__setattr__(self, "fixed", {k: tuple(sorted(set(v))) for k, v in fixed.items()})
        object.__setattr__(self, "keep_order", self.keep_order or bool(indices))

    def against(self, n_rows: int, n_features: int) -> "Settings":
        """For data of this shape. Sizes that they cannot carry are refused."""
        if isinstance(self.init, Mixture) and self.init.means.shape[1] != n_features:
            raise ValueError(
                f"init has {self.init.means.shape[1]} features, but the data have {n_features}"
            )
        if self.rank and self.rank > n_features:
            raise ValueError(
                f"{argument('rank', self.rank)} exceeds the {n_features} features; lower it"
            )
        if self.n_components and self.n_components > n_rows:
            raise ValueError(
                f"{argument('n_components', self.n_components)} exceeds the {n_rows} rows; lower it"
            )
        full = self.full or (self.rank == n_features and self.method == "auto")
        return replace(self, full=True, rank=n_features) if full else self

    @property
    def max_passes(self) -> int:
        return self.options.max_passes or DEFAULT_PASSES[self.solver]

    def identity(self) -> dict[str, Any]:
        """All that decides a fit's path, as plain values. A checkpoint must match it."""
        values = {name: value for name, value in vars(self).items() if name != "options"}
        del values["categorical"]  # the first pass decides that
        if isinstance(self.init, Mixture):
            parts = numeric_parts(self.init)
            values["init"] = [
                part.tolist() for part in parts if np.isfinite(part).any() or not part.size
            ]
        weights, means, covariances = (list(self.fixed[part]) for part in FIXABLE)
        plain = means == covariances and not weights
        values["fixed"] = means if plain else {k: list(v) for k, v in self.fixed.items()}
        unimportant = ("max_passes", "cache", "worker_timeout")
        return values | {k: v for k, v in asdict(self.options).items() if k not in unimportant}

    def former_defaults(self) -> dict[str, Any]:
        """For each setting left at its default, what earlier releases' checkpoints hold for it."""
        bounds = {k: v for k, v in LOW_RANK_BOUNDS.items() if getattr(self.options, k) is None}
        return bounds | ({"method": "dgmm"} if self.method == "auto" else {})


def fixed_parts(fixed: Any) -> dict[str, tuple[Any, ...]]:
    """The components that keep each of `FIXABLE`. A plain list fixes means and covariances."""
    if not isinstance(fixed, Mapping):
        fixed = {"means": fixed, "covariances": fixed}
    if unknown := [name for name in fixed if name not in FIXABLE]:
        raise ValueError(f"fixed may have the keys {listed(FIXABLE)}; got {listed(unknown)}")
    return {part: tuple(np.atleast_1d(fixed.get(part, ())).tolist()) for part in FIXABLE}
