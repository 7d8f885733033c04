"""Arrays, frames and cubes give the same rows as the clean array, or are refused with the cause."""

import pickle
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from dask.task_spec import TaskRef
from distributed import Client
from numpy.testing import assert_array_equal

from dgmm_dask.data import layout
from dgmm_dask.data.rows.features import Features
from dgmm_dask.data.rows.samples import Samples, open_samples, source_of
from dgmm_dask.errors import DataError

X = np.random.default_rng(0).normal(size=(101, 4))
W = np.arange(101.0) % 3
NAMES = ("a", "b", "c", "d")
FRAME = pd.DataFrame(X, columns=NAMES)
CUBE = xr.DataArray(
    np.random.default_rng(1).normal(size=(4, 9, 7)),
    dims=("band", "y", "x"),
    coords={"band": list(NAMES), "y": np.arange(9) / 2, "area": (("y", "x"), np.ones((9, 7)))},
    name="cube",
)
PIXELS = CUBE.values.reshape(4, -1).T


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 400)
    with dask.config.set(scheduler="synchronous"):
        yield


def blocks_of(samples, target_bytes=1000):
    graph, parts = source_of(samples).parts(target_bytes)
    parts = [dask.get(graph, part.key) if isinstance(part, TaskRef) else part for part in parts]
    return [block for part in parts for block in pickle.loads(pickle.dumps(part))]


def check(samples, rows, weights=None):
    """Every promise about blocks, and that `to_dask` agrees with them."""
    source, blocks = source_of(samples), blocks_of(samples)
    assert (source.n_rows, source.n_features) == rows.shape
    assert_array_equal(np.sort(np.concatenate([b.index for b in blocks])), np.arange(len(rows)))
    assert [b.index[0] for b in blocks] == [b.index[0] for b in blocks_of(samples, 10**9)]
    for block in blocks:
        assert type(block.rows) is np.ndarray
        assert block.rows.dtype == source.dtype
        assert block.rows.flags.c_contiguous
        assert np.all(np.diff(block.index) > 0)
        assert_array_equal(block.rows, rows[block.index])
        assert_array_equal(block.weights, None if weights is None else weights[block.index])
    assert_array_equal(samples.to_dask().compute(), rows)


def totals(samples):
    return source_of(samples).map_rows(lambda x: x.sum(1), name="sum", dtype=float, fill=np.nan)


MATRICES = {
    "numpy": lambda: X,
    "lists": X.tolist,
    "fortran": lambda: np.asfortranarray(X),
    "big-endian": lambda: X.astype(">f8"),
    "read-only": lambda: np.broadcast_to(X, X.shape),
    "last chunk of one row": lambda: da.from_array(X, (50, 4)),
    "empty chunks": lambda: da.from_array(X, ((0, 60, 0, 41, 0), (4,))),
    "split features": lambda: da.from_array(X, (30, 3)),
    "tiny chunks": lambda: da.from_array(X, (1, 4)),
    "sparse": lambda: scipy.sparse.csr_array(X),
    "pandas": lambda: FRAME,
    "dask frame": lambda: dd.from_pandas(FRAME, npartitions=3),
    "dask frame values": lambda: dd.from_pandas(FRAME, npartitions=3).values,
    "xarray": lambda: xr.DataArray(X),
    "dataset": lambda: xr.Dataset({"x": (("n", "d"), X), "label": ("n", W)}).chunk(n=40),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix_gives_the_same_rows(kind):
    samples = open_samples(MATRICES[kind]())
    check(samples, X)
    np.testing.assert_allclose(np.asarray(totals(samples)), X.sum(1))


@pytest.mark.parametrize(
    ("stored", "decoded"),
    [("?", "f4"), ("i1", "f4"), ("u2", "f4"), ("f2", "f4"), (">f4", "f4"), ("i4", "f8")],
)
def test_values_become_the_narrowest_float_that_holds_them(stored, decoded):
    values = (np.abs(X) * 20).astype(stored)
    samples = open_samples(values)
    assert source_of(samples).dtype == np.dtype(decoded)
    check(samples, values.astype(float))


def test_blocks_of_a_clean_array_are_views():
    _, parts = source_of(open_samples(X)).parts(1000)
    assert all(np.shares_memory(block.rows, X) for part in parts for block in part)


def test_unknown_chunk_sizes_cost_one_sweep_and_leave_the_array_alone():
    array = da.from_array(X, (10, 4))
    array = array[array[:, 0] > 1]
    samples = open_samples(array)
    check(samples, X[X[:, 0] > 1])
    assert np.isnan(array.shape[0])
    assert source_of(samples).sizing_passes == 1
    assert source_of(open_samples(da.from_array(X))).sizing_passes == 0


def test_masked_and_null_values_become_nan():
    whole = (X * 10).astype(int)
    masked, expected = np.ma.masked_less(whole, 0), np.where(whole < 0, np.nan, whole)
    check(open_samples(masked), expected)
    check(open_samples(da.from_array(masked, (3, 2))), expected)
    nullable = pd.DataFrame(expected, columns=NAMES).astype("Int64")
    check(open_samples(nullable), expected)
    check(open_samples(dd.from_pandas(nullable, npartitions=2)), expected)


@pytest.mark.parametrize("view", [np.s_[:], np.s_[7:90:2, 1:], np.s_[::-1, ::-1]])
def test_a_memory_map_is_reopened_by_path(tmp_path, view):
    np.save(tmp_path / "x.npy", X)
    samples = open_samples(np.load(tmp_path / "x.npy", mmap_mode="r")[view])
    assert not source_of(samples).in_memory
    check(samples, X[view])
    (tmp_path / "x.npy").write_bytes(b"")
    with pytest.raises(DataError, match="has changed"):
        source_of(samples).probe()


def test_a_copy_on_write_map_keeps_its_changes(tmp_path):
    np.save(tmp_path / "x.npy", X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="c")
    mapped += 1
    check(open_samples(mapped), X + 1)


@pytest.fixture(params=["memory", "dask", "path", "array path", "zarr array", "unloaded"])
def cube(request, tmp_path):
    chunked, path = CUBE.chunk(band=3, y=4, x=3), tmp_path / "cube.zarr"
    if request.param in ("memory", "dask"):
        return CUBE if request.param == "memory" else chunked
    chunked.to_zarr(path, zarr_format=2, consolidated=False)
    return {
        "path": path,
        "array path": path / "cube",
        "zarr array": zarr.open_group(path, mode="r")["cube"],
        "unloaded": xr.open_zarr(path, chunks=None, consolidated=False),
    }[request.param]


def test_a_cube_gives_its_pixels_and_gets_a_map_back(cube):
    samples = open_samples(cube, feature_dims="band")
    check(samples, PIXELS)
    assert samples.feature_names == NAMES
    output = totals(samples)
    assert (output.chunks is None) == (cube is CUBE)
    xr.testing.assert_allclose(output, CUBE.sum("band"))
    wide = source_of(samples).map_rows(lambda x: x[:, :2], name="p", dtype=float, width=2, fill=0)
    assert (wide.name, wide.dims) == ("p", ("y", "x", "component"))
    assert_array_equal(wide, CUBE[:2].transpose("y", "x", "band"))


def test_several_feature_dimensions_come_in_the_order_given():
    expected = CUBE.transpose("y", "x", "band").values.reshape(9, -1)
    check(open_samples(CUBE.chunk(y=2), feature_dims=["x", "band"]), expected)
    check(open_samples(CUBE.values, feature_dims=(-1, 0)), expected)
    check(open_samples(X.T, feature_dims=0), X)


def test_one_chunk_per_band_does_not_gather_the_whole_cube(monkeypatch):
    monkeypatch.setattr(layout, "GATHER_BYTES", 700)
    samples = open_samples(CUBE.chunk(band=1), feature_dims="band")
    check(samples, PIXELS)
    assert max(block.rows.nbytes for block in blocks_of(samples)) <= 700


@pytest.mark.parametrize("data", ["numpy", "tiny chunks", "zarr"])
@pytest.mark.parametrize("kind", ["numpy", "dask", "series", "dask series", "xarray", "zarr"])
def test_weights_of_any_kind_follow_their_rows(tmp_path, data, kind):
    zarr.create_array(tmp_path / "x", data=X, chunks=(30, 4))
    zarr.create_array(tmp_path / "w", data=W, chunks=(17,))
    weights = {
        "numpy": W.astype(int),
        "dask": da.from_array(W, 23),
        "series": pd.Series(W),
        "dask series": dd.from_pandas(pd.Series(W), npartitions=2),
        "xarray": xr.DataArray(W),
        "zarr": str(tmp_path / "w"),
    }[kind]
    source = tmp_path / "x" if data == "zarr" else MATRICES[data]()
    check(open_samples(source, sample_weight=weights), X, W)


def test_weights_can_name_a_column():
    frame = FRAME.assign(w=W)
    for source in (frame, dd.from_pandas(frame, npartitions=3)):
        samples = open_samples(source, sample_weight="w")
        check(samples, X, W)
        assert samples.feature_names == NAMES


def test_weights_of_a_cube_are_matched_by_dimension(cube):
    by_row = np.repeat(CUBE.y.values, 7)
    for weights in ("y", CUBE.y, (CUBE.y * CUBE.area).T.chunk(x=2), by_row):
        check(open_samples(cube, feature_dims="band", sample_weight=weights), PIXELS, by_row)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_unusable_weights_are_refused_with_their_row(bad):
    samples = open_samples(X, sample_weight=np.where(np.arange(101) == 57, bad, 1))
    with pytest.raises(DataError, match="at row 57"):
        blocks_of(samples)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_missing_rows_keep_their_place_in_outputs(wrap):
    rows = X.copy()
    rows[10:50] = np.nan
    assert_array_equal(totals(open_samples(wrap(rows))), rows.sum(1))
    rows[77, 1] = np.inf
    with pytest.raises(DataError, match=r'row 77, .* 1 of 4 .*missing="drop"'):
        np.asarray(totals(open_samples(wrap(rows))))
    dropped = totals(open_samples(wrap(rows), missing="drop"))
    assert type(dropped) is type(wrap(rows))
    assert_array_equal(np.flatnonzero(np.isnan(np.asarray(dropped))), [*range(10, 50), 77])


def test_memory_for_outputs_follows_the_block(monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_BYTES", 2**18)
    samples = open_samples(np.ones((100_000, 100), np.int8))
    tracemalloc.start()
    output = totals(samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < output.nbytes + 4 * source_of(samples).block_bytes


def test_parts_and_outputs_work_on_a_cluster():
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **settings) as client:
        samples = open_samples(client.persist(da.from_array(X, (7, 3))), sample_weight=W)
        graph, parts = source_of(samples).parts(1000)
        blocks = [block for part in client.get(graph, [p.key for p in parts]) for block in part]
        assert_array_equal(np.concatenate([block.rows for block in blocks]), X)
        assert_array_equal(client.compute(totals(samples)).result(), X.sum(1))


def aligned(samples, count, names):
    return Samples(source_of(samples).matching(Features.named(count, names)))


def test_named_features_are_put_in_the_order_of_the_model():
    shuffled = open_samples(FRAME[["c", "a", "d", "b"]])
    check(aligned(shuffled, 4, NAMES), X)
    check(aligned(aligned(shuffled, 4, NAMES[::-1]), 4, NAMES), X)
    check(aligned(open_samples(pd.DataFrame(X)), 4, NAMES), X)
    with pytest.raises(DataError, match="4 features, but the model has 5"):
        aligned(shuffled, 5, None)
    with pytest.raises(DataError, match=r"\['d'\] where the model has \['e'\]"):
        aligned(shuffled, 4, ("a", "b", "c", "e"))
    with pytest.raises(DataError, match="names repeat"):
        aligned(open_samples(FRAME[["a", "a", "b"]]), 3, ("a", "b", "a"))


def test_options_given_with_open_samples_are_never_ignored():
    samples = open_samples(X, missing="drop")
    assert open_samples(samples) is samples
    assert source_of(open_samples(samples, missing="raise")).missing == "raise"
    with pytest.raises(ValueError, match="sample_weight cannot be changed"):
        open_samples(samples, sample_weight=W)
    public = [name for name in dir(samples) if not name.startswith("_")]
    assert public == ["feature_names", "n_features", "to_dask"]


BAND = {"feature_dims": "band"}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X.astype(str), {}, "text"),
        (X.astype(object), {}, "astype"),
        (X * 1j, {}, "complex"),
        (np.zeros((3, 2), "M8[s]"), {}, "dates"),
        (FRAME.assign(id="x", day=pd.Timestamp(0)), {"columns": ["id", "day"]}, "'id' .*'day'"),
        ({"a": X}, {}, "from a dict"),
        ([[1, 2], [3]], {}, "same length"),
        (X[:0], {}, "no rows"),
        (X[:, :0], {}, "no features"),
        (X[:, 0], {}, "reshape"),
        (CUBE, {}, r"'band' \(4\), 'y' \(9\), 'x' \(7\).*feature_dims"),
        (CUBE, {"feature_dims": "time"}, "'time', but .*'band'"),
        (X, {"feature_dims": (0, 1)}, "not all"),
        (xr.Dataset({"u": CUBE, "v": CUBE}), {}, "'u' .*'v' .*variable="),
        (CUBE.to_dataset(), {"variable": "w"}, r"holds \['cube'\]"),
        (X, {"variable": "w"}, "leave it out"),
        (X, {"sample_weight": W[1:]}, r"\(100,\).*\(101,\)"),
        (FRAME, {"sample_weight": "w"}, "no variable or column"),
        (FRAME, {"sample_weight": pd.Series(W)[::-1]}, "different indexes"),
        (CUBE, BAND | {"sample_weight": CUBE.y[::-1]}, "different coordinates"),
        (CUBE, BAND | {"sample_weight": CUBE}, "no others"),
    ],
)
def test_unusable_input_is_refused_with_the_cause(source, options, message):
    with pytest.raises(DataError, match=message):
        open_samples(source, **options)
