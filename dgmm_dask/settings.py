"""The arguments of a fit, checked."""

from dataclasses import asdict, dataclass
from typing import Any

from dgmm_dask.errors import check_choice, check_count
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options

# The weights need powers up to twice the order, and sample moments past this are mostly noise.
MAX_ORDER = 8
# K (R + 1). The driver holds about ten complex matrices of twice this size squared: 1.4 GB.
MAX_COLUMNS = 1500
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

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("dgmm", "mm", "gmm" if self.dense else "em"))
        check_choice("noise", self.noise, ("auto", "none", "isotropic"))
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
        for name in ("n_components", "rank"):
            if getattr(self, name) is not None or self.dense:
                check_count(name, getattr(self, name))
                object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's could overflow
        if isinstance(self.init, Mixture):
            self._adopt_sizes(self.init)
        elif not isinstance(self.init, str) or self.init not in ("auto", "random"):
            found = repr(self.init) if isinstance(self.init, str) else type(self.init).__name__
            raise ValueError(
                f"init must be 'auto', 'random' or a Mixture, such as result.model; got {found}"
            )

    def _adopt_sizes(self, init: Mixture) -> None:
        n_components, _, rank = init.factors.shape
        if self.n_components not in (None, n_components) or (self.rank or rank) < rank:
            raise ValueError(
                f"init has {n_components} components of rank up to {rank}, which does not suit "
                f"n_components={self.n_components} and rank={self.rank}; leave those out"
            )
        object.__setattr__(self, "n_components", n_components)
        object.__setattr__(self, "rank", self.rank or max(rank, 1))

    def check_against(self, n_rows: int, n_features: int) -> None:
        """Refuse sizes that the data or the driver cannot carry, before any row is read."""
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
        rank = self.rank or min(self.options.max_rank, n_features)
        columns = (self.n_components or self.options.max_components) * (rank + 1)
        if columns > MAX_COLUMNS:
            raise ValueError(
                f"n_components x (rank + 1) could reach {columns:,}, past the limit of "
                f"{MAX_COLUMNS:,}; give a smaller n_components or rank"
            )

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
