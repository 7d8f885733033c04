"""GMM's intervals and J test."""

from typing import Any

import numpy as np

from benchmarks.accuracy import covered
from benchmarks.cases import Case
from benchmarks.tools import Run, side_by_side, table
from dgmm_dask import fit_dense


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
    def outcome(seed: int) -> tuple[list[float], bool, dict[str, float]]:
        truth, rows, _ = Case(d, (0.6, 0.4), (2, 2), 2).draw(n, seed, noise)
        result = fit_dense(rows, 2, 2, method="gmm", order=order, init=truth)
        hits = covered(result.model, result.standard_errors(rows), truth)
        return hits, result.converged, dict(result.diagnostics)

    seeds = range(run.size(200, 2))
    hits, converged, diagnostics = zip(*side_by_side(outcome, seeds), strict=True)
    tests = [
        [found["j_statistic"] / found["j_dof"], found["j_pvalue"] < 0.05]
        for found in diagnostics
        if "j_pvalue" in found
    ]
    ratio, rejected = np.mean(tests, axis=0) if tests else (np.nan, np.nan)
    shares = (f"{share:.1%}" for share in np.mean(hits, axis=0))
    j_test = len(tests), f"{ratio:.2f}", f"{rejected:.1%}"
    return [noise, d, order, f"{n:,}", f"{sum(converged)} of {len(seeds)}", *shares, *j_test]


BENCHMARKS = [gmm_inference]
