"""`LowRankGaussianMixture`: `dgmm_dask.fit` as a scikit-learn estimator."""

from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from dgmm_dask import api
from dgmm_dask.blocks import Array
from dgmm_dask.data.open import is_plain
from dgmm_dask.data.rows.samples import Samples, open_samples
from dgmm_dask.errors import check_choice, check_count, require
from dgmm_dask.mixture import Mixture, draw
from dgmm_dask.options import Options
from dgmm_dask.result.fit_result import FitResult

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, DensityMixin  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_is_fitted,
    check_random_state,
    validate_data,
)

__all__ = ["LowRankGaussianMixture"]

COVARIANCE_TYPES: dict[str | None, dict[str, Any]] = {
    None: {},
    "full": {"rank": "full"},
    "tied": {"rank": "full", "tied": True},
    "diag": {"rank": 0, "noise": "diagonal"},
    "spherical": {"rank": 0, "noise": "isotropic"},
}
TINY_TABLE = 10_000  # values


class LowRankGaussianMixture(DensityMixin, BaseEstimator):
    """A Gaussian mixture of any rank, with the methods of scikit-learn's `GaussianMixture`.

    `X` is anything that scikit-learn takes, or a Zarr path, Dask collection, xarray object or
    `Samples`. Those are never loaded whole, and their per-row outputs are `FitResult`'s: lazy
    unless the data are in memory. For gaps, give ``open_samples(X, missing="marginalize")``.

    Parameters
    ----------
    n_components, rank : K, and the largest rank of a component. None: chosen from the rows.
    covariance_type : as in scikit-learn, in place of `rank` and `noise`. None: what suits the rows.
    method, order, noise, init, solver, standardize, options : as in `dgmm_dask.fit`.
    random_state : an int is `fit`'s seed. None or a `RandomState` draws one.

    Attributes
    ----------
    weights_ : (K,), falling.
    means_ : (K, d)
    factors_ : (K, d, R)
    noise_ : (K,) variances, or (K, d) if they are diagonal.
    covariances_ : (K, d, d), or in scikit-learn's shape for a `covariance_type`.
    converged_, n_iter_ : whether the solver reached its optimum, and its steps on all rows.
    n_features_in_, feature_names_in_ : the latter only if the data have names.
    result_ : the `FitResult`, to summarise, plot or save.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        covariance_type: Literal["full", "tied", "diag", "spherical"] | None = None,
        rank: int | Literal["full"] | None = None,
        method: Literal["auto", "dgmm", "mm", "em"] = "auto",
        order: int | None = None,
        noise: Literal["auto", "none", "isotropic", "diagonal"] = "auto",
        init: Literal["auto", "random"] | Mixture = "auto",
        solver: Literal["auto", "lbfgs"] = "auto",
        standardize: bool | None = None,
        options: Options | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.rank = rank
        self.method = method
        self.order = order
        self.noise = noise
        self.init = init
        self.solver = solver
        self.standardize = standardize
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """Fit all rows of `X`, on the current Dask client if there is one. `y` is ignored.

        A row counts `sample_weight` times.
        """
        arguments = self._arguments()
        if not _is_source(X):
            X = validate_data(self, X, ensure_min_samples=2)
            X, sample_weight = _merged_if_tiny(X, _plain_weights(sample_weight))
            if hasattr(self, "feature_names_in_"):
                X = pd.DataFrame(X, columns=self.feature_names_in_, copy=False)
        samples = open_samples(X, sample_weight=sample_weight)
        self._adopt(api.fit(samples, seed=self._seed(), **arguments))
        self.n_features_in_ = samples.n_features
        if samples.feature_names:
            self.feature_names_in_: Array = np.array(samples.feature_names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_  # those of an earlier fit
        return self

    def partial_fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """`fit` the first batch, which should show every cluster, and `update` with later ones."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X, sample_weight=sample_weight)
        weights = sample_weight if _is_source(X) else _plain_weights(sample_weight)
        X = self._checked(X)
        rows = X if weights is None else open_samples(X, sample_weight=weights)
        return self._adopt(self.result_.update(rows))

    @property
    def covariances_(self) -> Array:
        """Computed each time that it is read."""
        check_is_fitted(self)
        if self.covariance_type in ("diag", "spherical"):
            return self.result_.scoring_noise
        covariances = self.result_.model.covariances()
        return covariances[0] if self.covariance_type == "tied" else covariances

    def fit_predict(self, X: Any, y: object = None, sample_weight: Any = None) -> Any:
        """Fit `X`, and give the most probable component of each of its rows, shape (N,)."""
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> Any:
        """The most probable component of each row, shape (N,)."""
        X = self._checked(X)
        return self.result_.predict(X)

    def predict_proba(self, X: Any) -> Any:
        """The probability of each component for each row, shape (N, K)."""
        X = self._checked(X)
        return self.result_.predict_proba(X)

    def score_samples(self, X: Any) -> Any:
        """The log-density of each row, shape (N,)."""
        X = self._checked(X)
        return self.result_.score_samples(X)

    def score(self, X: Any, y: object = None) -> float:
        """The mean log-density of the rows. Higher is better."""
        X = self._checked(X)
        return self.result_.score(X)

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion. Lower is better."""
        X = self._checked(X)
        return self.result_.bic(X)

    def aic(self, X: Any) -> float:
        """Akaike's information criterion. Lower is better."""
        X = self._checked(X)
        return self.result_.aic(X)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw rows (n_samples, d), with the component (n_samples,) that each came from."""
        check_is_fitted(self)
        check_count("n_samples", n_samples)
        return draw(self.result_.model, n_samples, np.random.default_rng(self._seed()))

    def __sklearn_is_fitted__(self) -> bool:
        # Validation sets `n_features_in_` even if the fit then fails.
        return hasattr(self, "result_")

    def _arguments(self) -> dict[str, Any]:
        arguments = self.get_params(deep=False)
        del arguments["random_state"]
        check_choice(
            "covariance_type", kind := arguments.pop("covariance_type"), (*COVARIANCE_TYPES,)
        )
        if kind and (self.rank is not None or self.noise != "auto"):
            raise ValueError("covariance_type sets the rank and the noise; leave those out")
        return arguments | COVARIANCE_TYPES[kind]

    def _adopt(self, result: FitResult) -> Self:
        self.result_, model = result, result.model
        self.weights_, self.means_ = model.weights, model.means
        self.factors_, self.noise_ = model.factors, model.noise
        self.converged_, self.n_iter_ = result.converged, len(result.history)
        return self

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return X if _is_source(X) else validate_data(self, X, reset=False)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            check_count("random_state", self.random_state, least=0)
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))


def _is_source(X: Any) -> bool:
    """Whether scikit-learn's validation would load `X`, refuse it, or lose its labels or mask."""
    return isinstance(X, Samples) or not (is_plain(X) or issparse(X))


def _plain_weights(weights: Any) -> Any:
    return None if weights is None else np.asarray(weights)


def _merged_if_tiny(rows: Any, weights: Any) -> tuple[Any, Any]:
    """With no more distinct rows than features: those, in order, with their total weights.

    A search on so few has many equal ends. This way it reaches the same one whether rows are
    repeated or weighted, and in whatever order they come.
    """
    if rows.size > TINY_TABLE:
        return rows, weights
    counts = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
    if counts.shape != rows.shape[:1] or not (np.all(counts >= 0) and counts.any()):
        return rows, weights  # to be refused with the cause
    distinct, places = np.unique(rows[counts > 0], axis=0, return_inverse=True)
    if len(distinct) > rows.shape[1]:
        return rows, weights
    return distinct, np.bincount(places.ravel(), counts[counts > 0])
