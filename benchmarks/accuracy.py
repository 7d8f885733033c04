"""How good the estimates are. Errors come as weights / means / covariances."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cases import CASES, RARE, Case, oracle
from benchmarks.tools import Run, figures, noting_warnings, side_by_side, table
from dgmm_dask import MisfitWarning, Mixture, estimation_errors, fit, fit_dense
from dgmm_dask.mixture import draw, matched
from dgmm_dask.result.uncertainty import StandardErrors

# A fit in another basin has a covariance error near 1; one in the right basin, near 0.02.
RIGHT_BASIN = 0.2


def against_the_oracle(run: Run) -> None:
    """N = 100,000, K and rank given, 20 seeds. Mean errors, over the oracle's on the same rows."""
    settings = [(name, case, 0, "auto") for name, case in CASES.items()]
    settings += [("B", CASES["B"], 1, "auto"), ("3% among eight, sorted", RARE, 1, "auto")]
    settings += [("B", CASES["B"], noise, "em") for noise in (0, 1)]
    header = "case | noise | method | right basin | errors | over the oracle's | most passes"
    table(header, (_oracle_row(run, *each) for each in settings))


def _oracle_row(run: Run, name: str, case: Case, noise: float, method: str) -> list[Any]:
    def outcome(seed: int) -> tuple[Any, Any, int, str]:
        truth, rows, labels = case.draw(run.size(100_000, 5000), seed, noise)
        given = rows[np.argsort(labels)] if case is RARE else rows
        result = fit(given, len(case.weights), case.rank, method=method)
        errors = (estimation_errors(each, truth) for each in (result.model, oracle(rows, labels)))
        return *errors, result.n_passes, result.method

    ours, best, passes, ran = zip(*side_by_side(outcome, range(run.size(20, 1))), strict=True)
    right = f"{sum(errors.covariances < RIGHT_BASIN for errors in ours)} of {len(ours)}"
    mean = np.mean(ours, axis=0)
    return [
        name,
        noise,
        "default: " * (method == "auto") + ", ".join(sorted(set(ran))),
        right,
        figures(mean),
        figures(mean / np.mean(best, 0), 3),
        max(passes),
    ]


def minimiser(run: Run) -> None:
    """Case A, N = 300,000: distance from the explicit-tensor minimiser, over that one's error.

    The largest of five seeds.
    """

    def rows() -> Iterator[list[Any]]:
        for noise in (0, 1):
            draws = [
                CASES["A"].draw(run.size(300_000, 3000), s, noise) for s in range(run.size(5, 1))
            ]
            exact = [fit_dense(rows, 2, 2).model for _, rows, _ in draws]
            for solver in ("auto", "lbfgs"):
                results = [fit(rows, 2, 2, method="dgmm", solver=solver) for _, rows, _ in draws]
                gaps = [
                    np.divide(estimation_errors(r.model, e), estimation_errors(e, truth))
                    for r, e, (truth, _, _) in zip(results, exact, draws, strict=True)
                ]
                yield [noise, solver, figures(np.max(gaps, 0), 1), max(r.n_passes for r in results)]

    table("noise | solver | distance | most passes", rows())


def choosing_sizes(run: Run) -> None:
    """20 random mixtures with nothing given: K 2 to 6, ranks 1 to 5, d 20 to 100, noise 1."""
    right_k = right_ranks = converged = most = 0
    for seed in range(count := run.size(20, 1)):
        rng = np.random.default_rng([seed, 2])
        k = rng.integers(2, 7)
        weights, ranks = rng.uniform(0.2, 1, k), rng.integers(1, 6, k)
        case = Case(rng.integers(20, 101), weights / weights.sum(), ranks, ranks.max())
        result = fit(case.draw(run.size(200_000, 3000), seed, noise=1)[1])
        right_k += len(result.model.weights) == k
        right_ranks += sorted(result.model.ranks) == sorted(ranks)
        converged, most = converged + result.converged, max(most, result.n_passes)
    header = "fits | right K | right ranks | converged | most passes"
    table(header, [[count, right_k, right_ranks, converged, most]])


def root_n(run: Run) -> None:
    """Case A with noise 1, mean of eight seeds; drawn in error-by-rows.png."""
    sizes = run.size([10**4, 10**5, 10**6, 10**7], [2000, 4000])

    def errors(n: int, seed: int) -> tuple[float, ...]:
        truth, rows, _ = CASES["A"].draw(n, seed, noise=1)
        return estimation_errors(fit(rows, 2, 2).model, truth)

    means = np.array([np.mean([errors(n, s) for s in range(run.size(8, 1))], 0) for n in sizes])
    slopes = np.polyfit(np.log(sizes), np.log(means), 1)[0]
    table(
        "rows | errors", [*zip(sizes, map(figures, means), strict=True), ["slope", figures(slopes)]]
    )
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for name, column, slope in zip(
        ("weights", "means", "covariances"), means.T, slopes, strict=True
    ):
        ax.loglog(sizes, column, "o-", label=f"{name}, slope {slope:.2f}")
    ax.loglog(
        sizes, 2 * means.max() * (sizes[0] / np.array(sizes)) ** 0.5, "k:", label=r"$1/\sqrt{N}$"
    )
    ax.set(xlabel="rows, N", ylabel="relative error")
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    figure.savefig(run.folder / "error-by-rows.png", dpi=110)


def coverage(run: Run) -> None:
    """The share of 95% intervals that hold the truth, over 200 fits each, N = 50,000."""
    settings = [("A", 0, "dgmm"), ("A", 1, "dgmm"), ("C", 1, "mm"), ("B", 1, "dgmm")]
    header = "case | noise | method | weights | means | eigenvalues"
    table(header, (_coverage_row(run, *each) for each in settings))


def _coverage_row(run: Run, name: str, noise: float, method: str) -> list[Any]:
    case = CASES[name]

    def hits(seed: int) -> list[float]:
        truth, rows, _ = case.draw(run.size(50_000, 3000), seed, noise)
        result = fit(rows, len(case.weights), case.rank, method=method)
        return covered(result.model, result.standard_errors(rows), truth)

    shares = np.mean(side_by_side(hits, range(run.size(200, 1))), axis=0)
    return [name, noise, method, *(f"{share:.1%}" for share in shares)]


def covered(model: Mixture, errors: StandardErrors, truth: Mixture) -> list[float]:
    """The share of the weights', means' and eigenvalues' 95% intervals that hold the truth."""
    pairs, shares = matched(model, truth), []
    for part in errors._fields:
        true, margins = getattr(truth, part), 1.96 * getattr(errors, part)[pairs]
        inside = np.abs(getattr(model, part)[pairs] - true) <= margins
        shares.append(inside[np.abs(true) > 1e-12].mean())  # not the surplus eigenvalues
    return shares


def false_alarms(run: Run) -> None:
    """`MisfitWarning` on mixtures of the right kind: d 3 to 100, K 1 to 5, ranks 1 to 4.

    Means lie 1 or 20 from the origin.
    """
    rows = []
    for n, noise in product(run.size((1000, 30_000), (1000,)), (0, 1e-4, 1, 10)):
        alarms = 0
        for seed in range(count := run.size(30, 1)):
            rng = np.random.default_rng([seed, 3, n])
            k, d = rng.integers(1, 6), int(np.exp(rng.uniform(np.log(3), np.log(101))))
            weights, ranks = rng.uniform(0.2, 1, k), rng.integers(1, min(d, 5), k)
            near = Case(d, weights / weights.sum(), ranks, 0).truth(seed, noise)
            truth = Mixture(near.weights, rng.choice([1, 20]) * near.means, near.factors, noise)
            with noting_warnings() as caught:
                fit(draw(truth, n, rng)[0], k, ranks.max(), method="dgmm")
            alarms += any(warning.category is MisfitWarning for warning in caught)
        rows.append([n, noise, f"{alarms} of {count}"])
    table("rows | noise | warned", rows)


BENCHMARKS = [against_the_oracle, minimiser, choosing_sizes, root_n, coverage, false_alarms]
