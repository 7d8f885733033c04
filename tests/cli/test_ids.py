"""For generated tables in every format, each id comes out unchanged beside its row's label."""

import csv
import datetime
import gzip
import io
import uuid
import zipfile
from decimal import Decimal
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import zarr

FEATURES = ["a", "b", "c"]
WORDS = [
    "007",
    "NA",
    "nan",
    "1e5",
    " pad ",
    'say "hi"',
    "a,b;c|d\te",
    "one\ntwo",
    "\n\nx",
    "Ünï 語",
]
NEW_YEAR = datetime.date(2024, 1, 1)
# The type of each column of ids, and its value in row i.
IDS = {
    "word": (pa.string(), lambda i: WORDS[i % len(WORDS)]),
    "name": (pa.large_string(), lambda i: f"row {i}"),
    "huge": (pa.int64(), lambda i: 2**60 + i),
    "unsigned": (pa.uint64(), lambda i: 2**64 - 1 - i),
    "tiny": (pa.int8(), lambda i: i % 256 - 128),
    "widening": (pa.int64(), lambda i: i**6),  # a Parquet part stores it as int32 if it can
    "real": (pa.float64(), lambda i: i / 7),
    "flag": (pa.bool_(), lambda i: i % 3 == 0),
    "kind": (pa.dictionary(pa.int32(), pa.string()), lambda i: f"kind {i // 9}"),
    "money": (pa.decimal128(30, 2), lambda i: Decimal(10**22 + i).scaleb(-2)),
    "day": (pa.date32(), lambda i: NEW_YEAR + datetime.timedelta(i)),
    "moment": (pa.timestamp("ns"), lambda i: pa.scalar(2**60 + i, pa.timestamp("ns")).as_py()),
    "digest": (pa.binary(), lambda i: uuid.UUID(int=2**128 - 1 - i).bytes),
}


def spelt(value):
    return value if value is None else value.hex() if isinstance(value, bytes) else str(value)


def generated(rng):
    """Parts, each a list of records; some are all gaps, and a part may have none."""
    n, nulls = rng.integers(40, 120), rng.choice([0, 0.02, 0.3])
    rows = (rng.normal(size=(n, 3)) + 8 * (rng.random((n, 1)) < 0.4)).round(6)
    records = []
    for i, row in enumerate(rows.tolist()):
        record = {name: None if rng.random() < nulls else of(i) for name, (_, of) in IDS.items()}
        record |= {
            name: None if rng.random() < 0.1 else x for name, x in zip(FEATURES, row, strict=True)
        }
        lost = {0: list(record), 1: FEATURES}.get(rng.integers(20), [])
        records.append(record | dict.fromkeys(lost))
    edges = [0, *sorted(rng.choice([0, 1, *rng.integers(n, size=6)], rng.integers(4))), n]
    return [records[start:stop] for start, stop in pairwise(edges)]


def lines(part, rng):
    """With the columns in some order, blank lines, and the header now and then again."""
    yield (names := rng.permutation([*IDS, *FEATURES]).tolist())
    for record in part:
        yield from {0: [names], 1: [[]]}.get(rng.integers(15), [])
        yield [record[name] if name in FEATURES else spelt(record[name]) for name in names]


def as_text(suffix, delimiter=","):
    def write(parts, rng):
        for i, part in enumerate(parts):
            ending, quoting = rng.choice(["\n", "\r\n"]), rng.choice([0, csv.QUOTE_NONNUMERIC])
            how = {"delimiter": delimiter, "lineterminator": str(ending), "quoting": int(quoting)}
            csv.writer(text := io.StringIO(), **how).writerows(lines(part, rng))
            path, data = Path(f"part-{8 + i}.{suffix}"), text.getvalue().encode()
            if suffix.endswith("zip"):
                with zipfile.ZipFile(path, "w") as archive:
                    archive.writestr("table.csv", data)
            else:
                path.write_bytes(gzip.compress(data) if suffix.endswith("gz") else data)
        return f"'part-*.{suffix}'", parts

    return write


def as_workbooks(parts, rng):
    for i, part in enumerate(parts):
        while part and not any(x is not None for x in part[-1].values()):
            part.pop()  # a sheet ends at its last value
        book = openpyxl.Workbook()
        for line in lines(part, rng):
            book.active.append(["" if cell is None else cell for cell in line])
        book.save(f"part-{8 + i}.xlsx")
    return "'part-*.xlsx'", parts


def as_parquet(source, name):
    def write(parts, rng):
        for i, part in enumerate(parts):
            types = {name: kind for name, (kind, _) in IDS.items()}
            if all((record["widening"] or 0) < 2**31 for record in part):
                types["widening"] = pa.int32()
            table = pa.Table.from_pylist(part, pa.schema(types | dict.fromkeys(FEATURES, "f8")))
            (path := Path(name.format(i))).parent.mkdir(parents=True, exist_ok=True)
            order = rng.permutation(table.num_columns).tolist()
            pq.write_table(table.select(order), path, row_group_size=int(rng.integers(5, 60)))
        return source, parts

    return write


INPUTS = {
    "csv": as_text("csv"),
    "csv without Arrow": as_text("csv"),
    "tsv": as_text("tsv", "\t"),
    "csv.gz": as_text("csv.gz"),
    "csv.zip": as_text("csv.zip"),
    "xlsx": as_workbooks,
    "Parquet files": as_parquet("'part-*.parquet'", "part-{}.parquet"),
    "Parquet folder": as_parquet("data", "data/part.{}.parquet"),
    "partitions": as_parquet("data", "data/site={}/part-0.parquet"),
}
OUTPUTS = ["csv", "parquet", "zarr", "tsv", "csv.gz"]


def read_back(path):
    """Each column as a list, with None for a null."""
    if path.endswith("parquet"):
        return pq.read_table(path).to_pydict()
    if path.endswith("zarr"):
        found = {name: array[:].tolist() for name, array in zarr.open_group(path).arrays()}
        found["flag"] = [{0: False, 1: True}.get(x, x) for x in found["flag"]]
        for name in IDS:
            nulls = found.get(f"{name}_is_null", [False] * len(found[name]))
            found[name] = [None if null else x for x, null in zip(found[name], nulls, strict=True)]
        return found | {"label": found["labels"]}
    parse = pyarrow.csv.ParseOptions(
        delimiter="\t" if "tsv" in path else ",", newlines_in_values=True
    )
    convert = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(IDS, "string"),
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    return pyarrow.csv.read_csv(path, parse_options=parse, convert_options=convert).to_pydict()


def cases():
    """`make test` takes one table of each of two kinds, and `make test-slow` all the others."""
    for kind, seed in product(INPUTS, range(3)):
        quick = seed == 0 and kind in ("csv", "partitions")
        yield pytest.param(kind, seed, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("kind", "seed"), list(cases()))
def test_each_id_comes_out_unchanged_beside_its_label(run, model, monkeypatch, kind, seed):
    rng = np.random.default_rng([seed, list(INPUTS).index(kind)])
    monkeypatch.setattr("dgmm_dask.data.tables.pieces.PIECE_BYTES", int(rng.integers(3000, 9000)))
    monkeypatch.setattr("dgmm_dask.data.fields.columns.TILE_BYTES", int(rng.integers(500, 2000)))
    monkeypatch.setattr("dgmm_dask.data.layout.BLOCK_BYTES", int(rng.integers(500, 2000)))
    if "without" in kind:
        monkeypatch.setattr("dgmm_dask.data.tables.parsing.find_spec", lambda _: None)
    source, parts = INPUTS[kind](generated(rng), rng)
    records = [record for part in parts for record in part]
    labels = model.predict(np.array([[r[name] for name in FEATURES] for r in records], float))
    assert {0, 1} <= set(labels)
    for output in (f"labels.{suffix}" for suffix in OUTPUTS):
        code, _, err = run(f"predict model.zarr {source} -o {output} --keep {','.join(IDS)}")
        assert code == 0, err
        found = read_back(output)
        assert found["label"] == labels.tolist()
        for name in IDS:
            expected = [record[name] for record in records]
            if output.endswith("parquet") and not source.endswith(("data", "parquet'")):
                expected = list(map(spelt, expected))
            elif not output.endswith("parquet"):
                found[name], expected = (list(map(spelt, own)) for own in (found[name], expected))
            assert found[name] == expected, (output, name)
