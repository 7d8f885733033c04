"""Requests to a server overlap, as far as memory allows, and end with their task."""

import asyncio
import shutil
import threading
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import TransposeCodec
from zarr.storage import LocalStore, WrapperStore

from dgmm_dask import DataError, Options, open_samples
from dgmm_dask.blocks import Statistic
from dgmm_dask.data import layout
from dgmm_dask.data.address import retries
from dgmm_dask.data.rows.samples import source_of
from dgmm_dask.data.tables.table import Stamp
from dgmm_dask.engine import plan, tasks
from dgmm_dask.engine.executors import Threads, Worker
from dgmm_dask.engine.passes import Passes

X = np.random.default_rng(0).normal(size=(1190, 4))
PATIENCE = 20  # seconds; ends a test that has already failed


class Server(WrapperStore):
    """Notes each request, and answers none until `together` of them are waiting."""

    def expect(self, together=0):
        self.asked, self.together, self.most, self.waiting = [], together, 0, 0
        self.faults, self.full = {}, asyncio.Event()
        return self

    @property
    def chunks(self):
        return sorted(int(key.split("/")[1]) for key in self.asked if key.startswith("c/"))

    async def get(self, key, prototype, byte_range=None):
        self.asked.append(key)
        self.waiting += 1
        self.most = max(self.most, self.waiting)
        if self.waiting >= self.together:
            self.full.set()
        try:
            await asyncio.wait_for(self.full.wait(), PATIENCE)
            if self.faults.get(key):
                raise self.faults[key].pop()
            return await super().get(key, prototype, byte_range)
        finally:
            self.waiting -= 1


@dataclass(frozen=True)
class Total(Statistic):
    work: int = 0
    refused: int = -1  # a row

    def block(self, block):
        if self.refused in block.index:
            raise ArithmeticError("refused")
        return {"total": block.rows.sum(axis=0)}

    def finish(self, total):
        return total["total"]

    def work_bytes(self):
        return self.work


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Of 12 chunks, each a block."""
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    monkeypatch.setattr(retries, "PAUSES", (0, 0))
    zarr.create_array(tmp_path, data=X, chunks=(100, 4))
    return Server(LocalStore(tmp_path, read_only=True)).expect()


def one_part(store, ahead):
    _, (part,) = replace(source_of(open_samples(store)), ahead=ahead).parts(2**30)
    return part


def rows_of(part):
    return np.concatenate([block.rows for block in part])


def readers():
    return [thread for thread in threading.enumerate() if thread.name.startswith("dgmm-dask-read")]


@pytest.mark.parametrize("ahead", [0, 3])
def test_a_part_asks_for_its_first_chunks_and_the_metadata_together(server, ahead):
    part = one_part(server, ahead)
    server.expect(ahead + 2)
    assert_array_equal(rows_of(part), X)
    assert (server.most, server.chunks, readers()) == (ahead + 2, list(range(12)), [])


@pytest.mark.parametrize(("refused", "asked"), [(0, 4), (250, 6)])
def test_a_task_that_fails_has_read_only_so_far_and_leaves_no_thread(server, refused, asked):
    with pytest.raises(ArithmeticError) as caught:
        tasks.tally(Total(refused=refused), tasks.read(one_part(server, 3)))
    assert caught.traceback  # which still holds the task's frames
    assert (server.chunks, server.waiting, readers()) == (list(range(asked)), 0, [])


def test_a_chunk_is_asked_for_again_and_the_first_bad_one_is_named(server, tmp_path):
    part = one_part(server, 5)
    server.faults["c/3/0"] = [ConnectionResetError()] * 2
    assert_array_equal(rows_of(part), X)
    assert server.chunks == sorted([*range(12), 3, 3])
    for i in (2, 4):
        (tmp_path / f"c/{i}/0").write_bytes(b"not a chunk")
    with pytest.raises(DataError, match=r"chunk c/2/0 .*corrupt"):
        rows_of(part)
    assert not readers()


@pytest.mark.parametrize("how", [{"compressors": None}, {"filters": TransposeCodec(order=(1, 0))}])
def test_early_chunks_count_only_if_the_array_is_as_it_was(server, tmp_path, how):
    part = one_part(server, 3)
    zarr.create_array(tmp_path, data=X + 1, chunks=(100, 4), overwrite=True, **how)
    assert_array_equal(rows_of(part), X + 1)
    shutil.rmtree(tmp_path)
    with pytest.raises(DataError, match="vanished"):
        next(iter(part))


def test_a_pass_reads_ahead_only_in_memory_that_the_model_leaves(server, monkeypatch):
    monkeypatch.setattr(Threads, "workers", lambda _: [Worker("", 1, 2**30)])
    monkeypatch.setattr("dgmm_dask.data.rows.source.Source.check_unchanged", lambda _: None)
    with Passes(source_of(open_samples(server)), Options(cache=False)) as passes:
        for work, together in [(0, 13), (700 * 10**6, 2)]:
            server.expect(together)
            np.testing.assert_allclose(passes(Total(work)), X.sum(axis=0))
            assert server.most == together


def test_a_pilots_chunks_are_asked_for_together(server):
    index = np.array([5, 6, 420, 1189])
    with Passes(source_of(open_samples(server)), Options()) as passes:
        server.expect(4)
        assert_array_equal(passes.rows_at(index, Total()).rows, X[index])
    assert (server.most, server.chunks) == (4, [0, 4, 11])


def test_outputs_are_made_of_several_chunks_at_a_time(server, monkeypatch):
    source = source_of(open_samples(server))
    monkeypatch.setattr("dgmm_dask.data.rows.source.MAPPED_AHEAD_BYTES", 4 * source.ahead_bytes)
    sums = source.map_rows(lambda rows: rows.sum(axis=1), name="sums", dtype=float, fill=0)
    server.expect(5)
    assert_array_equal(sums.compute(scheduler="synchronous"), X.sum(axis=1))
    assert (server.most, sums.chunks) == (5, ((400, 400, 390),))


def test_reading_ahead_stays_in_the_projection_and_is_for_servers_only(tmp_path):
    zarr.create_array(tmp_path, data=np.tile(X, (600, 1)), chunks=(140_000, 4), compressors=None)
    source = source_of(open_samples(WrapperStore(LocalStore(tmp_path, read_only=True))))
    workers = [Worker("", 1, 2**32), Worker("", 2, 2**29 + 2**27)]
    assert plan.blocks_ahead(source_of(open_samples(tmp_path)), workers, False) == 0
    assert plan.blocks_ahead(source, workers[1:], True) == 1
    source = replace(source, ahead=plan.blocks_ahead(source, workers, False))
    assert source.ahead == 2
    _, (part,) = source.parts(2**30)
    tracemalloc.start()
    assert sum(map(len, part)) == source.n_rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan.task_memory(source) - plan.TILE_WORK_BYTES


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_tables_files_are_read_together(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1)
    urls = [f"memory://{tmp_path.name}/{i}.{kind}" for i in range(7)]
    for url, rows in zip(urls, np.split(X, 7), strict=True):
        getattr(pd.DataFrame(rows).add_prefix("x"), f"to_{kind}")(url, index=False)
    source = source_of(open_samples(urls))
    together, opened = threading.Barrier(3, timeout=PATIENCE), Stamp.check
    monkeypatch.setattr(Stamp, "check", lambda stamp: (together.wait(), opened(stamp)))
    index = np.array([0, 400, 1189])
    with Passes(source, Options()) as passes:
        np.testing.assert_allclose(passes.rows_at(index, Total()).rows, X[index])
    assert not readers()


def test_a_task_of_small_outputs_takes_several_flights_of_chunks(server, monkeypatch):
    source = source_of(open_samples(server))
    monkeypatch.setattr("dgmm_dask.data.rows.source.MAPPED_AHEAD_BYTES", 2 * source.ahead_bytes)
    monkeypatch.setattr("dgmm_dask.data.rows.source.FEWEST_MAPPED_TASKS", 2)
    sums = source.map_rows(lambda rows: rows.sum(axis=1), name="sums", dtype=float, fill=0)
    assert_array_equal(sums.compute(scheduler="synchronous"), X.sum(axis=1))
    assert sums.chunks == ((600, 590),)
