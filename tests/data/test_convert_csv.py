import gzip

import numpy as np
import pytest
import zarr

from dgmm_dask.conversion import convert
from dgmm_dask.data.tables import parsing, pieces
from dgmm_dask.errors import DataError
from dgmm_dask.write import arrays

CLEAN = "größe,b\n1.5,-2\n1234.25,4\n0.1,6\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [[1.5, -2], [1234.25, 4], [0.1, 6]]


@pytest.fixture
def converted(tmp_path):
    def names_and_rows(*contents, **settings):
        for i, content in enumerate(contents):
            raw = content.encode() if isinstance(content, str) else content
            (tmp_path / f"part-{9 + i}.csv").write_bytes(raw)
        convert(tmp_path / "part-*.csv", tmp_path / "out.zarr", **settings)
        group = zarr.open_group(tmp_path / "out.zarr", mode="r")
        return group["feature"][:].tolist() if "feature" in group else None, group["samples"][
            :
        ].tolist()

    return names_and_rows


SAME_AS_CLEAN = {
    "clean": (CLEAN, {}),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), {}),
    "UTF-16 with tabs": (CLEAN.replace(",", "\t").encode("utf-16"), {}),
    "UTF-16 without a mark": (CLEAN.encode("utf-16-be"), {}),
    "code page": (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
    "decimal commas": (GERMAN.replace("\n", "\r\n"), {}),
    "grouped digits": (GERMAN.replace("1234", "1.234"), {}),
    "Excel's hint": ("sep=;\n" + GERMAN, {}),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), {}),
    "title": ("Survey of 2024,\n,\n" + CLEAN, {}),
    "blank lines": (CLEAN.replace("\n", "\n \n\n"), {}),
    "empty columns": (CLEAN.replace("\n", ",,\n"), {}),
    "aligned with spaces": ("# " + CLEAN.replace(",", "   "), {}),
    "typeset minus": (CLEAN.replace("-", "\N{MINUS SIGN}"), {}),
    "units": (CLEAN.replace("b\n", "b\ncm,kg\n"), {}),
    "repeated header": (CLEAN.replace("0.1", "größe,b\n0.1"), {}),
    "unnamed index": (",größe,b\n0,1.5,-2\n1,1234.25,4\n2,0.1,6\n", {}),
    "text left out": (
        'who,größe,b\n"a,\nb",1.5,-2\nc,1234.25,4\nd,0.1,6\n',
        {"exclude": "who"},
    ),
    "selected": ("b,id,größe\n-2,1,1.5\n4,2,1234.25\n6,3,0.1\n", {"columns": ["größe", "b"]}),
}


@pytest.mark.parametrize(("content", "settings"), SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_a_file_as_people_save_it_gives_the_same_store(converted, content, settings):
    assert converted(content, **settings) == (["größe", "b"], ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 1.*encoding="),
        ("a;b\n1.234;5\n", r"line 2.*'1\.234'.*decimal="),
        ("a;b\n1,5;2\n2.5;3\n", r"line 3: '2\.5'.*decimal mark"),
        ("a\n1,5\n2,25\n", "decimal commas"),
        ("a,b\nleft,right\n1,2\n3,4\n5,6\n", "line 1.*line 2.*header="),
        ("1,2,3\n0.5,0.1,0.7\n0.9,2.3,0.2\n", "names or data"),
        ("site,400,410\nx,401,0.7\ny,0.3,520\nz,7,3\n", "names or data"),
        ("a,b\n1,2\n3,4\n5,6\n7", "line 5: 1 fields"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3: 3 fields"),
        ("a,b\n1,2\n3,1_2\n5,6\n", "line 3: '1_2' in column 'b'"),
        ("a,b\n1,2\nLater,6\n3,4\n", "line 3.*'Later'"),
        ("a,a\n1,2\n", "more than one column.*'a'"),
        ("day,who\n2024-01-31,Ann\n2024-02-01,Bo\n", r"'day' \(dates.*'who' \(text"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3: a quote is left open"),
        ("a,b\n", "no rows"),
        ("\n", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (b"PK\x03\x04", "workbook"),
        (np.arange(9.0).tobytes(), "not CSV"),
    ],
)
def test_an_ambiguous_or_faulty_file_is_refused_with_the_cause(converted, content, message):
    with pytest.raises(DataError, match=message):
        converted(content)


@pytest.mark.parametrize("delimiter", ",\t ")
def test_numbers_without_a_header_keep_every_row_and_every_digit(converted, delimiter):
    rows = np.random.default_rng(0).normal(size=(4, 3)).tolist()
    assert converted("\n".join(delimiter.join(map(repr, row)) for row in rows)) == (None, rows)


def test_a_setting_settles_what_is_ambiguous(converted):
    assert converted("1;2\n1.234;5\n", header=1, decimal=",") == (["1", "2"], [[1234, 5]])


def test_missing_values_become_nan(converted):
    _, rows = converted("a,b\n1,\nNA,2\n#N/A,3\n")
    np.testing.assert_array_equal(rows, [[1, np.nan], [np.nan, 2], [np.nan, 3]])


def test_files_are_joined_in_natural_order_with_columns_matched_by_name(converted, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 32)
    assert converted(CLEAN, "b;größe\n7;8,5\n9;10\n") == (
        ["größe", "b"],
        [*ROWS, [8.5, 7], [10, 9]],
    )
    with pytest.raises(DataError, match="differ in the columns 'c', 'größe'"):
        converted(CLEAN, "b,c\n7,8\n", overwrite=True)


def test_a_decimal_mark_first_met_far_down_is_understood(converted, monkeypatch):
    monkeypatch.setattr(parsing, "BATCH_CELLS", 100)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    assert converted("a;b\n" + "1;2\n" * 500 + "3,5;4\n")[1][-1] == [3.5, 4]


def test_a_bad_value_far_down_is_named_and_leaves_no_store(converted, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 4_000)
    monkeypatch.setattr(parsing, "BATCH_CELLS", 100)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    with pytest.raises(DataError, match="line 1,202: '#DIV/0!' in column 'b'"):
        converted("a,b\n" + "1,2\n\n" * 600 + "3,#DIV/0!\n")
    assert [path.name for path in tmp_path.iterdir()] == ["part-9.csv"]
