"""Files as R, SPSS, survey tools, Arrow and loggers write them."""

import gzip
import json
import pickle
import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import zarr

from dgmm_dask import DataError, open_samples
from dgmm_dask.conversion import convert
from dgmm_dask.data.address.files import common_format, expand
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.opened.tables import from_tables, open_tables
from dgmm_dask.data.tables.dialect import Hints
from dgmm_dask.data.tables.levels import key_of

pytestmark = pytest.mark.usefixtures("small_pieces_in_a_scratch_folder")

ROWS = [[1.5, -2], [0.25, 4], [7.5, 6], [3.5, 1]]
BODY = "".join(f"{a},{b}\n" for a, b in ROWS)
ANSWERS = [["Agree", "Never"], ["Disagree", "Often"], ["Agree", "Often"]] * 5
IDS = '"{""ImportId"":""QID1"",""timeZone"":""UTC""}","{""ImportId"":""QID2""}"\n'
QUESTIONS = '"How old, in years,\nis it?",Rate the service you got\n'
COMMENTS = '# line 7, of "the notes\n' * 1000


@pytest.fixture(autouse=True)
def small_segments(monkeypatch):
    monkeypatch.setattr("dgmm_dask.data.tables.ipc.SEGMENT_BYTES", 2000)
    monkeypatch.setattr("dgmm_dask.data.tables.json_lines.PIECE_BYTES", 2000)


def written(content, name="t.csv"):
    raw = content.encode() if isinstance(content, str) else content
    Path(name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)
    return name


def opened(path, header=None, **settings):
    files, request = expand([path], None), Request(hints=Hints(header), **settings)
    return from_tables(open_tables(files, common_format(files), request), request)


def read(path, **settings):
    found = opened(path, **settings)
    rows = np.vstack(list(found.field.select([(slice(0, found.field.shape[0]),)])))
    return found.column_names, rows.tolist()


def kept(path, name):
    field = opened(path).field
    part = pickle.loads(pickle.dumps(field.select([(slice(3, field.shape[0]),)])))
    return [value for batch in part.batches([name]) for value in batch.kept[0].to_pylist()]


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize("names", ["1234", "wxyz", "7291"])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("mark", " \t,;")
def test_r_row_names_are_an_index(mark, quote, names, header):
    lines = [f"'{name}',{row}" for name, row in zip(names, BODY.split(), strict=True)]
    text = "\n".join(["'a','b'", *lines]).replace(",", mark).replace("'", quote)
    assert read(written(text), header=header) == (["a", "b"], ROWS)


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ('"x"\n"1" 5\n"2" 7\n', ["x"], [[5], [7]]),
        ('"x" "y"\n"Li, A" 1,5 2\n"Wu, B" 2,5 4\n', ["x", "y"], [[1.5, 2], [2.5, 4]]),
        ('"x" "y"\n"1" 1 2\n"x" "y"\n"1" 3 4\n"2" 5 6\n', ["x", "y"], [[1, 2], [3, 4], [5, 6]]),
        ('"x" "s"\n"1" 5 "a \\"b c\\" d"\n"2" 7 "e"\n"3" 2 "e"\n', ["x"], [[5], [7], [2]]),
        ("a,b\n1,2,\n3,4,\n", ["a", "b"], [[1, 2], [3, 4]]),
        ("Title\nwho,b\nAnn,2\nBo,4\n", ["b"], [[2], [4]]),
    ],
)
def test_a_short_first_line_is_told_from_a_title(text, names, rows):
    assert read(written(text)) == (names, rows)


@pytest.mark.parametrize("corner", ["", '"",'])
def test_r_tables_of_factors_alone(corner):
    lines = [f'"{i}","{a}","{b}"\n' for i, (a, b) in enumerate(ANSWERS, 1)]
    names, rows = read(written(corner + '"p","q"\n' + "".join(lines)), kinds={})
    assert (names, len(rows)) == (["p", "q"], len(ANSWERS))


def test_a_null_from_spss_is_a_gap_with_a_note():
    book = openpyxl.Workbook()
    for row in [["a", "b"], ["#NULL!", 1], *ROWS]:
        book.active.append(row)
    book.save("t.xlsx")
    for path in ("t.xlsx", written("a,b\n#NULL!,1\n" + BODY)):
        np.testing.assert_array_equal(read(path)[1], [[np.nan, 1], *ROWS])
        assert "'#NULL!'" in opened(path).notes[0]
    np.testing.assert_array_equal(read(written("#NULL!,1\n" + BODY))[1], [[np.nan, 1], *ROWS])
    levels = written("q\n" + "yes\nno\n#NULL!\n" * 5)
    assert np.isnan(read(levels, kinds={})[1]).sum() == 5
    assert "'#NULL!'" in opened(levels, kinds={}).notes[0]


def test_a_failed_formula_is_refused():
    with pytest.raises(DataError, match=r"line 6: '#VALUE!'.*a formula failed"):
        read(written("a,b\n" + BODY + "1,#VALUE!\n"))


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize("labels", [QUESTIONS + IDS, QUESTIONS, IDS, ""])
def test_a_survey_export(labels, header):
    top = "age,Q2\n" + labels
    assert read(written(top + BODY), header=header) == (["age", "Q2"], ROWS)
    likert = written(top + "".join(f"{a},{b}\n" for a, b in ANSWERS))
    keys = [list(map(key_of, row)) for row in ANSWERS]
    assert read(likert, header=header, kinds={}) == (["age", "Q2"], keys)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz"])
@pytest.mark.parametrize("top", ["a,b\n", "\n# a,b\n", ""])
def test_comments_above_the_table(name, top):
    comments = COMMENTS.replace(",", "")
    assert read(written(comments + top + BODY, name)) == (["a", "b"] if top else None, ROWS)


def test_comments_keep_the_numbers_of_lines_and_are_never_names_of_text():
    with pytest.raises(DataError, match="line 1,006: 'x'"):
        read(written(COMMENTS + "a,b\n" + BODY + "1,x\n"))
    assert read(written(COMMENTS + "a,b\n" + BODY), header=1001) == (["a", "b"], ROWS)
    assert read(written(COMMENTS + "p,q\n" + "x,y\nz,y\n" * 5), kinds={})[0] == ["p", "q"]


@pytest.mark.parametrize("label", ["#{}", "#tag{}"])
def test_rows_that_begin_with_a_hash_are_data(label):
    lines = [f"{label.format(i)},{i / 2},{i % 7}\n" for i in range(50)]
    assert len(read(written("#,a,b\n" + "".join(lines) + "other,1.5,2\n"))[1]) == 51


def test_comments_are_not_held():
    path = written(("#" + "x" * 999 + "\n") * 60_000 + "a,b\n" + BODY, "t.csv.gz")
    tracemalloc.start()
    try:
        open_tables(files := expand([path], None), common_format(files), Request())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10e6


def mixed_frame():
    rng = np.random.default_rng(0)
    numbers = {"a": rng.normal(size=300).round(3), "b": rng.integers(0, 90, 300)}
    return pd.DataFrame(numbers | {"c": rng.choice(["red", "blue", "green"], 300)})


def arrow_bytes(frame, new, compression=None):
    """In a stream, each batch has a dictionary of its own."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    batches = table.to_batches(25)
    if new is pa.ipc.new_stream:
        batches = [own.set_column(2, "c", own["c"].dictionary_encode()) for own in batches]
    else:
        batches = [own.set_column(2, "c", own["c"].cast(pa.string_view())) for own in batches]
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression=compression)
    with new(sink, batches[0].schema, options=options) as writer:
        for batch in batches:
            writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


WRITERS = {
    "feather": lambda frame: arrow_bytes(frame, pa.ipc.new_file, "lz4"),
    "arrow": lambda frame: arrow_bytes(frame, pa.ipc.new_file),
    "arrows": lambda frame: arrow_bytes(frame, pa.ipc.new_stream, "zstd"),
    "jsonl": lambda frame: frame.to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("packing", ["", ".gz"])
@pytest.mark.parametrize("kind", WRITERS)
def test_files_that_arrow_reads(kind, packing):
    frame, pattern = mixed_frame(), f"part-*.{kind}{packing}"
    for i, part in enumerate([frame[:220], frame[220:]]):
        name = written(WRITERS[kind](part), pattern.replace("*", str(i)))
        fsspec.filesystem("memory").put_file(name, f"/kinds/{name}")
    expected = open_samples(frame, kinds="auto").to_dask().compute()
    for source in (pattern, f"memory://kinds/{pattern}"):
        np.testing.assert_array_equal(open_samples(source, kinds="auto").to_dask(), expected)
    fsspec.filesystem("memory").rm("/kinds", recursive=True)
    assert opened(pattern).field.in_memory == bool(packing)
    assert kept(pattern, "c") == frame.c[3:].tolist()
    convert(pattern, "out.zarr")
    np.testing.assert_array_equal(zarr.open_array("out.zarr/samples")[:], frame[["a", "b"]])


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused(kind):
    with pytest.raises(DataError, match="cut short"):
        read(written(WRITERS[kind](mixed_frame())[:-30], f"t.{kind}"))


def test_json_keys_and_types_may_change_far_down():
    rows = [{"a": i % 7, "b": 2, "day": "2024-01-31"} for i in range(400)]
    rows += [{"late": 3, "a": 0.5, "b": "NA"}, {"b": 2.5}]
    path = written("\ufeff" + "\r\n\r\n".join(map(json.dumps, rows)), "t.ndjson")
    names, found = read(path)
    assert names == ["a", "b", "late"]
    ends = [[0, 2, np.nan], [0.5, np.nan, 3], [np.nan, 2.5, np.nan]]
    np.testing.assert_array_equal(found[399:], ends)
    assert kept(path, "day") == ["2024-01-31"] * 397 + [None] * 2


@pytest.mark.parametrize("indent", [0, 2])
@pytest.mark.parametrize("orient", ["records", "columns", "split", "values", "table"])
def test_other_json_is_refused_with_a_remedy(orient, indent):
    with pytest.raises(DataError, match=r"not JSON Lines.*lines=True"):
        read(written(mixed_frame().to_json(orient=orient, indent=indent), "t.json"))
