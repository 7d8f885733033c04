import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgmm_dask
from tests.mixed_tables import customers, holed


@pytest.fixture
def months(run):
    customers(1500)[0].to_csv("jan.csv", index=False)
    february = customers(1000, 1)[0]
    february.loc[3, "home"], february.loc[4, "orders"] = "=houseboat", 5000
    february.to_csv("feb.csv", index=False)
    code, out, _ = run("fit jan.csv -o m.zarr --kinds auto --kind orders=count --clusters 3")
    assert (code, "Taken as category: home, insured, channel." in out) == (0, True)
    return february


def test_rows_are_explained_and_drift_is_named(run, months):
    assert run("predict m.zarr feb.csv -o odd.csv --keep customer_id --explain")[0] == 0
    odd = pd.read_csv("odd.csv")
    assert list(odd) == ["customer_id", "label", "outlier_score", "column", "value", "expected"]
    assert odd.loc[3:4, ["column", "value"]].values.tolist() == [
        ["home", "'=houseboat"],
        ["orders", "5000.0"],
    ]
    for name in ("odd.zarr", "odd.parquet"):
        assert run(f"predict m.zarr feb.csv -o {name} --explain")[0] == 0
    assert xr.open_zarr("odd.zarr", consolidated=False)["column"].values[4] == "orders"
    assert pd.read_parquet("odd.parquet")["column"].tolist() == odd["column"].tolist()
    assert "No column has drifted" in run("drift m.zarr feb.csv")[1]

    months.assign(income=months["income"] * 12).to_csv("monthly.csv", index=False)
    assert json.loads(run("drift m.zarr monthly.csv --json")[1])["drifted"] == ["income"]
    assert "with dgmm-dask drift" in run("predict m.zarr monthly.csv -o labels.csv")[2]


def test_gaps_are_filled_rows_are_drawn_and_clusters_keep_their_numbers(run, months):
    gappy, hidden = holed(months.assign(score=months["score"].mask(months.index == 9, -99)))
    gappy.to_csv("gappy.csv", index=False)
    for name, read in (("filled.csv", pd.read_csv), ("filled.parquet", pd.read_parquet)):
        assert (
            run(f"impute m.zarr gappy.csv -o {name} --fill median --missing-value score=-99")[0]
            == 0
        )
        filled = read(name)
        assert list(filled) == list(months)
        assert filled.drop(columns=["customer_id", "joined"]).notna().all(axis=None)
        assert filled["customer_id"].isna().tolist() == hidden["customer_id"].tolist()
        assert filled["score"].min() > -10
    assert run("sample m.zarr -n 300 -o drawn.csv --seed 1")[0] == 0
    assert set(pd.read_csv("drawn.csv")["home"]) == {"rent", "own", "<family>"}

    table, labels = pd.read_csv("jan.csv"), dgmm_dask.load("m.zarr").predict(pd.read_csv("jan.csv"))
    table[labels == 2].to_csv("smallest.csv", index=False)
    assert run("update m.zarr smallest.csv -o m.zarr --keep 0.1 --no-rows")[0] == 0
    updated = dgmm_dask.load("m.zarr")
    assert np.bincount(updated.component_labels, updated.result.model.weights).argmax() == 2
    assert np.mean(updated.predict(table) == labels) > 0.97


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit jan.csv -o m.zarr --kind score", "--kind must be COLUMN=KIND"),
        ("fit jan.csv -o m.zarr --kinds all", "--kinds must be auto"),
        ("sample m.zarr -n 5 -o drawn.zarr", "end the name in .csv"),
    ],
)
def test_mistakes_are_named(run, line, message):
    code, _, error = run(line)
    assert (code, message in error) == (2, True)
