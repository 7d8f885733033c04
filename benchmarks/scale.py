"""Memory, and what the scheduler and the driver cost. Linux only."""

import asyncio
import logging
import pickle
import time
from collections.abc import Iterator
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import distributed
import numpy as np
import zarr

from benchmarks.cases import CASES, stored
from benchmarks.tools import (
    Run,
    Times,
    afresh,
    cluster,
    noting_warnings,
    peak_megabytes,
    spread,
    table,
    timed,
)
from dgmm_dask import Options, fit, open_samples
from dgmm_dask.blocks import Block
from dgmm_dask.data.rows.samples import source_of
from dgmm_dask.engine import plan, tasks
from dgmm_dask.engine.cluster import Cluster
from dgmm_dask.engine.executors import Worker
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.moments.weights import WeightSums
from dgmm_dask.solvers.dgmm.objective import MomentPass

TRUTH = CASES["B"].truth(0, noise=1)


def _fit_and_weigh(path: Path, *sizes: int) -> list[Any]:
    with cluster() as client:
        before = set(client.nthreads())
        seconds, result = timed(fit, path, *sizes, options=Options(cache=False))
        spills = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics)
        spilled = any(metrics.get(("disk-write", "count")) for metrics in spills.values())
        workers = client.run(peak_megabytes)
    peaks = (f"{peak:.0f} MB" for peak in (peak_megabytes(), max(workers.values())))
    calm = result.converged and not spilled and set(workers) == before
    return [f"{seconds:.0f} s", result.n_passes, *peaks, calm]


def memory(run: Run) -> None:
    """Peak resident memory of uncached fits on two workers, each in fresh processes."""
    from benchmarks.real_data import store_patches  # which those processes should not import

    def rows() -> Iterator[list[Any]]:
        for n in run.size((2 * 10**6, 10**7), (10**4,)):
            with stored(run.folder, TRUTH, n) as path:
                yield ["case B", f"{n:,}", *afresh(_fit_and_weigh, path, 3, 3)]
            with TemporaryDirectory(dir=run.folder) as folder:
                store_patches(Path(folder), n)
                yield ["patches", f"{n:,}", *afresh(_fit_and_weigh, folder, run.size(32, 2))]

    header = "data | rows | time | passes | driver | largest worker | converged, with no spill"
    table(header, rows())


def _serve(address: str, count: int) -> None:
    """So many workers on one event loop, without the timers that would fill it."""
    quiet = {
        "worker.profile.enabled": False,
        "admin.tick.interval": "5s",
        "admin.tick.limit": "1h",
        "admin.system-monitor.interval": "5s",
        "admin.system-monitor.gil.enabled": False,
    }
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}

    async def serve() -> None:
        workers = [
            distributed.Worker(address, nthreads=1, memory_limit=0, **local) for _ in range(count)
        ]
        await asyncio.gather(*workers)
        await asyncio.Event().wait()

    with dask.config.set({f"distributed.{key}": value for key, value in quiet.items()}):
        asyncio.run(serve())


def scheduler(run: Run) -> None:
    """Gradient passes with the most tasks that a pass has, each on one row; three of them.

    The scheduler shares the driver's process, whose CPU time is taken. All workers share another,
    which sets the pace, so the scheduler's time includes their heartbeats for that long.
    """
    statistic, n = MeanBeta(Parameters.of(TRUTH), np.ones(4)), run.size(plan.MOST_TASKS, 50)
    row = tasks.load([Block(np.arange(1), TRUTH.sample(1, 0))])

    def one_pass(executor: Cluster) -> tuple[float, float]:
        before = time.process_time()
        graph, leaves, root = tasks.pass_graph(statistic, [row] * n)
        seconds, _ = timed(executor.compute, graph, root, leaves, lambda: None)
        return seconds, 1e3 * (time.process_time() - before) / n

    def measured(count: int) -> list[Any]:
        with cluster(0) as client, noting_warnings():
            host = get_context("spawn").Process(
                target=_serve, args=(client.scheduler.address, count)
            )
            host.start()
            try:
                client.wait_for_workers(count, timeout=120)
                executor = Cluster(client, None, 60)
                seconds, each = zip(
                    *(one_pass(executor) for _ in range(run.size(3, 1))), strict=True
                )
            finally:
                host.kill()
                host.join()
        return [count, f"{n:,}", Times(seconds), spread(each, " ms")]

    header = "workers | tasks | the pass | scheduler and driver CPU a task"
    table(header, map(measured, run.size((2, 64, 128), (4,))))


def traffic(run: Run) -> None:
    """The real graph of a pass over an empty store of that many rows, and its messages' sizes."""
    at, block = Parameters.of(TRUTH), Block(np.arange(10), TRUTH.sample(10, 0))
    plain = MomentPass(MeanBeta(at, np.ones(4)), None)
    weighing = MomentPass(plain.beta, WeightSums(at, TRUTH.sample(Options().landmarks, 0), 4))
    table(
        "pass | to each worker | from each task",
        (
            [name, _size(each), _size(each.block(block))]
            for name, each in (("gradient", plain), ("gradient and weights", weighing))
        ),
    )
    rows = []
    for n in run.size((10**9, 10**10), (10**6,)):
        with TemporaryDirectory(dir=run.folder) as path, noting_warnings():
            zarr.create_array(path, shape=(n, 100), chunks=(50_000, 100), dtype="float32")
            source = source_of(open_samples(path))
            for workers in (100, 1000):
                seconds, graph = timed(_graph, source, [Worker("", 1, 2**32)] * workers, plain)
                rows.append(
                    [f"{n:.0e}", workers, f"{len(graph):,}", _size(graph), f"{seconds:.1f} s"]
                )
    table("rows | workers | tasks | graph | building it", rows)


def _graph(source: Any, workers: list[Worker], statistic: MomentPass) -> dict[Any, Any]:
    _, parts = source.parts(plan.task_bytes(source, workers))
    return tasks.pass_graph(statistic, list(map(tasks.reading, parts)))[0]


def _size(value: Any) -> str:
    return f"{len(pickle.dumps(value)) / 1000:,.0f} kB"


BENCHMARKS = [memory, scheduler, traffic]
