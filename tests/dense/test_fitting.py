import numpy as np
import pytest
from numpy.testing import assert_allclose

from dgmm_dask import fit_dense
from dgmm_dask.dense import fit_moments, gmm_standard_errors
from dgmm_dask.mixture import Mixture, canonical, draw, estimation_errors, random_mixture, rescaled
from tests.dense.reference import quadrature, run_over

D = 5
N = 20_000
methods = pytest.mark.parametrize("method", ["mm", "dgmm", "gmm"])


def simulate(ranks=(2, 1), noise=0.0, n=N):
    rng = np.random.default_rng(0)
    truth = random_mixture([0.6, 0.4], ranks, D, rng, noise, eigenvalues=(0.5, 2))
    return canonical(truth), *draw(truth, n, rng)


def papers_start(rank, seed=1):
    rng = np.random.default_rng(seed)
    return random_mixture([0.5, 0.5], [rank, rank], D, rng, eigenvalues=(1, 1))


def fit(rows, start, method, free_noise=False, order=4, weights=None, **settings):
    free = np.full(len(start.weights), free_noise)
    run = run_over(rows, weights)
    return fit_moments(run, start, free, method=method, order=order, **settings)


def oracle(rows, labels, ranks):
    """Each component's own sample statistics, for noise-free rows."""
    parts = [rows[labels == j] for j in range(len(ranks))]
    factors = np.zeros((len(ranks), D, max(ranks)))
    for factor, part, rank in zip(factors, parts, ranks, strict=True):
        _, lengths, axes = np.linalg.svd(part - part.mean(axis=0), full_matrices=False)
        factor[:, :rank] = axes[:rank].T * lengths[:rank] / np.sqrt(len(part))
    return Mixture(np.bincount(labels) / len(rows), [part.mean(axis=0) for part in parts], factors)


@methods
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_exact_moments_give_the_exact_mixture_from_a_random_start(method, noise):
    truth = simulate((2, 2), noise)[0]
    points, masses = quadrature(truth.weights, truth.means, truth.factors, truth.noise, 8)
    result = fit(points, papers_start(2), method, noise > 0, weights=1e6 * masses)
    assert result.converged
    assert max(estimation_errors(result.model, truth)) < 1e-9


@methods
def test_a_surplus_column_does_not_prevent_convergence(method):
    truth, rows, _ = simulate(noise=0.1)
    result = fit(rows, papers_start(2), method, free_noise=True)
    assert result.converged
    assert max(estimation_errors(result.model, truth)) < 0.15


@pytest.mark.parametrize(("order", "n"), [(3, N), (4, N), (4, 400)])
def test_gmm_equals_the_oracle_on_noise_free_rows(order, n):
    _, rows, labels = simulate(n=n)
    result = fit(rows, papers_start(2), "gmm", order=order)
    assert result.converged
    # The weight steps stop within 0.03 standard errors.
    assert max(estimation_errors(result.model, oracle(rows, labels, (2, 1)))) < 0.03 / np.sqrt(n)


def test_gmm_does_not_depend_on_the_units():
    truth, rows, _ = simulate(noise=0.1)
    plain = fit(rows, truth, "gmm", free_noise=True).model
    moved = fit(1e4 * (rows + 0.5), rescaled(truth, 1e4, 5e3), "gmm", free_noise=True).model
    assert max(estimation_errors(rescaled(moved, 1e-4, -0.5), plain)) < 1e-4


@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
def test_zero_columns_and_fixed_noise_stay_and_free_noise_respects_its_bound(solver):
    truth, rows, _ = simulate()
    start = Mixture(truth.weights, truth.means, truth.factors, [0.05, 0.0])
    free = np.array([True, False])
    result = fit_moments(run_over(rows), start, free, method="mm", order=4, solver=solver)
    assert result.converged
    assert not result.model.factors[1, :, 1].any()
    assert result.model.noise[1] == 0
    assert 0 <= result.model.noise[0] < 0.01


def test_noise_ends_on_its_bound_when_the_moments_ask_for_less_than_none():
    # Both components lie in one plane, and the noise fixed in one is already too much off it.
    means, factors = [[0.0, 2, 0], [0, -2, 0]], np.eye(3)[[0, 0], :, None]
    rows = Mixture([0.5, 0.5], means, factors).sample(2000, seed=0)
    start = Mixture([0.5, 0.5], means, factors, 0.02)
    result = fit_moments(run_over(rows), start, np.array([True, False]), method="dgmm", order=3)
    assert result.converged
    assert result.model.noise.tolist() == [0.0, 0.02]


@pytest.mark.parametrize("method", ["mm", "dgmm"])
def test_lbfgs_reaches_the_same_fit(method):
    truth, rows, _ = simulate(noise=0.1)
    newton = fit(rows, truth, method, True)
    lbfgs = fit(rows, truth, method, True, solver="lbfgs", temperature=2.0)
    assert lbfgs.converged
    assert max(estimation_errors(lbfgs.model, newton.model)) < 1e-4
    assert_allclose(lbfgs.moment_weights, newton.moment_weights, rtol=1e-4)


def test_gmm_by_lbfgs_leaves_a_random_start_on_noise_free_rows():
    truth, rows, _ = simulate((2, 2))
    results = [fit(rows, papers_start(2, seed), "gmm", solver="lbfgs") for seed in range(4)]
    found = [result for result in results if result.converged]
    assert found
    assert all(max(estimation_errors(result.model, truth)) < 0.1 for result in found)
    assert all(result.diagnostics["ridge"] == 1e-2 for result in results)


@methods
@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
def test_running_out_of_iterations_is_not_convergence(method, solver):
    rows = simulate(n=2000)[1]
    result = fit(rows, papers_start(2), method, order=3, max_iterations=1, solver=solver)
    assert not result.converged
    assert "j_pvalue" not in result.diagnostics


def test_too_low_an_order_is_not_convergence():
    truth, rows, _ = simulate(n=2000)
    result = fit(rows, truth, "mm", order=1)
    assert not result.converged
    assert "do not determine" in result.stop_reason
    assert np.isinf(gmm_standard_errors(run_over(rows), truth, 1)[0]).all()


@methods
def test_a_wrong_model_is_called_a_misfit(method):
    rows = np.random.default_rng(0).exponential(size=(N, 2)) - 1
    start = Mixture([1.0], [[0.0, 0.0]], [np.eye(2)])
    result = fit(rows, start, method, order=3)
    assert result.converged
    assert "misfits" in result.stop_reason
    assert result.diagnostics.get("j_pvalue", 0.0) < 1e-6


def test_j_test_counts_only_the_moments_that_vary():
    truth, rows, _ = simulate()
    # A plane carries 10 polynomials of degree 3 or less and 6 parameters; a line 4 and 3.
    assert fit(rows, truth, "gmm", order=3).diagnostics["j_dof"] == (10 - 6) + (4 - 3)
    truth, rows, _ = simulate(noise=0.1)
    parameters = 1 + 2 * D + (2 * D - 1) + D + 2
    assert fit(rows, truth, "gmm", True, order=3).diagnostics["j_dof"] == 55 - parameters


def test_j_test_is_withheld_when_rows_are_few():
    truth, rows, _ = simulate(noise=0.1, n=2000)
    result = fit(rows, truth, "gmm", free_noise=True)
    assert result.converged
    assert set(result.diagnostics) == {"misfit_ratio", "condition_number", "ridge"}


def test_noise_free_standard_errors_are_those_of_labelled_rows():
    truth, rows, labels = simulate()
    model = canonical(fit(rows, truth, "gmm").model)
    weights, means, eigenvalues = gmm_standard_errors(run_over(rows), model, 4)
    counts = np.bincount(labels)[:, None]
    assert_allclose(weights, np.sqrt(model.weights * (1 - model.weights) / N), rtol=1e-3)
    variances = np.diagonal(model.covariances(), axis1=1, axis2=2)
    assert_allclose(means, np.sqrt(variances / counts), rtol=1e-3)
    assert_allclose(eigenvalues, model.eigenvalues * np.sqrt(2 / counts), rtol=0.05)
    assert eigenvalues[1, 1] == 0


def test_standard_errors_are_those_of_the_ridge_that_was_used():
    truth, rows, _ = simulate((2, 2), noise=0.01)
    fits = [
        fit_dense(rows, 2, 2, method="gmm", order=3, init=truth, solver=solver)
        for solver in ("auto", "lbfgs")
    ]
    optimal, loose = (result.standard_errors(rows).weights for result in fits)
    assert np.all(loose > 1.01 * optimal)


def test_standard_errors_of_one_noisy_gaussian_are_those_of_probabilistic_pca():
    model = canonical(random_mixture([1.0], [1], 3, np.random.default_rng(0), 0.5, (2, 2)))
    points, masses = quadrature(model.weights, model.means, model.factors, model.noise, 6)
    weights, means, eigenvalues = gmm_standard_errors(run_over(points, N * masses), model, 3)
    assert weights == 0
    assert_allclose(means[0], np.sqrt(np.diag(model.covariances()[0]) / N), rtol=1e-6)
    assert_allclose(eigenvalues, np.sqrt((2 * 2.5**2 + 0.5**2) / N), rtol=1e-6)
