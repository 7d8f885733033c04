"""Outliers, rare components, weights and truncation get the same care on every path."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from sklearn.metrics import adjusted_rand_score

import dgmm_dask
from benchmarks.cases import UNDER_THE_NOISE, mean_errors, with_rare
from dgmm_dask import (
    ConvergenceWarning,
    DataWarning,
    Mixture,
    Options,
    estimation_errors,
    open_samples,
)
from dgmm_dask.mixture import draw

RNG = np.random.default_rng(0)
CORRELATED = Mixture([0.5, 0.3, 0.2], 6 * RNG.normal(size=(3, 6)), RNG.normal(size=(3, 6, 6)))
LOW_RANK = Mixture(CORRELATED.weights, CORRELATED.means, 2 * CORRELATED.factors[:, :, :1], 1)


def spoilt(truth, n, value=-9999):
    rows, labels = draw(truth, n, np.random.default_rng(1))
    clean = rows.copy()
    rows[[5, n // 3, n // 2, n - 1], [0, 2, 2, 5]] = value
    return rows, clean, labels


@pytest.mark.parametrize("value", [-9999, 80])
@pytest.mark.parametrize(("k", "n"), [(3, 60_000), (None, 5000)])
def test_four_faulty_cells_get_no_component(k, n, value):
    rows, clean, labels = spoilt(CORRELATED, n, value)
    with pytest.warns(DataWarning, match=rf"4 in all, row\(s\) 5, {n // 3}"):
        result = dgmm_dask.fit(rows, k)
    assert len(result.model.weights) == 3
    assert adjusted_rand_score(labels, result.predict(clean)) > 0.99
    assert "Left out of the fit: 4 gross outliers" in result.summary()


@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_tail_is_no_gross_outlier(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(30_000, 3)) / np.sqrt(rng.chisquare(3, (30_000, 1)) / 3)
    assert (
        "Left out"
        not in dgmm_dask.fit(rows, 2, "full", options=Options(sample_rows=1500)).summary()
    )


@pytest.mark.parametrize("how", ["a gap", "tied", "a start"])
@pytest.mark.slow
def test_a_rare_component_is_found(how):
    truth = with_rare(1e-4)._replace(n_features=10).truth(0)
    truth = Mixture(truth.weights, truth.means, truth.factors[[0] * 4], truth.noise)
    rows, labels = draw(truth, 1_000_000, np.random.default_rng(0))
    rows[123, 4] = np.nan if how == "a gap" else rows[123, 4]
    twins = Mixture([0.25, 0.25, 0.3, 0.2], truth.means[[0, 0, 1, 2]], truth.factors, 1)
    source, init = open_samples(rows, missing="marginalize"), twins if how == "a start" else "auto"
    model = dgmm_dask.fit(source, tied=how == "tied", init=init).model
    assert len(model.weights) == 4
    assert model.weights[3] == pytest.approx(np.mean(labels == 3), rel=0.1)
    assert mean_errors(model.means, truth).max() < 1


@pytest.mark.parametrize("truth", [CORRELATED, LOW_RANK], ids=["likelihood", "moments"])
@pytest.mark.parametrize("n", [1, 1000])
@pytest.mark.slow
def test_an_update_leaves_out_a_sentinel(truth, n, assert_same_model):
    result, rows = dgmm_dask.fit(truth.sample(5000, 0), 3), truth.sample(n, 1)
    expected = result.update(rows[1:]) if n > 1 else result
    rows[0] = -9999
    with pytest.warns(DataWarning, match=r"fit no component.*row\(s\) 0\."):
        updated = result.update(rows)
    assert updated.n_samples == expected.n_samples
    assert_same_model(updated.model, expected.model, 2e-3)


def test_an_update_warns_of_rows_that_spread_past_all_earlier_ones():
    result = dgmm_dask.fit(CORRELATED.sample(5000, 0), 3)
    wider = Mixture(CORRELATED.weights, CORRELATED.means, 3 * CORRELATED.factors)
    with pytest.warns(DataWarning, match="of the new rows fit no component"):
        result.update(wider.sample(1000, 1))


@pytest.mark.parametrize("method", ["dgmm", "em"])
def test_standard_errors_leave_out_what_the_fit_did(method, tmp_path):
    rows, clean, _ = spoilt(LOW_RANK, 30_000)
    with pytest.warns(DataWarning, match="outliers"):
        dgmm_dask.fit(rows, 3, 1, method=method).save(tmp_path / "m")
    found = dgmm_dask.load(tmp_path / "m").standard_errors(rows)
    expected = dgmm_dask.fit(clean, 3, 1, method=method).standard_errors(clean)
    np.testing.assert_allclose(found.means, expected.means, rtol=0.1)


def test_small_responsibilities_count_in_a_small_weight():
    truth = Mixture([0.998, 0.002], [[0, 0], [1.5, 0]], np.zeros((2, 2, 0)), [1, 0.25])
    rows = truth.sample(1_000_000, 0)
    ratios = 4 * np.exp((np.sum(rows**2, 1) - 4 * np.sum((rows - [1.5, 0]) ** 2, 1)) / 2)
    best = minimize_scalar(lambda w: -np.log1p(w / 1000 * (ratios - 1)).sum(), bounds=(0, 10))
    result = dgmm_dask.fit(rows, init=truth, fixed=[0, 1])
    assert result.converged
    assert result.model.weights[1] == pytest.approx(best.x / 1000, rel=0.005)


@pytest.mark.parametrize("later", ["sum to one", "none"])
def test_weights_that_sum_to_one_do_not_spoil_an_update(later, assert_same_model):
    first, *batches = np.split(CORRELATED.sample(6000, 0), 3)
    plain = dgmm_dask.fit(first, 3)
    light = dgmm_dask.fit(open_samples(first, sample_weight=np.full(2000, 1 / 2000)), 3)
    for batch in batches:
        weights = None if later == "none" else np.full(2000, 1 / 2000)
        plain, light = plain.update(batch), light.update(open_samples(batch, sample_weight=weights))
    assert_same_model(light.model, plain.model, 1e-6)
    assert estimation_errors(light.model, CORRELATED).covariances < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("n", [3000, 1_000_000])
def test_a_histogram_gives_the_fit_of_its_copies(n, assert_same_model):
    truth = Mixture([0.5, 0.3, 0.2], [[0], [7], [14]], np.zeros((3, 1, 0)), 1)
    counts, edges = np.histogram(truth.sample(n, 0), 40)
    bins = (edges[1:, None] + edges[:-1, None]) / 2
    weighted = dgmm_dask.fit(open_samples(bins, sample_weight=counts)).model
    assert len(weighted.weights) == 3
    assert_same_model(weighted, dgmm_dask.fit(bins.repeat(counts, axis=0)).model, 5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning")
def test_a_start_of_identical_components_is_fitted():
    k, rows = 1100, np.random.default_rng(0).normal(size=(8000, 16))
    init = Mixture(np.full(k, 1 / k), np.zeros((k, 16)), np.zeros((k, 16, 0)), np.ones((k, 16)))
    result = dgmm_dask.fit(rows, init=init, options=Options(sample_rows=2000))
    np.testing.assert_allclose(result.model.means, [rows.mean(axis=0)] * k, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_under_the_noise_the_basin_is_right_or_there_is_a_warning(seed):
    truth = UNDER_THE_NOISE._replace(n_features=14).truth(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dgmm_dask.fit(truth.sample(300_000, seed), 3, 2, seed=seed)
    warned = any("may be in a wrong optimum" in str(each.message) for each in caught)
    assert warned or mean_errors(result.model.means, truth).max() < 0.15


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["low rank", "full"])
def test_a_warm_start_keeps_a_component_that_the_sample_lacks(kind, seed):
    truth = with_rare(5e-4)._replace(n_features=6).truth(seed)
    full = Mixture.from_covariances(truth.weights, truth.means, truth.covariances())
    rows, labels = draw(truth, 200_000, np.random.default_rng(seed))
    init = full if kind == "full" else truth
    model = dgmm_dask.fit(rows, init=init, seed=seed, options=Options(sample_rows=2000)).model
    assert model.weights[3] == pytest.approx(np.mean(labels == 3), rel=0.2)
    assert mean_errors(model.means, truth).max() < 1


@pytest.mark.parametrize("noise", [None, np.ones((4, 6))], ids=["full", "diagonal"])
def test_a_collapse_is_told_for_any_covariance(noise):
    means = np.vstack([CORRELATED.means, np.full(6, 1e3)])
    factors = CORRELATED.factors[[0, 1, 2, 2], :, : 6 if noise is None else 2]
    stray = Mixture([0.5, 0.3, 0.1, 0.1], means, factors, noise)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        assert not dgmm_dask.fit(CORRELATED.sample(2000, 0), init=stray).converged


def test_fixed_parts_are_saved_counted_and_held_in_an_update():
    saved = dgmm_dask.load(Path(__file__).parents[1] / "formats/model-3.zarr")
    assert saved.to_xarray().attrs["fixed"] == []  # those that are held whole
    updated = saved.update(rows := saved.model.sample(500, 0))
    assert (
        "Held as given: the weights of 0; the means of 1; the covariances of 2" in saved.summary()
    )
    for name, j in {"weights": 0, "means": 1, "factors": 2}.items():
        before, after = getattr(saved.model, name), getattr(updated.model, name)
        assert [np.array_equal(a, b) for a, b in zip(before, after, strict=True)] == [
            i == j for i in range(3)
        ]
    assert saved.aic(rows) + 1000 * saved.score(rows) == pytest.approx(2 * (1 + 2 * 6 + 2 * 7))
    with pytest.raises(ValueError, match="keys 'weights', 'means', 'covariances'; got 'mean'"):
        dgmm_dask.fit(rows, init=saved.model, fixed={"mean": [0]})
