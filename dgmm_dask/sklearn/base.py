"""What the estimators share: their inputs, gaps and seeds."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from dask import is_dask_collection
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from dgmm_dask.blocks import Array
from dgmm_dask.data.open import is_plain
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.rows.samples import Samples, open_samples
from dgmm_dask.errors import check_choice, check_count
from dgmm_dask.result.clustering import view_of
from dgmm_dask.result.fit_result import FitResult

TINY_TABLE = 10_000  # values


class Estimator(BaseEstimator):
    """Subclasses have these two parameters, and set `result_` when they are fitted."""

    missing: str
    result_: FitResult
    random_state: int | np.random.RandomState | None

    def __sklearn_is_fitted__(self) -> bool:
        # Validation sets `n_features_in_` even if the fit then fails.
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # Lazy labels hold the way to their source, and perhaps its credentials.
        state = super().__getstate__()
        return {name: part for name, part in state.items() if not is_dask_collection(part)}

    def _to_fit(self, X: Any, weights: Any) -> Samples:
        """After checking them, and noting their features."""
        check_choice("missing", self.missing, ("raise", "drop", "marginalize"))
        if not _is_source(X):
            X = validate_data(self, X, ensure_min_samples=2, ensure_all_finite=self._finite)
            X, weights = _merged_if_tiny(X, _plain_weights(weights))
            if hasattr(self, "feature_names_in_"):
                X = pd.DataFrame(X, columns=self.feature_names_in_, copy=False)
        samples = self._opened(X, weights)
        self.n_features_in_ = samples.n_features
        if samples.feature_names:
            self.feature_names_in_: Array = np.array(samples.feature_names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_  # those of an earlier fit
        return samples

    def _checked(self, X: Any, weights: Any = None) -> Any:
        check_is_fitted(self)
        if (view := view_of(self.result_)).schema.has_kinds:  # scikit-learn would refuse its text
            return Samples(view.opened(X, Request(weights=weights)))
        if not _is_source(X):
            X = validate_data(self, X, reset=False, ensure_all_finite=self._finite)
            weights = _plain_weights(weights)
        return X if weights is None and self.missing != "drop" else self._opened(X, weights)

    def _opened(self, X: Any, weights: Any) -> Samples:
        how: dict[str, Any] = {} if self.missing == "raise" else {"missing": self.missing}
        return open_samples(X, sample_weight=weights, **how)

    @property
    def _finite(self) -> bool | str:
        return self.missing == "raise" or "allow-nan"

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            check_count("random_state", self.random_state, least=0)
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))


def like_input(X: Any, output: Any) -> Any:
    """An array gives an array, as scikit-learn expects, even if it is a map of a file."""
    return np.asarray(output) if isinstance(X, np.ndarray) else output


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
