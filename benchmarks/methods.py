"""The default against each method and scikit-learn, on simulated data and small real tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.metrics import normalized_mutual_info_score
from sklearn.mixture import GaussianMixture

from benchmarks.cases import CASES, Case
from benchmarks.tools import Run, figures, noting_warnings, table, timed
from dgmm_dask import MisfitWarning, fit

Data = tuple[str, np.ndarray, np.ndarray, int, int]  # name, rows, labels, K, R


def _data(run: Run) -> Iterator[Data]:
    n = run.size(100_000, 2000)
    yield "case B, noise 1", *CASES["B"].draw(n, 0, noise=1)[1:], 3, 3
    overlapping = Case(10, (0.2, 0.3, 0.5), (2, 2, 2), 2)
    yield "overlapping: d = 10, noise 50", *overlapping.draw(n, 0, noise=50)[1:], 3, 2
    for name, k, rank in (
        ("iris", 3, 1),
        ("wine", 3, 2),
        ("breast_cancer", 2, 3),
        ("digits", 10, 5),
    ):
        rows, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        if name == "digits":  # whole numbers have no density
            rows += np.random.default_rng(0).uniform(-0.5, 0.5, rows.shape)
        yield name, rows, labels, k, rank


def comparison(run: Run) -> None:
    """Three quarters of the rows are fitted, once; the rest give the log-likelihood and the NMI."""

    def rows_of_table() -> Iterator[list[Any]]:
        for name, rows, labels, k, rank in _data(run):
            test, train = np.split(
                np.random.default_rng(0).permutation(len(rows)), [len(rows) // 4]
            )
            title = f"{name} ({len(train):,} x {rows.shape[1]}, K = {k})"
            for method in ("auto", "dgmm", "em", "scikit-learn"):
                with noting_warnings() as caught:
                    if method == "scikit-learn":
                        seconds, found = timed(GaussianMixture(k, random_state=0).fit, rows[train])
                        label, passes, converged = method, found.n_iter_, found.converged_
                    else:
                        given = None if method == "auto" else rank
                        seconds, found = timed(fit, rows[train], k, given, method=method)
                        label = f"{method}, rank {rank}" if given else f"default: {found.method}"
                        passes, converged = found.n_passes, found.converged
                notes = ["misfit"] * any(warning.category is MisfitWarning for warning in caught)
                yield [
                    title * (method == "auto"),
                    label,
                    f"{figures([seconds])} s",
                    passes,
                    f"{found.score(rows[test]):.3f}",
                    f"{normalized_mutual_info_score(labels[test], found.predict(rows[test])):.2f}",
                    ", ".join(notes + ["not converged"] * (not converged)),
                ]

    table("data | method | time | passes | log-likelihood | NMI | warned of", rows_of_table())


BENCHMARKS = [comparison]
