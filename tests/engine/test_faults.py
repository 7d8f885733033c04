"""Stores that change, fits that share a client, and workers that take rows with them."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import dgmm_dask
from dgmm_dask import DataError, Mixture, Options
from dgmm_dask.engine import tasks
from dgmm_dask.errors import ClusterError
from dgmm_dask.write import swap

TRUTH = Mixture([0.6, 0.4], [[3, 0, 0], [-3, 1, 0]], [[[1], [1], [0]], [[0], [1], [-1]]], [0.1] * 2)
PATIENCE = 60  # seconds; ends a test that has already failed


@pytest.fixture(scope="module")
def rows():
    return TRUTH.sample(2000, seed=0)


@pytest.fixture(scope="module")
def calm(rows):
    return fit(rows)


@pytest.fixture
def store(rows, tmp_path):
    return write(tmp_path / "samples.zarr", rows)


@pytest.fixture
def client():
    """One worker in this process, with two threads."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def after_the_survey(caplog, monkeypatch):
    """Takes a function, which each fit then calls between its first two passes."""

    def arrange(action):
        def watch(record):
            if record.getMessage().startswith("pass 1 "):
                action()
            return True

        caplog.set_level(logging.INFO, "dgmm_dask")
        monkeypatch.setattr(logging.getLogger("dgmm_dask"), "filters", [watch])

    return arrange


def write(path, rows):
    zarr.create_array(path, data=rows, chunks=(500, 3), overwrite=True)
    return path


def fit(source, client=None, cache="auto"):
    options = Options(sample_rows=400, landmarks=32, cache=cache)
    return dgmm_dask.fit(source, 2, 1, client=client, options=options)


def assert_same(result, expected, shift=0):
    assert result.n_samples == expected.n_samples
    np.testing.assert_allclose(result.model.means - shift, expected.model.means, atol=1e-6)
    np.testing.assert_allclose(result.model.covariances(), expected.model.covariances(), atol=1e-6)


def replace_the_worker(client):
    """Closing a worker, unlike retiring it, saves none of its data."""
    (worker,) = client.cluster.workers.values()
    client.sync(worker.close, executor_wait=False)
    for count in (0, 1):
        client.cluster.scale(count)
        client.sync(client.cluster._correct_state)


@pytest.mark.parametrize("cache", [True, False])
def test_a_store_that_grows_between_passes_is_refused(store, rows, after_the_survey, cache):
    after_the_survey(lambda: zarr.open_array(store).append(rows[:1]))
    with pytest.raises(DataError, match=r"has changed .* \(2000, 3\).* \(2001, 3\)"):
        fit(store, cache=cache)


def test_a_value_that_changes_between_passes_is_refused(store, after_the_survey):
    after_the_survey(lambda: zarr.open_array(store).set_basic_selection((1999, 2), 0.5))
    with pytest.raises(DataError, match="data changed during the fit: pass 2"):
        fit(store, cache=False)


def test_a_cached_fit_is_of_the_rows_as_first_read(store, rows, calm, after_the_survey):
    after_the_survey(lambda: write(store, rows + 10))
    assert_same(fit(store, cache=True), calm)
    np.testing.assert_array_equal(zarr.open_array(store), rows + 10)


def test_a_change_shows_when_a_lost_cache_is_read_again(store, rows, client, after_the_survey):
    after_the_survey(lambda: (write(store, rows + 10), replace_the_worker(client)))
    with pytest.raises(DataError, match="data changed during the fit"):
        fit(store, client, cache=True)


def test_a_store_rewritten_between_two_fits_is_read_afresh(store, rows, calm, client):
    samples = dgmm_dask.open_samples(store)
    assert_same(fit(samples, client, cache=True), calm)
    write(store, rows + 10)
    assert_same(fit(samples, client, cache=True), calm, shift=10)


def test_a_store_whose_replacement_was_cut_short_is_still_read(store, calm):
    place = swap.Place.at(str(store))
    place.fs.mkdir(place.workspace.path)
    place.fs.mv(place.path, place.earlier.path, recursive=True)
    assert_same(fit(store), calm)


def test_two_fits_share_a_client(store, rows, calm, client, after_the_survey, tmp_path):
    stores = [store, store, write(tmp_path / "other.zarr", rows + 10)]
    after_the_survey(threading.Barrier(len(stores), timeout=PATIENCE).wait)
    with ThreadPoolExecutor(len(stores)) as pool:
        results = pool.map(lambda path: fit(path, client, cache=True), stores)
    for result, shift in zip(results, (0, 0, 10), strict=True):
        assert_same(result, calm, shift)


def test_rows_in_memory_are_sent_again_after_a_loss(rows, calm, client, after_the_survey):
    first = client.nthreads().keys()
    after_the_survey(lambda: replace_the_worker(client))
    result = fit(rows, client)
    assert not first & client.nthreads().keys()
    assert result.n_passes == calm.n_passes
    assert_same(result, calm)


@pytest.mark.parametrize("deaths", [1, 4])
def test_rows_lost_in_a_pass_are_sent_again_a_few_times(rows, calm, client, monkeypatch, deaths):
    running, go_on, left = threading.Semaphore(0), threading.Event(), list(range(deaths))
    guard = tasks.tuned

    def hang_while_deaths_are_left():
        if left:
            left.pop()
            running.release()
            go_on.wait(PATIENCE)
        return guard()

    monkeypatch.setattr(tasks, "tuned", hang_while_deaths_are_left)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(fit, rows, client)
        for _ in range(deaths):
            assert running.acquire(timeout=PATIENCE)
            replace_the_worker(client)
        go_on.set()
    if deaths == 1:
        assert_same(result.result(), calm)
    else:
        with pytest.raises(ClusterError, match="died again and again with the rows"):
            result.result()
