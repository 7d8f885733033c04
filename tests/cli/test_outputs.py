"""What `predict` writes: the format that the name says, and kept columns with their nulls."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

ROWS = np.random.default_rng(1).normal(size=(30, 3)) + 8 * (np.arange(30) % 3 == 0)[:, None]
FRAME = pd.DataFrame(ROWS, columns=["a", "b", "c"])


@pytest.fixture
def predict(run, model):
    def succeed(line):
        code, _, err = run(f"predict model.zarr {line}")
        assert code == 0, err

    return succeed


def test_a_frame_that_was_appended_with_its_index_and_header(predict, model):
    frame = FRAME.assign(name=[f"n{i}" for i in range(30)])
    frame[:10].to_csv("t.csv")
    frame[10:].to_csv("t.csv", mode="a")
    predict("t.csv -o l.zarr --keep name")
    store = xr.open_zarr("l.zarr")
    assert store["name"].values.tolist() == frame.name.tolist()
    assert_array_equal(store.labels, model.predict(ROWS))


@pytest.mark.parametrize("path", ["t.csv", "t.xlsx"])
def test_a_row_of_gaps_keeps_its_place(predict, model, path):
    frame = FRAME.copy()
    frame.iloc[[0, 7, 8]] = np.nan
    (frame.to_csv if path == "t.csv" else frame.to_excel)(path, index=False)
    predict(f"{path} -o l.csv")
    labels = pd.read_csv("l.csv").label
    assert_array_equal(labels, model.predict(frame.to_numpy()))
    assert labels.index[labels == -1].tolist() == [0, 7, 8]


def test_a_part_with_nothing_but_gaps_keeps_its_rows(predict, model):
    frame = FRAME.copy()
    frame.iloc[10:12] = np.nan
    for i, rows in enumerate([slice(10), slice(10, 12), slice(0), slice(12, 30)]):
        frame[rows].to_csv(f"part-{i}.csv", index=False)
    predict("'part-*.csv' -o l.csv")
    assert_array_equal(pd.read_csv("l.csv").label, model.predict(frame.to_numpy()))


def test_xarray_shows_nulls_in_a_store_unless_that_would_round_an_id(predict):
    def with_null(values, kind=None):
        return pa.array([None if i == 4 else value for i, value in enumerate(values)], kind)

    columns = {
        "huge": with_null(range(2**60, 2**60 + 30)),
        "small": with_null(range(30), pa.int32()),
        "text": with_null(f"n{i}" for i in range(30)),
        "flag": with_null(i % 2 == 0 for i in range(30)),
        "whole": pa.array([i % 2 == 0 for i in range(30)]),
    }
    pq.write_table(pa.table(FRAME.to_dict("list") | columns), "t.parquet")
    predict(f"t.parquet -o l.zarr --keep {','.join(columns)}")
    store, others = xr.open_zarr("l.zarr"), np.arange(30) != 4
    for name in ("huge", "small", "text", "flag"):
        assert store[name].values[others].tolist() == columns[name].drop_null().to_pylist()
        assert_array_equal(store[f"{name}_is_null"], ~others)
        assert_array_equal(store[name].isnull(), ~others & (name != "huge"))
    assert (store.whole.dtype, "whole_is_null" in store) == (bool, False)


def write_parts(*columns):
    Path("parts").mkdir()
    for i, ids in enumerate(columns):
        pq.write_table(pa.table(FRAME[:1]).append_column("id", ids), f"parts/{i}.parquet")


@pytest.mark.parametrize("other", [pa.array([-1]), pa.array([0.5])])
def test_ids_that_no_one_type_holds_are_refused(run, predict, other):
    write_parts(other, pa.array([2**63 + 1], pa.uint64()))
    code, _, err = run("predict model.zarr parts -o l.csv --keep id")
    assert (code, "label each file by itself" in err, Path("l.csv").exists()) == (2, True, False)
    predict("parts/1.parquet -o l.csv --keep id")
    assert pd.read_csv("l.csv").id.tolist() == [2**63 + 1]


@pytest.mark.parametrize("source", ["parts", "'parts/*.parquet'"])
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (pa.array([7], pa.int32()), pa.array([2**40]), [7, 2**40]),
        (pa.array([None]), pa.array([2**60 + 1]), [None, 2**60 + 1]),
        (pa.array([-1]), pa.array([2**62 + 1], pa.uint64()), [-1, 2**62 + 1]),
        (pa.array([7]), pa.array(["x7"]), ["7", "x7"]),
    ],
)
def test_ids_whose_type_differs_between_parts_are_exact(predict, source, first, second, expected):
    write_parts(first, second)
    predict(f"{source} -o l.parquet --keep id")
    assert pq.read_table("l.parquet")["id"].to_pylist() == expected


@pytest.mark.parametrize("output", ["l.csv", "l.parquet", "l.zarr"])
def test_arrays_beside_a_store_are_kept(predict, model, output):
    ids, names = 2**60 + np.arange(30), np.array([f"n{i}" for i in range(30)], object)
    variables = {"x": (("row", "feature"), ROWS), "id": ("row", ids), "who": ("row", names)}
    chunks = {"x": {"chunks": (7, 3)}}
    xr.Dataset(variables).to_zarr("s.zarr", consolidated=False, encoding=chunks)
    zarr.open_array("s.zarr/who").attrs["missing_value"] = "n4"
    predict(f"s.zarr -o {output} --keep id,who")
    found = {"csv": pd.read_csv, "parquet": pd.read_parquet, "zarr": xr.open_zarr}[output[2:]](
        output
    )
    assert_array_equal(found["id"], ids)
    assert [x if x == x else None for x in found["who"].values][3:6] == ["n3", None, "n5"]
    assert_array_equal(found["labels" if "zarr" in output else "label"], model.predict(ROWS))


@pytest.mark.parametrize("output", ["l.tsv", "l.csv.gz", "L.TSV.BZ2", "l.csv.xz"])
def test_the_output_has_the_format_of_its_name(predict, model, output):
    FRAME.to_csv("t.csv", index=False)
    predict(f"t.csv -o {output} --log-density")
    found = pd.read_csv(output, sep="\t" if "tsv" in output.lower() else ",")
    assert list(found) == ["label", "log_density"]
    assert_array_equal(found.label, model.predict(ROWS))


@pytest.mark.parametrize("output", ["l.xlsx", "l.json", "l.npy", "l.txt", "l.csv.zip", "l.nc"])
def test_a_format_that_is_not_written_is_refused(run, model, output):
    FRAME.to_csv("t.csv", index=False)
    code, _, err = run(f"predict model.zarr t.csv -o {output}")
    assert (code, "end the name in .csv" in err, Path(output).exists()) == (2, True, False)


def test_a_store_with_the_name_of_a_file_is_remarked_on(run):
    with gzip.open("t.csv.gz", "wt") as file:
        FRAME.to_csv(file, index=False)
    code, _, err = run("convert t.csv.gz -o t.parquet")
    assert (code, "t.parquet is a Zarr store, whatever its name" in err) == (0, True)


@pytest.mark.slow
def test_a_partition_is_kept_on_a_cluster(predict, model, two_workers):
    frame = FRAME.assign(site=["007", "12", None] * 10, year=2020 + np.arange(30) % 2, n=range(30))
    pq.write_to_dataset(pa.table(frame), "data", partition_cols=["site", "year"])
    predict(f"data -o l.parquet --keep n,site,year --scheduler {two_workers.scheduler.address}")
    found = pq.read_table("l.parquet").sort_by("n").to_pydict()
    assert (found["site"], found["year"]) == (["007", "12", None] * 10, frame.year.tolist())
    assert_array_equal(found["label"], model.predict(ROWS))
