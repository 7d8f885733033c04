"""The three dense methods against each other, and GMM's intervals and J test."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from benchmarks.accuracy import covered
from benchmarks.cases import CASES, Case, oracle
from benchmarks.tools import Run, Times, figures, noting_warnings, table, timed
from dgmm_dask import estimation_errors, fit_dense

METHODS = ("mm", "dgmm", "gmm")


def dense_errors(run: Run) -> None:
    """N = 100,000, the paper's random start. Errors in percent, as the mean of four seeds."""

    def rows_of_table() -> Iterator[list[Any]]:
        for (name, noise), order in product((("A", 0), ("C", 0), ("A", 1)), run.size((3, 4), (3,))):
            errors, times, converged = [], Times(), 0
            for seed in range(run.size(4, 1)):
                truth, rows, labels = CASES[name].draw(run.size(100_000, 3000), seed, noise)
                how = {"order": order, "init": "random", "seed": seed}
                with noting_warnings():
                    fits = [timed(fit_dense, rows, 2, 2, method=m, **how) for m in METHODS]
                models = [*(result.model for _, result in fits), oracle(rows, labels)]
                errors.append([estimation_errors(model, truth) for model in models])
                converged += sum(result.converged for _, result in fits)
                times.append(fits[-1][0])
            cells = map(figures, 100 * np.mean(errors, axis=0))
            yield [name, noise, order, *cells, f"{converged} of {len(METHODS) * len(times)}", times]

    table("case | noise | L | MM | DGMM | GMM | oracle | converged | GMM's time", rows_of_table())


def gmm_inference(run: Run) -> None:
    """200 mixtures of two rank-2 components, each fitted from its truth; 95% intervals."""
    table(
        "noise | d | L | N | converged | weights | means | eigenvalues | J given "
        "| mean J over its degrees of freedom | rejected at 5%",
        (
            _inference_row(run, *each)
            for each in ((0, 5, 3, 5000), (1, 4, 4, 20_000), (1, 4, 4, 2200))
        ),
    )


def _inference_row(run: Run, noise: float, d: int, order: int, n: int) -> list[Any]:
    hits, tests, converged = [], [], 0
    for seed in range(count := run.size(200, 2)):
        truth, rows, _ = Case(d, (0.6, 0.4), (2, 2), 2).draw(n, seed, noise)
        with noting_warnings():
            result = fit_dense(rows, 2, 2, method="gmm", order=order, init=truth)
        hits.append(covered(result.model, result.standard_errors(rows), truth))
        converged += result.converged
        if "j_pvalue" in (found := result.diagnostics):
            tests.append([found["j_statistic"] / found["j_dof"], found["j_pvalue"] < 0.05])
    ratio, rejected = np.mean(tests, axis=0) if tests else (np.nan, np.nan)
    shares = (f"{share:.1%}" for share in np.mean(hits, axis=0))
    j_test = len(tests), f"{ratio:.2f}", f"{rejected:.1%}"
    return [noise, d, order, f"{n:,}", f"{converged} of {count}", *shares, *j_test]


BENCHMARKS = [dense_errors, gmm_inference]
