"""DGMM, MM, our EM and scikit-learn, on simulated and real data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.metrics import normalized_mutual_info_score
from sklearn.mixture import GaussianMixture

from benchmarks.cases import CASES, Case
from benchmarks.tools import Run, Times, figures, noting_warnings, table, timed
from dgmm_dask import MisfitWarning, fit
from examples.indian_pines import load_scene
from examples.patches import photographs, windows

Data = tuple[str, np.ndarray, np.ndarray | None, int, int]  # name, rows, labels (-1: none), K, R


def _pines() -> tuple[np.ndarray, np.ndarray]:
    cube, classes = load_scene()
    return cube.reshape(-1, cube.shape[-1]), classes.ravel().astype(int) - 1


def _data(run: Run) -> Iterator[Data]:
    n = run.size(100_000, 2000)
    yield "case B, noise 1", *CASES["B"].draw(n, 0, noise=1)[1:], 3, 3
    yield "case B, noise 0.001", *CASES["B"].draw(n, 0, noise=1e-3)[1:], 3, 3
    overlapping = Case(10, (0.2, 0.3, 0.5), (2, 2, 2), 2)
    yield "overlapping: d = 10, noise 50", *overlapping.draw(n, 0, noise=50)[1:], 3, 2
    for name, k, rank in (
        ("iris", 3, 1),
        ("wine", 3, 2),
        ("breast_cancer", 2, 3),
        ("digits", 10, 5),
    ):
        yield name, *getattr(datasets, f"load_{name}")(return_X_y=True), k, rank
    if not run.tiny:
        yield "Indian Pines", *_pines(), 16, 5
        patches = np.vstack([windows(image, stride=8) for image in photographs()])
        yield "8 x 8 patches", patches.astype(float), None, 12, 8


def _agreement(labels: np.ndarray, found: np.ndarray) -> float:
    return normalized_mutual_info_score(labels[labels >= 0], found[labels >= 0])


def comparison(run: Run) -> None:
    """Three quarters of the rows are fitted, once; the rest give the log-likelihood and the NMI."""

    def rows_of_table() -> Iterator[list[Any]]:
        for name, rows, labels, k, rank in _data(run):
            test, train = np.split(
                np.random.default_rng(0).permutation(len(rows)), [len(rows) // 4]
            )
            for method in ("dgmm", "mm", "em", "scikit-learn"):
                with noting_warnings() as caught:
                    if method == "scikit-learn":
                        seconds, found = timed(GaussianMixture(k, random_state=0).fit, rows[train])
                        passes, converged = found.n_iter_, found.converged_
                    else:
                        seconds, found = timed(fit, rows[train], k, rank, method=method)
                        passes, converged = found.n_passes, found.converged
                notes = ["misfit"] * any(warning.category is MisfitWarning for warning in caught)
                nmi = (
                    ""
                    if labels is None
                    else f"{_agreement(labels[test], found.predict(rows[test])):.3f}"
                )
                yield [
                    f"{name} ({len(train):,} x {rows.shape[1]}, K = {k})" * (method == "dgmm"),
                    method,
                    f"{figures([seconds])} s",
                    passes,
                    f"{found.score(rows[test]):.3f}",
                    nmi,
                    ", ".join(notes + ["not converged"] * (not converged)),
                ]

    table("data | method | time | passes | log-likelihood | NMI | warned of", rows_of_table())


def indian_pines(run: Run) -> None:
    """All pixels, K = 16, three seeds: EM at rank 5, against full covariances."""
    rows, labels = (part[:: run.size(1, 40)] for part in _pines())
    fitters = {
        "em": lambda seed: fit(rows, 16, 5, method="em", seed=seed),
        "scikit-learn": lambda seed: GaussianMixture(16, random_state=seed).fit(rows),
    }
    times, scores = {name: Times() for name in fitters}, {name: [] for name in fitters}
    for seed in range(run.size(3, 1)):
        for name, fitter in fitters.items():
            seconds, found = timed(fitter, seed)
            times[name].append(seconds)
            scores[name].append(_agreement(labels, found.predict(rows)))
    table(
        "method | time | over ours | mean NMI | on each seed",
        (
            [
                name,
                times[name],
                f"{times[name].median / times['em'].median:.1f}",
                f"{np.mean(scores[name]):.3f}",
                figures(scores[name], 3),
            ]
            for name in fitters
        ),
    )


BENCHMARKS = [comparison, indian_pines]
