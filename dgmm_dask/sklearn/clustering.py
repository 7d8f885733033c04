"""`MixtureClustering`: `dgmm_dask.find_clusters` as a scikit-learn estimator."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.base import ClusterMixin

from dgmm_dask import api
from dgmm_dask.options import Options
from dgmm_dask.result.clustering import Clustering
from dgmm_dask.sklearn.base import Estimator, like_input


class MixtureClustering(ClusterMixin, Estimator):
    """Clusters of any shape, which can also label new rows.

    `X` is as for `LowRankGaussianMixture`.

    Parameters
    ----------
    n_clusters, options : as in `dgmm_dask.find_clusters`.
    missing, random_state : as in `LowRankGaussianMixture`.

    Attributes
    ----------
    labels_ : (N,), of the fitted rows. Lazy ones are not pickled.
    n_clusters_ : the number given or found.
    clustering_, result_ : the `Clustering`, and the `FitResult` beneath it.
    """

    clustering_: Clustering

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        missing: Literal["raise", "drop", "marginalize"] = "raise",
        options: Options | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.missing = missing
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Cluster all rows of `X`. `y` is ignored."""
        rows = self._to_fit(X, None)
        found = api.find_clusters(rows, self.n_clusters, seed=self._seed(), options=self.options)
        self.clustering_, self.result_, self.n_clusters_ = found, found.result, found.n_clusters
        self.labels_ = self.predict(X)
        return self

    def predict(self, X: Any) -> Any:
        """The most probable cluster of each row, shape (N,)."""
        rows = self._checked(X)
        return like_input(X, self.clustering_.predict(rows))

    def predict_proba(self, X: Any) -> Any:
        """The probability of each cluster for each row, shape (N, n_clusters_)."""
        rows = self._checked(X)
        return like_input(X, self.clustering_.predict_proba(rows))
