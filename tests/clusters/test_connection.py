"""How the command line finds a cluster, and what it says of one that cannot do the work."""

import os
import socket

import pytest
from distributed import Security

import dgmm_dask
from tests.clusters.gate import Gate, wait_until
from tests.clusters.harness import DASK, NO_DASHBOARD, WORKER, assert_same, free_port


@pytest.mark.parametrize("way", ["file", "environment"])
def test_other_ways_to_name_a_scheduler(cluster, processes, store, calm, way):
    options, env = {
        "file": (["--scheduler-file", cluster.file], {}),
        "environment": ([], {"DASK_SCHEDULER_ADDRESS": cluster.address}),
    }[way]
    processes.fit(store, *options, env=env).expect(0)
    assert len(cluster.gate.passes()) == calm.n_passes
    assert_same(processes.model(), calm)


def test_the_wait_for_workers_is_bounded(cluster, processes, store):
    options = ("--scheduler", cluster.address, "--workers=3", "--worker-timeout=2")
    assert "only 2 of 3 worker(s) joined within 2 s" in processes.fit(store, *options).expect(1)


def test_the_wait_for_a_scheduler_file_is_bounded(processes, store):
    driver = processes.fit(store, "--scheduler-file=absent.json", "--worker-timeout=0.5")
    assert "no scheduler wrote absent.json within 0.5 s" in driver.expect(1)


def test_the_wait_for_a_silent_scheduler_is_bounded(processes, store):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        driver = processes.fit(store, "--scheduler", address, "--worker-timeout=0.5")
        assert f"no scheduler answered at {address} within 0.5 s" in driver.expect(1)


def test_workers_without_this_version_are_named(cluster, processes, store, tmp_path):
    impostors = {
        "cannot import dgmm_dask": "raise ModuleNotFoundError('No module named dgmm_dask')",
        f"has dgmm-dask 0.0.1, not {dgmm_dask.__version__}": "__version__ = '0.0.1'",
    }
    pids = {}
    for number, (fault, source) in enumerate(impostors.items()):
        (folder := tmp_path / str(number)).mkdir()
        (folder / "dgmm_dask.py").write_text(source)
        pids[fault] = cluster.add_worker({"PYTHONPATH": str(folder)})
    cluster.scale(4)
    addresses = {pid: at for at, pid in cluster.client.run(os.getpid).items()}
    output = processes.fit(store, "--scheduler", cluster.address).expect(1)
    for fault, pid in pids.items():
        assert f"{addresses[pid]} {fault}" in output
        cluster.kill_worker(pid)
    assert output.count("tcp://") == 2
    assert not cluster.gate.passes()


def test_workers_that_cannot_see_the_store_are_named(cluster, processes, store):
    (processes.folder / "samples.zarr").symlink_to(store)
    # Like a node's own disk, this path is another place for the workers than for the driver.
    driver = processes.fit("/proc/self/cwd/samples.zarr", "--scheduler", cluster.address)
    output = driver.expect(1)
    for address in cluster.client.nthreads():
        assert f"{address} cannot see the data" in output
    assert not cluster.gate.passes()


def test_tls_is_as_dasks_settings_say(processes, store, calm, tmp_path):
    security, prefix = Security.temporary(), "DASK_DISTRIBUTED__COMM__"
    (certificate := tmp_path / "certificate.pem").write_text(security.tls_client_cert)
    (key := tmp_path / "key.pem").write_text(security.tls_client_key)
    tls = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(certificate)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        tls[f"{prefix}TLS__{role}__CERT"] = str(certificate)
        tls[f"{prefix}TLS__{role}__KEY"] = str(key)
    address, gate = f"tls://127.0.0.1:{free_port()}", Gate(tmp_path)
    gate.reset()
    scheduler = processes.start(*DASK, "scheduler", "--host", address, *NO_DASHBOARD, env=tls)
    processes.start(*WORKER, address, "--host=127.0.0.1", env=tls | gate.environment)
    wait_until(lambda: "Scheduler at" in scheduler.output, "the scheduler")

    assert "distributed.comm.tls" in processes.fit(store, "--scheduler", address).expect(1)
    processes.fit(store, "--scheduler", address, env=tls).expect(0)
    assert len(gate.passes()) == calm.n_passes
    assert_same(processes.model(), calm)
