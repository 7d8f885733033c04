"""The implicit code against the explicit-moment reference, with which it shares no formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgmm_dask
from benchmarks.cases import CASES, Case, oracle
from dgmm_dask import Options, estimation_errors
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.dense import criterion, parameters
from dgmm_dask.dense.sample import MomentPass
from dgmm_dask.moments.alpha import alpha
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.nystrom import Nystrom, choose_landmarks
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.moments.weights import WeightSums, moment_weights
from tests import explicit


@given(
    d=st.integers(2, 5),
    k=st.integers(1, 3),
    rank=st.integers(1, 2),
    order=st.integers(1, 5),
    noisy=st.booleans(),
    method=st.sampled_from(["dgmm", "mm"]),
    seed=st.integers(0, 1000),
)
def test_objective_gradient_and_weights_agree(d, k, rank, order, noisy, method, seed):
    rng = np.random.default_rng(seed)
    model, rows = explicit.random_model(rng, k, d, rank, noisy), rng.normal(size=(30, d))
    run, at = run_on(Block(np.arange(30), rows)), Parameters.of(model)
    sample, theta, w = run(MomentPass(d, order)), parameters.pack(model), np.ones(order)
    if method == "dgmm":
        nystrom = Nystrom.build(choose_landmarks(rows, 30, order, rng), order, rng)
        w, _ = moment_weights(at, run(WeightSums(at, nystrom.landmarks, order)), nystrom)
        np.testing.assert_allclose(w, criterion.diagonal_weights(sample, theta), rtol=1e-8)

    value, gradient = criterion.diagonal_criterion(sample, w).value_and_gradient(theta)
    (alphas, by_alpha), (betas, by_beta) = alpha(at, w), run(MeanBeta(at, w))
    gammas = [np.mean((rows @ rows.T) ** power) for power in range(1, order + 1)]
    assert w @ (alphas - 2 * betas + gammas) == pytest.approx(value, rel=1e-8)
    weights, means, factors, noise = parameters.unpack(gradient, d)
    expected = Parameters(weights, np.concatenate([means[:, None], factors.mT], 1), noise).ravel()
    found = by_alpha.ravel() - 2 * by_beta.ravel()
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["dgmm", "mm"])
@pytest.mark.parametrize(("noise", "standardize"), [(0, True), (0, False), (1, True)])
def test_the_same_start_gives_the_same_fit(method, noise, standardize, assert_same_model):
    truth, rows, _ = Case(4, (0.4, 0.6), (1, 1), 1).draw(3000, seed=1, noise=noise)
    options = Options(tolerance=1e-6, weight_rows=None, landmarks=400)
    shared = {"method": method, "init": truth, "standardize": standardize, "options": options}
    implicit, dense = dgmm_dask.fit(rows, 2, 1, **shared), dgmm_dask.fit_dense(rows, 2, 1, **shared)
    assert_same_model(implicit.model, dense.model, 1e-5)
    np.testing.assert_allclose(implicit.moment_weights, dense.moment_weights, rtol=1e-3)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow
def test_both_solvers_end_at_the_minimiser_on_all_rows(noise):
    truth, rows, _ = CASES["A"].draw(300_000, seed=2, noise=noise)
    exact = dgmm_dask.fit_dense(rows, 2, 2).model
    for solver in ("auto", "lbfgs"):
        model = dgmm_dask.fit(rows, 2, 2, solver=solver).model
        gaps = np.divide(estimation_errors(model, exact), estimation_errors(exact, truth))
        assert gaps.max() < 0.1


@pytest.mark.parametrize("method", ["mm", "gmm", "dgmm"])
def test_dense_methods_recover_a_mixture_and_give_standard_errors(method, small):
    truth, rows, labels = small
    result = dgmm_dask.fit_dense(rows, 2, 2, method=method)
    errors, best = (estimation_errors(m, truth) for m in (result.model, oracle(rows, labels)))
    assert result.converged
    assert errors.covariances < 4 * best.covariances
    margins = result.standard_errors(rows).means
    assert np.all(np.abs(result.model.means - truth.means[::-1]) < 4 * margins)
    assert margins.max() < 0.3


def test_a_problem_too_large_for_dense_moments_is_refused():
    with pytest.raises(ValueError, match="fit"):
        dgmm_dask.fit_dense(np.zeros((10, 100)), 2, 2)
