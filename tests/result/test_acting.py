"""Broken relations, explanations, drift and stability: what a colleague acts on."""

import tracemalloc
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import dgmm_dask
from dgmm_dask import DataWarning, find_clusters, open_samples
from tests.mixed_tables import customers


def flights(n, seed):
    rng = np.random.default_rng(seed)
    distance = rng.lognormal(6.7, 0.6, n)
    delay = rng.lognormal(2.5, 0.8, n) - 15
    air_time = (18 + distance / 7.5) * rng.lognormal(0, 0.04, n)
    arrival = delay + rng.normal(0, 6, n)
    return pd.DataFrame(
        {"distance": distance, "air_time": air_time, "delay": delay, "arrival": arrival}
    )


@pytest.fixture(scope="module")
def monitor():
    return dgmm_dask.fit(flights(6000, 0), 8)


def recall(scores, odd):
    return np.mean(scores[odd] > np.quantile(scores[~odd], 0.99))


def warned(call, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(rows)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("fault", ["scaled", "swapped"])
def test_broken_relations_are_found_as_the_density_finds_them(fault, monitor):
    rows, rng = flights(30_000, 1), np.random.default_rng(0)
    odd = rng.random(len(rows)) < 0.03
    wrong = 0.8 * rows["air_time"] if fault == "scaled" else rng.permutation(rows["air_time"])
    rows["air_time"] = rows["air_time"].mask(odd, wrong)
    by_density = recall(-monitor.score_samples(rows), odd)
    assert recall(monitor.outlier_score(rows), odd) > by_density - 0.03 > 0.3


def test_a_constant_column_makes_no_row_odd():
    rows = np.random.default_rng(0).normal(size=(3000, 4))
    rows[:, 2] = 9.81
    result, gappy = dgmm_dask.fit(rows, 1), rows.copy()
    gappy[::2, 2], gappy[1::2, 0] = np.nan, np.nan
    for source in (rows.astype(np.float32), open_samples(gappy, missing="marginalize")):
        assert np.mean(result.outlier_score(source) > 2) < 0.02
    assert result.outlier_score(rows[:1] + np.array([0, 0, 0.1, 0])) > 3


@pytest.mark.slow
def test_one_wide_row_with_gaps_takes_little_memory():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1200, 3)) @ rng.normal(size=(3, 3000)) + rng.normal(size=(1200, 3000))
    result = dgmm_dask.fit(rows, 1, 3, method="em")
    row = np.where(rng.random(3000) < 0.3, np.nan, rows[:1])
    tracemalloc.start()
    score = result.outlier_score(open_samples(row, missing="marginalize"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score < 3
    assert peak < 100e6


def test_the_reason_names_the_cell_and_a_value_that_it_can_take(monitor):
    rows = flights(200, 2).rename(index=lambda i: f"flight {i}")
    broken = rows.assign(arrival=rows["arrival"].mask(np.arange(200) < 10, 5000))
    explained = monitor.explain(broken)
    assert list(explained) == ["outlier_score", "column", "value", "expected"]
    assert explained.index.equals(rows.index)
    np.testing.assert_allclose(explained["outlier_score"], monitor.outlier_score(broken))
    assert explained[:10][["column", "value"]].eq(["arrival", 5000]).all(axis=None)
    assert (explained["expected"] - rows["delay"])[:10].abs().max() < 5
    wild = monitor.explain(rows[:5].assign(delay=-1e5, arrival=-3e5))
    assert wild["expected"].between(-60, 400).all()


def test_explanations_of_lazy_rows_are_lazy(monitor):
    rows = flights(900, 2).to_numpy(copy=True)
    rows[7] = np.nan
    lazy = monitor.explain(da.from_array(rows, (400, 4)))
    assert lazy.npartitions > 0
    pd.testing.assert_frame_equal(lazy.compute(), monitor.explain(rows))
    assert monitor.explain(rows).loc[7].isna().all()


@pytest.mark.parametrize("factor", [1.5, 1 / 1.5, 1.609, 1 / 60])
@pytest.mark.parametrize("column", ["distance", "air_time", "delay", "arrival"])
def test_a_change_of_units_is_named(column, factor, monitor):
    rows = flights(4000, 1)
    table = monitor.drift(rows.assign(**{column: factor * rows[column]}))
    assert table.index[table["drifted"]].tolist() == [column]
    assert table["distance"].between(0, 1).all()


@pytest.mark.parametrize(
    "output", ["predict", "predict_proba", "score_samples", "outlier_score", "explain", "impute"]
)
def test_every_output_warns_of_gross_drift(output, monitor):
    rows, call = flights(1000, 1), getattr(monitor, output)
    assert not warned(call, rows)
    for column, factor in (("distance", 1.609), ("air_time", 1 / 60)):
        (text,) = warned(call, rows.assign(**{column: factor * rows[column]}))
        assert f"in column '{column}'," in text


def test_rows_like_the_fitted_ones_seldom_drift(monitor):
    batches = [flights(size, seed) for seed, size in enumerate([10, 30, 100, 1000, 3000] * 20, 1)]
    assert not any(warned(monitor.predict, batch) for batch in batches)
    assert not any(monitor.drift(batch)["drifted"].any() for batch in batches[:25])
    assert not warned(monitor.predict, flights(5000, 1).sort_values("distance"))


@pytest.mark.filterwarnings("ignore:the noise is taken to be the same")
def test_the_fitted_rows_never_drift_however_poor_the_model():
    rows = flights(2000, 0) * [1000, 1, 0.01, 1]
    assert not warned(dgmm_dask.fit(rows, 2, rank=0).predict, rows)


@pytest.mark.slow
def test_categories_and_amounts_behind_a_heap_drift_too():
    table, fresh = customers(6000)[0], customers(6000, 1)[0]
    result = dgmm_dask.fit(open_samples(table, kinds="auto"), 3)
    assert not result.drift(fresh)["drifted"].any()
    found = result.drift(
        fresh.assign(debt=1.5 * fresh["debt"], channel=fresh["channel"].replace("web", "app"))
    )
    assert found.index[found["drifted"]].tolist() == ["debt", "channel"]
    assert found["distance"]["channel"] == pytest.approx(1 / 3, abs=0.03)


def test_an_update_that_forgets_follows_the_new_rows(monitor):
    later = flights(6000, 1).assign(arrival=lambda rows: rows["arrival"] + 6)
    distances = [
        monitor.update(later, keep=keep).drift(later)["distance"]["arrival"]
        for keep in (1, 0.25, 0)
    ]
    before = monitor.drift(later)["distance"]["arrival"]
    np.testing.assert_allclose(distances, before * np.array([0.5, 0.2, 0]), atol=0.015)
    mean = lambda result: result.model.weights @ result.model.means[:, 3]  # noqa: E731
    assert mean(monitor.update(later, keep=0.25)) - mean(monitor) == pytest.approx(4.8, abs=0.5)
    with pytest.raises(ValueError, match="keep must be a number from 0"):
        monitor.update(later, keep=2)


def test_an_older_model_says_that_it_has_no_quantiles():
    old = dgmm_dask.load(Path(__file__).parents[1] / "formats/model-3.zarr")
    with pytest.warns(DataWarning, match="without the quantiles"):
        table = old.drift(old.model.sample(1000, 0) + 100)
    assert table["drifted"].all()


@pytest.mark.parametrize("kinds", [None, "auto"])
@pytest.mark.slow
def test_a_model_can_be_handed_over_without_anyones_id_or_values(kinds, tmp_path):
    table = customers(1500)[0].drop(columns=["debt", "orders", "insured"])
    table.loc[77, "income"] = 987_654.321
    with warnings.catch_warnings(action="ignore"):
        found = find_clusters(open_samples(table, kinds=kinds), 3)
    for rows in (True, False):
        found.save(tmp_path / "m", rows=rows)
        saved = xr.open_zarr(tmp_path / "m", consolidated=False)
        text = str(saved.attrs) + str([part.values.tolist() for part in saved.values()])
        assert ("987654.3" in text, any(each in text for each in table["customer_id"])) == (
            rows,
            rows,
        )
    assert not any(repr(value) in text for value in table["score"].tolist())
    np.testing.assert_array_equal(
        dgmm_dask.load(tmp_path / "m").predict(table), found.predict(table)
    )


@pytest.mark.slow
def test_seeds_agree_on_rows_without_clear_groups():
    rows = flights(2000, 0).assign(noise=np.random.default_rng(0).lognormal(0, 1, 2000))
    labels = [find_clusters(rows, 4, seed=seed).predict(rows) for seed in range(2)]
    assert adjusted_rand_score(*labels) > 0.9


@pytest.mark.slow
def test_clear_groups_are_stable_and_one_gaussian_cut_in_three_is_not():
    rng = np.random.default_rng(0)
    cloud = rng.normal(size=(1500, 4))
    groups = cloud + 7 * np.eye(4)[rng.integers(3, size=1500)]
    assert find_clusters(groups, 3).stability(groups).min() > 0.95
    cut = find_clusters(cloud, 3)
    assert cut.stability(cloud).max() < 0.7
    assert "probability" not in cut.summary()


def test_a_single_cluster_comes_with_a_next_step():
    rng = np.random.default_rng(0)
    assert "find_clusters(source, 3)" in find_clusters(rng.normal(size=(500, 2))).summary()
    found = find_clusters(rng.gamma(3, size=(1500, 2)))
    assert found.n_clusters == 1
    assert "the best cuts are into" in found.summary()
    assert found.stability(rng.gamma(3, size=(100, 2)), repeats=1) == [1]
