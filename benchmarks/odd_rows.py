"""Outlier scores and Student-t components."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from benchmarks.cases import CASES, stored
from benchmarks.tools import (
    Run,
    cluster,
    noting_warnings,
    peak_megabytes,
    race,
    spread,
    table,
    timed,
)
from dgmm_dask import fit


def suite(name: str) -> list[Path]:
    """The .npz files in the folder that an environment variable names."""
    if not (files := sorted(Path(os.environ[name]).glob("*.npz")) if name in os.environ else []):
        print(f"Skipped: set {name} to a folder of .npz files; see docs/results.md.\n")
    return files


def _ours(fitted: np.ndarray, scored: np.ndarray) -> np.ndarray:
    with noting_warnings():
        return fit(fitted).outlier_score(scored)


def _forest(fitted: np.ndarray, scored: np.ndarray) -> np.ndarray:
    return -IsolationForest(random_state=0).fit(fitted).score_samples(scored)


def _neighbours(fitted: np.ndarray, scored: np.ndarray) -> np.ndarray:
    units = np.where(fitted.std(axis=0) > 0, fitted.std(axis=0), 1)
    search = NearestNeighbors(n_neighbors=5).fit(fitted / units)
    return search.kneighbors(None if scored is fitted else scored / units)[0][:, -1]


def anomalies(run: Run) -> None:
    """ROC AUC on the tables in ANOMALY_SUITE, with nothing set for any one of them."""
    detectors = {"dgmm-dask": _ours, "Isolation Forest": _forest, "fifth neighbour": _neighbours}
    files = [dict(np.load(path)) for path in suite("ANOMALY_SUITE")[: run.size(None, 1)]]

    def row(name: str) -> list[Any]:
        def auc(own: Any, fitted: str, scored: str, odd: str) -> float:
            return roc_auc_score(own[odd], detectors[name](own[fitted], own[scored]))

        ways = (("rows", "rows", "odd"), ("clean_rows", "new_rows", "new_odd"))
        found = np.array([[auc(own, *way) for own in files] for way in ways])
        return [name, *(f"{value:.3f}" for value in (*found.mean(axis=1), found.min()))]

    table("detector | contaminated | clean | worst table", map(row, detectors if files else ()))


def student(run: Run) -> None:
    """`fit(rows, K)` with each family, on three seeds. Scores are of held-out rows."""
    from benchmarks.real_data import SETS

    def row(name: str) -> list[str]:
        (train, test), k = SETS[name].split(most=run.size(200_000, 2000)), run.size(32, 2)
        fits = [
            [timed(fit, train, k, family=family, seed=seed) for family in ("gaussian", "student")]
            for seed in range(run.size(3, 1))
        ]
        scores = np.mean([[result.score(test) for _, result in pair] for pair in fits], axis=0)
        ratios, dof = [b[0] / a[0] for a, b in fits], np.median(fits[0][1][1].model.dof)
        return [name, *(f"{score:.2f}" for score in scores), f"{dof:.0f}", spread(ratios)]

    header = "data | Gaussian | Student-t | median dof | time over the Gaussian's"
    table(header, map(row, ("speech", "patches", "words")))


def scoring(run: Run) -> None:
    """`outlier_score` against `score_samples` on two workers: case A with noise 1, in Zarr."""

    def row(n: int) -> list[str]:
        with stored(run.folder, CASES["A"].truth(0, 1), n, 250_000) as path, cluster() as client:
            result = fit(path, 2, 2)
            calls = [
                partial(lambda f: f(path).mean().compute(), f)
                for f in (result.score_samples, result.outlier_score)
            ]
            (plain, _), (odd, _) = race(3, *calls)
            peak = max(client.run(peak_megabytes).values())
        return [f"{n:,}", str(odd), f"{odd.median / plain.median:.2f}", f"{peak:.0f} MB"]

    table(
        "rows | time | over score_samples | largest worker",
        map(row, run.size((10**6, 10**7), [30_000])),
    )


BENCHMARKS = [anomalies, student, scoring]
