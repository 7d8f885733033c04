"""Fits that could be slow where the usual one is quick. Ratios are within a seed, of three."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.gaps import fit_with_gaps, holed
from benchmarks.tools import Run, Times, noting_warnings, spread, table, timed
from dgmm_dask import fit


def _against(run: Run, first: Callable[..., Any], second: Callable[..., Any], test: Any) -> list:
    """The time of `first`, that over the time of `second`, and each one's score on `test`."""
    with noting_warnings():
        pairs = [[timed(f, seed=seed) for f in (first, second)] for seed in range(run.size(3, 1))]
    times = np.array([[seconds for seconds, _ in pair] for pair in pairs]).T
    scores = np.mean([[found.score(test) for _, found in pair] for pair in pairs], axis=0)
    return [Times(times[0]), spread(times[0] / times[1]), f"{scores[0]:.2f}, {scores[1]:.2f}"]


def _scikit_learn(rows: np.ndarray, k: int, seed: int, n_init: int = 1) -> GaussianMixture:
    return GaussianMixture(k, n_init=n_init, random_state=seed).fit(rows)


def small_tables(run: Run) -> None:
    """`fit(rows, K)` against `GaussianMixture(K, n_init=10)`, scored on the fitted rows.

    Both have one thread, which suits scikit-learn best on so few rows, and have been run once.
    """

    def row(name: str) -> list[Any]:
        rows, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        ours, theirs = (partial(f, rows, len(set(labels))) for f in (fit, _scikit_learn))
        with threadpool_limits(1), noting_warnings():
            for fitter in (ours, theirs):
                fitter(seed=0)
            return [name, *_against(run, ours, partial(theirs, n_init=10), rows)]

    names = run.size(("iris", "wine", "breast_cancer", "digits"), ["iris"])
    table("data | time | over scikit-learn's | scores", map(row, names))


def speech_corners(run: Run) -> None:
    """Gaps and factor analysers against the default, on 200,000 rows; scores are held out."""
    from benchmarks.real_data import SETS

    rows, test = SETS["speech"].split(0, run.size(200_000, 2000))
    k, many = run.size((32, 256), (2, 3))
    cases = {
        "K = 32, 20% of cells missing": (partial(fit_with_gaps, holed(rows, 0.2, 0), k), k),
        "K = 256, rank 5, diagonal noise": (partial(fit, rows, many, 5, noise="diagonal"), many),
    }
    table(
        "fit | time | over the default on whole rows | scores",
        ([name, *_against(run, f, partial(fit, rows, k), test)] for name, (f, k) in cases.items()),
    )


def embeddings(run: Run) -> None:
    """K = 32 on 200,000 word vectors, against scikit-learn; scores are held out."""
    from benchmarks.real_data import SETS

    rows, test = SETS[run.size("words", "speech")].split(0, run.size(200_000, 2000))
    ours, theirs = (partial(f, rows, run.size(32, 2)) for f in (fit, _scikit_learn))
    table("time | over scikit-learn's | scores", [_against(run, ours, theirs, test)])


BENCHMARKS = [small_tables, speech_corners, embeddings]
