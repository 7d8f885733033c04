import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits

import dgmm_dask
from benchmarks.cases import CASES, RARE, Case, oracle
from dgmm_dask import ConvergenceWarning, MisfitWarning, Mixture, Options, estimation_errors
from dgmm_dask.mixture import draw
from dgmm_dask.solvers.dgmm import estimator, gauss_newton


def ratios(model, truth, rows, labels):
    return np.divide(
        estimation_errors(model, truth), estimation_errors(oracle(rows, labels), truth)
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("noise", [0, 1])
def test_the_papers_cases_come_near_the_oracle_in_a_few_passes(name, noise):
    case = CASES[name]
    truth, rows, labels = case.draw(50_000, seed=3, noise=noise)
    result = dgmm_dask.fit(rows, len(case.weights), case.rank)
    assert result.n_passes <= 4
    assert ratios(result.model, truth, rows, labels)[1:].max() < 4
    assert result.model.ranks.tolist() == list(case.ranks[::-1])
    assert result.model.factors.shape[2] == case.rank
    np.testing.assert_allclose(result.model.noise, noise, rtol=0.2)


@pytest.mark.parametrize(
    ("case", "method"), [(RARE, "dgmm"), (Case(20, (0.004, 0.396, 0.6), (2, 2, 2), 2), "em")]
)
def test_a_rare_component_is_found_in_rows_sorted_by_component(case, method):
    truth, rows, labels = case.draw(60_000, seed=0, noise=1)
    order = np.argsort(-labels, kind="stable")
    result = dgmm_dask.fit(rows[order], len(case.weights), case.rank, method=method)
    assert result.model.weights[-1] == pytest.approx(case.weights[0], rel=0.3)
    assert estimation_errors(result.model, truth).covariances < 0.15


def test_separate_clusters_are_found():
    rng = np.random.default_rng(0)
    truth = Mixture(
        np.full(7, 1 / 7), 20 * rng.normal(size=(7, 9)), rng.normal(size=(7, 9, 2)), 0.3
    )
    rows, labels = draw(truth, 30_000, rng)
    assert ratios(dgmm_dask.fit(rows).model, truth, rows, labels).max() < 1.5


def test_sizes_are_chosen_and_reported():
    _, rows, _ = Case(20, (0.1, 0.2, 0.3, 0.4), (4, 1, 3, 2), 4).draw(30_000, seed=0, noise=0.5)
    result = dgmm_dask.fit(rows)
    assert result.model.ranks.tolist() == [2, 3, 1, 4]
    assert "n_components=4, rank=4" in result.summary()


@pytest.mark.filterwarnings("ignore::dgmm_dask.MisfitWarning", "ignore:the fit did not converge")
@pytest.mark.parametrize("bound", [{"max_components": 2}, {"max_rank": 2}])
def test_a_search_that_hits_its_bound_warns(bound, small):
    with pytest.warns(ConvergenceWarning, match=f"upper bound.*{next(iter(bound))}"):
        dgmm_dask.fit(small[1], options=Options(**bound))


def test_a_noise_too_small_for_moments_stops_at_zero_and_is_still_scored_well():
    _, rows, labels = CASES["A"].draw(30_000, seed=1, noise=1e-6)
    result = dgmm_dask.fit(rows, 2, 2, method="dgmm")
    assert result.model.noise.min() == 0
    np.testing.assert_array_equal(dgmm_dask.fit(rows, 2, 2).model.noise, result.scoring_noise)
    assert result.scoring_noise.min() > 1e-6
    assert result.score(rows) > 0  # with the model's own noise it would be near -1e5
    assert np.mean(result.predict(rows) == 1 - labels) > 0.999


@pytest.mark.slow
def test_the_papers_recipe_reaches_the_default_solvers_answer(assert_same_model):
    _, rows, _ = CASES["A"].draw(20_000, seed=0)
    raw = {"standardize": False, "noise": "none"}
    options = Options(max_iterations=200, weight_rows=None, temperature=2.0)
    recipe = dgmm_dask.fit(rows, 2, 2, init="random", solver="lbfgs", options=options, **raw)
    assert recipe.n_passes > 50
    assert_same_model(recipe.model, dgmm_dask.fit(rows, 2, 2, **raw).model, 1e-3)


def test_lbfgs_takes_over_when_gauss_newton_stalls(small, monkeypatch, assert_same_model):
    truth, rows, _ = small
    expected = dgmm_dask.fit(rows, init=truth, method="dgmm")
    monkeypatch.setattr(gauss_newton, "_success", lambda *_: -1.0)
    result = dgmm_dask.fit(rows, init=truth, method="dgmm")
    assert result.stop_reason.startswith("L-BFGS")
    assert_same_model(result.model, expected.model, 2e-3)


@pytest.mark.slow
def test_float32_products_change_the_fit_by_far_less_than_its_error(monkeypatch, assert_same_model):
    rows = CASES["B"].draw(50_000, seed=0, noise=1)[1].astype(np.float32)
    double = dgmm_dask.fit(rows, 3, 3).model
    monkeypatch.setattr(estimator, "SINGLE_MOMENT_VALUES", 0)
    single = dgmm_dask.fit(rows, 3, 3).model
    assert not np.array_equal(single.means, double.means)
    np.testing.assert_allclose(single.eigenvalues, double.eigenvalues, rtol=1e-5)
    assert_same_model(single, double, 1e-5)


@pytest.mark.parametrize(
    "how", [{}, {"solver": "lbfgs"}, {"method": "em"}, {"method": "mm"}], ids=str
)
@pytest.mark.parametrize("limit", [1, 2])
def test_running_out_of_passes_warns(how, limit, small):
    options = Options(sample_rows=3000, max_passes=limit)
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        result = dgmm_dask.fit(small[1], init=small[0], options=options, **how)
    assert not result.converged
    assert result.n_passes == limit


def test_a_collapsed_component_warns(small):
    truth, rows, _ = small
    means = np.vstack([truth.means, np.full(6, 1e3)])
    stray = Mixture([0.4, 0.6 - 1e-13, 1e-13], means, truth.factors[[0, 1, 1]], 0.5)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        assert not dgmm_dask.fit(rows, init=stray, options=Options(max_passes=8)).converged


@pytest.mark.parametrize("method", ["dgmm", "em"])
def test_a_local_optimum_is_not_returned_in_silence(method, small):
    truth, rows, _ = small
    twins = Mixture([0.5, 0.5], np.zeros((2, 6)), truth.factors[[1, 1]], 1.0)  # they cannot part
    solver = "auto" if method == "em" else "lbfgs"  # Gauss-Newton's rounding does part them
    with pytest.warns(ConvergenceWarning, match="local m"):
        assert not dgmm_dask.fit(rows, init=twins, method=method, solver=solver).converged


def test_too_low_an_order_warns(small):
    with pytest.warns(ConvergenceWarning, match="Raise order"):
        dgmm_dask.fit(small[1], 2, 2, order=2)


@pytest.mark.filterwarnings("ignore:the noise is taken to be the same")
@pytest.mark.parametrize(("load", "k"), [(load_digits, 10), (load_breast_cancer, 2)])
@pytest.mark.slow
def test_real_data_warn_of_misfit_after_few_passes(load, k):
    rows = load().data
    with pytest.warns(ConvergenceWarning), pytest.warns(MisfitWarning, match="method='em'"):
        result = dgmm_dask.fit(rows, k, 3, method="dgmm")
    assert result.n_passes < 30
    assert "not a mixture" in result.summary()
    assert dgmm_dask.fit(rows, k, 3, method="em").score(rows) > result.score(rows)


@pytest.mark.parametrize("spread", [1, 2])
def test_skewed_sample_weights_do_not_invent_components(spread):
    _, rows, _ = Case(12, (0.2, 0.3, 0.5), (1, 2, 3), 3).draw(30_000, seed=0, noise=1)
    weights = np.random.default_rng(0).lognormal(0, spread, len(rows))
    result = dgmm_dask.fit(dgmm_dask.open_samples(rows, sample_weight=weights), method="em")
    assert result.model.ranks.tolist() == [3, 2, 1]


@pytest.mark.filterwarnings("ignore:the fit did not converge")
def test_denying_the_noise_warns():
    _, rows, _ = CASES["A"].draw(5000, seed=0, noise=5)
    with pytest.warns(MisfitWarning, match="noise='auto'"):
        dgmm_dask.fit(rows, 2, 2, noise="none")


@pytest.mark.parametrize(("scale", "shift"), [(1, 100), (1e-4, 0), (1e3, 0)])
def test_ill_conditioned_raw_moments_are_not_called_converged(scale, shift, small):
    rows, options = scale * small[1] + shift, Options(max_passes=3, sample_rows=1000)
    with pytest.warns(ConvergenceWarning, match="standardize=True"):
        assert not dgmm_dask.fit(rows, 2, 2, standardize=False, options=options).converged


def test_a_start_that_lacks_an_axis_warns(small):
    truth, rows, _ = small
    thin = Mixture(truth.weights, truth.means, truth.factors[:, :, :1], truth.noise)
    with pytest.warns(ConvergenceWarning, match="a zero column stays zero"):
        dgmm_dask.fit(rows, 2, 2, init=thin, method="em")


def test_a_scant_sample_and_unresolvable_clusters_warn(small):
    _, rows, labels = small
    with pytest.warns(ConvergenceWarning, match="sample_rows"):
        dgmm_dask.fit(rows, 2, 2, method="em", options=Options(sample_rows=30))
    with pytest.warns(ConvergenceWarning, match="cannot be resolved"):
        dgmm_dask.fit(rows + 1e6 * labels[:, None], 2, 2, method="em")
