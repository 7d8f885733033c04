import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

import dgmm_dask
from dgmm_dask.data.rows.features import Features
from dgmm_dask.kinds.schema import Schema
from dgmm_dask.mixture import random_mixture
from dgmm_dask.report import sections, write_report
from dgmm_dask.solvers.standardiser import Standardiser


@pytest.fixture(scope="session")
def frame():
    """Two clusters whose means differ in the feature `<script>` alone."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(900, 4)) * [1, 1, 5, 1]
    rows[:300, 0] += 12
    return pd.DataFrame(rows, columns=["<script>", "b", "a & b", "d"])


@pytest.fixture(scope="session")
def fitted(frame):
    return dgmm_dask.fit(frame, method="em")


@pytest.fixture(scope="session")
def table():
    """Groups of 900, 540 and 60 rows, with an id, text and dates beside the features."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat([0, 1, 2], [900, 540, 60]))
    days = pd.to_timedelta(200 * group + rng.integers(0, 300, 1500), "D")
    return pd.DataFrame(
        {
            "id": [f"<i>{i}" for i in rng.permutation(1500)],
            r"$\nonsense{$": np.take([0, 10, 30], group) + rng.normal(size=1500),
            "mass": np.take([5000, 4000, 4500], group) + 100 * rng.normal(size=1500),
            "<b>kind": np.array(["<a>", "b & c", "d", None])[group + (rng.random(1500) < 0.3)],
            "day": (pd.Timestamp("2020-01-01") + days).strftime("%Y-%m-%d"),
        }
    )


@pytest.fixture(scope="session")
def found(table):
    return dgmm_dask.find_clusters(table, 3)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(sections, "_image", lambda *_: "")


@pytest.fixture
def tables_of(no_pictures, tmp_path):
    """Writes a report and reads its tables back, each by its corner cell or as "typical"."""

    def read(result, source=None):
        write_report(result, tmp_path / "tables.html", source)
        tables = {}
        for html in re.findall("<table>(.*?)</table>", (tmp_path / "tables.html").read_text()):
            header, *rows = (
                [
                    unescape(re.sub("<span.*</span> |<.*?>", "", cell))
                    for cell in re.findall("<t[dh].*?>(.*?)</t[dh]>", line)
                ]
                for line in re.findall("<tr>(.*?)</tr>", html)
            )
            name = "typical" if header[1] == "row" else header[0]
            tables[name] = pd.DataFrame(rows, columns=header).set_index(header[0])
        return tables

    return read


@pytest.fixture
def result_of(fitted):
    """Makes a result that holds a given model, without the cost of fitting it."""

    def make(model, **fields):
        units, noise = Standardiser(np.zeros(model.means.shape[1]), 1.0), model.noise + 1e-3
        fields = {"feature_names": None, "scoring_noise": noise, "_standardiser": units} | fields
        fields = {"_structured": None} | fields
        features = Features.named(model.means.shape[1], fields["feature_names"])
        schema = Schema.plain(features.names or list(map(str, range(features.count))))
        fields |= {"_schema": schema, "_marginals": None}
        return replace(
            fitted, model=model, _features=features, _portrait=None, _outlier_score=None, **fields
        )

    return make


@pytest.fixture
def mixture():
    """Makes the paper's model, with equal weights."""

    def make(k, d, rank, noise=0.0, seed=0):
        return random_mixture(np.full(k, 1 / k), [rank] * k, d, np.random.default_rng(seed), noise)

    return make
