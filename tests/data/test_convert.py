import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

from dgmm_dask.cli.convert import convert as command
from dgmm_dask.conversion import convert
from dgmm_dask.data.rows.samples import open_samples
from dgmm_dask.errors import DataError
from dgmm_dask.write import arrays

FORMATS = Path(__file__).parents[1] / "formats"
ROWS = np.arange(60.0).reshape(20, 3)


@pytest.fixture(autouse=True)
def small_chunks_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 200)


def converted(inputs, **settings):
    convert(inputs, "out.zarr", **settings)
    return xr.open_zarr("out.zarr")["samples"]


def cube(first_day):
    values = np.arange(24.0).reshape(2, 3, 4) / 4 + first_day
    values[0, 1, 2] = np.nan
    days = pd.date_range(f"2024-01-{first_day:02}", periods=2, unit="ns")
    return xr.DataArray(values, {"time": days, "lat": [1.0, 2, 3], "lon": [4, 5, 6, 7]}, name="t")


@pytest.mark.parametrize(
    "array",
    [np.asfortranarray(ROWS), ROWS.astype(">i2"), ROWS[:, 0], ROWS.reshape(5, 4, 3)],
    ids=["Fortran order", "big-endian", "one column", "cube"],
)
def test_npy_files_keep_their_values_and_type(array):
    np.save("a.npy", array)
    np.save("b.npy", array[:3])
    samples = converted(["a.npy", "b.npy"])
    np.testing.assert_array_equal(samples.squeeze(), np.concatenate([array, array[:3]]))
    assert samples.dtype.name == array.dtype.name


def test_records_keep_their_names():
    np.save("a.npy", np.array([(1, "x", 2.5)], dtype=[("n", "i4"), ("who", "U1"), ("v", "f4")]))
    assert converted("a.npy", exclude=["who"]).to_pandas().to_dict("list") == {"n": [1], "v": [2.5]}


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "never unpickled"), (ROWS * 1j, "complex"), (ROWS[:0], "no rows")],
)
def test_npy_files_without_real_numbers_are_refused(array, message):
    np.save("a.npy", array)
    with pytest.raises(DataError, match=message):
        converted("a.npy")


def test_parquet_keeps_names_and_nulls_and_drops_the_index():
    frame = pd.DataFrame(ROWS, columns=["a", "b.c", "n"], index=list(range(40, 0, -2)))
    frame["n"] = frame["n"].astype("Int64").mask(frame["a"] == 3)
    frame.assign(who="x").to_parquet("a.parquet", row_group_size=7)
    samples = converted("a.parquet")
    assert samples["feature"].values.tolist() == ["a", "b.c", "n"]
    assert samples.chunks == ((8, 8, 4), (3,))
    np.testing.assert_array_equal(samples, frame.astype(float))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("days", [[1], [1, 3]])
def test_packed_cubes_come_out_decoded_with_their_coordinates(engine, days):
    for day in days:
        packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": day * 1.0, "_FillValue": -99}
        cube(day).to_netcdf(f"{day}.nc", engine=engine, encoding={"t": packing})
    expected = xr.concat([cube(day) for day in days], "time")
    xr.testing.assert_equal(converted("*.nc"), expected)
    assert open_samples("out.zarr", feature_dims="time").to_dask().shape == (12, 2 * len(days))


def test_cubes_on_different_grids_are_not_joined():
    cube(1).to_netcdf("1.nc", engine="scipy")
    cube(3).assign_coords(lat=[7, 8, 9]).to_netcdf("3.nc", engine="scipy")
    with pytest.raises(DataError, match="coordinates"):
        converted("*.nc")


def test_a_variable_is_chosen_among_the_groups_of_plain_hdf5():
    with h5py.File("a.h5", "w") as file:
        file["train/x"], file["test/x"], file["title"] = ROWS, ROWS[:5], "a scalar"
    with pytest.raises(DataError, match=r"variable=.*'train/x' \(20, 3\)"):
        converted("a.h5")
    np.testing.assert_array_equal(converted("a.h5", variable="train/x"), ROWS)


@pytest.mark.parametrize(
    ("inputs", "settings", "message"),
    [
        ("b*.npy", {}, "no file matches"),
        (".", {}, "folder"),
        (["a.npy", "*.npy"], {}, "twice"),
        (["a.npy", "a.csv"], {}, "one format"),
        ("a.npy", {"decimal": ","}, "setting for CSV"),
        ("a.csv", {"columns": ["z"]}, "no column 'z'; it has 'x', 'y'"),
        ("a.csv", {"exclude": ["z"]}, "no column 'z'"),
        ("a.csv", {"encoding": "klingon"}, "encoding must be"),
    ],
)
def test_wrong_arguments_are_named(inputs, settings, message):
    np.save("a.npy", ROWS)
    Path("a.csv").write_text("x,y\n1,2\n")
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        converted(inputs, **settings)
    assert not Path("out.zarr").exists()


def test_the_command_reports_what_it_wrote_and_never_overwrites_unasked():
    Path("a.csv").write_text('id,"a,b",[red]x,y\n1,t,2,3\n')
    app = typer.Typer()
    app.command()(command)
    arguments = ["a.csv", "--output", "out.zarr", "--exclude", 'id,"a,b"']
    assert "Features: '[red]x', 'y'" in CliRunner().invoke(app, arguments).output
    assert isinstance(CliRunner().invoke(app, arguments).exception, FileExistsError)
    assert json.loads(CliRunner().invoke(app, [*arguments, "--overwrite", "--json"]).output) == {
        "output": "out.zarr",
        "sizes": {"sample": 1, "feature": 2},
        "dtype": "float64",
        "features": ["[red]x", "y"],
        "left_out": ["id", "a,b"],
    }


def test_samples_of_format_1_still_open():
    samples = open_samples(FORMATS / "samples-1.zarr")
    assert samples.feature_names == ("größe", "b")
    assert samples.to_dask().compute().tolist() == [[1.5, -2], [3, 4]]
