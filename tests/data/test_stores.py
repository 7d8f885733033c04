"""Zarr in all its forms, whole and damaged."""

import json
import pickle
import shutil
import traceback
import tracemalloc

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, TransposeCodec
from zarr.storage import LocalStore, MemoryStore, WrapperStore, ZipStore

from dgmm_dask import fit
from dgmm_dask.data import layout
from dgmm_dask.data.address import retries
from dgmm_dask.data.rows.samples import open_samples, source_of
from dgmm_dask.errors import DataError, DataWarning

X = np.random.default_rng(0).normal(size=(101, 6)).astype(np.float32)

FORMS = {
    "default": {},
    "v2": {"zarr_format": 2},
    "raw": {"compressors": None},
    "blosc": {"compressors": BloscCodec()},
    "gzip": {"compressors": GzipCodec()},
    "v2 blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "v2 fortran": {"zarr_format": 2, "order": "F"},
    "v2 big-endian": {"zarr_format": 2, "dtype": ">f4"},
    "v2 filter": {"zarr_format": 2, "filters": numcodecs.Shuffle(4)},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "transposed": {"filters": TransposeCodec(order=(1, 0))},
    "sharded": {"shards": (50, 6)},
    "split features": {"chunks": (25, 4)},
    "tiny chunks": {"chunks": (2, 6)},
    "one huge chunk": {"chunks": (1000, 6)},
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 1200)
    monkeypatch.setattr(retries, "PAUSES", (0, 0))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.zarr"


def write(store, values=X, **options):
    options = {"shape": values.shape, "dtype": values.dtype, "chunks": (25, 6)} | options
    array = zarr.create_array(store, **options)
    array[...] = values
    return array


def read(source, **options):
    _, parts = source_of(open_samples(source, **options)).parts(2000)
    return np.concatenate([b.rows for part in parts for b in pickle.loads(pickle.dumps(part))])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(path, form):
    write(path, **FORMS[form])
    for source in (path, WrapperStore(LocalStore(path, read_only=True))):  # as from a server
        assert_array_equal(read(source), X, strict=True)


def test_tiny_chunks_are_merged_and_shards_read_whole(path):
    for options, sizes in [({}, [50, 50, 1]), ({"shards": (80, 6)}, [80, 21])]:
        write(path, chunks=(2, 6), overwrite=True, **options)
        _, (part,) = source_of(open_samples(path)).parts(10**6)
        assert [len(block) for block in part] == sizes


def test_features_stored_first_in_long_chunks_are_read_in_pieces(path, monkeypatch):
    monkeypatch.setattr(layout, "GATHER_BYTES", 100)
    write(path, X.T, chunks=(1, 101))
    with pytest.warns(DataWarning, match="about 6 times"):
        assert_array_equal(read(path, feature_dims=0), X)


def test_parts_hold_no_data_and_no_relative_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = write("x.zarr", np.tile(X, (20, 1)), chunks=(1010, 6))
    opened = [source_of(open_samples(source)) for source in ("x.zarr", array)]
    monkeypatch.chdir(tmp_path.parent)
    for source in opened:
        graph, parts = source.parts(0)
        assert graph == {}
        assert len(pickle.dumps(parts[0])) < 2000
        assert len(list(parts[0])) == len(list(parts[0])) == 1


def test_a_zip_is_read_and_never_truncated(tmp_path):
    with ZipStore(tmp_path / "x.zip", mode="w") as store:
        array = write(zarr.create_group(store).store, name="x")
        with pytest.raises(DataError, match="close the ZipStore"):
            open_samples(array)
    for source in (array, tmp_path / "x.zip", tmp_path / "x.zip" / "x"):
        assert_array_equal(read(source), X)


def test_a_zipped_folder_points_to_the_store_inside(path):
    write(path)
    archive = shutil.make_archive(path, "zip", path.parent, path.name)
    assert_array_equal(read(f"{archive}/x.zarr"), X)
    with pytest.raises(DataError, match=r"x\.zarr\.zip/x\.zarr"):
        open_samples(archive)


def test_a_part_of_a_memory_store_carries_only_its_own_chunks():
    array = write(MemoryStore(), np.tile(X, (20, 1)), chunks=(101, 6), name="deep/x")
    source = source_of(open_samples(array))
    assert source.in_memory
    assert len(pickle.dumps(source.parts(0)[1][0])) < 4 * X.nbytes
    assert_array_equal(read(array), array[:])


def test_a_url_is_read_afresh(tmp_path):
    url = f"memory://{tmp_path.name}/x.zarr"
    for values in (X, X[:50] + 1):
        write(url, values, overwrite=True)
        assert_array_equal(read(url), values)


def test_the_one_data_array_of_a_group_is_found(path):
    zarr.create_group(path)
    write(path, name="samples", attributes={"feature_names": list("abcdef")})
    write(path, X[:, 0], name="labels", chunks=(50,))
    write(path, X + 1, name="truth/means")
    assert_array_equal(read(path), X)
    assert open_samples(path).feature_names == tuple("abcdef")
    assert_array_equal(read(path, variable="truth/means"), X + 1)
    with pytest.raises(DataError, match="'labels', 'samples', 'truth'"):
        open_samples(path, variable="sample")
    write(path, name="more")
    with pytest.raises(DataError, match=r"several arrays: 'more' .*'samples'"):
        open_samples(path)


def test_stale_consolidated_metadata_is_ignored(path):
    zarr.create_group(path, zarr_format=2)
    array = write(path, X[:50], name="x", zarr_format=2)
    zarr.consolidate_metadata(path)
    array.append(X[50:])
    assert_array_equal(read(path), X)
    assert_array_equal(read(zarr.open_group(path, mode="r")["x"]), X)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -9999},
        {"dtype": "i1", "scale_factor": 0.1, "_Unsigned": "true", "_FillValue": -1},
        {"_FillValue": 1e20},
        {"missing_value": -9999.0, "_FillValue": None},
        {},
    ],
)
def test_packed_values_are_decoded_as_xarray_does(path, zarr_format, encoding):
    values = np.where(X > 1, np.nan, np.abs(X) * 6)
    dataset = xr.Dataset({"x": (("n", "d"), values)})
    dataset.to_zarr(path, zarr_format=zarr_format, encoding={"x": encoding}, consolidated=False)
    expected = xr.open_zarr(path, consolidated=False).x.values
    assert_array_equal(np.isnan(expected), X > 1)
    assert_array_equal(read(path), expected, strict=True)


def test_times_that_cannot_be_decoded_label_features_as_numbers(path):
    month = xr.Variable("month", np.arange(6), {"units": "months since 2000-01-01"})
    xr.Dataset({"x": (("n", "month"), X)}, {"month": month}).to_zarr(path, consolidated=False)
    assert open_samples(path).feature_names == tuple("012345")


def test_zeros_of_a_plain_array_stay_data(path):
    write(path, X.round(), zarr_format=2, fill_value=0)
    assert_array_equal(read(path), X.round())


@pytest.mark.parametrize("local", [True, False])
def test_absent_chunks_are_counted_and_read_as_fill(path, local):
    values = X.copy()
    values[25:75] = 7
    array = write(path if local else MemoryStore(), values, fill_value=7, name="x")
    with pytest.warns(DataWarning, match=r"chunks of .* are absent and read as 7"):
        assert_array_equal(read(array), values)
    with pytest.warns(DataWarning, match=r"2 of the 5 chunks .*c/1/0\) and read as 7"):
        fit(array, 1, rank=0)


@pytest.mark.parametrize("form", ["default", "raw", "blosc", "gzip", "sharded"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_truncated_chunk_is_named(path, form, kept):
    write(path, **FORMS[form])
    chunk = path / "c/1/0"
    chunk.write_bytes(chunk.read_bytes()[: int(kept * chunk.stat().st_size)])
    with pytest.raises(DataError, match=r"chunk c/1/0 of .*x\.zarr"):
        read(path)


@pytest.mark.parametrize("form", ["default", "blosc"])
def test_a_sound_chunk_of_the_wrong_size_is_refused(path, tmp_path, form):
    write(path, **FORMS[form])
    write(tmp_path / "other", chunks=(20, 6), **FORMS[form])
    shutil.copy(tmp_path / "other/c/0/0", path / "c/0/0")
    with pytest.raises(DataError, match="480 bytes where 600"):
        read(path)


def test_a_changed_or_vanished_store_is_never_read(path):
    array = write(path)
    source = source_of(open_samples(path))
    part = source.parts(0)[1][0]
    checks = [source.check_unchanged, pickle.loads(pickle.dumps(source.probe)), lambda: list(part)]
    array.append(X)
    for check in checks:
        with pytest.raises(DataError, match=r"\(101, 6\).* to .*\(202, 6\)"):
            check()
    shutil.rmtree(path)
    for check in checks:
        with pytest.raises(DataError, match="vanished"):
            check()
    assert not path.exists()


class Flaky(WrapperStore):
    """Fails the first few times that it is asked for one chunk."""

    failures = 0

    async def get(self, key, prototype, byte_range=None):
        if key == "c/1/0" and Flaky.failures:
            Flaky.failures -= 1
            raise ConnectionResetError("reset by peer")
        return await super().get(key, prototype, byte_range)


def test_passing_errors_are_retried_a_bounded_number_of_times(path):
    write(path)
    store = Flaky(LocalStore(path, read_only=True))
    Flaky.failures = 2
    assert_array_equal(read(store), X)
    Flaky.failures = 10
    with pytest.raises(OSError, match=r"3 times .*reset by peer"):
        read(store)
    assert Flaky.failures == 7


def test_credentials_reach_no_message(tmp_path):
    url = f"memory://user:hunter2@{tmp_path.name}/x.zarr"
    for wrong in (url, f"{url}?token=hunter2"):
        with pytest.raises(DataError) as caught:
            open_samples(wrong)
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    write(url)
    assert "hunter2" not in repr(open_samples(url))


def test_a_wrong_path_lists_the_stores_nearby_and_creates_nothing(path):
    write(path)
    with pytest.raises(DataError, match=r"no Zarr array .*nearby: .*x\.zarr"):
        open_samples(path.with_name("y.zarr"))
    assert list(path.parent.iterdir()) == [path]


def test_another_kind_of_file_points_to_convert(tmp_path):
    np.save(tmp_path / "x.npy", X)
    with pytest.raises(DataError, match="dgmm-dask convert"):
        open_samples(tmp_path / "x.npy")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"compressor": {"id": "imagecodecs_none"}}, "pip install imagecodecs"),
        ({"compressor": {"id": "pickle"}}, "pickle"),
        (
            {"dtype": "|O", "filters": [{"id": "vlen-utf8"}, {"id": "pickle"}], "fill_value": ""},
            "can run any code",
        ),
    ],
)
def test_missing_and_unsafe_codecs_are_refused(path, change, message):
    write(path, zarr_format=2)
    metadata = json.loads((path / ".zarray").read_text())
    (path / ".zarray").write_text(json.dumps(metadata | change))
    with pytest.raises(DataError, match=message):
        open_samples(path)


@pytest.mark.parametrize("options", [{}, {"compressors": GzipCodec(level=0)}, {"dtype": "i2"}])
def test_projected_memory_covers_what_reading_takes(path, options):
    write(path, np.tile(X * 100, (400, 1)), chunks=(20_200, 6), **options)
    source = source_of(open_samples(path))
    _, (part,) = source.parts(10**9)
    tracemalloc.start()
    assert sum(map(len, part)) == source.n_rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert source.block_bytes / 3 < peak <= source.block_bytes
