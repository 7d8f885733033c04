"""Speed against peers measured in the same run. Case B with noise variance 1, unless stated."""

import logging
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client
from numcodecs import zstd
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.cases import CASES, Case, from_covariances, oracle, oracle_ratios, stored
from benchmarks.tools import Run, Times, cluster, figures, race, spread, table, timed
from dgmm_dask import Options, estimation_errors, fit
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.estep import EStep, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.solvers.em import cutoffs
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.tuning import MISFIT_LOSS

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


def decoded(path: Path, chunks: range) -> float:
    array = zarr.open_array(path, mode="r")
    values = np.empty(array.chunks, array.dtype)
    packed = bytearray(2 * array.nbytes // array.nchunks)
    for i in chunks:
        with open(path / f"c/{i}/0", "rb") as file:
            zstd.decompress(memoryview(packed)[: file.readinto(packed)], values)
    return float(values[-1, -1])


def best_read(path: Path, client: Client) -> list[float]:
    """A task for each worker, which decodes its chunk files into one buffer and does no more."""
    n, workers = zarr.open_array(path, mode="r").nchunks, list(client.nthreads())
    shares = {worker: range(i, n, len(workers)) for i, worker in enumerate(workers)}
    return client.gather(
        [client.submit(decoded, path, own, workers=w, pure=False) for w, own in shares.items()]
    )


def reads(run: Run) -> None:
    """10M x 100 float32 in zstd chunks of 50,000 rows, uncached; three seeds of the fit.

    Workers have 700 MB and one thread, and have imported the package. Ratios are within a seed.
    """
    truth, n, rounds, errors = B.truth(0, noise=1), run.size(10**7, 10**5), [], []
    with stored(run.folder, truth, n) as path:
        for seed in range(run.size(3, 1)):
            uncached = partial(fit, path, 3, 3, seed=seed, options=Options(cache=False))
            times = {}
            for count in (2, 1):
                with cluster(count) as client:
                    client.run(lambda: import_module("benchmarks.speed").__name__)
                    times[f"best read, {count} worker(s)"] = timed(best_read, path, client)[0]
                    if count == 2:
                        times["Dask's sum, 2 worker(s)"] = timed(plain_read, path)[0]
                    times[f"fit, {count} worker(s)"], result = timed(uncached)
            for count in (2, 1):
                with dask.config.set(num_workers=count):
                    times[f"fit, {count} local thread(s)"] = timed(uncached)[0]
            rounds.append(times)
            errors.append(np.multiply(estimation_errors(result.model, truth), n**0.5))
    seconds = {name: np.array([times[name] for times in rounds]) for name in rounds[0]}
    table("what | time", ([name, Times(each)] for name, each in seconds.items()))
    pairs = [("fit, 2 worker(s)", f"{read}, 2 worker(s)") for read in ("best read", "Dask's sum")]
    pairs += [(f"{what}, 1 worker(s)", f"{what}, 2 worker(s)") for what in ("fit", "best read")]
    pairs += [("fit, 1 local thread(s)", "fit, 2 local thread(s)")]
    table(
        "time of | over that of | ratio",
        ([a, b, spread(seconds[a] / seconds[b])] for a, b in pairs),
    )
    table("passes | errors x sqrt(N)", ([result.n_passes, figures(each)] for each in errors))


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
    units = Standardiser(np.zeros(d), Standardiser.of_model(truth).scale, dtype == "float32")
    statistic = MeanBeta(Parameters.of(units.into(truth)), np.ones(4))
    block = Block(np.arange(n), rows)
    with threadpool_limits(1):
        (ours, _), (product, _), (stream, _) = race(
            5,
            lambda: units.over(lambda own: own.block(block))(statistic),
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


def likelihood_kernel(run: Run) -> None:
    """Steps of EM with full covariances on one core, on float32 rows in memory.

    The E-step, unpruned, takes d (d + 1) flops for each row and component.
    """
    from benchmarks.real_data import SETS

    def rows_of_table() -> Iterator[list[Any]]:
        for name in ("speech", "patches"):
            rows, _ = SETS[name].split(0, run.size(200_000, 2000))
            found, (n, d) = fit(rows, k := run.size(32, 2)).model, rows.shape
            units = Standardiser.of_features(found)
            model = Model.of(units.into(found), Full, Regularisation(np.zeros(d), single=True))
            rows, square = units.rows(rows).astype(np.float32), np.ones((1500, 1500), np.float32)
            with threadpool_limits(1):
                (e_step, _), (step, _), (product, _) = race(
                    5,
                    partial(posterior, model, rows),
                    partial(
                        run_on(Block(np.arange(n), rows)), EStep(model, cutoffs(model, MISFIT_LOSS))
                    ),
                    partial(np.matmul, square, square),
                )
            flops, peak = n * k * d * (d + 1) / e_step.median, 2 * 1500**3 / product.median
            share = f"{flops / peak:.0%} of {peak / 1e9:.0f} GFlop/s"
            yield [f"{name}, K = {k}", f"{n / step.median:,.0f}", share]

    table("data | rows per second | E-step's share of the matrix-product limit", rows_of_table())


BENCHMARKS = [reads, tiny_chunks, scikit_learn, wide, kernel, likelihood_kernel]
