"""Speed against peers measured in the same run. Case B with noise variance 1, unless stated."""

import logging
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import dask.array as da
import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.cases import CASES, Case, from_covariances, oracle, oracle_ratios, stored
from benchmarks.tools import Run, Times, cluster, confined, figures, race, spread, table, timed
from dgmm_dask import Options, estimation_errors, fit
from dgmm_dask.blocks import Block
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.solvers.units import Frame

B = CASES["B"]


class PassClock(logging.Handler):
    """While entered, collects how long each pass took, from the log."""

    def __enter__(self) -> list[float]:
        self.seconds: list[float] = []
        logging.getLogger("dgmm_dask").setLevel(logging.INFO)
        logging.getLogger("dgmm_dask").addHandler(self)
        return self.seconds

    def __exit__(self, *_: object) -> None:
        logging.getLogger("dgmm_dask").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg.startswith("pass %d took"):
            self.seconds.append(record.args[1])


def plain_read(path: Path) -> float:
    return da.from_zarr(path).sum().compute()


def reads(run: Run) -> None:
    """10M x 100 float32 in zstd chunks of 50,000 rows, on workers of 700 MB and one thread.

    Three clusters take turns, five times; each has imported the package. A lone worker leaves a
    whole core to the scheduler, so the last cluster is confined to one core.
    """
    sizes = [(2, 2), (1, 2), (1, 1)]
    with stored(run.folder, B.truth(0, noise=1), run.size(10**7, 10**5)) as path:
        rounds = [[_read_and_fit(path, *size) for size in sizes] for _ in range(run.size(5, 1))]
    times = np.moveaxis(rounds, 0, -1)  # (cluster, measure, round)
    table(
        "workers | cores | plain read | fit | fit over read | driver's and scheduler's CPU",
        (
            [*size, Times(read), Times(fits), spread(fits / read), Times(cpu)]
            for size, (read, fits, cpu) in zip(sizes, times, strict=True)
        ),
    )
    gains = times[1:, :2] / times[0, :2]
    table(
        "two workers' speed over | plain read | fit",
        (
            [rival, *map(spread, gain)]
            for rival, gain in zip(("one worker", "one worker on one core"), gains, strict=True)
        ),
    )


def _read_and_fit(path: Path, workers: int, cores: int) -> tuple[float, float, float]:
    with confined(cores), cluster(workers) as client:
        client.run(lambda: import_module("dgmm_dask.api").__name__)
        read, _ = timed(plain_read, path)
        before = time.process_time()
        return read, timed(fit, path, 3, 3)[0], time.process_time() - before


def tiny_chunks(run: Run) -> None:
    """20,000 chunks of 100 rows, on two workers, uncached; three runs."""
    with stored(run.folder, B.truth(0, 1), run.size(2 * 10**6, 20_000), 100) as path, cluster():
        uncached = partial(fit, path, 3, 3, options=Options(cache=False))
        (read, _), (fits, result) = race(run.size(3, 1), partial(plain_read, path), uncached)
    ratio = fits.median / result.n_passes / read.median
    row = [read, fits, result.n_passes, f"{ratio:.2f}"]
    table("plain read | fit | passes | a pass over a plain read", [row])


def scikit_learn(run: Run) -> None:
    """1M x 100 float64 in memory, all cores, one run on each of three seeds.

    Errors are those of weights, means and covariances: their mean over the oracle's.
    """
    fitters = {
        "dgmm-dask": lambda rows, seed: fit(rows, 3, 3).model,
        "GaussianMixture(3)": _gaussian_mixture,
        "the same on 20,000 rows": lambda rows, seed: _gaussian_mixture(rows[:20_000], seed),
    }
    times, errors, best = {n: Times() for n in fitters}, {n: [] for n in fitters}, []
    for seed in range(run.size(3, 1)):
        truth, rows, labels = B.draw(run.size(10**6, 5000), seed, noise=1)
        best.append(estimation_errors(oracle(rows, labels), truth))
        for name, fitter in fitters.items():
            seconds, model = timed(fitter, rows, seed)
            times[name].append(seconds)
            errors[name].append(estimation_errors(model, truth))
    table(
        "fit | time | over ours | errors | covariance error on each seed",
        (
            [
                name,
                times[name],
                f"{times[name].median / times['dgmm-dask'].median:.1f}",
                figures(np.mean(errors[name], axis=0) / np.mean(best, axis=0), 3),
                figures(np.divide(errors[name], best)[:, 2]),
            ]
            for name in fitters
        ),
    )


def _gaussian_mixture(rows: np.ndarray, seed: int) -> object:
    found = GaussianMixture(3, random_state=seed).fit(rows)
    return from_covariances(found.weights_, found.means_, found.covariances_)


def wide(run: Run) -> None:
    """d = 1000, K = 10, rank 10, N = 200,000 float32 in memory, noise variance 0.25."""
    d, k, n = run.size((1000, 10, 200_000), (50, 3, 5000))
    case, rows_of_table = Case(d, (1 / k,) * k, (k,) * k, k), []
    for seed in range(run.size(3, 1)):
        truth, rows, labels = case.draw(n, seed, noise=0.25)
        rows = rows.astype(np.float32)
        with PassClock() as passes:
            seconds, result = timed(fit, rows, k, k)
        ratios = figures(oracle_ratios(result.model, truth, oracle(rows, labels)), 3)
        driver = f"{1 - sum(passes) / seconds:.0%}"
        rows_of_table.append(
            [result.converged, result.n_passes, f"{seconds:.1f} s", driver, ratios]
        )
    table("converged | passes | time | driver's share | errors over the oracle's", rows_of_table)


def kernel(run: Run) -> None:
    """The gradient's sums on one core, from rows in memory, centring included."""
    table(
        "d, K, R | type | rows per second | share of the matrix-product limit | of bandwidth",
        (
            _kernel_row(case, dtype, run.size(10**8, 10**6) // case.n_features)
            for case in (B, Case(1000, (0.1,) * 10, (10,) * 10, 10))
            for dtype in ("float32", "float64")
        ),
    )


def _kernel_row(case: Case, dtype: str, n: int) -> list[str]:
    truth, d = case.truth(0, noise=1), case.n_features
    rows, square = truth.sample(n, 0).astype(dtype), np.ones((1500, 1500), dtype)
    frame = Frame(np.zeros(d, dtype), Frame.around(truth).scale)
    statistic = MeanBeta(Parameters.of(frame.into(truth)), np.ones(4))
    block = Block(np.arange(n), rows)
    with threadpool_limits(1):
        (ours, _), (product, _), (stream, _) = race(
            5,
            lambda: frame.over(lambda framed: framed.block(block))(statistic),
            lambda: square @ square,
            lambda: rows.ravel() @ rows.ravel(),
        )
    flops = 4 * n * d * len(case.weights) * (case.rank + 1) / ours.median
    peak = 2 * len(square) ** 3 / product.median
    return [
        f"{d}, {len(case.weights)}, {case.rank}",
        dtype,
        f"{n / ours.median:,.0f}",
        f"{flops / peak:.0%} of {peak / 1e9:.0f} GFlop/s",
        f"{stream.median / ours.median:.0%} of {rows.nbytes / stream.median / 1e9:.0f} GB/s",
    ]


BENCHMARKS = [reads, tiny_chunks, scikit_learn, wide, kernel]
