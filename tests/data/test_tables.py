"""Tables as people save them, read without converting."""

import csv
import gzip
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dgmm_dask
from dgmm_dask import DataError, DataWarning, open_samples
from dgmm_dask.data.rows.samples import source_of
from dgmm_dask.data.tables import parsing, pieces
from tests.data.reading import FRAME, X, read

pytestmark = pytest.mark.usefixtures("small_pieces_in_a_scratch_folder")


def text(content, **how):
    with open("t.csv", "w", newline="") as file:
        file.write(content)
    return read("t.csv", **how)


WRITERS = {
    "t.csv": lambda frame, path: frame.to_csv(path, index=False),
    "t.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "t.csv.zip": lambda frame, path: frame.to_csv(path, index=False),
    "t.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=130),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.parametrize("path", WRITERS)
def test_a_file_is_fitted_like_its_frame(path, two_workers):
    WRITERS[path](FRAME.assign(who=[f'a, "{i}"\nb' for i in range(300)], w=1 + X[:, 0] ** 2), path)
    samples = open_samples(path, sample_weight="w")
    result = dgmm_dask.fit(samples, 2, "full", client=two_workers)
    expected = dgmm_dask.fit(open_samples(X, sample_weight=1 + X[:, 0] ** 2), 2, "full")
    assert result.feature_names == ("a", "b", "c")
    assert "Left out the columns 'who' (text" in result.summary()
    assert_allclose(result.model.means, expected.model.means)
    assert_array_equal(result.predict(path), expected.predict(X))
    dgmm_dask.convert(path, "s.zarr", exclude="w")
    assert_array_equal(read("s.zarr")[1], X)


def test_names_match_whatever_their_case_and_spacing():
    assert text("Height Cm,x\n1.5,2\n", columns=["height_cm"])[1].tolist() == [[1.5]]


def test_files_are_joined_and_their_columns_matched_in_any_case():
    FRAME[:100].to_csv("part-1.csv", index=False)
    FRAME[100:].iloc[:, ::-1].rename(columns=str.upper).to_csv("part-2.csv", index=False)
    assert_array_equal(read("part-*.csv")[1], X)
    result = dgmm_dask.fit("part-1.csv", 2, "full")
    assert_array_equal(result.predict("part-2.csv"), result.predict(X[100:]))


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.float32(), 3)])
def test_vectors_are_the_rows(kind):
    vectors = X.astype(np.float32)
    table = pa.table({"id": list(map(str, range(300))), "e": pa.array(vectors.tolist(), kind)})
    pq.write_table(table, "t.parquet", row_group_size=130)
    for source in ("t.parquet", table, table.to_pandas()):
        names, rows, notes = read(source)
        assert (names, "'id'" in notes) == (("e[0]", "e[1]", "e[2]"), True)
        assert_array_equal(rows, vectors, strict=True)
    with pytest.raises(DataError, match=r"row 2: .* not a vector of 2"):
        read(pa.table({"e": [[1.0, 2], None, [3]]}))


def test_text_in_some_cells_of_a_numeric_column_is_refused_with_its_row():
    frame = FRAME.astype({"b": object})
    frame.loc[250, "b"] = "oops"
    with pytest.raises(DataError, match="line 252: 'oops' in column 'b'"):
        text(frame.to_csv(index=False))
    for source in (frame, pd.read_csv("t.csv")):
        with pytest.raises(DataError, match="row 250: 'oops' in column 'b'"):
            read(source)


def test_an_identifier_is_warned_of():
    frame = FRAME.assign(id=np.arange(1, 301))
    with pytest.warns(DataWarning, match=r"'id' .*taken as a feature.*exclude=\['id'\]"):
        assert read(frame)[0] == ("a", "b", "c", "id")
    with pytest.warns(DataWarning, match=r"'id' .*is left out.*exclude=\['id'\]"):
        assert text(frame.to_csv(index=False))[0] == ("a", "b", "c")
    for source in (frame, "t.csv"):
        assert read(source, exclude="id")[0] == ("a", "b", "c")
        assert read(source, columns=["id", "a"])[0] == ("id", "a")


@pytest.mark.parametrize("names", ["400,410,420", "400.5,410.5,420.5", "4000,3998,3996", "0,1,2"])
def test_a_header_of_numbers_is_a_header(names):
    spectra = np.sort(0.3 + X / 100, axis=1)
    found, rows, notes = text(
        f"{names}\n" + pd.DataFrame(spectra).to_csv(index=False, header=False)
    )
    assert (found, "header=0" in notes) == (tuple(names.split(",")), True)
    assert_array_equal(rows, spectra)


@pytest.mark.parametrize(
    "footer",
    ["Total,1,2,3\n", "Average,1,2,3", "\nMean,1,2,3\nMax,4,5,6\n", "Source: our own survey\n"],
)
@pytest.mark.parametrize("n", [3, 300])
def test_totals_and_notes_below_a_table_are_left_out(footer, n):
    _, rows, notes = text(FRAME[:n].set_axis([f"r{i}" for i in range(n)]).to_csv() + footer)
    assert_array_equal(rows, X[:n])
    assert footer.split(",")[0].strip() in notes


def test_dashes_under_the_header_are_units_unless_the_row_has_a_label():
    assert text("who,x,y\n,-,-\nAnn,1,2\nBo,3,4\n")[1].tolist() == [[1, 2], [3, 4]]
    assert len(text("who,x,y\nCy,-,-\nAnn,1,2\nBo,3,4\n")[1]) == 3


def test_a_last_row_whose_label_is_a_value_stays():
    assert len(text("kind,x\naverage,1\nhigh,2\naverage,3\n")[1]) == 3
    assert len(text("who,x\nAnn,1\nBo,2\nMax,3\n")[1]) == 3


@pytest.mark.parametrize(
    ("cells", "values", "note"),
    [
        (["cm", "1.5", "2", "3"], [1.5, 2, 3], "units"),
        (["1.5", "(12.5)", "3"], [1.5, -12.5, 3], "negative"),
        (["1.5", "12.5-", "3"], [1.5, -12.5, 3], "negative"),
        (["1.5", "-", "3"], [1.5, np.nan, 3], "missing"),
        (["5%", "0.7 %", "-20%"], [0.05, 0.007, -0.2], "hundredths"),
        (["TRUE", "false", "True"], [1, 0, 1], "true"),
        (["$1.50", "-$2.00", '"$1,000.00"'], [1.5, -2, 1000], "'$'"),
        (["1.5 kg", "2 kg", "3 kg"], [1.5, 2, 3], "'kg'"),
    ],
)
def test_a_reading_that_was_chosen_is_noted(cells, values, note):
    lines = [f"{cell},{'kg' if cell == 'cm' else 0.5}" for cell in cells]
    names, rows, notes = text("\n".join(["x,y", *lines]))
    assert (names, note in notes) == (("x", "y"), True)
    assert_array_equal(rows[:, 0], values)


@pytest.mark.parametrize(
    "cells", [["1 kg", "2 kg", "300 g"], ["500", "700", "5k"], ["$1", "$2", "€3"]]
)
def test_mixed_units_are_refused(cells):
    with pytest.raises(DataError, match="not a number"):
        text("\n".join(["x,y", *[f"{cells[i % 2]},0.5" for i in range(300)], f"{cells[2]},1"]))


@pytest.mark.parametrize("label", ["Subtotal", "{} Total", "Total {}", "{} Average"])
@pytest.mark.parametrize("path", ["t.csv", "t.xlsx"])
def test_subtotals_are_left_out(label, path):
    parts = []
    for name, group in FRAME.assign(who=[f"g{i // 6}" for i in range(300)])[:90].groupby(
        "who", sort=False
    ):
        sums = group[["a", "b", "c"]].agg(["mean" if "Average" in label else "sum"])
        parts += [group, sums.round(3).assign(who=label.format(name))]
    WRITERS[path](pd.concat(parts), path)
    _, rows, notes = read(path)
    assert_array_equal(rows, X[:90])
    assert "Left out the subtotals" in notes


@pytest.mark.parametrize("words", ["Total Recall", "total", "subtotal gastrectomy", "Average"])
def test_a_row_that_only_has_such_a_word_stays(words):
    who = [words if i % 7 == 3 else "other" for i in range(300)]
    assert_array_equal(text(FRAME.assign(who=who).to_csv(index=False))[1], X)


@pytest.mark.parametrize("note", ["Comedy|Drama|War", "a;b;c;d;e;f", "one\ttwo"])
@pytest.mark.parametrize("where", [0, 3])
def test_other_delimiters_within_text_do_not_mislead(note, where):
    frame = FRAME.copy()
    frame.insert(where, "genres", note)
    assert_array_equal(text(frame.to_csv(index=False))[1], X)


@pytest.mark.slow
@pytest.mark.parametrize("arrow", [True, False])
def test_a_very_wide_table_and_a_very_long_cell(arrow, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 2**18)
    monkeypatch.setattr(parsing, "find_spec", lambda _: arrow)
    essays = ["word, " * 24_000 if i % 100 == 0 else "short" for i in range(300)]
    assert_array_equal(text(FRAME.assign(essay=essays).to_csv(index=False))[1], X)
    monkeypatch.setattr("dgmm_dask.data.fields.columns.TILE_BYTES", 2**20)
    wide = np.random.default_rng(0).normal(size=(8, 7000))
    assert_array_equal(text(pd.DataFrame(wide).add_prefix("x").to_csv(index=False))[1], wide)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["", "a,b\n" + "1.5,2\n" * 50_000], ids=["first", "later"])
@pytest.mark.parametrize("filler", [b"7", b"1,"])
def test_an_endless_line_is_refused_in_bounded_memory(start, filler, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 2**23)
    with open("t.csv.gz", "wb") as file:  # 4 GB, unpacked
        file.write(gzip.compress(start.encode()) + gzip.compress(filler * 2**22) * 1000)
    tracemalloc.start()
    try:
        with pytest.raises(
            DataError, match=f"line {start.count(chr(10)) + 1:,} .* limit of 16 MiB"
        ):
            open_samples("t.csv.gz")
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars", "dask", "file", "samples"])
def test_a_frame_is_predicted_by_name(kind):
    def as_kind(frame):
        if kind == "file":
            frame.to_csv("t.csv", index=False)
            return "t.csv"
        if kind == "dask":
            return pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
        makers = {"arrow": pa.table, "polars": pl.from_pandas, "samples": open_samples}
        return makers.get(kind, pd.DataFrame)(frame)

    result = dgmm_dask.fit(FRAME, 2, "full")
    frame = FRAME.assign(who="x", extra=np.nan, other=X[:, 0] ** 2).iloc[:, ::-1]
    assert_array_equal(result.predict(as_kind(frame)), result.predict(X))
    with pytest.raises(DataError, match=r"(lacks|model has) \[?'b'"):
        result.predict(as_kind(frame.drop(columns="b")))


def test_a_part_of_an_arrow_table_travels_without_the_rest():
    table = pa.table(pd.concat([FRAME] * 20, ignore_index=True))
    part = source_of(open_samples(table)).parts(0)[1][1]
    sent = pickle.dumps(part)
    assert len(sent) < table.nbytes / 10
    assert_array_equal(next(iter(pickle.loads(sent))).rows, X[83:166])


def test_a_file_that_changes_is_refused():
    FRAME.to_csv("t.csv", index=False)
    samples = open_samples("t.csv")
    FRAME[1:].to_csv("t.csv", index=False)
    with pytest.raises(DataError, match="has changed"):
        dgmm_dask.fit(samples, 2)


def test_a_large_compressed_file_points_to_convert(monkeypatch):
    monkeypatch.setattr("dgmm_dask.data.tables.delimited.HELD_BYTES", 2000)
    with gzip.open("t.csv.gz", "wt") as file:
        FRAME.to_csv(file, index=False)
    with pytest.raises(DataError, match=r"dgmm-dask convert t\.csv\.gz -o samples\.zarr"):
        open_samples("t.csv.gz")


@pytest.mark.parametrize("arrow", [True, False])
def test_pieces_agree_with_the_csv_module(arrow, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 64)
    monkeypatch.setattr(parsing, "find_spec", lambda _: arrow)
    words = st.text('ab,;"\n ', max_size=6).map("w{}x".format)
    numbers = st.floats(-1e9, 1e9) | st.integers(-9, 9) | st.none()

    @given(
        st.lists(st.tuples(words, numbers), min_size=1, max_size=40),
        st.sampled_from(["\n", "\r\n"]),
    )
    def check(records, ending):
        writer = csv.writer(content := io.StringIO(), lineterminator=ending)
        writer.writerows([("who", "x"), ("first", 0.5), *records, ("last", 1)])
        rows = text(content.getvalue(), header=1, delimiter=",")[1]
        assert_array_equal(rows[1:-1, 0], np.array([x for _, x in records], float))
        source = source_of(open_samples("t.csv", header=1, delimiter=","))
        parts = source.parts(0)[1]
        kept = [x for part in parts for b in part.values.batches(["who"]) for x in b.kept[0]]
        assert kept[1:-1] == [word for word, _ in records]

    check()
