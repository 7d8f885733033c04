"""S3 that takes 100 ms to answer, and a worker that dies while it waits."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from threading import Event

import numpy as np

import dgmm_dask
from benchmarks.minio import BUCKET
from dgmm_dask.data.rows.samples import source_of
from dgmm_dask.engine import plan
from dgmm_dask.engine.executors import Worker
from tests.clusters.gate import PATIENCE, wait_until
from tests.clusters.harness import WORKER, Cluster

SAMPLES = f"{BUCKET}/delayed.zarr/samples"
CHUNKS, CHUNK_ROWS = 80, 12_500  # of 5 MB, and enough for a pilot sample
MEMORY = 700 * 10**6


def status(pid: int, name: str) -> int:
    """In bytes, a line of the kernel's account of a process."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split(f"{name}:")[1].split()[0])


def test_a_worker_is_killed_with_requests_in_flight(s3, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.clusters.harness.WORKER", (*WORKER, f"--memory-limit={MEMORY}"))
    local, options = tmp_path / "delayed.zarr", dgmm_dask.Options(cache=False, sample_rows=4000)
    shape = {"n_features": 100, "weights": [0.4, 0.6], "ranks": 2, "noise": 1.0}
    dgmm_dask.simulate(local, CHUNKS * CHUNK_ROWS, chunk_rows=CHUNK_ROWS, **shape)
    s3.fs.put(str(local), BUCKET, recursive=True)
    calm = dgmm_dask.fit(local, 2, 2, options=options)
    source = source_of(dgmm_dask.open_samples(SAMPLES))
    workers = [Worker("", 1, MEMORY)] * 2
    source = replace(source, ahead=plan.blocks_ahead(source, workers, cached=False))
    _, parts = source.parts(plan.task_bytes(source, workers))
    chunks = [[rows.start // CHUNK_ROWS for (rows,) in part.tiles] for part in parts]
    held, killed = [], Event()

    def doomed() -> tuple[int, int] | None:
        """The third task to begin after the pilot, and its worker, which has done one before."""
        return next((begun[2] for begun in cluster.gate.passes()[1:] if len(begun) > 2), None)

    def delay(request: str) -> None:
        """The chunks of the doomed task are held until the kill."""
        chunk = int(request.split("/")[-2]) if "/c/" in request else None
        if not killed.is_set() and (found := doomed()) and chunk in chunks[found[0]]:
            held.append(request)
            killed.wait(PATIENCE)
        time.sleep(0.1)

    with Cluster(tmp_path) as cluster, ThreadPoolExecutor(1) as pool:
        cluster.scale(2)
        cluster.client.run(lambda: import_module("dgmm_dask.api").__name__)
        cluster.client.run(source.probe)  # so that an idle worker has its connection to S3
        idle = {pid: status(pid, "VmRSS") for pid in cluster.workers}
        s3.delay = delay
        fit = pool.submit(dgmm_dask.fit, SAMPLES, 2, 2, client=cluster.client, options=options)
        try:
            wait_until(lambda: len(held) > source.ahead, "a task's requests to be in flight")
            _, victim = doomed()
            (survivor,) = set(idle) - {victim}
            grown = [status(victim, "VmHWM") - idle[victim]]
            cluster.kill_worker(victim)
        finally:
            killed.set()
        result = fit.result()
        grown.append(status(survivor, "VmHWM") - idle[survivor])
        assert cluster.gate.repeats(2) >= 1

    print(f"{len(held)} in flight; grew by {grown}, of {plan.task_memory(source)} projected")
    assert max(grown) < plan.task_memory(source)
    assert (result.converged, result.n_samples) == (True, CHUNKS * CHUNK_ROWS)
    assert result.n_passes == calm.n_passes
    objectives = [[step["objective"] for step in each.history] for each in (result, calm)]
    np.testing.assert_allclose(*objectives, rtol=1e-6)
    for name in ("weights", "means", "eigenvalues"):
        found, expected = getattr(result.model, name), getattr(calm.model, name)
        print(name, np.abs(found - expected).max() / np.abs(expected).max())
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max(), rtol=0)
