"""Stores, checkpoints, models and labels on S3, also when it fails."""

import itertools
from collections import Counter
from collections.abc import Iterator
from urllib.parse import parse_qs

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import dgmm_dask
from benchmarks.minio import BUCKET, CREDENTIALS
from dgmm_dask.data.address import retries
from tests.clusters.harness import DGMM_DASK, SIZES, Cluster, assert_same, write_samples
from tests.clusters.s3_server import S3Server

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
    s3.fault, s3.reply = lambda request: None, lambda request, query: None


@pytest.fixture
def small(s3: S3Server, monkeypatch: pytest.MonkeyPatch) -> Iterator[np.ndarray]:
    """The rows of small.zarr, one chunk, with botocore's retries off so that ours show."""
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(retries, "PAUSES", (0.01,) * 4)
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


def test_each_chunk_takes_one_request_and_nothing_is_listed(s3):
    zarr.create_array(path := f"{BUCKET}/twenty.zarr", data=np.ones((20, 2)), chunks=(1, 2))
    s3.requests.clear()
    dgmm_dask.open_samples(path).to_dask().compute()
    assert sum("/c/" in request for request in s3.requests) == 20
    assert not [request for request in s3.requests if ".zarr/" not in request]


def test_a_chunk_that_is_listed_and_then_not_found_is_refused(s3, small):
    s3.fault = lambda request: "NoSuchKey" if "/c/" in request else None
    with pytest.raises(dgmm_dask.DataError, match="is listed, but is not there"):
        read_small()


@pytest.mark.parametrize("pages", ["the first", "all"])
def test_a_listing_with_empty_pages_gives_no_right_to_delete(s3, calm, pages):
    s3.fs.pipe_file(thesis := f"{BUCKET}/notes/thesis.txt", b"years of work")
    empty = "<KeyCount>0</KeyCount><IsTruncated>false</IsTruncated>"
    first = empty.replace("false", "true") + "<NextContinuationToken>a</NextContinuationToken>"
    second = "<Contents><Key>notes/thesis.txt</Key><Size>13</Size></Contents>"

    def reply(_: str, query: str) -> str | None:
        if parse_qs(query).get("prefix") != ["notes/"]:
            return None
        page = empty if pages == "all" else second if "continuation-token" in query else first
        return f"<ListBucketResult>{page}</ListBucketResult>"

    s3.reply = reply
    with pytest.raises(OSError, match="not a Zarr store" if pages != "all" else "lacks a file"):
        calm.save(f"{BUCKET}/notes")
    s3.reply = lambda request, query: None
    assert s3.snapshot(f"{BUCKET}/notes") == {thesis.removeprefix("s3://"): b"years of work"}


def test_expired_credentials_are_named_in_every_kind_of_request(s3, small, calm):
    s3.fault = lambda request: "ExpiredToken"
    for attempt in (
        read_small,
        lambda: dgmm_dask.open_samples(f"{BUCKET}/table.csv"),
        lambda: calm.save(f"{BUCKET}/m.zarr"),
        lambda: dgmm_dask.load(f"{BUCKET}/m.zarr"),
        lambda: dgmm_dask.fit(small, 1, checkpoint=f"{BUCKET}/saved"),
    ):
        with pytest.raises((OSError, ValueError), match=r"credentials (may )?have expired"):
            attempt()


def test_no_right_to_delete_is_found_before_the_first_pass(s3, cluster, processes):
    cluster.gate.reset()
    s3.fault = lambda request: "AccessDenied" if request.startswith(("DELETE", "POST")) else None
    fit = ("fit", SAMPLES, "-o", f"{BUCKET}/kept.zarr", "--scheduler", cluster.address)
    assert "cannot be deleted" in processes.start(*DGMM_DASK, *fit).expect(1)
    assert not cluster.gate.passes()


def test_a_zarr_2_group_opens_without_the_right_to_list(s3, small):
    dataset = xr.Dataset({"x": (("n", "d"), small)})
    dataset.to_zarr(path := f"{BUCKET}/two.zarr", zarr_format=2, consolidated=True)
    present = set(s3.fs.find(path))
    s3.fault = lambda request: None if request.split(" /")[1] in present else "AccessDenied"
    np.testing.assert_array_equal(dgmm_dask.open_samples(path).to_dask(), small)
