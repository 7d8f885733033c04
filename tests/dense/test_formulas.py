import numpy as np
import pytest
from numpy.testing import assert_allclose

from dgmm_dask.dense import check_size
from dgmm_dask.dense.criterion import diagonal_criterion, diagonal_weights, full_criterion
from dgmm_dask.dense.monomials import monomials
from dgmm_dask.dense.parameters import pack, unpack
from dgmm_dask.dense.population import moment_curvature, moment_jacobian, monomial_covariance
from dgmm_dask.dense.sample import MomentPass
from dgmm_dask.errors import DataError
from dgmm_dask.mixture import random_mixture
from tests.dense.reference import central_differences, moment_conditions, quadrature, run_over

SHAPES = [(1, [1, 1], 4), (2, [1], 1), (2, [2, 1], 5), (3, [2, 2], 3), (3, [1, 2, 0], 4)]
shapes = pytest.mark.parametrize(("d", "ranks", "order"), SHAPES)


def problem(d, ranks, noise=0.3):
    rng = np.random.default_rng(d)
    weights = rng.dirichlet(np.full(len(ranks), 5))
    model = random_mixture(weights, ranks, d, rng, noise, eigenvalues=(0.5, 2))
    return pack(model), rng.standard_normal((200, d))


@shapes
def test_objective_and_gradient_match_full_tensors(d, ranks, order):
    theta, rows = problem(d, ranks)
    weights = np.linspace(2, 0.5, order)

    def brute(theta):
        conditions = moment_conditions(unpack(theta, d), rows, order)
        return weights @ [np.sum(g.mean(axis=0) ** 2) for g in conditions]

    sample = run_over(rows)(MomentPass(d, order, products=False))
    value, gradient = diagonal_criterion(sample, weights).value_and_gradient(theta)
    assert value == pytest.approx(brute(theta), rel=1e-11)
    assert_allclose(gradient.ravel(), central_differences(brute, theta), atol=1e-6 * value)


@shapes
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_diagonal_weights_match_s_over_full_tensors(d, ranks, order, noise):
    theta, rows = problem(d, ranks, noise)
    conditions = moment_conditions(unpack(theta, d), rows, order)
    everything = np.hstack(conditions)
    expected = [len(rows) * np.sum(g**2) / np.sum((g.T @ everything) ** 2) for g in conditions]
    sample = run_over(rows)(MomentPass(d, order))
    assert_allclose(diagonal_weights(sample, theta), expected, rtol=1e-10)


@shapes
def test_curvature_is_the_derivative_of_the_jacobian(d, ranks, order):
    theta, _ = problem(d, ranks)
    basis = monomials(d, order)
    coefficients = np.random.default_rng(0).standard_normal(len(basis))
    expected = central_differences(lambda x: coefficients @ moment_jacobian(basis, x), theta)
    assert_allclose(moment_curvature(basis, theta, coefficients), expected, atol=1e-6, rtol=1e-6)


@shapes
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_model_covariance_of_monomials_matches_quadrature(d, ranks, order, noise):
    theta, _ = problem(d, ranks, noise)
    basis = monomials(d, order)
    points, masses = quadrature(*unpack(theta, d), 2 * order)
    expected = np.cov(basis.evaluate(points), aweights=masses, bias=True)
    assert_allclose(monomial_covariance(basis, theta), expected, atol=1e-11 * expected.max())


def test_gmm_objective_matches_the_pseudo_inverse_over_full_tensors():
    # With noise, repeated entries are S's only null space, and g has no part in it.
    theta, rows = problem(2, [1, 2])
    g = np.hstack(moment_conditions(unpack(theta, 2), rows, 3))
    expected = g.mean(0) @ np.linalg.pinv(np.cov(g.T, bias=True), rtol=1e-10) @ g.mean(0)
    sample = run_over(rows)(MomentPass(2, 3))
    criterion = full_criterion(sample, sample.covariance, ridge=1e-12)
    assert criterion.value(theta) == pytest.approx(expected, rel=1e-8)


def test_integer_sample_weights_equal_repeated_rows():
    rng = np.random.default_rng(0)
    rows, counts = rng.standard_normal((1500, 3)), rng.integers(0, 4, 1500)
    weighted = run_over(rows, counts.astype(float))(MomentPass(3, 3))
    repeated = run_over(np.repeat(rows, counts, axis=0))(MomentPass(3, 3))
    for name in ("count", "mean", "squares", "products"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-11)


@pytest.mark.parametrize("rows", [np.ones((5, 2)), 1e60 * np.eye(2)])
def test_constant_or_overflowing_rows_are_refused(rows):
    with pytest.raises(DataError, match="standardize=True"):
        run_over(rows)(MomentPass(2, 4))


@pytest.mark.parametrize("method", ["mm", "gmm", "dgmm"])
def test_size_limit_names_the_size_and_the_way_out(method):
    check_size(10, 4, method, 3, 3)
    with pytest.raises(ValueError, match=r"4,598,126 distinct moments.*limit.*dgmm_dask\.fit"):
        check_size(100, 4, method, 3, 3)
    with pytest.raises(ValueError, match="parameters"):
        check_size(10, 4, method, 50, 5)
