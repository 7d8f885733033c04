"""Stores, checkpoints, models and labels on S3, also when it fails."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import dgmm_dask
from dgmm_dask.data.address import retries
from dgmm_dask.write import swap
from tests.clusters.harness import DGMM_DASK, SIZES, Cluster, assert_same, write_samples
from tests.clusters.s3_server import BUCKET, CREDENTIALS, S3Server

SAMPLES = f"{BUCKET}/samples.zarr"


@pytest.fixture(scope="module")
def cluster(s3: S3Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    """Started after the server, so that the workers have its address and credentials."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        started.scale(2)
        write_samples(SAMPLES, started.client)
        yield started


@pytest.fixture(autouse=True)
def _healthy_again(s3: S3Server) -> Iterator[None]:
    s3.requests.clear()
    s3.failed.clear()
    yield
    s3.fault = lambda request: None


@pytest.fixture
def small(s3: S3Server, monkeypatch: pytest.MonkeyPatch) -> Iterator[np.ndarray]:
    """The rows of small.zarr, one chunk, with botocore's retries off so that ours show."""
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(retries, "PAUSES", (0.01,) * len(retries.PAUSES))
    monkeypatch.setattr(type(s3.fs), "retries", 1)
    s3.reconnect()
    rows = np.arange(40.0).reshape(10, 4)
    zarr.create_array(f"{BUCKET}/small.zarr", data=rows, overwrite=True)
    s3.requests.clear()
    yield rows
    s3.reconnect()


def read_small() -> np.ndarray:
    return dgmm_dask.open_samples(f"{BUCKET}/small.zarr").to_dask().compute()


def is_chunk_read(request: str) -> bool:
    return request.startswith("GET") and "/c/" in request


def test_fit_and_predict_with_everything_on_a_failing_s3(s3, cluster, processes, store, calm):
    model, labels, checkpoint = (f"{BUCKET}/out/{n}" for n in ("model", "labels", "saved"))
    errors, seen = itertools.cycle(["InternalError", "SlowDown"]), Counter()

    def storm(request: str) -> str | None:
        """The first request for each chunk of samples and each pass, and every 40th of all."""
        seen[request] += 1
        aimed = "/samples/c/" in request or request.endswith(".npz")
        return next(errors) if (aimed and seen[request] == 1) or seen.total() % 40 == 0 else None

    s3.fault = storm
    on_cluster = ("--scheduler", cluster.address)
    fit = ("fit", SAMPLES, "-o", model, *SIZES, "--checkpoint", checkpoint, *on_cluster)
    processes.start(*DGMM_DASK, *fit).expect(0)
    processes.start(*DGMM_DASK, "predict", model, SAMPLES, "-o", labels, *on_cluster).expect(0)
    s3.fault = lambda request: None
    print(f"{len(s3.failed)} of {len(s3.requests)} requests failed")
    assert any(map(is_chunk_read, s3.failed))
    assert any(request.startswith("PUT") for request in s3.failed)

    assert len(cluster.gate.passes()) == calm.n_passes
    assert_same(dgmm_dask.load(model), calm)
    np.testing.assert_array_equal(xr.open_zarr(labels)["labels"], calm.predict(store))
    assert_same(dgmm_dask.fit(SAMPLES, 2, 2, client=cluster.client, checkpoint=checkpoint), calm)
    assert len(cluster.gate.passes()) == calm.n_passes + 1  # the one that confirms the rows

    logs = [process.log.read_bytes() for process in cluster.started + processes.started]
    for content in [*logs, *map(s3.fs.cat_file, s3.fs.find(f"{BUCKET}/out"))]:
        assert not any(secret.encode() in content for secret in CREDENTIALS.values())


def test_a_partitioned_folder_is_fitted_and_labelled(s3, cluster, processes, store, calm):
    rows, folder = dgmm_dask.open_samples(store).to_dask().compute(), f"{BUCKET}/table"
    frame = pd.DataFrame(rows).add_prefix("x").assign(id=2**60 + np.arange(len(rows)))
    frame = frame.assign(month=frame.id % 12, site=np.where(frame.id % 5, "a b", "007"))
    pq.write_to_dataset(pa.table(frame), folder[5:], ["month", "site"], s3.fs)
    s3.fs.pipe_file(f"{folder}/_SUCCESS", b"")
    model, labels = f"{BUCKET}/of-table/model.zarr", f"{BUCKET}/of-table/labels.parquet"
    on_cluster = ("--scheduler", cluster.address, "--overwrite")
    fit = ("fit", folder, "-o", model, *SIZES, "--exclude", "id", *on_cluster)
    processes.start(*DGMM_DASK, *fit).expect(0)
    predict = ("predict", model, folder, "-o", labels, "--keep", "id,month,site", *on_cluster)
    processes.start(*DGMM_DASK, *predict).expect(0)

    result = dgmm_dask.load(model)
    np.testing.assert_allclose(result.model.weights, calm.model.weights, atol=0.01)
    found = pq.read_table(labels[5:], filesystem=s3.fs).sort_by("id").to_pydict()
    expected = frame[["id", "month", "site"]].assign(label=result.predict(rows))
    assert found == expected.to_dict("list")


def test_a_folder_may_have_the_name_of_a_file(s3):
    for i in range(2):
        pq.write_table(
            pa.table({"x": [i + 0.5]}), f"{BUCKET[5:]}/t.parquet/{i}_0", filesystem=s3.fs
        )
    for url in (f"{BUCKET}/t.parquet", f"{BUCKET}/t.parquet/"):
        assert dgmm_dask.open_samples(url).to_dask().compute().tolist() == [[0.5], [1.5]]
    s3.fault = lambda request: "AccessDenied" if request.endswith("1_0") else None
    with pytest.raises(dgmm_dask.DataError, match=r"1_0.*access is refused"):
        dgmm_dask.open_samples(url)


def test_passing_errors_are_outlasted(s3, small):
    s3.fault = lambda r: "SlowDown" if is_chunk_read(r) and len(s3.failed) < 4 else None
    np.testing.assert_array_equal(read_small(), small)
    assert len(s3.failed) == 4


def test_errors_that_do_not_pass_end_the_read(s3, small):
    s3.fault = lambda request: "InternalError" if is_chunk_read(request) else None
    with pytest.raises(OSError, match="failed 5 times in a row"):
        read_small()
    assert len(s3.failed) == 5


def test_bad_data_are_not_read_again(s3, small):
    s3.fs.pipe_file(f"{BUCKET}/small.zarr/c/0/0", b"not a chunk")
    with pytest.raises(dgmm_dask.DataError, match=r"chunk c/0/0 .* corrupt"):
        read_small()
    assert sum(map(is_chunk_read, s3.requests)) == 1


def test_an_unfinished_write_is_named_as_such(s3):
    s3.fs.pipe_file(f"{BUCKET}/unfinished.zarr/{swap.UNFINISHED}", b"")
    with pytest.raises(dgmm_dask.DataError, match="is incomplete"):
        dgmm_dask.open_samples(f"{BUCKET}/unfinished.zarr")


def test_a_missing_bucket_is_suspected(s3):
    with pytest.raises(dgmm_dask.DataError, match="the bucket and the credentials"):
        dgmm_dask.open_samples("s3://absent-bucket/samples.zarr")
