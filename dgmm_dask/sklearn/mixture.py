"""`LowRankGaussianMixture`: `dgmm_dask.fit` as a scikit-learn estimator."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from dgmm_dask import api
from dgmm_dask.blocks import Array
from dgmm_dask.data.rows.samples import Samples
from dgmm_dask.errors import check_choice, check_count, warn
from dgmm_dask.mixture import Mixture, draw
from dgmm_dask.options import Options
from dgmm_dask.result.clustering import view_of
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.tables import frame_of
from dgmm_dask.result.updating import updated
from dgmm_dask.settings import Settings
from dgmm_dask.sklearn.base import Estimator, like_input
from dgmm_dask.solvers.tuning import MISFIT_GAIN

COVARIANCE_TYPES: dict[str | None, dict[str, Any]] = {
    None: {},
    "full": {"rank": "full"},
    "tied": {"rank": "full", "tied": True},
    "diag": {"rank": 0, "noise": "diagonal"},
    "spherical": {"rank": 0, "noise": "isotropic"},
}
OWN_PARAMETERS = ("random_state", "missing", "n_init", "max_iter", "tol", "reg_covar")


class LowRankGaussianMixture(DensityMixin, Estimator):
    """A Gaussian mixture of any rank, with the methods of scikit-learn's `GaussianMixture`.

    `X` is anything that scikit-learn takes, or a Zarr path, Dask collection, xarray object or
    `Samples`. Those are never loaded whole, and their per-row outputs are `FitResult`'s: lazy
    unless the data are in memory.

    Parameters
    ----------
    n_components, rank : K, and the largest rank of a component. None: chosen from the rows.
    covariance_type : as in scikit-learn, in place of `rank` and `noise`. None: what suits the rows.
    method, order, noise, init, solver, standardize, family, options : as in `dgmm_dask.fit`.
    missing : "raise", "drop" or "marginalize", as in `dgmm_dask.open_samples`.
    n_init : the number of fits, from successive seeds. That with the best BIC is kept.
    max_iter : the most steps on all rows, and on the sample before them. None: as `options` has it.
    tol : EM stops on real rows once a step gains less than this, in nats per row, and on Gaussian
        rows that much nearer to the optimum. None: 0.001, unless `options` has a tolerance.
    reg_covar : added to the diagonal of each covariance. It calls for the likelihood.
    random_state : an int is `fit`'s seed. None or a `RandomState` draws one.

    Attributes
    ----------
    weights_ : (K,), in decreasing order.
    means_ : (K, d)
    factors_ : (K, d, R)
    noise_ : (K,) variances, or (K, d) if they are diagonal.
    covariances_, precisions_ : (K, d, d), or in scikit-learn's shape for a `covariance_type`.
    labels_ : (N,), of the rows that were fitted last. Lazy ones are not pickled.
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
        family: Literal["gaussian", "student"] = "gaussian",
        missing: Literal["raise", "drop", "marginalize"] = "raise",
        n_init: int = 1,
        max_iter: int | None = None,
        tol: float | None = None,
        reg_covar: float = 0.0,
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
        self.family = family
        self.missing = missing
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.reg_covar = reg_covar
        self.random_state = random_state

    def fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """Fit all rows of `X`, on the current Dask client if there is one. `y` is ignored.

        A row counts `sample_weight` times.
        """
        arguments = self._arguments()
        self._adopt(self._best(self._to_fit(X, sample_weight), arguments))
        self.labels_ = self.predict(X)
        return self

    def partial_fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """`fit` the first batch, which should show every cluster, and `update` with later ones."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X, sample_weight=sample_weight)
        changes = self._settings() if self.reg_covar else {}
        self._adopt(updated(self.result_, self._checked(X, sample_weight), **changes))
        self.labels_ = self.predict(X)
        return self

    @property
    def covariances_(self) -> Array:
        """Computed each time that it is read."""
        check_is_fitted(self)
        if self.covariance_type in ("diag", "spherical"):
            return self.result_.scoring_noise
        covariances = self.result_.model.covariances()
        return covariances[0] if self.covariance_type == "tied" else covariances

    @property
    def precisions_(self) -> Array:
        """The inverses of the covariances that densities are taken with."""
        if self.covariance_type in ("diag", "spherical"):
            return 1 / self.covariances_
        check_is_fitted(self)
        precisions = np.linalg.inv(view_of(self.result_).scored_model.covariances())
        return precisions[0] if self.covariance_type == "tied" else precisions

    def fit_predict(self, X: Any, y: object = None, sample_weight: Any = None) -> Any:
        """Fit `X`, and give the most probable component of each of its rows, shape (N,)."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> Any:
        """The most probable component of each row, shape (N,)."""
        rows = self._checked(X)
        return like_input(X, self.result_.predict(rows))

    def predict_proba(self, X: Any) -> Any:
        """The probability of each component for each row, shape (N, K)."""
        rows = self._checked(X)
        return like_input(X, self.result_.predict_proba(rows))

    def score_samples(self, X: Any) -> Any:
        """The log-density of each row, shape (N,)."""
        rows = self._checked(X)
        return like_input(X, self.result_.score_samples(rows))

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

    def sample(self, n_samples: int = 1) -> tuple[Any, Array]:
        """Draw rows (n_samples, d), as a frame if they have kinds, and each one's component."""
        check_is_fitted(self)
        check_count("n_samples", n_samples)
        view, rng = view_of(self.result_), np.random.default_rng(self._seed())
        if not view.schema.has_kinds:
            return draw(self.result_.model, n_samples, rng)
        rows, labels = view.table.sample(n_samples, rng)
        return frame_of(view.schema, view.labels, rows), labels

    def _arguments(self) -> dict[str, Any]:
        """For `fit`, after checking them."""
        arguments = {
            k: v for k, v in self.get_params(deep=False).items() if k not in OWN_PARAMETERS
        }
        check_count("n_init", self.n_init)
        for name, value in (("tol", self.tol or 0), ("reg_covar", self.reg_covar)):
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise ValueError(f"{name} must be a finite number of at least 0; got {value!r}")
        if self.reg_covar:
            if self.method not in ("auto", "em") or self.init == "random":
                raise ValueError(
                    "reg_covar is for the likelihood; leave out method and init='random'"
                )
            arguments["method"] = "em"
        check_choice(
            "covariance_type", kind := arguments.pop("covariance_type"), (*COVARIANCE_TYPES,)
        )
        if kind and (self.rank is not None or self.noise != "auto"):
            raise ValueError("covariance_type sets the rank and the noise; leave those out")
        return arguments | COVARIANCE_TYPES[kind]

    def _settings(self) -> dict[str, Any]:
        """What scikit-learn's parameters change in the `Settings`."""
        options, changes = self.options or Options(), dict[str, Any]()
        if self.tol is not None:  # the gain that counts as creeping goes with the tolerance squared
            tolerance = Options.tolerance * np.sqrt(max(self.tol, 1e-12) / MISFIT_GAIN)
            options = replace(options, tolerance=tolerance)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
            options = replace(options, max_passes=1 + self.max_iter)
            changes["most_driver_steps"] = self.max_iter - 1
        return changes | {"options": options, "least_variance": self.reg_covar}

    def _best(self, samples: Samples, arguments: dict[str, Any]) -> FitResult:
        """Of `n_init` fits. Only its own warnings are given."""
        settings = Settings.asked(**arguments | self._settings(), seed=self._seed())
        fits = []
        if self.n_init == 1:
            return api.fit_as(samples, settings)
        for number in range(self.n_init):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = api.fit_as(samples, replace(settings, seed=settings.seed + number))
                own = list(caught)
                fits.append((result.bic(samples), number, result, own))
        *_, result, caught = min(fits)
        for each in caught:
            warn(each.category(each.message))
        return result

    def _adopt(self, result: FitResult) -> Self:
        self.result_, model = result, result.model
        self.weights_, self.means_ = model.weights, model.means
        self.factors_, self.noise_ = model.factors, model.noise
        self.converged_, self.n_iter_ = result.converged, len(result.history)
        return self
