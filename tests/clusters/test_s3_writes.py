"""A write to S3 of which any one request is refused has either happened or changed nothing."""

import os
from contextlib import suppress
from itertools import count

import dask.array as da
import numpy as np
import pytest
import zarr

import dgmm_dask
from benchmarks.minio import BUCKET
from dgmm_dask.data.address.places import Place, readable
from dgmm_dask.write import swap
from dgmm_dask.write.arrays import write_rows
from dgmm_dask.write.storage import Target

ROWS = np.random.default_rng(0).normal(size=(60, 2))


def outcomes(s3, name, prepare, write, stride):
    """Refuse each request of `write` in turn. Yields whether it returned."""
    folder = f"{BUCKET}/{name}"
    prepare()
    before = s3.snapshot(folder)
    for refused in count(0, stride):
        s3.restore(folder, before)
        s3.requests.clear()
        s3.failed.clear()
        s3.fault = lambda _, n=refused: "AccessDenied" if len(s3.requests) == n + 1 else None
        try:
            write()
            returned = True
        except (OSError, ValueError):
            returned = False
        s3.quieten()
        yield returned
        if not s3.failed:
            assert returned
            print(f"{name}: {len(s3.requests)} requests")
            return


@pytest.fixture
def stride():
    """Every request takes several minutes."""
    return 1 if os.environ.get("EVERY_REQUEST") else 31


def test_each_request_of_a_swap(s3):
    place = Place.at(f"{BUCKET}/swap/a.zarr")
    new = place.workspace / "draft"

    def prepare():
        for store, content in ((place, b"old"), (new, b"new")):
            s3.fs.pipe({(store / name).path: content for name in ("zarr.json", "c/0")})

    def write():
        try:
            swap.swap(new, place)
        finally:
            with suppress(OSError):
                swap.settle(place)

    for returned in outcomes(s3, "swap", prepare, write, 1):
        found = s3.snapshot(readable(place.url))
        assert list(found.values()) == [b"new" if returned else b"old"] * 2


def test_a_model(s3, stride):
    path = f"{BUCKET}/model/m.zarr"
    stride = 6 * stride - 5  # a model has many arrays, which are all written alike
    old, new = (dgmm_dask.fit(ROWS + shift, 1, "full") for shift in (0, 1))
    for returned in outcomes(s3, "model", lambda: old.save(path), lambda: new.save(path), stride):
        expected = new if returned else old
        np.testing.assert_array_equal(dgmm_dask.load(path).model.means, expected.model.means)


@pytest.mark.parametrize("replacing", [True, False])
@pytest.mark.parametrize("kind", ["samples", "labels"])
def test_converted_stores_and_labels(s3, stride, tmp_path, kind, replacing):
    name = f"{kind}-{replacing}"
    path = f"{BUCKET}/{name}/s.zarr"

    def write(value):
        if kind == "samples":
            (tmp_path / "t.csv").write_text(f"x\n{value}\n{value}\n")
            dgmm_dask.convert(tmp_path / "t.csv", path, overwrite=True)
        else:
            write_rows({kind: da.full(2, value, chunks=1)}, Target(path, kind, True))

    for returned in outcomes(s3, name, lambda: replacing and write(1), lambda: write(2), stride):
        if returned or replacing:
            found = zarr.open_group(readable(path), mode="r")[kind][:]
            assert found.ravel().tolist() == [1 + returned] * 2
        else:
            with pytest.raises((dgmm_dask.DataError, FileNotFoundError)):
                zarr.open_group(readable(path), mode="r")


def test_a_checkpoint(s3):
    path, expected = f"{BUCKET}/saved/c", dgmm_dask.fit(ROWS, 1, "full")

    def fit():
        return dgmm_dask.fit(ROWS, 1, "full", checkpoint=path)

    def begin():
        fit()
        s3.fs.rm_file(f"{path}/pass-000002.npz")

    for returned in outcomes(s3, "saved", begin, fit, 1):
        assert s3.fs.exists(f"{path}/pass-000001.npz")
        assert s3.fs.exists(f"{path}/pass-000002.npz") == returned
        np.testing.assert_array_equal(fit().model.means, expected.model.means)
