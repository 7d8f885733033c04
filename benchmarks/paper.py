"""The paper's four tables: to its recipe, and with our defaults."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.accuracy import RIGHT_BASIN
from benchmarks.cases import CASES, oracle
from benchmarks.tools import Run, figures, noting_warnings, table, timed
from dgmm_dask import Options, estimation_errors, fit, fit_dense

ORDER = {"A": 3, "B": 4, "C": 3, "D": 4}
ITERATIONS = {"A": 200, "B": 300, "C": 200, "D": 300}
SEEDS = {"A": 10, "B": 3, "C": 10, "D": 3}  # the recipe takes minutes for each fit of B or D
# From Zhang, Mickelin, Xu and Singer, arXiv:2507.20459: errors, iterations, seconds on an M1.
REPORTED = {
    "A": {
        "mm": ((0.0070, 0.028, 0.012), 379, 28),
        "gmm": ((0.026, 0.37, 0.052), 463, 703),
        "dgmm": ((0.0020, 0.027, 0.0058), 174, 14),
    },
    "B": {"mm": ((1.4, 3.3, 7.5), 3000, 1049), "dgmm": ((0.0049, 0.067, 0.016), 419, 171)},
    "C": {
        "mm": ((0.17, 0.065, 0.14), 1651, 149),
        "gmm": ((0.39, 0.22, 0.34), 251, 459),
        "dgmm": ((0.011, 0.058, 0.020), 839, 42),
    },
    "D": {"mm": ((0.15, 0.094, 0.087), 2928, 1061), "dgmm": ((0.0082, 0.066, 0.0074), 777, 384)},
}


def recipe(name: str, seed: int, run: Run) -> dict[str, Any]:
    """The paper's way: a random start, raw moments, its order, and its limits on L-BFGS."""
    limits = {"max_iterations": run.size(ITERATIONS[name], 5), "max_steps": run.size(10, 2)}
    return {
        "order": ORDER[name],
        "noise": "none",
        "init": "random",
        "solver": "lbfgs",
        "standardize": False,
        "seed": seed,
        "options": Options(weight_rows=None, **limits),
    }


def paper_tables(run: Run) -> None:
    """N = 100,000, medians over `SEEDS`. Errors come as weights / means / covariances.

    GMM is `fit_dense`; MM and DGMM are `fit`. Each seed has its own mixture, rows and start.
    """
    for name in CASES:
        print(f"### Case {name}\n")
        table("way | method | errors | right basin | iterations | passes | time", _rows(run, name))


def _rows(run: Run, name: str) -> Iterator[list[Any]]:
    case, seeds = CASES[name], range(run.size(SEEDS[name], 1))
    draws = [case.draw(run.size(100_000, 2000), seed) for seed in seeds]
    for method, (errors, iterations, seconds) in REPORTED[name].items():
        yield ["as reported", method.upper(), figures(errors), "", iterations, "", f"{seconds} s"]
    for way in ("recipe", "defaults"):
        for method in REPORTED[name]:
            outcomes = []
            for seed, (truth, rows, _) in zip(seeds, draws, strict=True):
                how = recipe(name, seed, run) if way == "recipe" else {"order": run.size(4, 3)}
                fitter = fit_dense if method == "gmm" else fit
                with noting_warnings():
                    seconds, result = timed(
                        fitter, rows, len(case.weights), case.rank, method=method, **how
                    )
                iterations = sum(entry.get("iterations", 1) for entry in result.history)
                errors = estimation_errors(result.model, truth)
                outcomes.append([*errors, iterations, result.n_passes, seconds])
            *errors, iterations, passes, seconds = np.median(outcomes, axis=0)
            right = f"{sum(outcome[2] < RIGHT_BASIN for outcome in outcomes)} of {len(seeds)}"
            counts = f"{iterations:.0f}", f"{passes:.0f}", f"{figures([seconds])} s"
            yield [way, method.upper(), figures(errors), right, *counts]
    best = [estimation_errors(oracle(rows, labels), truth) for truth, rows, labels in draws]
    yield ["", "oracle", figures(np.median(best, axis=0)), "", "", "", ""]


BENCHMARKS = [paper_tables]
