"""What the cluster tests share: the data, real processes, and the meaning of "the same answer"."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil
import pytest
from distributed import Client

import dgmm_dask
from tests.clusters.gate import PATIENCE, Gate, wait_until

ROOT = Path(__file__).parents[2]
N_ROWS = 208_000  # of 160 bytes: eight tasks of the smallest size
SIZES = ("-k", "2", "-r", "2")
DGMM_DASK = (sys.executable, "-m", "dgmm_dask")
DASK = (sys.executable, "-m", "dask")
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")
WORKER = (*DASK, "worker", "--nthreads=1", "--no-nanny", "--memory-limit=2GB", *NO_DASHBOARD)


def write_samples(path: Path | str, client: Client | None = None) -> None:
    shape: dict[str, Any] = {"n_features": 20, "weights": [0.4, 0.6], "ranks": 2, "noise": 0.1}
    dgmm_dask.simulate(path, N_ROWS, dtype="float64", chunk_rows=26_000, client=client, **shape)


def assert_same(result: dgmm_dask.FitResult, calm: dgmm_dask.FitResult) -> None:
    """Every row once, the same path, and each parameter within 1e-6 of its largest entry."""
    assert result.converged
    assert (result.n_samples, result.n_passes) == (N_ROWS, calm.n_passes)
    parts = [
        (model.weights, model.means, model.covariances()) for model in (result.model, calm.model)
    ]
    gap = max(np.abs(a - b).max() / np.abs(b).max() for a, b in zip(*parts, strict=True))
    print(f"gap to the calm fit: {gap:.1e}")
    assert gap < 1e-6


def need(present: object, what: str) -> None:
    """Skip without a tool; but in CI fail, where a skip would go unseen."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def need_programs(*names: str) -> None:
    for name in names:
        need(shutil.which(name), name)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Process:
    popen: subprocess.Popen[bytes]
    log: Path

    @property
    def output(self) -> str:
        return self.log.read_text()

    def expect(self, code: int, patience: int = 1) -> str:
        """Wait for this exit code, and give all that was printed."""
        assert self.popen.wait(patience * PATIENCE) == code, self.output
        return self.output

    def kill(self) -> None:
        """With SIGKILL, and all that it started."""
        if self.popen.poll() is None:
            for child in psutil.Process(self.popen.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            self.popen.kill()
            self.popen.wait()


class Processes:
    """Starts processes in a folder, with their logs there, and leaves none running."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.started: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self.started):
            process.kill()

    def start(self, *command: object, env: dict[str, str] | None = None) -> Process:
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("wb") as file:
            popen = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=os.environ | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                process_group=0,  # so that a test can send Ctrl-C as a terminal does
            )
        self.started.append(Process(popen, log))
        return self.started[-1]

    def fit(self, store: object, *options: object, env: dict[str, str] | None = None) -> Process:
        """`dgmm-dask fit`, to model.zarr in the folder."""
        return self.start(*DGMM_DASK, "fit", store, "-o", "model.zarr", *SIZES, *options, env=env)

    def model(self) -> dgmm_dask.FitResult:
        return dgmm_dask.load(self.folder / "model.zarr")


class Cluster(Processes):
    """A scheduler and gated workers, each in a process of its own."""

    def __enter__(self) -> Self:
        self.gate, self.file = Gate(self.folder), self.folder / "scheduler.json"
        self.gate.reset()
        self.address = f"tcp://127.0.0.1:{free_port()}"
        self.workers: dict[int, Process] = {}
        self.scheduler = self.start(
            *DASK, "scheduler", f"--host={self.address}", "--scheduler-file", self.file,
            *NO_DASHBOARD,
        )  # fmt: skip
        self.client = Client(self.address, timeout=PATIENCE, set_as_default=False)
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()
        super().__exit__()

    def add_worker(self, env: dict[str, str] | None = None) -> int:
        command = (*WORKER, self.address, "--host=127.0.0.1")
        worker = self.start(*command, env=self.gate.environment if env is None else env)
        self.workers[worker.popen.pid] = worker
        return worker.popen.pid

    def kill_worker(self, pid: int) -> None:
        worker = self.workers.pop(pid)
        worker.kill()
        worker.expect(-signal.SIGKILL)

    def scale(self, count: int) -> None:
        while len(self.workers) > count:
            self.kill_worker(next(iter(self.workers)))
        while len(self.workers) < count:
            self.add_worker()
        wait_until(lambda: len(self.client.nthreads()) == count, f"{count} workers")

    def n_tasks(self) -> int:
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def settle(self) -> None:
        """Until the scheduler knows no task, and no worker runs or keeps any."""

        def busy() -> bool:
            return any(self.client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())

        self.gate.open()
        wait_until(lambda: not self.n_tasks() and not busy(), "the cluster to be empty")
