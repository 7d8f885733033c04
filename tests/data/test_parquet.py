"""Parquet as data platforms write it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import dgmm_dask
from dgmm_dask import DataError, DataWarning
from tests.data.reading import FRAME, X, read

pytestmark = pytest.mark.usefixtures("small_pieces_in_a_scratch_folder")
TABLE = pa.table(FRAME)
SPARK = pa.struct(
    {
        "type": "int8",
        "size": "int32",
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def write(parts):
    for name, table in parts.items():
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table, Path("data", name))


def test_a_folder_has_the_rows_that_arrow_finds():
    hidden = ["_a.parquet", ".b.parquet", "_temporary/0/c.parquet", "sub/.d.parquet"]
    shown = ["e.parquet", "sub/10/f.parquet", "sub/2/g.snappy.parquet", "sub/000000_0"]
    write({name: TABLE[30 * i : 30 * i + 30] for i, name in enumerate(hidden + shown)})
    Path("data/_SUCCESS").touch()
    expected = ds.dataset("data").to_table().to_pandas()
    assert len(expected) == 120
    assert_array_equal(read("data")[1], expected)
    Path("data/README.md").write_text("Our data")
    _, rows, notes = read("data")
    assert (len(rows), "'README.md'" in notes) == (120, True)


def test_numbered_parts_are_in_the_order_that_dask_wrote_them():
    write({f"part.{i}.parquet": TABLE[25 * i : 25 * i + 25] for i in range(12)})
    _, rows, notes = read("data")
    assert_array_equal(rows, X)
    assert "part 2 before part 10" in notes


@pytest.mark.parametrize("source", ["data", "data/*.parquet"])
def test_an_empty_first_part_changes_nothing(source):
    table = TABLE.append_column("who", [["x"] * 300]).append_column("id", [np.arange(300)])
    write({"0.parquet": table[:0], "1.parquet": table})
    with pytest.warns(DataWarning, match="'id' .*is left out"):
        names, rows, _ = read(source)
    assert names == ("a", "b", "c")
    assert_array_equal(rows, X)


def test_the_parts_of_a_folder_may_differ_in_types_case_and_columns():
    first = pa.table({"a": pa.array([1], pa.int8()), "b": [None]})
    write({"0.parquet": first, "1.parquet": pa.table({"B": [2.5], "A": [0.1], "c": [3.0]})})
    names, rows, notes = read("data")
    assert (names, "lack 'c'" in notes) == (("a", "b", "c"), True)
    assert_array_equal(rows, [[1, np.nan, np.nan], [0.1, 2.5, 3]])


def test_a_partition_is_a_feature_only_if_asked_for():
    months, sites = np.arange(300) % 12 + 1, ["a b/c", "é=1"] * 150
    FRAME.assign(month=months, site=sites).to_parquet("data", partition_cols=["month", "site"])
    expected = ds.dataset("data", partitioning="hive").to_table().to_pandas()
    names, rows, notes = read("data")
    assert (names, "'month' (a partition" in notes) == (("a", "b", "c"), True)
    assert_array_equal(rows, expected[["a", "b", "c"]])
    assert_array_equal(read("data", columns=["month", "a"])[1], expected[["month", "a"]])
    dgmm_dask.convert("data", "s.zarr")
    assert_array_equal(read("s.zarr")[1], rows)


def test_a_table_format_whose_log_is_not_read_is_warned_of():
    write({"0.parquet": TABLE, "_delta_log/0.checkpoint.parquet": TABLE[:1]})
    with pytest.warns(DataWarning, match="deleted rows may be among these"):
        assert_array_equal(read("data")[1], X)


def test_a_page_with_a_wrong_checksum_is_refused():
    write({"0.parquet": TABLE})
    path = Path("data/1.parquet")
    pq.write_table(TABLE, path, compression=None, use_dictionary=False, write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(X[150, 1].tobytes(), np.float64(0.5).tobytes()))
    assert pq.read_table(path)["b"][150].as_py() == 0.5
    for source in ("data", path):
        with pytest.raises(DataError, match=r"data/1\.parquet .*damaged"):
            read(source)


def spark_vector(row, sparse):
    if not sparse:
        return {"type": 1, "values": row}
    return {"type": 0, "size": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]}


@pytest.mark.parametrize("first", [0, 1], ids=["sparse first", "dense first"])
def test_spark_vectors_are_the_rows(first):
    rows = np.where(np.random.default_rng(0).random(X.shape) < 0.5, 0, X)
    vectors = [spark_vector(row, i % 2 == first) for i, row in enumerate(rows)]
    vectors[5], rows[5] = None, np.nan
    table = pa.table({"label": np.arange(300.0) % 2, "features": pa.array(vectors, SPARK)})
    pq.write_table(table, "t.parquet", row_group_size=130)
    for source in ("t.parquet", table, pd.read_parquet("t.parquet")):
        names, found, _ = read(source)
        assert names == ("features[0]", "features[1]", "features[2]")
        assert_array_equal(found, rows)


@pytest.mark.parametrize(
    "fault",
    [{"size": 4}, {"indices": [0, 3]}, {"indices": [-1, 1]}, {"values": [1.0]}, {"type": 1}],
)
def test_a_faulty_spark_vector_is_refused_with_its_row(fault):
    sound = spark_vector(np.array([1.0, 2, 0]), sparse=True)
    pq.write_table(pa.table({"v": pa.array([sound, sound, sound | fault], SPARK)}), "t.parquet")
    with pytest.raises(DataError, match=r"row 2: .* not a vector of 3"):
        read("t.parquet")
