"""Waiting for workers, and inside them."""

import threading

import numpy as np
import zarr
from distributed import Client, LocalCluster, worker_client

import dgmm_dask
from dgmm_dask.engine.cluster import check_workers
from dgmm_dask.workers import wait_for_workers

LOOPBACK = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def test_an_adaptive_cluster_grows_to_the_workers_asked_for():
    with (
        LocalCluster(n_workers=0, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=4, interval="0.1s", wait_count=100)
        wait_for_workers(client, 30, 3)
        assert len(client.nthreads()) >= 3


def test_a_fit_inside_a_worker_client(tmp_path):
    zarr.create_array(tmp_path, data=np.random.default_rng(0).normal(size=(600, 3)))

    def task():
        with worker_client():
            return dgmm_dask.fit(tmp_path, 1, "full").n_samples

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        assert client.submit(task).result(timeout=60) == 600


def slow_probe():
    """It fails unless the worker answers another request meanwhile."""
    from distributed.worker import Worker

    went_on = threading.Event()
    for worker in Worker._instances:
        if worker.status.name == "running":
            worker.loop.add_callback(went_on.set)
    if not went_on.wait(5):
        raise OSError("the event loop is blocked")


def test_a_slow_store_does_not_block_a_workers_event_loop():
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
        assert check_workers(client, slow_probe) is None
