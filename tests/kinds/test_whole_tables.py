"""Tables as people have them, from opening to what a person reads."""

import io
import pickle
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import dgmm_dask
from dgmm_dask import DataError, DataWarning, Options, find_clusters, open_samples
from dgmm_dask.blocks import Block
from dgmm_dask.kinds import census
from dgmm_dask.sklearn import LowRankGaussianMixture, MixtureClustering, MixtureOutlierDetector
from tests.mixed_tables import answers, customers, holed

KINDS = {"score": "number", "income": "skewed", "debt": "skewed", "orders": "count"}
KINDS |= dict.fromkeys(["home", "insured", "channel"], "category")
FORMATS = Path(__file__).parents[1] / "formats"


def whole(table, **how):
    return open_samples(table, kinds="auto", **how)


def test_every_column_is_taken_but_ids_and_dates_and_the_summary_says_for_what(
    fitted, table, segments
):
    assert fitted.kinds == KINDS
    assert adjusted_rand_score(segments, fitted.predict(table)) > 0.98
    summary = fitted.summary()
    assert "Taken as skewed: income, debt (heap at 0)." in summary
    assert "'customer_id'" in summary
    assert re.search(r"home = own \((7|8)\d%\)", summary)
    lines = summary[summary.index("median of") :].splitlines()
    median = float(lines[2][lines[0].index("income") :].split()[0].replace(",", ""))
    assert median == pytest.approx(table["income"][segments == 1].median(), rel=0.03)


def test_without_kinds_the_columns_are_the_numbers_and_the_summary_points_here(table):
    result = dgmm_dask.fit(table[["score", "home"]], 3)
    assert result.kinds == {"score": "number"}
    assert 'kinds="auto"' in result.summary()


@pytest.mark.slow
def test_a_heap_of_zeros_is_no_group_and_a_million_orders_are_odd(table, segments):
    found = find_clusters(whole(table))
    assert found.n_clusters == 3
    assert adjusted_rand_score(segments, found.predict(table)) > 0.95
    rows = table[:2].assign(orders=[table["orders"][0], 1_000_000])
    explained = found.result.explain(rows)
    assert explained["outlier_score"][1] > 4 > explained["outlier_score"][0]
    assert explained["column"][1] == "orders"


def test_sampled_rows_keep_bounds_whole_numbers_levels_and_zeros(fitted, table):
    drawn = fitted.sample(20_000, seed=1)
    assert list(drawn) == list(KINDS)
    pd.testing.assert_frame_equal(drawn, fitted.sample(20_000, seed=1))
    for name in ("score", "income", "debt", "orders"):
        assert table[name].min() <= drawn[name].min() <= drawn[name].max() <= table[name].max()
        assert np.mean(drawn[name] == 0) == pytest.approx(np.mean(table[name] == 0), abs=0.015)
        assert np.mean(drawn[name] == drawn[name].max()) < 0.005
    assert drawn["orders"].dtype == np.int64
    for name in ("home", "insured"):
        shares = (own[name].astype(object).value_counts(normalize=True) for own in (drawn, table))
        assert (next(shares) - next(shares)).abs().max(skipna=False) < 0.015
    assert fitted.sample(0).shape == (0, 7)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 8))]
)
def test_three_classes_of_small_counts(seed):
    rng, rates = (
        np.random.default_rng(seed),
        np.array([[1, 1, 6, 6, 1], [6, 1, 1, 6, 6], [1, 6, 1, 1, 6]]),
    )
    group = rng.integers(3, size=1000)
    counts = whole(rng.poisson(rates[group]))
    found = find_clusters(counts)
    assert (found.n_clusters, set(found.result.kinds.values())) == (3, {"count"})
    assert adjusted_rand_score(group, found.predict(counts)) > 0.9


@pytest.mark.parametrize("given", [None, 2])
def test_a_wind_from_the_north_is_one_wind(given):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=1500)
    winds = pd.DataFrame({"from": np.degrees(rng.vonmises(2.6 * group, 6)).round() % 360})
    found = find_clusters(open_samples(winds, kinds={"from": ("angle", 360)}), given)
    assert found.n_clusters == 2
    assert adjusted_rand_score(group, found.predict(winds)) > 0.95
    drawn = found.result.sample(500, seed=0)["from"]
    assert drawn.between(0, 359).all()
    assert found.result.kinds == {"from": ("angle", 360)}


@pytest.mark.slow
def test_latent_classes_are_counted_and_found():
    table, group = answers(2000)
    result, found = dgmm_dask.fit(whole(table)), find_clusters(whole(table))
    assert (len(result.model.weights), found.n_clusters) == (3, 3)
    assert adjusted_rand_score(group, found.predict(table)) > 0.95
    assert "q" in result.summary()
    assert result.explain(table[:5])["expected"].isin(["no", "maybe", "yes"]).all()
    patterns = table.value_counts().reset_index(name="n")
    counted = dgmm_dask.fit(whole(patterns, sample_weight="n"), 3)
    assert counted.score(table) == pytest.approx(result.score(table), abs=2e-3)


@pytest.mark.parametrize("fill", ["mean", "median", "draw"])
def test_gaps_are_filled_in_the_tables_own_terms(fitted, fill):
    fresh = customers(2000, seed=1)[0].astype({"home": "category"}).rename(index=lambda i: -i)
    gappy, hidden = holed(fresh)
    filled = fitted.impute(gappy, fill=fill, seed=0)
    pd.testing.assert_frame_equal(filled.mask(hidden), gappy)
    assert filled[list(KINDS)].notna().all(axis=None)
    assert filled["joined"].isna().any()
    assert (filled["orders"] % 1 == 0).all()
    assert filled["debt"].min() == 0
    got, true = (own[hidden] for own in (filled, fresh))
    assert (got["home"] == true["home"]).sum() > 0.55 * hidden["home"].sum()
    error = (got["income"] - true["income"]).abs().mean()
    assert error < 0.6 * (true["income"] - fresh["income"].median()).abs().mean()
    zeros = np.mean(filled["debt"][hidden["debt"]] == 0)
    assert zeros == pytest.approx({"mean": 0, "median": 0.6, "draw": 0.49}[fill], abs=0.12)
    again, other = (fitted.impute(gappy, fill=fill, seed=seed) for seed in (0, 1))
    assert (again.equals(filled), other.equals(filled)) == (True, fill != "draw")


def test_a_category_is_filled_from_what_the_components_leave_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    table = pd.DataFrame({"x": x, "sign": np.where(x > 0, "plus", "minus")})
    result = dgmm_dask.fit(whole(table), 1)
    assert np.mean(result.impute(table.assign(sign=None))["sign"] == table["sign"]) > 0.95
    assert np.corrcoef(result.impute(table.assign(x=np.nan))["x"], x)[0, 1] > 0.75


def test_a_new_level_is_odd_and_no_error(fitted, table):
    row = table[:1].assign(home="houseboat")
    for source in (row, whole(row)):
        explained = fitted.explain(source).iloc[0]
        assert (explained["column"], explained["value"]) == ("home", "houseboat")
        assert explained["expected"] in ("rent", "own", "<family>")
        assert explained["outlier_score"] > 3
    assert fitted.predict(row) == fitted.predict(table[:1])
    assert fitted.impute(row.assign(debt=np.nan))["home"].item() == "houseboat"


@pytest.mark.parametrize("form", ["csv", "parquet", "dask"])
@pytest.mark.slow
def test_files_and_frames_on_a_dask_cluster_give_the_same_fit(form, table, two_workers, tmp_path):
    gappy = holed(table.drop(columns=["customer_id", "insured"]), 0.03)[0].assign(
        insured=table["insured"]
    )
    gappy.loc[2990:, "channel"] = "fax"  # only in the last part
    gappy.to_csv(tmp_path / "t.csv", index=False)
    gappy.to_parquet(tmp_path / "t.parquet", row_group_size=700)
    source = dd.from_pandas(gappy, 4) if form == "dask" else tmp_path / f"t.{form}"
    options = Options(sample_rows=1000)
    expected = dgmm_dask.fit(whole(gappy), 3, options=options)
    with two_workers.as_current():
        result = dgmm_dask.fit(whole(source), 3, options=options)
    assert result.kinds == expected.kinds
    np.testing.assert_allclose(
        result.score_samples(gappy), expected.score_samples(gappy), atol=1e-4
    )
    np.testing.assert_array_equal(expected.predict(source), result.predict(gappy))
    assert "fax" in set(result.sample(5000, seed=0)["channel"])
    for method in (expected.impute, expected.explain):
        lazy, eager = method(source), method(gappy)
        found = lazy.compute(scheduler=two_workers)
        assert found.dtypes.to_dict() == lazy.dtypes.to_dict()
        found, eager = (pd.read_csv(io.StringIO(own.to_csv())) for own in (found, eager))
        for name in eager:
            numbers = (pd.to_numeric(own[name], "coerce").astype(float) for own in (found, eager))
            np.testing.assert_allclose(*numbers, rtol=1e-6)
            words = eager[name].notna() & pd.to_numeric(eager[name], "coerce").isna()
            assert (found[name] == eager[name])[words].all()


def test_levels_are_counted_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(census, "COUNTED_LEVELS", 50)
    rng = np.random.default_rng(0)
    words = np.where(
        rng.random(60_000) < 0.8, rng.choice(["a", "b"], 60_000), rng.integers(1e9, size=60_000)
    )
    rows = np.asarray(
        open_samples(pd.DataFrame({"word": words}), kinds={"word": "category"}).to_dask()
    )
    total = census.Census((True,), "marginalize").block(Block.of(rows))
    assert len(total["key"]) == 50
    assert sorted(total["rows"][:2]) == sorted(np.sum(words == each) for each in "ab")


def test_free_text_and_serial_numbers_show_in_all_rows():
    rng = np.random.default_rng(0)
    notes = ["same"] * 200 + [f"note {i}" for i in range(800)]
    table = pd.DataFrame({"x": rng.normal(size=1000), "note": notes, "n": rng.permutation(1000)})
    result = dgmm_dask.fit(whole(table), 1)
    assert result.kinds == {"x": "number"}
    assert "'note' (identifiers or free text), 'n' (identifiers)" in result.summary()
    assert len(result.predict(table)) == len(result.predict(table[["x"]])) == 1000


@pytest.mark.slow
def test_a_code_for_no_answer_is_suspected_and_can_be_named():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=1500)
    table = pd.DataFrame(rng.normal(10 + 6 * np.eye(3)[group]).round(1), columns=list("abc"))
    table = table.mask(rng.random(table.shape) < 0.04, -9)
    with pytest.warns(DataWarning) as caught:
        dgmm_dask.fit(table, 3)
    assert "missing_values=[-9]" in str(caught[0].message)
    for codes in ([-9], {name: [-9] for name in table}):
        found = find_clusters(open_samples(table, missing_values=codes))
        assert found.n_clusters == 3
        assert adjusted_rand_score(group, found.predict(table)) > 0.95  # the model keeps the codes
    assert found.result.impute(table).min() > 0


def test_an_update_keeps_the_kinds_and_widens_the_bounds(fitted, table):
    fresh = customers(3000, seed=1)[0]
    updated, both = fitted.update(fresh), pd.concat([table, fresh])
    assert (updated.kinds, updated.n_samples) == (KINDS, 6000)
    assert updated.score(both) == pytest.approx(dgmm_dask.fit(whole(both), 3).score(both), abs=0.01)
    moved = fitted.update(fresh.assign(channel="web"), keep=0.25)
    assert np.mean(moved.sample(5000, seed=0)["channel"] == "web") == pytest.approx(0.87, abs=0.02)


def test_a_saved_model_comes_back_whole(fitted, table, tmp_path):
    fitted.save(tmp_path / "m")
    gappy = holed(table[:300])[0]
    for copy in (dgmm_dask.load(tmp_path / "m"), pickle.loads(pickle.dumps(fitted))):
        assert (copy.summary(), copy.kinds) == (fitted.summary(), KINDS)
        np.testing.assert_array_equal(copy.score_samples(gappy), fitted.score_samples(gappy))
        pd.testing.assert_frame_equal(copy.impute(gappy), fitted.impute(gappy))
        pd.testing.assert_frame_equal(copy.explain(gappy), fitted.explain(gappy))


def test_a_model_of_format_5_opens(table, segments):
    found = dgmm_dask.load(FORMATS / "clustering-5.zarr")
    assert found.result.kinds == KINDS
    assert adjusted_rand_score(segments, found.predict(table)) > 0.95
    assert np.mean(found.result.outlier_score(table) > 2) < 0.03
    assert not found.result.drift(table)["drifted"].any()
    assert found.result.update(table).kinds == KINDS


@pytest.mark.slow
@pytest.mark.parametrize(
    "how",
    [{"family": "student"}, {"tied": True}, {"rank": 1}, {"rank": 1, "noise": "diagonal"}, {}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the noise is taken to be the same")
def test_every_structure_and_family(how, table, segments):
    result = dgmm_dask.fit(whole(table), 3 if how else None, **how)
    assert adjusted_rand_score(segments, result.predict(table)) > 0.9
    assert result.impute(holed(table)[0], fill="median")[list(KINDS)].notna().all(axis=None)
    assert result.explain(table[:50])["column"].isin(list(KINDS)).all()
    assert result.summary()


@pytest.mark.slow
def test_the_estimators_take_opened_tables(table, segments):
    mixture = LowRankGaussianMixture(3, random_state=0).fit(whole(table))
    assert adjusted_rand_score(segments, mixture.predict(table)) > 0.98
    assert list(mixture.partial_fit(table).sample(5)[0]) == list(KINDS)
    assert adjusted_rand_score(segments, MixtureClustering(3).fit_predict(whole(table))) > 0.95
    flags = MixtureOutlierDetector(0.05, n_components=3).fit(whole(table)).predict(table)
    assert np.mean(flags == -1) == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        ({"kinds": "all"}, ValueError, "kinds must be 'auto'"),
        ({"kinds": {"debt": "angle"}}, ValueError, "positive period"),
        ({"kinds": {"dept": "count"}}, DataError, "kinds names 'dept'"),
        ({"kinds": {"score": "count"}}, DataError, "'score' cannot be a 'count'"),
        ({"kinds": {"home": "number"}}, DataError, "'home' holds text"),
        ({"missing_values": {"dept": [-9]}}, DataError, "missing_values names 'dept'"),
    ],
)
def test_mistakes_are_named(how, error, message, table):
    with pytest.raises(error, match=message):
        dgmm_dask.fit(open_samples(table, **how), 2)


def test_moments_refuse_categories(table):
    with pytest.raises(ValueError, match="fitted by the likelihood alone"):
        dgmm_dask.fit(whole(table), 2, method="dgmm")


def test_levels_and_heaps_that_are_fractions_are_the_same_in_float32():
    rng = np.random.default_rng(0)
    price = np.where(rng.random(400) < 0.3, 9.99, rng.lognormal(3, 1, 400))
    rows = pd.DataFrame({"g": 9.81, "dose": rng.choice([0.1, 0.2, 0.7], 400), "price": price})
    result = dgmm_dask.fit(whole(rows), 1)
    single = result.score_samples(rows.astype(np.float32))
    np.testing.assert_allclose(single, result.score_samples(rows), atol=1e-4)


def test_one_category_alone_has_its_levels_for_clusters(table):
    rows = whole(table[["home"]].dropna())
    labels = dgmm_dask.find_clusters(rows, 2).predict(rows)
    assert pd.Series(labels).groupby(table["home"].dropna().to_numpy()).nunique().max() == 1


def test_an_update_keeps_new_codes_for_gaps_and_learns_of_fractions():
    counts = pd.DataFrame({"n": np.random.default_rng(0).poisson(20, 300)})
    later = (counts + 0.25).mask(counts.index.to_series() < 30, -9, axis=0)
    result = dgmm_dask.fit(whole(counts), 1).update(whole(later, missing_values=[-9]))
    assert result.impute(later)["n"].min() > 0
    assert (result.sample(50, seed=0)["n"] % 1).any()


def test_a_model_without_rows_holds_nothing_near_the_largest_value_of_a_small_table(tmp_path):
    rows = pd.DataFrame({"debt": np.append(np.random.default_rng(0).lognormal(5, 1, 199), 2e4)})
    dgmm_dask.fit(whole(rows), 1).save(tmp_path / "model.zarr", rows=False)
    saved = dgmm_dask.load(tmp_path / "model.zarr")._marginals
    assert max(saved.knots.max(), saved.bounds.max()) < np.sort(rows["debt"])[-4]


def test_a_column_that_has_only_gaps_has_no_distance(fitted, table):
    with pytest.warns(dgmm_dask.DataWarning, match="no value in.*income"):
        distances = fitted.drift(table.assign(income=np.nan))["distance"]
    assert distances.index[distances.isna()].tolist() == ["income"]


def test_a_model_reads_later_files_with_its_own_levels_and_words_for_gaps(tmp_path):
    rng = np.random.default_rng(0)
    refused = np.arange(300) % 10 == 0
    x = np.where(refused, "refused", rng.normal(size=300).astype(str))
    rows = pd.DataFrame({"x": x, "region": rng.choice(["EU", "EU", "NA"], 300)})
    result = dgmm_dask.fit(whole(rows, missing_values=["refused"]), 1)
    rows.to_csv(tmp_path / "later.csv", index=False)
    filled = result.impute(tmp_path / "later.csv").compute()
    assert filled["region"].tolist() == rows["region"].tolist()
    assert filled["x"].notna().all()
