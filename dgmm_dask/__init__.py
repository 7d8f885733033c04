"""Gaussian mixtures for data larger than memory.

>>> import dgmm_dask
>>> result = dgmm_dask.fit("samples.zarr")  # doctest: +SKIP

Names load on first use, so that the command line starts without importing Dask.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgmm_dask._version import __version__
from dgmm_dask.errors import ConvergenceWarning, DataError, DataWarning, MisfitWarning

if TYPE_CHECKING:
    from dgmm_dask.api import find_clusters, fit, fit_dense
    from dgmm_dask.conversion import convert
    from dgmm_dask.data.rows.samples import Samples, open_samples
    from dgmm_dask.mixture import Mixture, estimation_errors
    from dgmm_dask.options import Options
    from dgmm_dask.result.clustering import Clustering, load
    from dgmm_dask.result.fit_result import FitResult
    from dgmm_dask.write.simulate import simulate

_HOMES = {
    "Clustering": "result.clustering",
    "FitResult": "result.fit_result",
    "Mixture": "mixture",
    "Options": "options",
    "Samples": "data.rows.samples",
    "convert": "conversion",
    "estimation_errors": "mixture",
    "find_clusters": "api",
    "fit": "api",
    "fit_dense": "api",
    "load": "result.clustering",
    "open_samples": "data.rows.samples",
    "simulate": "write.simulate",
}

__all__ = [
    "Clustering",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FitResult",
    "MisfitWarning",
    "Mixture",
    "Options",
    "Samples",
    "__version__",
    "convert",
    "estimation_errors",
    "find_clusters",
    "fit",
    "fit_dense",
    "load",
    "open_samples",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dgmm_dask' has no attribute {name!r}")
    return getattr(import_module(f"dgmm_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
