"""`Clustering`: groups of rows, each made of one or more components."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.errors import check_count
from dgmm_dask.grouping.tree import Tree
from dgmm_dask.mixture import Mixture, feature_variances
from dgmm_dask.result import summary
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.saved import read_model, write_model
from dgmm_dask.solvers.findings import some


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """Clusters of any shape. Made by `find_clusters` and `load`.

    Methods that take a `source` behave as those of `FitResult` do.

    Attributes
    ----------
    n_clusters : their number. They are numbered from 0, by decreasing size.
    result : the `FitResult` beneath, with its density and outlier scores.
    """

    n_clusters: int
    result: FitResult
    _tree: Tree
    _portrait: Portrait | None = None  # of these very clusters

    @property
    def component_labels(self) -> Array:
        """The cluster of each component, shape (K,)."""
        return self._tree.cut(self.n_clusters, self.result.model.weights)

    def predict(self, source: Any) -> Any:
        """The most probable cluster of each row, shape (N,)."""
        return self._predictor().labels_of(self.result._open(source))

    def predict_proba(self, source: Any) -> Any:
        """Each cluster's probability, the sum of its components': shape (N, n_clusters)."""
        return self._predictor().probabilities_of(self.result._open(source))

    def cut(self, n_clusters: int) -> "Clustering":
        """The same tree with another number of clusters, up to K. No row is read."""
        check_count("n_clusters", n_clusters)
        if n_clusters > (k := len(self.result.model.weights)):
            raise ValueError(
                f"n_clusters={n_clusters} exceeds the {k} components beneath; call find_clusters "
                "with that number"
            )
        return (
            self
            if n_clusters == self.n_clusters
            else Clustering(int(n_clusters), self.result, self._tree)
        )

    def summary(self) -> str:
        """What each cluster is, as text, with the warnings of the fit."""
        return summary.as_text(self._collapsed(), None, lines=self._headlines())

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """As `FitResult.save`, with the tree."""
        pairs, contacts = self._tree
        tree = {"join_pairs": (("join", "side"), pairs), "join_contacts": ("join", contacts)}
        own = {"n_clusters": self.n_clusters, "cluster_portrait": Portrait.as_json(self._portrait)}
        dataset = self.result.to_xarray().assign(tree).assign_attrs(own)
        write_model(dataset, path, overwrite, storage_options)

    def __repr__(self) -> str:
        return self.summary()

    def _predictor(self) -> Predictor:
        return replace(self.result._predictor(), groups=self.component_labels)

    def _headlines(self) -> list[str]:
        fit, (k, d) = self.result, self.result.model.means.shape
        rows = f"{fit.n_samples:,} rows of {some(d, 'feature')}"
        title = f"{some(self.n_clusters, 'cluster')}, made of {some(k, 'component')}, from {rows}"
        return [title, summary.headlines(fit)[1], *fit._notes]

    def _collapsed(self) -> FitResult:
        """For tables: a result with a component for each cluster, of its mean and variances."""
        model, members = self.result.model, np.eye(self.n_clusters)[self.component_labels].T
        weights = members @ model.weights
        parts = members * model.weights / weights[:, None]
        means = parts @ model.means
        variances = parts @ (feature_variances(model) + (model.means - members.T @ means) ** 2)
        whole = Mixture(weights, means, np.zeros((*means.shape, 0)), variances)
        portrait = self._portrait
        if not portrait and (own := self.result._portrait):
            counts, unknown = (members @ own.counts).astype(int).tolist(), [0.0] * len(weights)
            portrait = own._replace(n_rows=0, counts=counts, probabilities=unknown)
        return replace(
            self.result,
            model=whole,
            scoring_noise=variances,
            _structured=None,
            _portrait=portrait,
            _unit="cluster",
        )


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """What `save` wrote at a path or URL. Nothing is unpickled.

    Returns
    -------
    FitResult or Clustering
        Whichever was saved.
    """
    fields, dataset = read_model(path, storage_options)
    if "n_clusters" not in dataset.attrs:
        return FitResult(**fields)
    tree = Tree(dataset["join_pairs"].values, dataset["join_contacts"].values)
    portrait = Portrait.from_json(dataset.attrs["cluster_portrait"])
    return Clustering(dataset.attrs["n_clusters"], FitResult(**fields), tree, portrait)


def fit_of(found: FitResult | Clustering) -> FitResult:
    return found.result if isinstance(found, Clustering) else found
