"""Workers die, are replaced and arrive late; the answer stays that of a calm run."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import dgmm_dask
from dgmm_dask import FitResult, Options
from dgmm_dask.errors import ClusterError
from tests.clusters.gate import wait_until
from tests.clusters.harness import Cluster, assert_same

caching = pytest.mark.parametrize("cache", [True, False], ids=["cached", "uncached"])


def fit_through(
    strike: Callable[[int], None], number: int, cluster: Cluster, store: Path, options: Options
) -> FitResult:
    """A fit in whose pass `number` a worker is held, and `strike` is called with its process id."""
    cluster.gate.reset(number)
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(dgmm_dask.fit, store, 2, 2, client=cluster.client, options=options)
        try:
            strike(cluster.gate.wait())
        finally:
            cluster.gate.open()
        return fit.result()


@caching
@pytest.mark.parametrize("stage", ["survey", "first moments", "last moments"])
def test_a_worker_is_killed_in_a_pass(cluster, store, calm, stage, cache):
    number = {"survey": 1, "first moments": 2, "last moments": calm.n_passes}[stage]
    result = fit_through(cluster.kill_worker, number, cluster, store, Options(cache=cache))
    assert cluster.gate.repeats(number) >= 1
    assert_same(result, calm)


@caching
def test_a_worker_is_killed_while_the_driver_fits_the_sample(
    cluster, store, calm, cache, caplog, monkeypatch
):
    def after_the_survey(record: logging.LogRecord) -> bool:
        if record.getMessage().startswith("pass 1 "):
            cluster.kill_worker(cluster.gate.passes()[0][0][1])
        return True

    caplog.set_level(logging.INFO, "dgmm_dask")
    monkeypatch.setattr(logging.getLogger("dgmm_dask"), "filters", [after_the_survey])
    result = dgmm_dask.fit(store, 2, 2, client=cluster.client, options=Options(cache=cache))
    assert len(cluster.workers) == 1
    assert_same(result, calm)


@caching
def test_all_workers_are_replaced(cluster, store, calm, cache):
    def replace_all(_: int) -> None:
        cluster.scale(0)
        cluster.scale(2)

    first = set(cluster.workers)
    result = fit_through(replace_all, 2, cluster, store, Options(cache=cache))
    assert cluster.gate.passes()[1][-1][1] not in first
    assert_same(result, calm)


def test_a_worker_that_joins_late_shares_the_work(cluster, store, calm):
    def join(_: int) -> None:
        late = cluster.add_worker()
        wait_until(lambda: late in dict(cluster.gate.passes()[1]).values(), "it to take a task")

    cluster.scale(1)
    assert_same(fit_through(join, 2, cluster, store, Options(cache=False)), calm)


def test_the_wait_for_replacements_is_bounded(cluster, store):
    with pytest.raises(ClusterError, match="no worker for 1 s"):
        fit_through(lambda _: cluster.scale(0), 2, cluster, store, Options(worker_timeout=1))
