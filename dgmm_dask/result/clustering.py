"""`Clustering`: groups of rows, each made of one or more components."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmm_dask.arguments import either
from dgmm_dask.blocks import Array, Block
from dgmm_dask.errors import check_choice, check_count
from dgmm_dask.grouping.tree import Tree
from dgmm_dask.result import record, stability, summary
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait, Portraying
from dgmm_dask.result.saved import read_model, write_model
from dgmm_dask.result.view import View

SUGGESTED_CUTS = 3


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
    _sizes: Array | None = None  # (K,): the weights that numbered the clusters, before any update

    @property
    def component_labels(self) -> Array:
        """The cluster of each component, shape (K,)."""
        sizes = self.result.model.weights if self._sizes is None else self._sizes
        return self._tree.cut(self.n_clusters, sizes)

    def predict(self, source: Any) -> Any:
        """The most probable cluster of each row, shape (N,)."""
        return view_of(self).predict(source)

    def predict_proba(self, source: Any) -> Any:
        """Each cluster's probability, the sum of its components': shape (N, n_clusters)."""
        return view_of(self).predict_proba(source)

    def stability(self, source: Any, *, repeats: int = 8, seed: int = 0) -> Array:
        """How well each cluster comes back if the rows are resampled, shape (n_clusters,).

        It is the mean Jaccard index with its best match, over so many `repeats` of the search on
        part of the rows (Hennig, 2007). Over 0.85 a cluster is stable, and under 0.6 it is not. One
        pass samples up to 10,000 rows; a cluster with none among them gets NaN.
        """
        check_count("repeats", repeats)
        check_count("seed", seed, least=0)
        view = view_of(self)
        sample = view.sampled(view.rows_of(source), stability.SAMPLED_ROWS)
        return stability.stability(view, sample, repeats, seed)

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
        return summary.as_text(view_of(self))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        rows: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """As `FitResult.save`, with the tree."""
        check_choice("rows", rows, (True, False))
        fit, portrait, (pairs, contacts) = self.result, self._portrait, self._tree
        if not rows:
            fit, portrait = record.without_rows(fit), portrait and portrait.without_rows()
        tree = {"join_pairs": (("join", "side"), pairs), "join_contacts": ("join", contacts)}
        if self._sizes is not None:
            tree["numbering_weights"] = ("component", self._sizes)
        own = {"n_clusters": self.n_clusters, "cluster_portrait": Portrait.as_json(portrait)}
        write_model(
            fit.to_xarray().assign(tree).assign_attrs(own), path, overwrite, storage_options
        )

    def __repr__(self) -> str:
        return self.summary()

    def _advice(self) -> tuple[str, ...]:
        """What to do next, if there is only one cluster."""
        if self.n_clusters > 1:
            return ()
        if cuts := self._tree.best_cuts(self.result.model.weights)[:SUGGESTED_CUTS]:
            how = either(f"cut({cuts[0]})", f"fit --clusters {cuts[0]}")
            return (
                "No gap or dip parts these rows. To segment them anyway, the best cuts are into "
                f"{', '.join(map(str, cuts))}: use {how}, and check its stability",
            )
        how = either("find_clusters(source, 3)", "fit --clusters 3")
        return (
            "The rows look like one group, and no cut is better than another. To segment them "
            f"anyway, give a number, as in {how}, and check its stability",
        )


def view_of(found: FitResult | Clustering) -> View:
    """The front door of this package."""
    if isinstance(found, FitResult):
        return found._view()
    clusters, portrait = found.component_labels, found._portrait
    if not portrait and (own := found.result._portrait):
        counts = np.bincount(clusters, own.counts).astype(int).tolist()
        portrait = own._replace(n_rows=0, counts=counts, probabilities=[0.0] * len(counts))
    return View(found.result, portrait, clusters, found._advice())


def portrayed(n_clusters: int, fit: FitResult, tree: Tree, sample: Block) -> Clustering:
    """With the clusters' own portrait, from a `sample` of the table."""
    found = Clustering(n_clusters, fit, tree)
    view = view_of(found)
    portrait = Portrait.of_fit(
        Portraying(view.predictor, view.explainer(), "marginalize"), sample, None
    )
    oddest = fit._portrait.oddest if fit._portrait else ()
    return replace(found, _portrait=portrait._replace(oddest=oddest))


def with_new_rows(
    found: FitResult | Clustering, source: Any, keep: float
) -> FitResult | Clustering:
    """As `FitResult.update`. Clusters keep their components and their numbers."""
    if isinstance(found, FitResult):
        return found.update(source, keep=keep)
    sizes = found.result.model.weights if found._sizes is None else found._sizes
    return replace(
        found, result=found.result.update(source, keep=keep), _portrait=None, _sizes=sizes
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
    sizes = dataset["numbering_weights"].values if "numbering_weights" in dataset else None
    return Clustering(dataset.attrs["n_clusters"], FitResult(**fields), tree, portrait, sizes)


def fit_of(found: FitResult | Clustering) -> FitResult:
    return found.result if isinstance(found, Clustering) else found
