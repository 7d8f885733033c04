"""Outlier scores and Student-t components."""

import os
from collections.abc import Callable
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
    peak_megabytes,
    race,
    side_by_side,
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


def halves(figures: list[Any]) -> list[str]:
    """The means over a suite: of all sets, and of the odd and the even ones by their file names."""
    parts = figures, figures[::2], figures[1::2] or figures
    return [
        "{:.3f} ({:.3f}, {:.3f})".format(*means)
        for means in np.transpose([np.mean(part, axis=0) for part in parts])
    ]


Scorer = Callable[[np.ndarray], np.ndarray]


def _ours(fitted: np.ndarray) -> dict[str, Scorer]:
    result = fit(fitted)
    return {
        "dgmm-dask": result.outlier_score,
        "its density alone": lambda rows: -result.score_samples(rows),
    }


def _peers(fitted: np.ndarray) -> dict[str, Scorer]:
    forest = IsolationForest(random_state=0).fit(fitted)
    units = np.where(fitted.std(axis=0) > 0, fitted.std(axis=0), 1)
    search = NearestNeighbors(n_neighbors=5).fit(fitted / units)

    def fifth(rows: np.ndarray) -> np.ndarray:
        return search.kneighbors(None if rows is fitted else rows / units)[0][:, -1]

    return {"Isolation Forest": lambda rows: -forest.score_samples(rows), "fifth neighbour": fifth}


def _swapped(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tenth of the rows take a third of their cells from another row; and which."""
    rng, (n, d) = np.random.default_rng(0), rows.shape
    broken = rng.permutation(n) < n / 10
    cells = broken[:, None] & (rng.random((n, d)).argsort(axis=1) < max(d // 3, 1))
    return np.where(cells, rows[rng.permutation(n)], rows), broken


def anomalies(run: Run) -> None:
    """On the tables in ANOMALY_SUITE, with nothing set for any one of them.

    The first two columns are ROC AUC. The last is the recall at 1% of false alarms.
    """

    def judged(path: Path) -> dict[str, tuple[float, ...]]:
        own, figures = dict(np.load(path)), {}
        mixed, broken = _swapped(own["new_rows"][own["new_odd"] == 0])
        for detectors in (_ours, _peers):
            contaminated = detectors(own["rows"])
            for name, clean in detectors(own["clean_rows"]).items():
                scores = clean(mixed)
                figures[name] = (
                    roc_auc_score(own["odd"], contaminated[name](own["rows"])),
                    roc_auc_score(own["new_odd"], clean(own["new_rows"])),
                    np.mean(scores[broken] > np.quantile(scores[~broken], 0.99)),
                )
        return figures

    found = side_by_side(judged, suite("ANOMALY_SUITE")[: run.size(None, 1)])
    names = found[0] if found else ()
    lines = ([name, *halves([own[name] for own in found])] for name in names)
    table("detector | contaminated | clean | swapped cells", lines)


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
