"""Missing values, and updates."""

from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.cases import Case
from benchmarks.tools import Run, Times, figures, noting_warnings, spread, table, timed
from dgmm_dask import FitResult, estimation_errors, fit, load, open_samples

THREE = Case(20, (0.2, 0.3, 0.5), (3, 3, 3), 3)


def holed(rows: np.ndarray, share: float, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(rows.shape) < share, np.nan, rows)


def fit_with_gaps(rows: np.ndarray, *sizes: int, seed: int = 0) -> FitResult:
    return fit(open_samples(rows, missing="marginalize"), *sizes, seed=seed)


def gaps(run: Run) -> None:
    """K = 3, rank 3, d = 20, noise 1, 200,000 rows, 30% of cells missing; five seeds."""

    def rows_of_table() -> Iterator[list[Any]]:
        for given, sizes in {"nothing": (), "K": (3,), "K and the rank": (3, 3)}.items():
            times, errors, passes = [], [], []
            for seed in range(run.size(5, 1)):
                truth, rows, _ = THREE.draw(run.size(200_000, 3000), seed, noise=1)
                both = (
                    timed(fit, rows, *sizes),
                    timed(fit_with_gaps, holed(rows, 0.3, seed), *sizes),
                )
                times.append([seconds for seconds, _ in both])
                errors.append([estimation_errors(found.model, truth).means for _, found in both])
                passes.append(both[1][1].n_passes)
            (whole, gappy), (best, error) = np.transpose(times), np.transpose(errors)
            yield [given, Times(gappy), spread(gappy / whole), spread(error / best), max(passes)]

    header = "given | time | over that of whole rows | error in the means, likewise | most passes"
    table(header, rows_of_table())


def imputing(run: Run) -> None:
    """The root mean square error in the gaps, in each feature's standard deviations."""
    from benchmarks.real_data import SETS

    n = run.size(200_000, 3000)
    cases = {
        "three components, 30% missing": (THREE.draw(n, 0, noise=1)[1], 0.3, 3),
        "speech, 20% missing, K = 32": (SETS["speech"].split(0, n)[0], 0.2, run.size(32, 2)),
    }

    def rows_of_table() -> Iterator[list[str]]:
        for name, (whole, share, k) in cases.items():
            rows = holed(whole, share, 0)
            with noting_warnings():
                theirs = timed(IterativeImputer(random_state=0).fit_transform, rows)
            ours = timed(lambda rows=rows, k=k: fit_with_gaps(rows, k).impute(rows))
            misses = [(s, ((x - whole) / whole.std(0))[np.isnan(rows)]) for s, x in (ours, theirs)]
            yield [name, *(f"{np.sqrt(np.mean(miss**2)):.3f} in {s:.0f} s" for s, miss in misses)]

    table("data | fit and impute | IterativeImputer", rows_of_table())


def _in_batches(rows: np.ndarray, k: int, n_batches: int) -> FitResult:
    first, *others = np.array_split(rows, n_batches)
    result = fit(first, k)
    with TemporaryDirectory() as folder:
        for batch in others:
            result.save(folder)
            result = load(folder).update(batch)
    return result


def updates(run: Run) -> None:
    """A fit of 100,000 rows and ten updates of as many, saved and loaded between; five seeds.

    Errors are those of weights, means and covariances: their mean over that of one fit of all.
    """
    from benchmarks.real_data import SETS

    def rows_of_table() -> Iterator[list[str]]:
        for noise in (0, 1, 25):
            errors = []
            for seed in range(run.size(5, 1)):
                truth, rows, _ = THREE.draw(11 * run.size(100_000, 1000), seed, noise=noise)
                both = _in_batches(rows, 3, 11), fit(rows, 3)
                errors.append([estimation_errors(found.model, truth) for found in both])
            yield [f"three components, noise {noise}", figures(np.divide(*np.mean(errors, 0)), 3)]

    table("data | errors", rows_of_table())
    (rows, test), k = SETS["speech"].split(0, run.size(10**9, 7000)), run.size(32, 2)
    fits = fit(np.array_split(rows, 7)[0], k), _in_batches(rows, k, 7), fit(rows, k)
    header = "speech, held out: the first seventh | after six updates | one fit of all"
    table(header, [[f"{found.score(test):.2f}" for found in fits]])


BENCHMARKS = [gaps, imputing, updates]
