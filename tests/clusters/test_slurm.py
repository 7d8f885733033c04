"""deploy/slurm on a real Slurm."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

import dgmm_dask
from tests.clusters.gate import Gate, wait_until
from tests.clusters.harness import ROOT, SIZES, Processes, assert_same, need, need_programs
from tests.clusters.slurm import ADDRESSES, Slurm

AWKWARD = "it's a $name; (really)"  # which a shell would split, expand or choke on
WORKERS = "--name=dgmm-dask-worker"


@pytest.fixture(scope="module")
def running() -> Iterator[Slurm]:
    need_programs("slurmctld", "slurmd", "sbatch", "munged")
    need(find_spec("dask_jobqueue"), "dask-jobqueue")
    need(os.geteuid() == 0, "root, for slurmd")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        os.chmod(folder, 0o755)  # munged wants its socket in reach of all, unlike pytest's folders
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        with ExitStack() as hosts, Slurm(Path(folder)) as started:
            yield started.boot(hosts)


@pytest.fixture
def slurm(running: Slurm) -> Iterator[Slurm]:
    yield running
    running.head.connect(running.nodes["b"])
    running.clear()
    running.run("scontrol", "update", "PartitionName=workers", "State=UP")


@pytest.fixture
def gate(tmp_path: Path) -> Gate:
    return Gate(tmp_path)


def submit(
    slurm: Slurm, processes: Processes, store: Path, gate: Gate, *options: str, **settings: str
) -> str:
    """Gives the job's id. Python, the store and the output all have awkward paths."""
    (folder := processes.folder / AWKWARD).mkdir()
    (folder / "samples.zarr").symlink_to(store)
    (folder / "environment").symlink_to(sys.prefix)
    environment = gate.environment | {
        "DGMM_PYTHON": str(folder / "environment" / Path(sys.executable).relative_to(sys.prefix)),
        "DGMM_LAUNCHER": str(ROOT / "deploy/slurm/launch.py"),
        "DGMM_JOBS": "2",
        "DGMM_CORES": "1",
        "DGMM_MEMORY": "2GB",
        "DGMM_PARTITION": "workers",
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s",  # until a job is replaced
    }
    paths = (folder / "samples.zarr", folder / "model.zarr")
    command = ("sbatch", "--parsable", ROOT / "deploy/slurm/fit.sbatch", *paths, *SIZES)
    return (
        processes.start(*slurm.head.inside, *command, *options, env=environment | settings)
        .expect(0)
        .strip()
    )


def outcome(slurm: Slurm, job: str, folder: Path) -> dgmm_dask.FitResult:
    wait_until(lambda: not slurm.jobs(), "the driver and all its workers to end")
    assert job in slurm.jobs("--states=COMPLETED"), (folder / f"dgmm-dask-{job}.log").read_text()
    return dgmm_dask.load(folder / AWKWARD / "model.zarr")


def test_workers_come_late_and_cancelled_ones_are_replaced(slurm, processes, store, calm, gate):
    gate.reset(2)
    slurm.run("scontrol", "update", "PartitionName=workers", "State=DOWN")
    job = submit(slurm, processes, store, gate)
    wait_until(lambda: len(slurm.jobs(WORKERS, "--states=PENDING")) == 2, "jobs to queue")
    slurm.run("scontrol", "update", "PartitionName=workers", "State=UP")

    held = psutil.Process(gate.wait())
    assert any(word.startswith(f"tls://{ADDRESSES['a']}") for word in held.parent().cmdline())
    slurm.run("scancel", *slurm.jobs(WORKERS))  # both, so that only a replacement can finish
    wait_until(lambda: not held.is_running(), "the worker to end")
    gate.open()
    assert_same(outcome(slurm, job, processes.folder), calm)
    assert gate.repeats(2) >= 1


def test_a_worker_is_replaced_before_its_wall_time(slurm, processes, store, calm, gate):
    gate.reset(2)
    job = submit(slurm, processes, store, gate, DGMM_JOBS="1", DGMM_WALLTIME="15s")
    held = psutil.Process(gate.wait())
    first = held.environ()["SLURM_JOB_ID"]
    wait_until(lambda: first not in slurm.jobs(), "the worker to leave")
    log = processes.folder / f"dgmm-dask-worker-{first}.log"
    assert "worker-lifetime-reached" in log.read_text()
    gate.open()
    assert_same(outcome(slurm, job, processes.folder), calm)
    assert gate.passes()[1][-1][1] != held.pid


def test_a_cancelled_driver_takes_its_workers_along_and_resumes(
    slurm, processes, store, calm, gate
):
    gate.reset(2)
    # There is no room for the second worker, so only the launcher can take it off the queue.
    job = submit(slurm, processes, store, gate, DGMM_MEMORY="16GB")
    gate.wait()
    assert slurm.jobs(WORKERS, "--states=PENDING")
    slurm.run("scancel", job)
    wait_until(lambda: not slurm.jobs(), "all jobs to end")
    checkpoint = processes.folder / AWKWARD / "model.zarr.checkpoint"
    assert (checkpoint / "pass-000001.npz").exists()
    assert_same(dgmm_dask.fit(store, 2, 2, checkpoint=checkpoint), calm)


def test_a_node_is_cut_off_in_the_middle_of_a_pass(slurm, processes, store, calm, gate):
    gate.reset(2, host="b")
    job = submit(slurm, processes, store, gate, "--workers=2", DGMM_INTERFACE="eth0")
    gate.wait()
    slurm.head.cut_off(slurm.nodes["b"])
    gate.open()
    wait_until((processes.folder / AWKWARD / "model.zarr").exists, "the other node to finish")
    slurm.head.connect(slurm.nodes["b"])
    assert_same(outcome(slurm, job, processes.folder), calm)
    assert gate.repeats(2) >= 1
