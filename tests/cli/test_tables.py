"""From a table to labels beside its ids."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dgmm_dask

NOTES = ["=1+1", "@x", "-2+3", "-5", "a;=b", 'say "hi",\nyou', "007", "NA"]


@pytest.fixture
def table(run, monkeypatch):
    monkeypatch.setattr("dgmm_dask.data.tables.pieces.PIECE_BYTES", 5000)
    monkeypatch.setattr("dgmm_dask.data.layout.BLOCK_BYTES", 2000)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(800, 3)) + 8 * (np.arange(800) % 3 == 0)[:, None]
    rows[rng.random(rows.shape) < 0.1] = rows[5] = np.nan
    frame = pd.DataFrame(rows, columns=["height", "mass", "age"])
    frame.insert(0, "id", np.arange(800) + 1000)
    frame["note"] = NOTES * 100
    frame.to_csv("t.csv", index=False)
    code, out, err = run("fit t.csv -o m.zarr")
    assert code == 0
    return frame, out, err


def test_a_table_with_ids_text_and_gaps_needs_no_options(run, table):
    frame, out, err = table
    assert "2 components" in out
    assert re.search(r"mean of +height +mass +age", out)
    assert ((out + err).count("DataWarning"), (out + err).count("'note' (text")) == (1, 1)
    assert "(--exclude" not in err
    assert "--exclude id" in err
    assert run("predict m.zarr t.csv -o l.csv --keep id")[0] == 0
    labels = pd.read_csv("l.csv")
    assert list(labels) == ["id", "label"]
    assert_array_equal(labels.id, frame.id)
    assert_array_equal(
        labels.label, np.where(frame.iloc[:, 1:4].isna().all(axis=1), -1, frame.index % 3 == 0)
    )
    assert run("predict m.zarr t.csv -o l.csv")[0] == 2
    assert list(pd.read_csv("l.csv")) == ["id", "label"]


def test_the_suffix_chooses_the_format_and_kept_text_stays_text(run, table):
    frame, result = table[0], dgmm_dask.load("m.zarr")
    frame.to_parquet("t.parquet")
    flags = "--keep note,id --probabilities --log-density"
    for source, output in [("csv", "csv"), ("parquet", "parquet"), ("csv", "zarr")]:
        assert run(f"predict m.zarr t.{source} -o l.{output} {flags}")[0] == 0
    text = pd.read_csv("l.csv", na_values=[""], keep_default_na=False)
    typed = pd.read_parquet("l.parquet")
    store = xr.open_zarr("l.zarr")
    assert text.note[:8].tolist() == ["'=1+1", "'@x", "'-2+3", *NOTES[3:]]
    assert '"a;=b"' in Path("l.csv").read_text()
    assert typed.note.tolist() == store.note.values.tolist() == NOTES * 100
    assert typed.id.dtype == np.int64
    rows = frame.iloc[:, 1:4]
    for found in (text, typed, store):
        assert_allclose(found["log_density"], result.score_samples(rows))
    for shares in (text.filter(like="probability"), store.probabilities):
        assert_allclose(shares, result.predict_proba(rows))


def test_a_failure_half_way_leaves_the_earlier_file(run, table):
    Path("l.csv").write_text("earlier")
    table[0].assign(age=np.where(np.arange(800) == 700, np.inf, 1)).to_csv("t.csv", index=False)
    code, _, err = run("predict m.zarr t.csv -o l.csv --overwrite --keep id")
    assert (code, "row 700" in err, "--missing drop" in err) == (2, True, True)
    assert sorted(path.name for path in Path().iterdir()) == ["l.csv", "m.zarr", "t.csv"]
    assert Path("l.csv").read_text() == "earlier"
    assert "no column 'nobody'" in run("predict m.zarr t.csv -o k.csv --keep nobody")[2]


def test_a_suggested_command_runs_as_printed(run):
    np.save("my rows.npy", np.eye(3))
    (hint,) = re.findall(r"dgmm-dask (convert .*)", run("fit 'my rows.npy' -o m.zarr")[2])
    assert run(hint)[0] == 0
