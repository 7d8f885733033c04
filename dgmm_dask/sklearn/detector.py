"""`MixtureOutlierDetector`: `FitResult.outlier_score` as a scikit-learn estimator."""

from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from dask import is_dask_collection
from sklearn.base import OutlierMixin

from dgmm_dask import api
from dgmm_dask.options import Options
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.sklearn.base import Estimator, like_input

AUTO_CONTAMINATION = 0.01


class MixtureOutlierDetector(OutlierMixin, Estimator):
    """Finds odd rows, among those fitted or among new ones, as `IsolationForest` does.

    `X` is as for `LowRankGaussianMixture`.

    Parameters
    ----------
    contamination : the share of the fitted rows to call outliers, up to 0.5. "auto": 0.01.
    n_components, family, options : as in `dgmm_dask.fit`.
    missing, random_state : as in `LowRankGaussianMixture`.

    Attributes
    ----------
    offset_ : `decision_function` is `score_samples` less this. For rows in memory it gives just
        that share of outliers, and for others about that share, with no further pass.
    result_ : the `FitResult`.
    """

    offset_: float
    result_: FitResult

    def __init__(
        self,
        contamination: float | Literal["auto"] = "auto",
        *,
        n_components: int | None = None,
        family: Literal["gaussian", "student"] = "gaussian",
        missing: Literal["raise", "drop", "marginalize"] = "raise",
        options: Options | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.contamination = contamination
        self.n_components = n_components
        self.family = family
        self.missing = missing
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit all rows of `X`. `y` is ignored."""
        share = AUTO_CONTAMINATION if self.contamination == "auto" else self.contamination
        if not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination must be 'auto' or in (0, 0.5]; got {share!r}")
        how: dict[str, Any] = {"family": self.family, "options": self.options, "seed": self._seed()}
        self.result_ = api.fit(self._to_fit(X, None), self.n_components, **how)
        scores = self.score_samples(X)
        lazy = is_dask_collection(scores)
        self.offset_ = float(np.log10(share) if lazy else np.nanquantile(scores, share))
        return self

    def score_samples(self, X: Any) -> Any:
        """Minus the outlier score, shape (N,): the lower, the odder."""
        rows = self._checked(X)
        return like_input(X, -self.result_.outlier_score(rows))

    def decision_function(self, X: Any) -> Any:
        """Shape (N,), and negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Any:
        """Shape (N,): -1 for an outlier, and 1 for any other row."""
        return 1 - 2 * (self.decision_function(X) < 0)
