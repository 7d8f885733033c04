"""Stores, tables, checkpoints and models on a real object store."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import dgmm_dask
from benchmarks.minio import BUCKET, CREDENTIALS, Minio, environment
from dgmm_dask.write import swap
from tests.clusters.harness import (
    DGMM_DASK,
    SIZES,
    Cluster,
    assert_same,
    need_programs,
    write_samples,
)


@pytest.fixture(scope="module")
def minio(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Minio]:
    need_programs("minio")
    with Minio(tmp_path_factory.mktemp("minio")) as server, pytest.MonkeyPatch.context() as patch:
        for name, value in environment(server.url).items():
            patch.setenv(name, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        server.fs = fsspec.filesystem("s3", use_listings_cache=False)
        yield server


@pytest.fixture(scope="module")
def cluster(minio: Minio, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    """Started after the server, so that the workers have its address and credentials."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.scale(2)
        yield started


def test_reads_and_all_kinds_of_write_outlast_an_outage_of_25_seconds(minio, cluster, store, calm):
    samples, out = f"{BUCKET}/samples.zarr", f"{BUCKET}/out"
    write_samples(samples, cluster.client)
    calm.save(f"{out}/model.zarr")
    cluster.gate.reset(2)
    with ThreadPoolExecutor() as pool:
        how = {"client": cluster.client, "checkpoint": f"{out}/saved"}
        fit = pool.submit(dgmm_dask.fit, samples, 2, 2, **how)
        cluster.gate.wait()
        minio.stop()
        (restart := threading.Timer(25, minio.start)).start()
        cluster.gate.open()  # the rows are cached, so the pass ends, and must be saved
        writes = [
            pool.submit(calm.save, f"{out}/model.zarr"),
            pool.submit(dgmm_dask.simulate, f"{out}/new.zarr", 100),
        ]
        labels = pool.submit(lambda: calm.predict(samples).compute(scheduler="threads"))
        restart.join()
    for write in writes:
        write.result()
    assert_same(fit.result(), calm)
    assert_same(dgmm_dask.load(f"{out}/model.zarr"), calm)
    assert xr.open_zarr(f"{out}/new.zarr").samples.shape[0] == 100
    np.testing.assert_array_equal(labels.result(), calm.predict(store))


@pytest.mark.parametrize("shard_rows", [20, 2**21], ids=["read whole", "read by its index"])
def test_an_empty_shard_is_refused(minio, shard_rows, monkeypatch):
    monkeypatch.setattr("dgmm_dask.data.layout.GATHER_BYTES", 2**20)
    path, sizes = f"{BUCKET}/{shard_rows}.zarr", {"chunks": (shard_rows // 2, 2)}
    zarr.create_array(path, shape=(shard_rows, 2), dtype="f4", shards=(shard_rows, 2), **sizes)
    minio.fs.pipe_file(f"{path}/c/0/0", b"")
    with pytest.raises(dgmm_dask.DataError, match=r"chunk c/0/0 .*corrupt or truncated"):
        dgmm_dask.open_samples(path).to_dask().compute(scheduler="threads")


def test_a_model_is_saved_where_one_was_deleted_and_never_among_other_files(minio, calm):
    calm.save(path := f"{BUCKET}/again.zarr")
    minio.fs.rm(minio.fs.find(path))
    calm.save(path)
    assert_same(dgmm_dask.load(path), calm)
    minio.fs.pipe_file(thesis := f"{BUCKET}/notes/drafts/thesis.txt", b"years of work")
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        calm.save(f"{BUCKET}/notes", overwrite=True)
    assert minio.fs.find(f"{BUCKET}/notes") == [thesis.removeprefix("s3://")]


def test_a_partitioned_folder_is_fitted_and_labelled(minio, cluster, processes, store, calm):
    rows, folder = dgmm_dask.open_samples(store).to_dask().compute(), f"{BUCKET}/table"
    frame = pd.DataFrame(rows).add_prefix("x").assign(id=2**60 + np.arange(len(rows)))
    frame = frame.assign(month=frame.id % 12, site=np.where(frame.id % 5, "a b", "007"))
    pq.write_to_dataset(pa.table(frame), folder[5:], ["month", "site"], minio.fs)
    minio.fs.pipe_file(f"{folder}/_SUCCESS", b"")
    model, labels = f"{BUCKET}/of-table/model.zarr", f"{BUCKET}/of-table/labels.parquet"
    on_cluster = ("--scheduler", cluster.address, "--overwrite")
    fit = ("fit", folder, "-o", model, *SIZES, "--exclude", "id", *on_cluster)
    processes.start(*DGMM_DASK, *fit).expect(0)
    predict = ("predict", model, folder, "-o", labels, "--keep", "id,month,site", *on_cluster)
    processes.start(*DGMM_DASK, *predict).expect(0)

    result = dgmm_dask.load(model)
    np.testing.assert_allclose(result.model.weights, calm.model.weights, atol=0.01)
    found = pq.read_table(labels[5:], filesystem=minio.fs).sort_by("id").to_pydict()
    expected = frame[["id", "month", "site"]].assign(label=result.predict(rows))
    assert found == expected.to_dict("list")


def test_an_unfinished_write_is_named_as_such(minio):
    minio.fs.pipe_file(f"{BUCKET}/unfinished.zarr/{swap.UNFINISHED}", b"")
    with pytest.raises(dgmm_dask.DataError, match="is incomplete"):
        dgmm_dask.open_samples(f"{BUCKET}/unfinished.zarr")


def test_a_missing_bucket_is_suspected(minio):
    with pytest.raises(dgmm_dask.DataError, match="the bucket and the credentials"):
        dgmm_dask.open_samples("s3://absent-bucket/samples.zarr")


def test_storage_options_stand_in_for_the_environment(minio, monkeypatch, tmp_path):
    options = {
        "endpoint_url": minio.url,
        "key": CREDENTIALS["AWS_ACCESS_KEY_ID"],
        "secret": CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
    }
    for name in CREDENTIALS:
        monkeypatch.delenv(name)
    minio.fs.clear_instance_cache()
    how, folder = {"storage_options": options}, f"{BUCKET}/options"
    dgmm_dask.simulate(f"{folder}/s.zarr", 600, n_features=4, ranks=[1, 1], noise=0.1, **how)
    result = dgmm_dask.fit(f"{folder}/s.zarr", 2, "full", checkpoint=f"{folder}/c", **how)
    result.save(f"{folder}/m.zarr", **how)
    assert dgmm_dask.load(f"{folder}/m.zarr", **how).n_samples == 600
    fs = type(minio.fs)(**options)
    fs.pipe_file(f"{folder}/t.csv", b"x,y\n1,2\n3,4\n")
    dgmm_dask.convert(f"{folder}/t.csv", f"{folder}/t.zarr", **how)
    for source in ("t.csv", "t.zarr"):
        rows = dgmm_dask.open_samples(f"{folder}/{source}", **how).to_dask().compute()
        assert rows.tolist() == [[1, 2], [3, 4]]
    assert not any(options["secret"].encode() in fs.cat_file(name) for name in fs.find(folder))
    monkeypatch.undo()
    minio.fs.clear_instance_cache()
