"""The arguments of a fit, checked."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask.errors import check_choice, check_count
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options

DEFAULT_ORDER = 4
# The weights need powers up to twice the order, and sample moments past this are mostly noise.
MAX_ORDER = 8
# K (R + 1). The driver holds about ten complex matrices of twice this size squared: 1.4 GB.
MAX_COLUMNS = 1500
# How far the search for a low-rank model goes, unless the options say.
LOW_RANK_BOUNDS = {"max_components": 20, "max_rank": 16}
# Unasked, covariances are full up to this many features, and this many numbers in all: 512 MB.
FULL_FEATURES, FULL_VALUES = 1024, 64_000_000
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
    fixed: tuple[int, ...] = ()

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
            raise ValueError(f"rank must be {kinds}; got {rank!r}")
        return cls(
            rank=None if isinstance(rank, str) else rank,
            full=isinstance(rank, str),
            options=Options() if options is None else options,
            **given,
        )

    def __post_init__(self) -> None:
        methods = ("dgmm", "mm", "gmm") if self.dense else ("auto", "dgmm", "mm", "em")
        check_choice("method", self.method, methods)
        check_choice("noise", self.noise, ("auto", "none", "isotropic", "diagonal"))
        check_choice("solver", self.solver, ("auto", "lbfgs"))
        if self.method == "em" and self.solver == "lbfgs":
            raise ValueError("solver='lbfgs' is for the moment methods; leave it out for EM")
        check_choice("standardize", self.standardize, (True, False))
        check_count("seed", self.seed, least=0)
        check_count("order", self.order)
        if self.order > MAX_ORDER:
            raise ValueError(f"order={self.order} is past the limit of {MAX_ORDER}; 4 is usual")
        if not isinstance(self.options, Options):
            raise TypeError(f"options must be a dgmm_dask.Options; got {self.options!r}")
        for name, least in (("n_components", 1), ("rank", int(self.dense))):
            if getattr(self, name) is not None or self.dense:
                check_count(name, getattr(self, name), least)
                object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's could overflow
        if isinstance(self.init, Mixture):
            self._adopt(self.init)
        elif not isinstance(self.init, str) or self.init not in ("auto", "random"):
            found = repr(self.init) if isinstance(self.init, str) else type(self.init).__name__
            raise ValueError(
                f"init must be 'auto', 'random' or a Mixture, such as result.model; got {found}"
            )
        self._check_covariances()
        self._check_terms()

    def _adopt(self, init: Mixture) -> None:
        n_components, d, rank = init.factors.shape
        limit = rank if self.rank is None else self.rank
        if self.n_components not in (None, n_components) or limit < rank:
            raise ValueError(
                f"init has {n_components} components of rank up to {rank}, which does not suit "
                f"n_components={self.n_components} and rank={self.rank}; leave those out"
            )
        if init.noise.ndim == 2 and self.noise not in ("auto", "diagonal"):
            raise ValueError(f"init has diagonal noise, which does not suit noise={self.noise!r}")
        if init.noise.ndim == 2 and not self.full:
            object.__setattr__(self, "noise", "diagonal")
        object.__setattr__(self, "full", self.full or (self.rank is None and rank == d))
        object.__setattr__(self, "n_components", n_components)
        object.__setattr__(self, "rank", limit)

    def _check_covariances(self) -> None:
        diagonal_init = isinstance(self.init, Mixture) and self.init.noise.ndim == 2
        if (self.noise == "diagonal" or diagonal_init) and self.moments_only:
            raise ValueError(
                "diagonal noise is fitted by the likelihood alone; leave out method, order, "
                "solver, standardize and init='random', and use fit"
            )
        if self.rank == 0 and self.noise == "none":
            raise ValueError("rank=0 with noise='none' leaves no variance; leave one of them out")

    def _check_terms(self) -> None:
        check_choice("tied", self.tied, (True, False))
        check_choice("keep_order", self.keep_order, (True, False))
        fixed, size = np.atleast_1d(self.fixed).tolist(), self.n_components or 0
        if (fixed or self.keep_order) and not isinstance(self.init, Mixture):
            raise ValueError(
                "keep_order and fixed refer to the components of a start; give one as init, such "
                "as result.model"
            )
        if not all(type(j) is int and 0 <= j < size for j in fixed):
            raise ValueError(f"fixed must hold indices from 0 to {size - 1}; got {self.fixed!r}")
        object.__setattr__(self, "fixed", tuple(sorted(set(fixed))))
        object.__setattr__(self, "keep_order", self.keep_order or bool(fixed))
        if self.tied and fixed:
            raise ValueError("tied would change the covariances that fixed holds; leave one out")
        if (self.tied or fixed) and not self.likelihood_allowed:
            raise ValueError(
                "tied and fixed are fitted by the likelihood alone; leave out method, order, "
                "solver, standardize, init='random' and noise='none'"
            )

    def against(self, n_rows: int, n_features: int) -> "Settings":
        """For data of this shape. Sizes that they or the moments cannot carry are refused."""
        if isinstance(self.init, Mixture) and self.init.means.shape[1] != n_features:
            raise ValueError(
                f"init has {self.init.means.shape[1]} features, but the data have {n_features}"
            )
        if self.rank and self.rank > n_features:
            raise ValueError(f"rank={self.rank} exceeds the {n_features} features; lower it")
        if self.n_components and self.n_components > n_rows:
            raise ValueError(
                f"n_components={self.n_components} exceeds the {n_rows} rows; lower it"
            )
        full = self.full or (self.rank == n_features and self.method == "auto")
        settings = replace(self, full=True, rank=n_features) if full else self
        if (columns := settings.low_rank_columns(n_features)) > MAX_COLUMNS and self.moments_only:
            raise ValueError(
                f"n_components x (rank + 1) could reach {columns:,}, past the moments' limit of "
                f"{MAX_COLUMNS:,}; give a smaller n_components or rank, or use method='em'"
            )
        return settings

    @property
    def moments_only(self) -> bool:
        return self.method not in ("auto", "em")

    @property
    def likelihood_allowed(self) -> bool:
        return not self.moments_only and (self.noise != "none" or self.full)

    def may_be_full(self, n_features: int) -> bool:
        """Whether the arguments ask for full covariances, or leave room for them."""
        bounded = (self.options.max_rank or n_features) < n_features
        free = self.rank is None and self.noise != "isotropic" and not bounded
        values = (self.n_components or 1) * n_features**2
        affordable = n_features <= FULL_FEATURES and values <= FULL_VALUES
        likelihood = not self.moments_only and self.noise != "diagonal"
        return likelihood and (self.full or (free and affordable))

    def low_rank_sizes(self, n_features: int) -> tuple[int, int]:
        """The most components and axes that a low-rank model may have."""
        components, axes = (getattr(self.options, k) or v for k, v in LOW_RANK_BOUNDS.items())
        rank = min(axes, n_features) if self.rank is None else self.rank
        return self.n_components or components, rank

    def low_rank_columns(self, n_features: int) -> int:
        n_components, rank = self.low_rank_sizes(n_features)
        return n_components * (rank + 1)

    @property
    def max_passes(self) -> int:
        return self.options.max_passes or DEFAULT_PASSES[self.solver]

    def identity(self) -> dict[str, Any]:
        """All that decides a fit's path, as plain values. A checkpoint must match it."""
        values = {name: value for name, value in vars(self).items() if name != "options"}
        if isinstance(self.init, Mixture):
            values["init"] = [part.tolist() for part in vars(self.init).values()]
        unimportant = ("max_passes", "cache", "worker_timeout")
        return values | {k: v for k, v in asdict(self.options).items() if k not in unimportant}

    def former_defaults(self) -> dict[str, Any]:
        """For each setting left at its default, what earlier releases' checkpoints hold for it."""
        bounds = {k: v for k, v in LOW_RANK_BOUNDS.items() if getattr(self.options, k) is None}
        return bounds | ({"method": "dgmm"} if self.method == "auto" else {})
