import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dgmm_dask import Mixture
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.moments.alpha import alpha
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.curvature import Curvature
from dgmm_dask.moments.nystrom import Nystrom, choose_landmarks, pivoted_cholesky
from dgmm_dask.moments.parameters import Chart, Parameters
from dgmm_dask.moments.weights import WeightSums, moment_weights
from dgmm_dask.settings import MAX_ORDER
from tests import explicit

problems = st.tuples(
    st.integers(1, 3),  # K
    st.integers(1, 3),  # d
    st.integers(1, 3),  # R
    st.booleans(),  # noise
    st.integers(1, MAX_ORDER),
    st.integers(0, 1000),  # seed
)
WIDE = (2, 9, 2, True, 4, 0)  # d exceeds the span of a pair's columns
HIGHEST = (2, 3, 1, True, MAX_ORDER, 0)


def make(problem):
    k, d, rank, noisy, order, seed = problem
    rng = np.random.default_rng(seed)
    model = explicit.random_model(rng, k, d, rank, noisy)
    return model, rng.normal(size=(20, d)) / 2, rng.uniform(0.5, 2, order)


def on(rows, weights=None):
    return run_on(Block(np.arange(len(rows)), rows, weights))


def tensors_at(parameters, order):
    weights, columns, noise = parameters
    return explicit.tensors(weights, columns[:, 0], columns[:, 1:].mT, noise, order)


def nystrom_weights(model, rows, landmarks, order):
    at, nystrom = Parameters.of(model), Nystrom.build(landmarks, order, np.random.default_rng(0))
    return moment_weights(at, on(rows)(WeightSums(at, nystrom.landmarks, order)), nystrom)[0]


@given(problems)
@example(WIDE)
@example(HIGHEST)
def test_alpha_and_beta_equal_inner_products_of_tensors(problem):
    model, rows, w = make(problem)
    moments, powers = explicit.model_tensors(model, len(w)), explicit.row_tensors(rows, len(w))
    at = Parameters.of(model)
    np.testing.assert_allclose(alpha(at, w)[0], [m @ m for m in moments], rtol=1e-9)
    expected = [np.mean(y @ m) for y, m in zip(powers, moments, strict=True)]
    np.testing.assert_allclose(on(rows)(MeanBeta(at, w))[0], expected, rtol=1e-9)


@given(problems)
@example(WIDE)
@example(HIGHEST)
def test_gradients_equal_finite_differences_of_tensors(problem):
    model, rows, w = make(problem)
    chart = Chart(Parameters.of(model).columns.shape, np.ones(len(model.weights), bool), 0.7)
    x = chart.coordinates(model)
    at, sample = chart.parameters(x), [y.mean(0) for y in explicit.row_tensors(rows, len(w))]

    def weighted(partners):
        def function(x):
            moments = tensors_at(chart.parameters(x), len(w))
            return w @ [a @ b for a, b in zip(moments, partners or moments, strict=True)]

        return explicit.finite_differences(function, x)

    for found, expected in (
        (alpha(at, w)[1], weighted(None)),
        (on(rows)(MeanBeta(at, w))[1], weighted(sample)),
    ):
        size = np.abs(expected).max()
        np.testing.assert_allclose(chart.pull_back(at, found), expected, atol=1e-6 * size)


@given(problems.filter(lambda problem: problem[4] <= 5))
@example(WIDE)
def test_curvature_equals_the_square_of_the_jacobian(problem):
    model, _, w = make(problem)
    chart = Chart(Parameters.of(model).columns.shape, np.ones(len(model.weights), bool))
    x = chart.coordinates(model)

    def residuals(x):
        moments = tensors_at(chart.parameters(x), len(w))
        return np.concatenate([np.sqrt(a) * m for a, m in zip(w, moments, strict=True)])

    jacobian, v = explicit.finite_differences(residuals, x), np.cos(np.arange(len(x)))
    expected = 2 * jacobian @ (v @ jacobian)
    found = Curvature(chart, x, w).times(v)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@given(problems.filter(lambda problem: problem[4] <= 6))
@example((2, 5, 2, True, 4, 0))
def test_weights_equal_those_from_s_when_every_row_is_a_landmark(problem):
    model, rows, w = make(problem)
    landmarks = choose_landmarks(rows, len(rows), len(w), np.random.default_rng(0))
    expected = explicit.weights_from_s(model, rows, len(w))
    np.testing.assert_allclose(nystrom_weights(model, rows, landmarks, len(w)), expected, rtol=1e-9)


def test_nystrom_weights_are_exact_on_flats_with_enough_landmarks():
    rng = np.random.default_rng(0)
    model = explicit.random_model(rng, 2, 6, 2, noisy=False)
    rows = model.sample(3000, seed=1)
    expected = explicit.weights_from_s(model, rows, 3)
    enough = nystrom_weights(model, rows, choose_landmarks(rows, 120, 3, rng), 3)
    too_few = nystrom_weights(model, rows, choose_landmarks(rows, 8, 3, rng), 3)
    np.testing.assert_allclose(enough, expected, rtol=1e-7)
    assert not np.allclose(too_few, expected, rtol=1e-3)


@given(problems, st.integers(1, 3))
def test_weights_are_positive_and_finite_with_too_few_landmarks(problem, count):
    model, rows, w = make(problem)
    landmarks = choose_landmarks(rows, count, len(w), np.random.default_rng(0))
    weights = nystrom_weights(model, 5 * rows, landmarks, len(w))
    assert np.all((weights > 0) & np.isfinite(weights))


def test_weights_are_finite_where_a_moment_does_not_vary():
    model = Mixture([0.5, 0.5], [[1.0], [-1.0]], np.zeros((2, 1, 1)))
    weights = nystrom_weights(model, np.array([[1.0], [-1.0]]), np.ones((1, 1)), 4)
    assert np.all((weights > 0) & np.isfinite(weights))


def test_pivoted_cholesky_stops_at_the_rank():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(30, 4))
    gram = points @ points.T
    pivots, triangle = pivoted_cholesky(gram, rng)
    assert len(pivots) == 4
    np.testing.assert_allclose(np.tril(triangle) @ np.tril(triangle).T, gram[pivots][:, pivots])


@pytest.mark.parametrize("statistic", ["beta", "weights"])
def test_counted_rows_equal_repeated_rows(statistic):
    model, rows, w = make(WIDE)
    at, counts = Parameters.of(model), np.arange(len(rows)) % 4
    runs = on(rows, counts.astype(float)), on(rows.repeat(counts, axis=0))
    if statistic == "beta":
        a, b = (run(MeanBeta(at, w))[1].ravel() for run in runs)
    else:
        a, b = (np.hstack([*map(np.ravel, run(WeightSums(at, rows, 4)).values())]) for run in runs)
    np.testing.assert_allclose(a, b, rtol=1e-9)


def test_rounding_in_the_gradient_does_not_become_a_rotation():
    model, rows, w = make(WIDE)
    at = Parameters.of(model)
    chart = Chart(at.columns.shape, np.ones(2, bool))
    gradient = 1e-3 * chart.pull_back(at, on(rows)(MeanBeta(at, w))[1])
    twisted = gradient.copy()
    chart.split(twisted).columns[:, 1:] += 1e-7 * np.array([[0, 1], [-1, 0]]) @ at.columns[:, 1:]
    step = Curvature(chart, chart.coordinates(model), w).step
    np.testing.assert_allclose(step(twisted), step(gradient), atol=1e-5)
