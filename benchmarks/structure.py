"""What only all rows can show. d = 30, noise variance 1, and 2M float32 rows unless stated."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from sklearn.mixture import GaussianMixture

from benchmarks.cases import CASES, CLEAN, FAINT, UNDER_THE_NOISE, Planted, mean_errors, with_rare
from benchmarks.speed import PassClock
from benchmarks.tools import Run, Times, noting_warnings, side_by_side, spread, table, timed
from dgmm_dask import FitResult, Mixture, fit
from dgmm_dask.mixture import draw

ROWS, SEEDS, SUBSAMPLE = 2_000_000, 5, 20_000
FOUND = 2.0  # a fitted mean this near to a rare one has found it; the others are about 11 away


class Trial(NamedTuple):
    truth: Mixture
    result: FitResult
    warned: bool
    seconds: float
    on_driver: float


def _rows(truth: Mixture, n: int, seed: int, rare_last: bool = False) -> np.ndarray:
    rows, labels = draw(truth, n, np.random.default_rng([seed, 1]))
    order = np.argsort(labels == 3, kind="stable") if rare_last else slice(None)
    return rows[order].astype(np.float32)


def _trial(truth: Mixture, rows: np.ndarray, **how: Any) -> Trial:
    with noting_warnings() as caught, PassClock() as passes:
        seconds, result = timed(fit, rows, **how)
    return Trial(truth, result, bool(caught), seconds, seconds - sum(passes))


def _trials(run: Run, case: Planted, rare_last: bool = False, **how: Any) -> list[Trial]:
    """Side by side, so that their times mean nothing."""

    def trial(seed: int) -> Trial:
        truth = case.truth(seed)
        return _trial(truth, _rows(truth, run.size(ROWS, 30_000), seed, rare_last), **how)

    return side_by_side(trial, range(run.size(SEEDS, 1)))


def _tally(trials: list[Trial]) -> list[str]:
    """How many are right, converged and unwarned; the methods; and the most passes."""
    right = sum(
        sorted(result.model.ranks) == sorted(truth.ranks)
        and mean_errors(result.model.means, truth).max() < FOUND
        and result.converged
        and not warned
        for truth, result, warned, *_ in trials
    )
    methods = ", ".join(sorted({trial.result.method for trial in trials}))
    return [f"{right} of {len(trials)}", methods, str(max(t.result.n_passes for t in trials))]


def rare_and_faint(run: Run) -> None:
    """A fit is right if it has the true K, ranks and means, has converged, and gave no warning."""

    def rows_of_table() -> Iterator[list[Any]]:
        for weight in (1e-3, 1e-4):
            name, case = f"a component of weight {weight:g}", with_rare(weight)
            yield [name, "nothing", *_tally(_trials(run, case))]
            yield ["the same, all in the last chunk", "nothing", *_tally(_trials(run, case, True))]
        yield [name, "K = 4", *_tally(_trials(run, case, n_components=4))]
        yield [name, '`method="dgmm"`', *_tally(_trials(run, case, method="dgmm"))]
        yield ["eigenvalues 9, 0.08 and 0.05", "nothing", *_tally(_trials(run, FAINT))]

    table("in the data | given | right | method | most passes", rows_of_table())


def under_the_noise(run: Run) -> None:
    """Means of length 0.7, eigenvalues 0.8 and 0.5. The error is that of a fit's worst mean."""
    sizes = {"n_components": 3, "rank": 2}

    def ours(name: str, **how: Any) -> list[Any]:
        truths, n = map(UNDER_THE_NOISE.truth, range(run.size(SEEDS, 1))), run.size(ROWS, 30_000)
        trials = [_trial(truth, _rows(truth, n, seed), **how) for seed, truth in enumerate(truths)]
        return [
            name,
            spread([mean_errors(t.result.model.means, t.truth).max() for t in trials]),
            spread([t.result.n_passes for t in trials]),
            Times(t.seconds for t in trials),
            Times(t.on_driver for t in trials),
        ]

    def theirs(name: str, n: int) -> list[Any]:
        errors, passes, times = [], [], Times()
        for seed in range(run.size(SEEDS, 1)):
            rows = _rows(truth := UNDER_THE_NOISE.truth(seed), n, seed)
            seconds, found = timed(GaussianMixture(3, random_state=seed).fit, rows)
            errors.append(mean_errors(found.means_, truth).max())
            passes.append(found.n_iter_)
            times.append(seconds)
        return [name, spread(errors), spread(passes), times, ""]

    def rows_of_table() -> Iterator[list[Any]]:
        yield ours("the default, nothing given")
        yield ours("the default, sizes given", **sizes)
        yield ours('`method="em"`, sizes given', method="em", **sizes)
        yield theirs("scikit-learn, all rows", run.size(ROWS, 3000))
        yield theirs(f"scikit-learn, {SUBSAMPLE:,} rows", run.size(SUBSAMPLE, 1000))

    table("fit | error | passes | time | on the driver", rows_of_table())


def right_or_warned(run: Run) -> None:
    """Under the noise with the sizes given, on 20 seeds. A wrong basin must come with a warning."""

    def outcome(seed: int) -> str:
        rows = _rows(truth := UNDER_THE_NOISE.truth(seed), run.size(10**6, 30_000), seed)
        with noting_warnings() as caught:
            error = mean_errors(fit(rows, 3, 2, seed=seed).model.means, truth).max()
        return "warned" if caught else "right" if error < 0.15 else "wrong in silence"

    counts = Counter(side_by_side(outcome, range(run.size(20, 1))))
    names = ("right", "warned", "wrong in silence")
    table(" | ".join(names), [[counts[name] for name in names]])


def nothing_invented(run: Run) -> None:
    """Rows that hold no more than the sample shows, with nothing given."""
    cases = [
        ("one Gaussian", CLEAN._replace(weights=(1,)).truth, ROWS, 20),
        ("three components", CLEAN.truth, ROWS, 20),
        *((f"case {name}", lambda s, c=CASES[name]: c.truth(s, 1), 500_000, 20) for name in CASES),
        ("case A", lambda s: CASES["A"].truth(s + 100, 1), 100_000, 200),
    ]

    def row(name: str, truth_of: Any, n: int, count: int) -> list[str]:
        n = run.size(n, 30_000)

        def trial(seed: int) -> Trial:
            truth = truth_of(seed)
            return _trial(truth, _rows(truth, n, seed))

        trials = side_by_side(trial, range(run.size(count, 1)))
        added = sum("no structure" not in trial.result.summary() for trial in trials)
        return [name, f"{n:,}", str(added), *_tally(trials)]

    header = "data | rows | fits that added structure | right | method | most passes"
    table(header, (row(*case) for case in cases))


def rarest(run: Run) -> None:
    """The least weight found on two seeds of three, in steps of 10^0.25; drawn in rarest.png."""
    sizes, seeds = run.size([10**5, 10**6, 10**7], [30_000]), range(run.size(3, 1))

    def by_us(rows: np.ndarray, seed: int) -> np.ndarray:
        with noting_warnings():
            return fit(rows, seed=seed).model.means

    def by_scikit_learn(rows: np.ndarray, seed: int) -> np.ndarray:
        some = rows[np.random.default_rng(seed).choice(len(rows), SUBSAMPLE, replace=False)]
        return GaussianMixture(4, random_state=seed).fit(some).means_

    def finds(fitter: Any, bulk: np.ndarray, seed: int, weight: float) -> bool:
        truth, rng = with_rare(weight).truth(seed), np.random.default_rng([seed, 2])
        rare = Mixture([1], truth.means[3:], truth.factors[3:], 1)
        places = rng.choice(len(bulk), round(weight * len(bulk)), replace=False)
        spared, bulk[places] = bulk[places], rare.sample(len(places), seed)
        means = fitter(bulk, seed)
        bulk[places] = spared
        return bool(np.linalg.norm(means - rare.means, axis=1).min() < FOUND)

    def least(fitter: Any, bulks: list[np.ndarray], ladder: np.ndarray) -> float:
        """By bisection, along rising weights."""
        low, high = -1, len(ladder) - 1
        while high - low > 1:
            middle = (low + high) // 2
            hits = [finds(fitter, bulks[seed], seed, ladder[middle]) for seed in seeds]
            low, high = (low, middle) if np.mean(hits) > 0.5 else (middle, high)
        return ladder[high]

    curves: dict[str, list[float]] = {
        "dgmm-dask, nothing given": [],
        "scikit-learn on 20,000 rows, K given": [],
    }
    for n in sizes:
        truths = (with_rare(1e-12).truth(seed) for seed in seeds)
        bulks = [_rows(truth, n, seed) for seed, truth in enumerate(truths)]
        ladder = 10 ** np.arange(np.ceil(4 * np.log10(5 / n)) / 4, -0.7, 0.25)
        for curve, fitter in zip(curves.values(), (by_us, by_scikit_learn), strict=True):
            curve.append(least(fitter, bulks, ladder))
    rows = zip(sizes, *curves.values(), strict=True)
    table(" | ".join(["rows", *curves]), ([f"{n:,}", f"{a:.2g}", f"{b:.2g}"] for n, a, b in rows))
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for name, curve in curves.items():
        ax.loglog(sizes, curve, "o-", label=name)
    ax.set(xlabel="rows, N", ylabel="weight of the rarest component found")
    ax.legend(frameon=False, loc="lower left")
    figure.savefig(run.folder / "rarest.png", dpi=110)


BENCHMARKS = [rare_and_faint, under_the_noise, right_or_warned, nothing_invented, rarest]
