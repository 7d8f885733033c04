import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

import dgmm_dask
from benchmarks.clusters import rings
from dgmm_dask import DataError, DataWarning, Options, find_clusters, fit, open_samples
from dgmm_dask.grouping.graph import Graph
from dgmm_dask.sklearn import MixtureClustering


@pytest.fixture(scope="module")
def ringed():
    rows, labels = rings(3000, centre=200)
    return rows, labels, find_clusters(rows)


def three_groups(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=n)
    return 7 * np.eye(3)[labels] + rng.normal(size=(n, 3)), labels, rng


def test_rings_are_found_where_three_components_fail(ringed):
    rows, labels, found = ringed
    assert found.n_clusters == 3
    assert adjusted_rand_score(labels, found.predict(rows)) > 0.99
    assert (np.diff(np.bincount(found.predict(rows))) < 0).all()
    assert adjusted_rand_score(labels, fit(rows, 3).predict(rows)) < 0.5


def test_units_do_not_matter():
    rows, labels = make_moons(1500, noise=0.06, random_state=0)
    rows = rows * [1e4, 1e-2] + [0, 5]
    assert adjusted_rand_score(labels, find_clusters(rows).predict(rows)) > 0.99


def test_probabilities_are_sums_of_the_components(ringed):
    rows, _, found = ringed
    sums = found.result.predict_proba(rows) @ np.eye(3)[found.component_labels]
    np.testing.assert_allclose(found.predict_proba(rows), sums, atol=1e-12)
    np.testing.assert_array_equal(found.predict(rows), sums.argmax(axis=1))


def test_cuts_are_nested_and_leave_the_original(ringed):
    found, k = ringed[2], len(ringed[2].component_labels)
    cuts = [found.cut(n).component_labels for n in range(1, k + 1)]
    assert [len(set(labels)) for labels in cuts] == list(range(1, k + 1))
    for coarse, fine in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        assert len(set(zip(coarse, fine, strict=True))) == len(set(fine))
    assert found.n_clusters == 3
    assert found.cut(5).summary().startswith("5 clusters")
    with pytest.raises(ValueError, match="call find_clusters with that number"):
        found.cut(k + 1)


@pytest.mark.slow
def test_more_clusters_than_the_rows_suggest_can_be_asked_for():
    rows, _, _ = three_groups(600)
    assert len(set(find_clusters(rows, 5).predict(rows))) == 5
    with pytest.raises(DataError, match="exceeds the 600 rows"):
        find_clusters(rows, 601)
    with pytest.raises(ValueError, match="n_clusters"):
        find_clusters(rows, 0)


@pytest.mark.parametrize("d", [1, 2, 20])
def test_one_heavy_tailed_blob_is_one_cluster(d):
    rng = np.random.default_rng(d)
    rows = rng.normal(size=(1500, d)) / np.sqrt(rng.chisquare(8, (1500, 1)) / 8)
    assert find_clusters(rows).n_clusters == 1


@pytest.mark.slow
def test_a_small_group_that_the_sample_missed_is_a_cluster(tmp_path, two_workers):
    rows, labels = rings(200_000, centre=60)
    zarr.create_array(tmp_path / "rows", data=rows, chunks=(50_000, 2))
    options = Options(sample_rows=3000)
    found = find_clusters(tmp_path / "rows", options=options, client=two_workers)
    own = found.predict(tmp_path / "rows").compute()
    assert found.n_clusters == 3
    assert adjusted_rand_score(labels, own) > 0.99
    np.testing.assert_array_equal(np.flatnonzero(own == 2), np.flatnonzero(labels == 2))


@pytest.mark.slow
@pytest.mark.parametrize("given", [10, None])
def test_digits_are_grouped_by_their_neighbours(given):
    rows, labels = load_digits(return_X_y=True)
    assert adjusted_rand_score(labels, find_clusters(rows, given).predict(rows)) > 0.7


def test_rows_with_gaps_get_their_cluster():
    rows, labels, rng = three_groups()
    rows[rng.random(len(rows)) < 0.2, 0] = np.nan
    found = find_clusters(open_samples(rows, missing="marginalize"))
    assert adjusted_rand_score(labels, found.predict(rows)) > 0.98


@pytest.mark.slow
def test_an_unrelated_column_of_zeros_decides_no_cluster():
    rows, labels, rng = three_groups()
    frame = pd.DataFrame(rows, columns=list("abc"))
    frame["refund"] = rng.exponential(50, len(rows)) * (rng.random(len(rows)) > 0.7)
    for given in (3, None):
        assert adjusted_rand_score(labels, find_clusters(frame, given).predict(frame)) > 0.98
    with pytest.warns(DataWarning, match="'refund'"):
        fit(frame)


@pytest.mark.parametrize("grouped", [fit, find_clusters])
def test_groups_that_follow_an_id_or_a_long_tail_say_so(grouped):
    rng = np.random.default_rng(0)
    serials = np.arange(1000) + 5000
    with pytest.warns(DataWarning, match="column 1, whose values look like identifiers"):
        grouped(np.column_stack([rng.normal(size=1000), serials]), 3)
    frame = pd.DataFrame({"a": rng.normal(size=1000), "income": rng.lognormal(10, 1, 1000)})
    assert "'income', which is positive and skewed" in grouped(frame, 3).summary()


@pytest.mark.slow
def test_many_chosen_components_point_here(ringed):
    assert "find_clusters" in fit(ringed[0]).summary()


def test_a_saved_clustering_comes_back_whole(ringed, tmp_path):
    rows, _, found = ringed
    found.save(tmp_path / "model.zarr")
    loaded = dgmm_dask.load(tmp_path / "model.zarr")
    assert loaded.summary() == found.summary()
    np.testing.assert_array_equal(loaded.cut(6).predict(rows), found.cut(6).predict(rows))


def test_format_3_opens():
    found = dgmm_dask.load(Path(__file__).parents[1] / "formats/clustering-3.zarr")
    rows, labels = make_moons(500, noise=0.06, random_state=1)
    assert found.n_clusters == 2
    assert adjusted_rand_score(labels, found.predict(rows)) > 0.98
    assert len(set(found.cut(3).predict(rows))) == 3


def test_the_estimator_labels_new_rows():
    rows, labels, _ = three_groups()
    estimator = MixtureClustering(random_state=0).fit(rows[:1000])
    both = np.append(estimator.labels_, estimator.predict(rows[1000:]))
    assert estimator.n_clusters_ == 3
    assert adjusted_rand_score(labels, both) > 0.99


@pytest.mark.slow
def test_the_estimator_passes_scikit_learns_checks():
    with warnings.catch_warnings(action="ignore"):
        checks = check_estimator(MixtureClustering(), on_skip=None)
    assert sum(check["status"] == "passed" for check in checks) > 30


def test_rounded_values_and_histograms_keep_their_dips():
    rows = np.random.default_rng(0).normal(size=(6000, 2)) + [6, 0] * (np.arange(6000)[:, None] % 3)
    counts, edges = np.histogram(rows[:, 0], 40)
    for source in (rows.round(), open_samples(edges[:-1, None], sample_weight=counts)):
        assert find_clusters(source).n_clusters == 3


def test_two_columns_of_zeros_are_left_out_and_named():
    rows, labels, rng = three_groups()
    rows = np.hstack([rows, rng.exponential(50, (1500, 2)) * (rng.random((1500, 2)) > 0.7)])
    found = find_clusters(rows)
    assert adjusted_rand_score(labels, found.predict(rows)) > 0.98
    assert "Left out, as indicators or heaps of one value: columns 3, 4" in found.summary()
    assert "missing" not in found.summary()


@pytest.mark.parametrize("given", [3, None])
def test_a_heaped_column_counts_if_it_alone_has_the_groups(given):
    _, labels, rng = three_groups()
    rows = rng.normal(size=(1500, 3))
    rows[:, 0] = np.clip(50 * labels + 3 * rows[:, 0], 0, 100)
    assert adjusted_rand_score(labels, find_clusters(rows, given).predict(rows)) > 0.98


@pytest.mark.parametrize("grouped", [fit, find_clusters])
def test_too_many_sentinels_to_leave_out_are_named(grouped):
    rows, _, _ = three_groups(4000)
    rows[:50, 1] = -9999
    with pytest.warns(DataWarning) as caught:
        grouped(rows, 3)
    assert any("missing_values=[-9999]" in str(each.message) for each in caught)


def test_smoothing_moves_a_border_into_the_gap_and_spares_a_tiny_group():
    rng = np.random.default_rng(0)
    sides = np.repeat([0, 1, 2], [400, 400, 8])
    points = rng.random((808, 2)) * np.array([1, 1, 0.01])[sides, None]
    points[:, 0] += np.array([0, 1.2, 3])[sides]
    labels = np.where((sides == 1) & (points[:, 0] < 1.22), 0, sides)
    assert (labels != sides).sum() > 3
    np.testing.assert_array_equal(Graph.of(points).smoothed(labels), sides)
