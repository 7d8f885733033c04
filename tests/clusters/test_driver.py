"""The driver is killed, interrupted or out of disk, and the same call takes up its work."""

import os
import resource
import signal
import sys
import threading
from pathlib import Path

import psutil
import pytest

import dgmm_dask
from dgmm_dask import FitResult, Options
from tests.clusters.gate import Gate, wait_until
from tests.clusters.harness import SIZES, Cluster, assert_same

DOOMED = Path(__file__).with_name("doomed.py")


def assert_resumes(cluster: Cluster, store: Path, checkpoint: Path, calm: FitResult) -> None:
    """Counts the passes that workers saw, in the broken run and in this one together."""
    cluster.settle()
    result = dgmm_dask.fit(store, 2, 2, client=cluster.client, checkpoint=checkpoint)
    repeated = len(cluster.gate.passes()) - calm.n_passes
    print(f"passes repeated: {repeated} of {calm.n_passes}")
    assert repeated in (0, 1)
    assert_same(result, calm)


def contents(folder: Path) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("stage", ["survey", "first moments", "last moments"])
def test_killed_in_a_pass(cluster, processes, store, calm, tmp_path, stage):
    number = {"survey": 1, "first moments": 2, "last moments": calm.n_passes}[stage]
    cluster.gate.reset(number)
    driver = processes.fit(store, "--scheduler", cluster.address, "--checkpoint=saved")
    cluster.gate.wait()
    driver.kill()
    assert len(list(tmp_path.glob("saved/*.npz"))) == number - 1
    assert_resumes(cluster, store, tmp_path / "saved", calm)


@pytest.mark.parametrize(
    ("function", "call", "n_partial"),
    [
        pytest.param("dgmm_dask.solvers.pipeline.from_search", 1, 0, id="start"),
        # The header, the survey, and this one.
        pytest.param("dgmm_dask.write.durable.sync", 3, 1, id="checkpoint write"),
        pytest.param("dgmm_dask.write.swap.swap", 1, 0, id="model write"),
    ],
)
def test_killed_between_passes(cluster, processes, store, calm, function, call, n_partial):
    options = ("-o", "model.zarr", *SIZES, "--scheduler", cluster.address, "--checkpoint=saved")
    driver = processes.start(sys.executable, DOOMED, function, call, "fit", store, *options)
    driver.expect(-signal.SIGKILL)
    partial = list(processes.folder.glob("saved/pass-*.partial"))
    assert len(partial) == n_partial
    for path in partial:
        os.truncate(path, path.stat().st_size // 2)  # as if the machine had gone down too
    assert not (processes.folder / "model.zarr").exists()
    assert_resumes(cluster, store, processes.folder / "saved", calm)


def test_ctrl_c_frees_a_cluster_whose_client_lives_on(cluster, store, calm, tmp_path):
    def interrupt() -> None:
        cluster.gate.wait()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    cluster.gate.reset(2)
    threading.Thread(target=interrupt).start()
    options = Options(cache=True)
    with pytest.raises(KeyboardInterrupt) as traceback:  # kept, as a notebook keeps it
        dgmm_dask.fit(store, 2, 2, client=cluster.client, checkpoint=tmp_path, options=options)
    # The gate is still shut, so none of this has waited for the running task.
    wait_until(lambda: not cluster.n_tasks(), "the tasks and the cache to be freed")
    assert (tmp_path / "pass-000001.npz").exists()
    assert_resumes(cluster, store, tmp_path, calm)
    del traceback


def test_a_disk_that_fills_during_the_fit_spares_the_earlier_model(cluster, processes, store, calm):
    calm.save(earlier := processes.folder / "model.zarr")
    before = contents(earlier)
    cluster.gate.reset(2)
    driver = processes.fit(store, "--scheduler", cluster.address, "--seed=1")
    cluster.gate.wait()
    # Writes fail as on a full disk, past a size that holds the log but not the model's metadata.
    resource.prlimit(driver.popen.pid, resource.RLIMIT_FSIZE, (3000, 3000))
    cluster.gate.open()
    message = driver.expect(1).splitlines()[-1]
    assert message.startswith("error: ")
    assert "File too large" in message
    assert contents(earlier) == before
    assert list(processes.folder.glob("model.zarr*")) == [earlier]


@pytest.mark.parametrize("option", ["--output", "--checkpoint"])
def test_an_unwritable_path_is_found_before_any_pass(cluster, processes, store, option):
    (processes.folder / "file").touch()
    driver = processes.fit(store, "--scheduler", cluster.address, option, "file/inside")
    assert driver.popen.wait() in (1, 2)
    assert driver.output.startswith("error: cannot write")
    assert not cluster.gate.passes()


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)],
    ids=["Ctrl-C", "SIGTERM"],
)
def test_a_signal_ends_the_command_and_the_workers_it_started(
    processes, store, tmp_path, send, number
):
    gate = Gate(tmp_path)
    gate.reset(2)
    driver = processes.fit(store, "--workers=2", "--checkpoint=saved", env=gate.environment)
    gate.wait()
    children = psutil.Process(driver.popen.pid).children(recursive=True)
    send(driver.popen.pid, number)
    assert driver.popen.wait(30) == 128 + number, (
        driver.output
    )  # long before the gate would give up
    assert not psutil.wait_procs(children, timeout=30)[1]
    assert (tmp_path / "saved/pass-000001.npz").exists()


def test_a_lost_scheduler_is_named(processes, store, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("doomed")) as cluster:
        cluster.add_worker()
        cluster.gate.reset(2)
        driver = processes.fit(store, "--scheduler", cluster.address, "--worker-timeout=900")
        cluster.gate.wait()
        cluster.client.close()
        cluster.scheduler.kill()
        assert "error: lost the scheduler" in driver.expect(1)


def test_sigterm_ends_predict_and_leaves_no_draft(processes, store, calm):
    calm.save(processes.folder / "model.zarr")
    doomed = (sys.executable, DOOMED, "dgmm_dask.write.frames._cells", 2)
    predict = ("predict", "model.zarr", store, "-o", "out/labels.csv")
    processes.start(*doomed, *predict, env={"SIGNAL": "SIGTERM"}).expect(143)
    assert not list((processes.folder / "out").iterdir())
