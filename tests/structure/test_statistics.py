"""The tests that add structure, against explicit formulas and their stated false-alarm rates."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermeval
from scipy.optimize import approx_fprime

from dgmm_dask import Mixture
from dgmm_dask.blocks import Block
from dgmm_dask.moments.hermite import Sketch, power_sums
from dgmm_dask.solvers.proposals.axes import count_axes
from dgmm_dask.solvers.proposals.hidden import departs
from dgmm_dask.solvers.proposals.strays import Keeper

TRUTH = Mixture([0.3, 0.7], [[1, 0, 0], [0, 0.5, 0]], [[[0], [0], [1]], [[1], [1], [0]]], [1, 0.8])


def sketch_of(rows, counts=None):
    counts = np.ones(len(rows)) if counts is None else counts
    return Sketch.of(power_sums(rows.T, counts), counts.sum())


def test_the_departure_is_a_sum_over_explicit_hermite_polynomials():
    rows = TRUTH.sample(500, 0)
    z = (rows - rows.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(rows.T, ddof=0))).T
    terms = [
        np.mean(np.prod([hermeval(z[:, i], np.eye(5)[p]) for i, p in enumerate(powers)], 0)) ** 2
        / np.prod([factorial(p) for p in powers])
        for powers in product(range(5), repeat=3)
        if sum(powers) in (3, 4)
    ]
    assert sketch_of(rows).departure() == (pytest.approx(500 * sum(terms)), len(terms))


def test_the_exact_moments_of_a_mixture_give_it_back():
    nodes, masses = np.polynomial.hermite_e.hermegauss(3)  # exact up to the fifth power
    grid = np.array(list(product(nodes, repeat=3)))
    mass = np.prod(list(product(masses, repeat=3)), 1)
    roots = np.linalg.cholesky(TRUTH.covariances())
    rows = np.vstack([mean + grid @ root.T for mean, root in zip(TRUTH.means, roots, strict=True)])
    sketch = sketch_of(rows, 1e5 * np.outer(TRUTH.weights, mass).ravel())
    misfit, found = sketch.matched(Mixture([0.5, 0.5], 0.8 * TRUTH.means, 1.2 * TRUTH.factors, 1))
    assert misfit < 1e-2
    np.testing.assert_allclose(found.covariances(), TRUTH.covariances(), atol=2e-3)
    np.testing.assert_allclose(found.means, TRUTH.means, atol=2e-3)


def test_the_slopes_of_the_misfit_are_its_finite_differences():
    sketch = sketch_of(TRUTH.sample(500, 0))

    def misfit(x):
        logits, logs, means, factors = np.split(x.reshape(2, -1), [1, 2, 5], axis=1)
        weights = np.exp(logits[:, 0]) / np.exp(logits).sum()
        return sketch._misfit(weights, np.exp(logs[:, 0]), means, factors.reshape(2, 3, 2))

    x = 0.3 * np.random.default_rng(0).normal(size=22)
    expected = approx_fprime(x, lambda x: misfit(x)[0], 1e-7)
    np.testing.assert_allclose(misfit(x)[1].ravel(), expected, rtol=1e-4, atol=1e-3)


def test_a_gaussian_departs_as_often_as_stated():
    rng = np.random.default_rng(0)
    alarms = [departs(sketch_of(rng.normal(size=(20_000, 3))), 0.1) for _ in range(300)]
    assert 0.05 < np.mean(alarms) < 0.15


@pytest.mark.parametrize(("n", "d"), [(200, 30), (5000, 8), (30, 60)])
def test_noise_passes_for_no_axis_and_a_clear_one_is_counted(n, d):
    rng = np.random.default_rng(0)

    def counts(variance):
        scales = np.sqrt(np.r_[variance, np.ones(d - 1)])
        each = (np.cov((scales * rng.normal(size=(n, d))).T)[None] for _ in range(100))
        return np.array([count_axes(covariance, np.array([n]), 3)[0] for covariance in each])

    assert not counts(1).any()
    assert np.mean(counts(1 + 6 * (d / n) ** 0.5) == 1) > 0.9


def test_kept_rows_are_bounded_weigh_what_they_stand_for_and_ignore_the_chunking():
    distances = np.random.default_rng(0).exponential(size=200_000)
    distances[::20] += 40
    block = Block(np.arange(len(distances)), distances[:, None])
    keeper = Keeper(first=2.3, step=2.3, n_rows=len(block), most=1000, seed=0)
    whole = keeper.finish(keeper.kept(block, distances))
    halves = (keeper.kept(half, half.rows[:, 0]) for half in (block[70_000:], block[:70_000]))
    np.testing.assert_array_equal(
        keeper.finish(keeper.combine(*halves)).rows.index, whole.rows.index
    )
    assert len(whole.rows) == 1000
    assert whole.multiples[whole.levels > 10].sum() == pytest.approx(10_000, rel=0.1)
