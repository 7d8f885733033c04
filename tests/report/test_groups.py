"""What the report says of each group, against pandas on the labelled rows."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dgmm_dask
from dgmm_dask import Mixture
from dgmm_dask.grouping.tree import Tree
from dgmm_dask.report import examination
from dgmm_dask.report.distributions import draw_distributions
from dgmm_dask.report.examination import Sample, examined
from dgmm_dask.report.left_out import shares
from dgmm_dask.report.tree import draw_tree
from dgmm_dask.result.clustering import view_of


def as_shares(cells):
    return cells.replace({"-": "0%", "<1%": "0%"}).map(lambda cell: int(cell[:-1]) / 100)


def shares_of(values, labels=None):
    labels = np.zeros(len(values), int) if labels is None else labels
    return shares(pd.Series(values, dtype="string"), labels, np.ones(len(values)))


@pytest.fixture(params=["frame", "csv", "parquet"])
def source(request, table, tmp_path):
    if request.param == "csv":
        for i, start in enumerate((0, 750)):
            table[start : start + 750].to_csv(tmp_path / f"{i}.csv", index=False)
        return str(tmp_path / "*.csv")
    if request.param == "parquet":
        table.to_parquet(tmp_path / "table.parquet", row_group_size=400)
        return tmp_path / "table.parquet"
    return table


def test_counts_shares_and_ids_are_those_of_the_labelled_rows(found, table, source, tables_of):
    tables, labels = tables_of(found, source), found.predict(table)
    assert tables["cluster"]["rows"].tolist() == ["900", "540", "60"]
    expected = pd.crosstab(labels, table["<b>kind"].fillna("(missing)"), normalize="index")
    shown = as_shares(tables["<b>kind"]).drop("all")
    np.testing.assert_allclose(shown[expected.columns], expected, atol=0.0051)
    for name, own in as_shares(tables["day"]).items():
        inside = table["day"].between(*name.split(" to "))
        np.testing.assert_allclose(own, [0.2, *inside.groupby(labels).mean()], atol=0.0051)
    assert "id" not in tables
    typical, oddest = tables["typical"], tables["oddest row"]
    assert typical["id"].tolist() == table["id"][typical["row"].astype(int)].tolist()
    assert oddest["id"].tolist() == table["id"][oddest.index.astype(int)].tolist()


def test_typical_rows_lie_in_the_middle_of_their_group(found, table, tables_of):
    typical, labels = tables_of(found.result, table)["typical"], found.result.predict(table)
    rows, mass = typical["row"].astype(int), table["mass"]
    assert labels[rows].tolist() == list(map(int, typical.index))
    np.testing.assert_allclose(typical["mass"].astype(float), mass[rows], atol=0.5)
    assert (mass - mass.groupby(labels).transform("median"))[rows].abs().max() < 50


def test_another_cut_is_counted_anew(found, table, tables_of):
    counts = tables_of(found.cut(2), table[:500])["cluster"]["rows"].astype(int)
    assert counts.tolist() == np.bincount(found.cut(2).predict(table[:500])).tolist()
    assert len(tables_of(found.cut(2))["cluster"]) == 2


def test_the_oddest_rows_are_not_taken_for_drift(found, table, tables_of):
    heavy = table.assign(mass=table["mass"].mask(table.index < 10, 9000))
    assert sorted(map(int, tables_of(found, heavy)["oddest row"].index)) == list(range(10))


@pytest.mark.slow
def test_a_group_without_rows_is_passed_over(found, table, tables_of):
    tables = tables_of(found, table[found.predict(table) != 1])
    assert tables["cluster"]["rows"].tolist() == ["900", "0", "60"]
    assert tables["<b>kind"].index.tolist() == ["all", "0", "2"]


def test_a_sample_is_said_to_be_one_and_stands_for_all_rows(
    found, table, tables_of, tmp_path, monkeypatch
):
    monkeypatch.setattr(examination, "SAMPLED_ROWS", 600)
    everyone = as_shares(tables_of(found, table)["<b>kind"]).loc["all"]
    expected = table["<b>kind"].fillna("(missing)").value_counts(normalize=True)
    np.testing.assert_allclose(everyone[expected.index], expected, atol=0.04)
    assert "sample of up to 200 rows of each" in (tmp_path / "tables.html").read_text()


def test_the_sample_is_bounded_and_holds_a_rare_group_whole_on_any_chunks(result_of):
    result = result_of(Mixture([0.999, 0.001], [[0, 0], [9, 9]], np.zeros((2, 2, 1)), 1.0))
    rows = np.random.default_rng(0).normal(size=(40_000, 2))
    rows[::1000] += 9
    view = view_of(result)
    whole, chunked = (
        examined(view, view.rows_of(each)).sample for each in (rows, da.from_array(rows, (7000, 2)))
    )
    assert np.bincount(whole.labels).tolist() == [examination.SAMPLED_ROWS // 2, 40]
    np.testing.assert_array_equal(whole.rows, chunked.rows)
    np.testing.assert_array_equal(whole.values[:, :2], rows[whole.rows])


def test_a_years_mean_has_one_decimal_and_its_values_none(result_of, tables_of):
    result = result_of(Mixture([1.0], [[2008.016]], np.zeros((1, 1, 1)), 0.67))
    tables = tables_of(result, np.resize([2007.0, 2008, 2009], (30, 1)))
    assert (tables["mean of"].iloc[0, 0], tables["typical"].iloc[0, -1]) == ("2008.0", "2008")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M"])
def test_dates_fall_into_ranges_in_the_order_of_time(form):
    days = pd.date_range("2020-12-01 10:30", periods=100)
    table, day = shares_of([*days.strftime(form), "NA"]), days.strftime(form.split()[0])
    ranges = [f"{day[i]} to {day[i + 19]}" for i in range(0, 100, 20)]
    assert table.columns.tolist() == [*ranges, "(missing)"]


def test_numbers_are_ordered_as_numbers():
    assert shares_of(["10", "9", "100"] * 3).columns.tolist() == ["9", "10", "100"]
    assert shares_of([f"{i}.5" for i in range(100)]).columns[0] == "0.5 to 19.5"


@pytest.mark.parametrize("form", ["{}", "row {}", ""])
def test_ids_and_empty_columns_are_not_tabulated(form):
    assert shares_of([form.format(i) or None for i in range(1990, 2090)]) is None


@pytest.mark.slow
def test_of_many_values_each_group_shows_its_own_commonest(found, table, tables_of):
    towns = np.where(
        found.predict(table) == 2, "village", [f"town {min(i % 50, 30)}" for i in table.index]
    )
    shown = tables_of(found, table.assign(town=towns))["town"]
    assert shown.loc["2"].tolist() == ["village: 100%", "-", "-", "-"]
    assert shown.loc["all", "commonest"] == f"town 30: {np.mean(towns == 'town 30'):.0%}"


def test_distributions_are_histograms_of_each_group_and_of_all_rows():
    values, labels = np.array([[1.0], [1], [2], [np.nan], [3], [3]]), np.repeat([0, 1], [4, 2])
    sample, figure = Sample(np.arange(6), labels, values, np.zeros(6)), Figure()
    draw_distributions(sample, [40, 2], [r"$\nonsense{$"], figure)
    figure.draw_without_rendering()
    steps = [patch.get_data() for patch in figure.axes[0].patches]
    heights = [
        (step.values - step.baseline) / np.max(step.values - step.baseline) for step in steps
    ]
    np.testing.assert_allclose(steps[0].edges, [0.5, 1.5, 2.5, 3.5])
    np.testing.assert_allclose(heights, [[1, 0.5, 0.1], [1, 0.5, 0], [1, 0.5, 0.1], [0, 0, 1]])


def test_constant_empty_and_skewed_features_are_drawn():
    skewed = np.exp(3 * np.random.default_rng(0).normal(size=200))
    values = np.column_stack([np.full(200, 0.3), np.full(200, np.nan), skewed])
    sample, figure = Sample(np.arange(200), np.zeros(200, int), values, np.zeros(200)), Figure()
    draw_distributions(sample, [200, 0], ["a", "b", "c"], figure)
    figure.draw_without_rendering()
    assert [ax.get_xscale() for ax in figure.axes] == ["linear", "linear", "log"]


def test_the_tree_has_a_branch_for_each_cluster_of_each_cut(result_of):
    model = Mixture([0.4, 0.3, 0.2, 0.1], [[0], [9], [1], [11]], np.zeros((4, 1, 1)), 1.0)
    tree, figure = Tree(np.array([[0, 2], [1, 3], [0, 1]]), np.zeros(3)), Figure()
    draw_tree(dgmm_dask.Clustering(2, result_of(model), tree), figure)
    (ax,) = figure.axes
    lines = [line for own in ax.collections for line in own.get_segments()]
    crossed = [sum(a[0] < n < b[0] for a, b in lines) for n in (1, 2, 3, 4)]
    assert crossed == [1, 2, 3, 4]
    tips = [label.get_text()[:3] for label in ax.get_yticklabels()]
    assert tips == ["40%", "20%", "30%", "10%"]
