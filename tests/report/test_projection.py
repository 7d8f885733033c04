import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from dgmm_dask import Mixture
from dgmm_dask.mixture import draw
from dgmm_dask.report.projection import best_plane, log_overlap, projected


def accuracy(model, plane):
    """Of the best classifier that sees only the picture."""
    rows, labels = draw(model, 3000, np.random.default_rng(0))
    densities = [
        multivariate_normal(mean @ plane, plane.T @ covariance @ plane).logpdf(rows @ plane)
        for mean, covariance in zip(model.means, model.covariances(), strict=True)
    ]
    return np.mean(np.argmax(densities, axis=0) == labels)


def test_overlap_and_its_gradient_match_quadrature_and_finite_differences(mixture):
    model = mixture(2, 4, 2, noise=3.0)
    x = np.random.default_rng(1).normal(size=8) / 4
    arguments = (model.weights, model.means, model.covariances(), np.arange(2))
    value, gradient = log_overlap(x, *arguments)
    grid = np.dstack(np.mgrid[-40:40:0.1, -40:40:0.1])
    a, b = (
        multivariate_normal(*moments).pdf(grid)
        for moments in zip(*projected(model, x.reshape(4, 2)), strict=True)
    )
    assert np.exp(value) == pytest.approx(np.sqrt(a * b).sum() * 0.1**2, rel=1e-5)
    differences = approx_fprime(x, lambda x: log_overlap(x, *arguments)[0])
    np.testing.assert_allclose(gradient, differences, atol=1e-5)


def test_crossing_flats_are_told_apart(mixture):
    model = mixture(3, 100, 3, noise=0.05)
    plane = best_plane(model)
    np.testing.assert_allclose(plane.T @ plane, np.eye(2), atol=1e-12)
    assert accuracy(model, plane) > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_no_flat_is_seen_end_on(mixture, seed):
    model = mixture(2, 10, 2, seed=seed)
    _, covariances = projected(model, best_plane(model))
    assert np.trace(covariances, axis1=1, axis2=2).min() > 10


def test_a_gap_between_means_is_found_behind_larger_variances():
    factors = np.tile(10 * np.eye(6, 3), (2, 1, 1))
    model = Mixture([0.5, 0.5], [[0] * 6, [0] * 5 + [6]], factors, 1.0)
    assert accuracy(model, np.eye(6, 2)) < 0.6
    assert accuracy(model, best_plane(model)) > 0.99


def test_the_plane_parts_clusters_rather_than_their_components():
    means = [[x, y, z] for z in (0, 5) for x in (0, 20, 40) for y in (0, 20, 40)]
    model = Mixture(np.full(18, 1 / 18), means, np.zeros((18, 3, 1)), 1.0)
    plane = best_plane(model, np.arange(18) // 9)
    assert np.linalg.norm(plane[2]) > 0.999 > np.linalg.norm(best_plane(model)[2])


def test_one_component_is_shown_in_its_principal_plane(mixture):
    model = mixture(1, 8, 3)
    _, (covariance,) = projected(model, best_plane(model))
    np.testing.assert_allclose(covariance, np.diag(model.eigenvalues[0, :2]), atol=1e-9)
