import logging
import pickle
import tracemalloc
import warnings
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import zarr
from threadpoolctl import threadpool_info, threadpool_limits

import dgmm_dask
from benchmarks.cases import Case
from dgmm_dask import DataError, Options, open_samples
from dgmm_dask.blocks import Statistic
from dgmm_dask.data.rows.samples import source_of
from dgmm_dask.engine import plan
from dgmm_dask.engine.executors import Threads, Worker
from dgmm_dask.engine.passes import Passes
from dgmm_dask.engine.tasks import read, tally
from dgmm_dask.solvers.survey import SurveyPass, take_survey


@dataclass(frozen=True)
class BlasThreads(Statistic):
    def block(self, block):
        threads = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {"blocks": 1, "threads": max(threads)}

    def finish(self, total):
        return total["threads"] / total["blocks"]


@pytest.fixture(scope="module")
def rows():
    return Case(30, (0.15, 0.35, 0.5), (1, 4, 2), 4).draw(100_000, seed=0, noise=1)[1]


@pytest.fixture(scope="module")
def store(rows, tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "rows.zarr"
    zarr.create_array(path, data=rows, chunks=(7000, 30))
    return path


def source(data):
    return source_of(open_samples(data))


def test_a_client_and_a_path_are_enough(store, two_workers):
    before = two_workers.run(lambda dask_worker: dask_worker.state.executed_count)
    with two_workers.as_current():
        result = dgmm_dask.fit(store)
    after = two_workers.run(lambda dask_worker: dask_worker.state.executed_count)
    assert result.converged
    assert result.n_passes <= 5
    assert result.model.ranks.tolist() == [2, 4, 1]
    assert all(after[worker] > before[worker] for worker in before)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dgmm", "em"])
def test_chunks_workers_and_cache_change_nothing(
    method, rows, store, two_workers, assert_same_model
):
    expected = dgmm_dask.fit(rows, 3, 4, method=method)
    for data, client, cache in [
        (store, None, True),
        (store, two_workers, True),
        (store, two_workers, False),
        (da.from_zarr(store).rechunk((33_333, 11)), two_workers, True),
    ]:
        options = Options(cache=cache)
        result = dgmm_dask.fit(data, 3, 4, method=method, client=client, options=options)
        assert result.n_passes == expected.n_passes
        assert_same_model(result.model, expected.model, 1e-8)


def test_an_array_in_memory_stays_out_of_the_graph(rows, two_workers):
    weights = np.ones(2_000_000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert dgmm_dask.fit(rows, 3, 4, client=two_workers).converged
        lazy = open_samples(da.ones((len(weights), 2), chunks=(100_000, 2)), sample_weight=weights)
        with Passes(source_of(lazy), Options(), client=two_workers) as passes:
            assert passes(BlasThreads()) == 1


def test_graphs_carry_no_rows_and_small_chunks_share_tasks(rows, tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "tiny.zarr", data=rows[:50_000], chunks=(50, 30))
    graphs, compute = [], Threads.compute
    monkeypatch.setattr(Threads, "compute", lambda *a: graphs.append(a[1]) or compute(*a))
    result = dgmm_dask.fit(tmp_path / "tiny.zarr", 3, 4, options=Options(cache=False))
    assert len(graphs) == result.n_passes
    assert max(map(len, graphs)) < 20
    assert max(len(pickle.dumps(graph)) for graph in graphs) < 200_000


@pytest.mark.filterwarnings("ignore::dgmm_dask.DataWarning")  # the store has no chunks
@pytest.mark.parametrize("workers", [2, 100, 1000])
def test_a_huge_store_keeps_every_worker_busy_with_few_tasks(workers, tmp_path):
    zarr.create_array(tmp_path, shape=(10**10, 100), chunks=(500_000, 100), dtype="float32")
    rows = source(tmp_path)
    _, parts = rows.parts(plan.task_bytes(rows, [Worker("", 1, 2**32)] * workers))
    assert workers <= len(parts) < 2500


@pytest.mark.filterwarnings("ignore::dgmm_dask.DataWarning")  # the store has no chunks
@pytest.mark.parametrize(("workers", "chunks", "d"), [(2, 200, 100), (3, 101, 30), (7, 999, 50)])
def test_every_worker_gets_as_many_tasks_of_the_same_size(workers, chunks, d, tmp_path):
    zarr.create_array(tmp_path, shape=(chunks * 50_000, d), chunks=(50_000, d), dtype="float32")
    rows = source(tmp_path)
    _, parts = rows.parts(plan.task_bytes(rows, [Worker("", 1, 2**32)] * workers))
    sizes = [len(part.tiles) for part in parts]
    assert len(sizes) % workers == 0
    assert sum(sizes) == chunks
    assert max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize("cache", [True, False])
def test_the_cache_spares_reads_and_every_sweep_is_counted(cache, rows):
    reads = []
    array = da.from_array(rows, chunks=(50_000, 30))
    counted = array.map_blocks(
        lambda block: reads.append(1) or block, meta=rows[:0], name="counted"
    )
    result = dgmm_dask.fit(counted, 3, 4, options=Options(cache=cache))
    assert len(reads) == 2 * (1 if cache else result.n_passes)


def test_blas_has_one_thread_inside_tasks_and_its_own_afterwards(rows):
    with threadpool_limits(2, user_api="blas"), Passes(source(rows), Options()) as passes:
        before = threadpool_info()
        assert passes(BlasThreads()) == 1
        assert threadpool_info() == before


def test_a_chunk_too_large_for_a_worker_is_refused_with_both_figures(store, monkeypatch):
    monkeypatch.setattr(Threads, "workers", lambda _: [Worker("worker w", 1, 20 * 2**20)])
    with pytest.raises(DataError, match=r"needs about [\d.]+ MiB.*worker w has 20.00 MiB"):
        dgmm_dask.fit(store)


def test_a_task_stays_within_its_projected_memory(tmp_path):
    values = np.random.default_rng(0).normal(size=(300_000, 100)).astype(np.float32)
    zarr.create_array(tmp_path / "rows.zarr", data=values, chunks=(100_000, 100))
    rows = source(tmp_path / "rows.zarr")
    _, (part,) = rows.parts(2**30)

    tracemalloc.start()
    tally(SurveyPass(20_000, 0.1, "raise", 0), read(part))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.task_memory(rows) / 3 < peak < plan.task_memory(rows)


def test_the_survey_equals_numpy_and_draws_the_same_rows_from_any_chunks(rows):
    shifted, weights, surveys = rows + 1e8, np.arange(len(rows)) % 3, []
    for chunks in (1000, 41_000):
        data = open_samples(da.from_array(shifted, chunks=(chunks, 30)), sample_weight=weights)
        with Passes(source_of(data), Options()) as passes:
            surveys.append(take_survey(passes, SurveyPass.over(rows.shape, 500, "raise", seed=1)))
    a, b = surveys
    mean = np.average(rows, axis=0, weights=weights)
    np.testing.assert_allclose(a.mean - 1e8, mean, atol=1e-7)
    assert a.scale**2 == pytest.approx(np.average(np.sum((rows - mean) ** 2, 1), weights=weights))
    np.testing.assert_array_equal(a.sample.index, b.sample.index)
    np.testing.assert_array_equal(a.sample.rows, shifted[a.sample.index])
    assert np.histogram(a.sample.index, 5, (0, len(rows)))[0].min() > 70


def test_progress_is_a_bar_in_a_terminal_and_a_log_otherwise(small, capsys, caplog, monkeypatch):
    with caplog.at_level(logging.INFO, "dgmm_dask"):
        dgmm_dask.fit(small[1], 2, 2)
    assert "pass 2" in caplog.text
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    dgmm_dask.fit(small[1], 2, 2)
    assert "100%" in capsys.readouterr().err
