"""Features are found again by their names and coordinates; and more kinds of array and frame."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import dgmm_dask
from dgmm_dask import DataError, open_samples

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 6)) + np.outer(np.arange(400) % 2 - 0.5, [8, 8, 8, -8, -8, -8])
NAMES = tuple("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES)
MAPS = xr.DataArray(
    X.reshape(400, 2, 3), {"lat": [10.0, 20], "lon": [1, 2, 3]}, ("time", "lat", "lon")
)


def fit(source, **how):
    return dgmm_dask.fit(source, 2, "full", **how)


def rows(source, **how):
    return np.asarray(open_samples(source, **how).to_dask())


@pytest.fixture(scope="module")
def plain():
    return fit(X)


def test_maps_are_aligned_by_their_coordinates(plain, tmp_path):
    fitted = fit(open_samples(MAPS, feature_dims=("lat", "lon")))
    fitted.save(tmp_path / "m")
    flipped, swapped = MAPS[:, ::-1], MAPS.transpose("lon", "time", "lat")
    for result in (fitted, dgmm_dask.load(tmp_path / "m")):
        for maps in (flipped, swapped, open_samples(flipped, feature_dims=("lon", "lat")), X):
            assert_array_equal(result.predict(maps), plain.predict(X))
        with pytest.raises(
            DataError, match=r"\['30.0'\] along 'lat' where the model has \['10.0'\]"
        ):
            result.predict(MAPS.assign_coords(lat=[20.0, 30]))
        with pytest.raises(DataError, match=r"span .*'y'"):
            result.predict(open_samples(MAPS.rename(lat="y"), feature_dims=("y", "lon")))


def test_a_flip_that_only_other_coordinates_show_is_refused():
    grid = xr.DataArray(MAPS.values, {"lat": (("y", "x"), X[:2, :3])}, ("time", "y", "x"))
    result = fit(open_samples(grid, feature_dims=("y", "x")))
    assert_array_equal(result.predict(grid.transpose("x", "y", "time")), result.predict(grid))
    with pytest.raises(DataError, match="'lat'"):
        result.predict(grid[:, ::-1])


@pytest.mark.parametrize("missing", ["raise", "drop", "marginalize"])
def test_features_that_no_row_has_are_left_out(missing, tmp_path):
    land, sea = FRAME.assign(b=np.nan, e=np.nan), FRAME[["a", "c", "d", "f"]]
    result, expected = fit(open_samples(land, missing=missing), checkpoint=tmp_path / "c"), fit(sea)
    assert (result.n_samples, result.feature_names) == (400, ("a", "c", "d", "f"))
    assert_allclose(result.model.means, expected.model.means)
    assert "left out: 'b', 'e'" in result.summary()
    resumed = fit(open_samples(land, missing=missing), checkpoint=tmp_path / "c")
    assert_array_equal(resumed.model.means, result.model.means)
    resumed.save(tmp_path / "m")
    for source in (land, land.to_numpy(), land.iloc[:, ::-1], sea):
        assert_array_equal(dgmm_dask.load(tmp_path / "m").predict(source), expected.predict(sea))


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("chunks", [None, {"y": 7}])
def test_an_undecoded_fill_value_is_a_gap(dtype, chunks):
    inside = (100 * X.T.reshape(6, 20, 20)).astype(dtype)
    values = np.pad(inside, ((0, 0), (1, 1), (1, 1)), constant_values=-9999)
    raster = xr.DataArray(values, dims=("band", "y", "x"), attrs={"_FillValue": -9999})
    samples = open_samples(raster.chunk(chunks) if chunks else raster, feature_dims="band")
    labels = (result := fit(samples)).predict(samples).values
    assert result.n_samples == 400
    assert_array_equal(labels[1:-1, 1:-1].ravel(), result.predict(inside.reshape(6, -1).T))
    assert_array_equal(labels == -1, values[0] == -9999)


def test_labels_join_a_dask_frame_with_empty_partitions(plain):
    frame = FRAME.set_axis(np.arange(400) * 3)
    kept = lambda each: each[(each.index < 200) | (each.index > 900)]  # noqa: E731
    lazy = dd.from_pandas(frame.assign(i=frame.index), npartitions=8)
    lazy = lazy[(lazy.i < 200) | (lazy.i > 900)].drop(columns="i")
    expected = kept(frame).assign(label=plain.predict(kept(frame)))
    found = lazy.assign(label=plain.predict(lazy)).compute()
    pd.testing.assert_series_equal(found.label, expected.label)


@pytest.mark.parametrize("kind", ["csr", "csc"])
def test_sparse_matrices_and_anndata(kind, tmp_path):
    dense = np.where((X > 0) & (np.arange(400) % 5 > 0)[:, None], X, 0)
    matrix = scipy.sparse.csr_matrix(dense).asformat(kind)
    marks = {"encoding-type": f"{kind}_matrix", "shape": dense.shape}
    group = zarr.create_group(tmp_path).create_group("X", attributes=marks)
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(matrix, name), chunks=(90,))
    for source in (matrix, scipy.sparse.coo_array(dense), tmp_path, tmp_path / "X"):
        assert_array_equal(rows(source), dense)


def test_stores_are_joined_from_a_list_or_a_pattern(plain, tmp_path):
    paths = [tmp_path / f"part-{i}.zarr" for i in (9, 10)]
    zarr.create_array(paths[0], data=X[:150], chunks=(40, 6), attributes={"feature_names": NAMES})
    reverse = {"feature_names": NAMES[::-1]}
    zarr.create_array(paths[1], data=X[150:, ::-1], chunks=(250, 2), attributes=reverse)
    for source in (paths, str(tmp_path / "part-*.zarr"), [paths[0], FRAME[150:]]):
        assert_allclose(fit(source).model.means, plain.model.means)
        assert_array_equal(plain.predict(source), plain.predict(X))
    with pytest.raises(DataError, match="cannot follow"):
        open_samples([paths[0], X[:, :2]])


def test_joined_cubes_keep_their_coordinates(plain):
    maps = MAPS.assign_coords(time=np.arange(400) * 2)
    labels = plain.predict(
        open_samples([maps[:99].chunk(), maps[99:]], feature_dims=("lat", "lon"))
    )
    assert_array_equal(labels.time, maps.time)
    assert_array_equal(labels, plain.predict(X))


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
def test_every_kind_of_frame_gives_the_same_fit(kind, plain, two_workers):
    table = kind(FRAME.assign(who="x"))
    result = fit(table, client=two_workers)
    assert result.feature_names == NAMES
    assert "'who' (text" in result.summary()
    assert_allclose(result.model.means, plain.model.means)
    assert_array_equal(result.predict(table), plain.predict(X))


def test_an_ome_image_has_named_axes(tmp_path):
    scales = [{"axes": [{"name": name} for name in "cyx"], "datasets": [{"path": "0"}]}]
    group = zarr.create_group(tmp_path, attributes={"ome": {"multiscales": scales}})
    group.create_array("0", data=X.T.reshape(6, 20, 20))
    group.create_array("1", data=X.T.reshape(6, 20, 20)[:, ::2, ::2])
    for source in (tmp_path, tmp_path / "0"):
        assert_array_equal(rows(source, feature_dims="c"), X)
