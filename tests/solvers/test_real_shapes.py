"""The default on what real data are like: thin clusters, mixed units, and odd columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.mixture import GaussianMixture

import dgmm_dask
from dgmm_dask import DataWarning

UNITS = np.array([1e5, 3e3, 50, 1, 0.01, 1e-4])


def three_clusters(n, seed=0, d=3):
    """Of unit spread, and six spreads apart in the last three columns."""
    rng = np.random.default_rng(seed)
    rows, labels = rng.normal(size=(n, d)), rng.integers(3, size=n)
    rows[:, -3:] += 6 / np.sqrt(2) * np.eye(3)[labels]
    return rows, labels, rng


def agreement(result, rows, labels):
    return adjusted_rand_score(labels, result.predict(rows))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_long_thin_parallel_clusters_are_found(seed):
    rng = np.random.default_rng(seed)
    labels, angle = rng.integers(4, size=20_000), rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    rows = np.column_stack([rng.normal(0, 100, 20_000), rng.normal(labels, 0.1)]) @ turn
    assert agreement(dgmm_dask.fit(rows, seed=seed), rows, labels) > 0.95


def test_thin_clusters_are_found_among_other_directions():
    rng = np.random.default_rng(0)
    rows, labels = rng.normal(0, 100, (10_000, 8)), rng.integers(4, size=10_000)
    rows[:, 0] = rng.normal(labels, 0.1)
    rows = rows @ rng.normal(size=(8, 8))
    assert agreement(dgmm_dask.fit(rows), rows, labels) > 0.95


@pytest.mark.parametrize("k", [None, 14])
def test_many_clusters_of_unequal_weight_are_all_found(k):
    rng = np.random.default_rng(0)
    weights = np.geomspace(1, 30, 14)
    labels = rng.choice(14, 12_000, p=weights / weights.sum())
    shapes, centres = rng.normal(size=(14, 5, 5)) / 2, 12 * rng.normal(size=(14, 5))
    rows = np.matvec(shapes[labels], rng.normal(size=(12_000, 5))) + centres[labels]
    result = dgmm_dask.fit(rows, k)
    assert len(result.model.weights) == 14
    assert agreement(result, rows, labels) > 0.999


@pytest.mark.parametrize(
    "how", [{}, {"n_components": 3}, {"rank": "full"}, {"noise": "diagonal"}], ids=str
)
def test_clusters_are_found_in_the_smallest_of_mixed_units(how):
    rows, labels, _ = three_clusters(8000, d=6)
    assert agreement(dgmm_dask.fit(rows * UNITS, **how), rows * UNITS, labels) > 0.95


@pytest.mark.parametrize("spreads", [(1e5, 1, 0.01), (1e5, 1, 1), (1e12, 1, 1e-12)], ids=str)
def test_one_component_gives_back_each_columns_spread(spreads):
    rows = np.random.default_rng(0).normal(size=(20_000, 3)) * spreads
    result = dgmm_dask.fit(rows, 1)
    np.testing.assert_allclose(result.model.covariances()[0].diagonal() ** 0.5, spreads, rtol=0.03)
    expected = -np.log(spreads).sum() - 1.5 * np.log(2 * np.pi * np.e)
    assert result.score(rows) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("how", [{"rank": 2}, {"noise": "isotropic"}, {"rank": 0}], ids=str)
def test_columns_that_isotropic_noise_hides_are_named(how):
    table = pd.DataFrame(three_clusters(3000, d=6)[0] * UNITS, columns=list("abcdef"))
    with pytest.warns(DataWarning, match="'e', 'f' vary on so small a scale.*noise='diagonal'"):
        dgmm_dask.fit(table, 3, **how)


ODD_COLUMNS = {
    "one-hot": lambda rows, rng: np.eye(4)[rng.integers(4, size=len(rows))],
    "indicators": lambda rows, rng: rng.random((len(rows), 4)) < [0.5, 0.2, 0.05, 0.001],
    "counts": lambda rows, rng: rng.integers(0, [3, 5], (len(rows), 2)),
    "constant": lambda rows, rng: np.full((len(rows), 2), [0, 1e6]),
    "duplicated": lambda rows, rng: rows[:, [0, 0, 2]],
    "a total": lambda rows, rng: rows.sum(axis=1),
}


@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("kind", ODD_COLUMNS)
@pytest.mark.slow
def test_odd_columns_capture_no_component(kind, k):
    rows, labels, rng = three_clusters(6000)
    rows = np.column_stack([rows, ODD_COLUMNS[kind](rows, rng)])
    result = dgmm_dask.fit(rows, k)
    assert agreement(result, rows, labels) > 0.95
    assert np.isfinite(result.score(rows))
    np.linalg.cholesky(result.model.covariances())
    np.testing.assert_array_equal(result.scoring_noise, result.model.noise)


def test_an_indicator_too_rare_for_the_sample_captures_no_component():
    rows, labels, _ = three_clusters(30_000)
    rows = np.column_stack([rows * UNITS[:3], np.arange(30_000) == 123])
    result = dgmm_dask.fit(rows, 3, options=dgmm_dask.Options(sample_rows=1000))
    assert agreement(result, rows, labels) > 0.98


def test_columns_that_drive_the_clusters_are_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["x", "y"])
    table["fee"] = np.where(rng.random(4000) < 0.4, 0, rng.normal(50, 5, 4000))
    with pytest.warns(DataWarning, match="single values of column 'fee'"):
        dgmm_dask.fit(table, 2)
    table = table.drop(columns="fee").assign(member=(table.fee > 0) * 1.0, x=table.x + table.fee)
    with pytest.warns(DataWarning, match="single values of column 'member'"):
        dgmm_dask.fit(table, 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("load", "k", "least"), [(load_wine, 3, 0.8), (load_breast_cancer, 2, 0.55)]
)
def test_small_tables_give_their_classes_in_any_units(load, k, least, seed):
    rows, classes = load(return_X_y=True)
    labels = dgmm_dask.fit(rows, k, seed=seed).predict(rows)
    assert normalized_mutual_info_score(classes, labels) > least
    rng, d = np.random.default_rng(seed), rows.shape[1]
    other = rows * rng.choice([-1, 1], d) * 10 ** rng.uniform(-4, 4, d)
    other += 100 * rng.normal(size=d) * other.std(axis=0)
    np.testing.assert_array_equal(dgmm_dask.fit(other, k, seed=seed).predict(other), labels)


@pytest.mark.slow
def test_wide_rows_give_the_same_labels_in_any_units():
    rng = np.random.default_rng(0)
    rows = rng.standard_t(5, (1500, 100)) @ rng.normal(size=(100, 100))
    rows[:500] += 5 * rng.normal(size=100)
    other = rows * 10 ** rng.uniform(-3, 3, 100)
    labels = dgmm_dask.fit(rows, 2).predict(rows)
    assert adjusted_rand_score(np.arange(1500) < 500, labels) > 0.9
    np.testing.assert_array_equal(dgmm_dask.fit(other, 2).predict(other), labels)


def heavy_tails():
    """Most rows are held out, since a few of the farthest would decide a small test."""
    rng = np.random.default_rng(0)
    rows = np.exp(rng.normal(size=(200_000, 5)) @ rng.normal(size=(5, 5)) / 3)
    return rows[:9000], rows[9000:], 6


def digits():
    rows = load_digits().data
    rows = rows + np.random.default_rng(0).uniform(-0.5, 0.5, rows.shape)
    return np.delete(rows, np.s_[::4], axis=0), rows[::4], 5


@pytest.mark.slow
@pytest.mark.parametrize("make", [heavy_tails, digits])
def test_held_out_rows_are_likelier_than_under_scikit_learn(make):
    train, test, k = make()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a few outliers")
        result = dgmm_dask.fit(train, k)
    assert (result.method, result.converged) == ("em", True)
    assert result.n_passes <= 10
    assert result.score(test) >= GaussianMixture(k, random_state=0).fit(train).score(test)
