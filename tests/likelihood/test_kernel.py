"""The compiled steps, at each width of vector, against SciPy; and the NumPy ones against them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import dgmm_dask
from dgmm_dask import Mixture
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.likelihood import kernel
from dgmm_dask.likelihood.em import EMStep
from dgmm_dask.likelihood.factored import Factored
from dgmm_dask.likelihood.full import Full
from dgmm_dask.likelihood.grain import Grain
from dgmm_dask.likelihood.meetings import Route, Sets
from dgmm_dask.likelihood.screen import Screen
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import draw


@pytest.fixture(params=[512, 256, 128, None], ids=lambda width: f"vectors of {width}")
def lanes(request, monkeypatch):
    built = kernel.library(np.dtype(float))
    assert built, "the kernel was not built; install a C compiler, and then the package"
    library = partial(kernel.library, widest=request.param) if request.param else lambda _: None
    monkeypatch.setattr(kernel, "library", library)


def case(k, d, diagonal, n=1003, gap=1.0, single=True):
    rng = np.random.default_rng([k, d])
    factors = rng.normal(size=(k, d, 0 if diagonal else d)) / d**0.5
    noise = rng.uniform(0.2, 2, (k, d))
    truth = Mixture(softmax(rng.normal(size=k) / 2), gap * rng.normal(size=(k, d)), factors, noise)
    model = (Factored if diagonal else Full).of(truth, Grain(np.zeros(d), single=single))
    return truth, model, *draw(truth, n, rng)


def scipy_joint(truth, rows):
    parts = zip(truth.weights, truth.means, truth.covariances(), strict=True)
    return np.array([np.log(w) + multivariate_normal(m, c).logpdf(rows) for w, m, c in parts])


SHAPES = [(1, 1), (3, 5), (2, 6), (4, 16), (5, 39), (2, 70)]


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize(("single", "error"), [(True, 2e-4), (False, 1e-11)])
@pytest.mark.parametrize(("k", "d"), SHAPES)
def test_a_step_is_the_textbooks(lanes, k, d, diagonal, single, error):
    truth, model, rows, _ = case(k, d, diagonal, gap=2 / d**0.5, single=single)
    joint, met = scipy_joint(truth, rows), model.meet(rows, 1e-15)
    np.testing.assert_allclose(met.log_densities, logsumexp(joint, axis=0), atol=error)
    np.testing.assert_array_equal(met.best, joint.argmax(axis=0))
    np.testing.assert_allclose((shares := met.shares(k)).toarray(), softmax(joint, 0), atol=error)
    np.testing.assert_allclose(model.joints_at(rows, shares), joint[shares.nonzero()], atol=error)

    weights = np.random.default_rng(0).uniform(0, 2, len(rows))
    sums = model.gathered(rows, met.shares(k, weights))
    for j, own in enumerate(softmax(joint, 0) * weights):
        if diagonal:
            np.testing.assert_allclose(sums["products"][j, 0], own @ rows, atol=300 * error)
            np.testing.assert_allclose(sums["squares"][j], own @ rows**2, atol=500 * error)
        else:
            z = np.linalg.solve(
                np.linalg.cholesky(truth.covariances()[j]), (rows - truth.means[j]).T
            )
            np.testing.assert_allclose(sums["loadings"][j], [own.sum(), *z @ own], atol=300 * error)
            np.testing.assert_allclose(
                sums["scatters"][j], (z * own @ z.T)[np.tril_indices(d)], atol=300 * error
            )


def test_a_row_meets_only_its_list_and_keeps_only_shares_that_count(lanes):
    truth, model, rows, _ = case(4, 7, False, gap=0.5)
    homes, table = np.arange(len(rows)) % 2 * 2, np.array([[0, 3], [0, 1], [2, 1]])
    met = model.meet(rows, 0.2, Route.from_homes(homes, Sets.of_table(table)))
    joint = scipy_joint(truth, rows)
    joint[~(np.arange(4)[:, None, None] == table[homes]).any(axis=2)] = -np.inf
    expected = np.where(softmax(joint, 0) >= 0.2, softmax(joint, 0), 0)
    np.testing.assert_allclose(met.shares(4).toarray(), expected / expected.sum(axis=0), atol=1e-4)
    assert not len(model.meet(rows[:0], 0.2).best)


@pytest.mark.parametrize("diagonal", [False, True])
def test_cross_divergences_are_each_pairs_own(diagonal):
    _, model, _, _ = case(3, 5, diagonal)
    i, j = np.divmod(np.arange(9), 3)
    expected = model.take(i).divergences(model.take(j))
    np.testing.assert_allclose(model.cross_divergences().ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("kind", [Spectral, Factored])
@pytest.mark.parametrize(("d", "rank"), [(3, 1), (20, 6), (39, 13)])
def test_with_axes_the_sparse_steps_are_the_dense_ones(lanes, kind, d, rank):
    rng = np.random.default_rng(d)
    noise = rng.uniform(0.2, 2, 3 if kind is Spectral else (3, d))
    truth = Mixture([0.2, 0.3, 0.5], rng.normal(size=(3, d)), rng.normal(size=(3, d, rank)), noise)
    model = Spectral.of(truth) if kind is Spectral else Factored.of(truth, Grain(np.zeros(d)))
    rows, weights = truth.sample(1003, seed=0), rng.uniform(0, 2, 1003)
    joint, met = scipy_joint(truth, rows), model.meet(rows, 1e-15)
    np.testing.assert_allclose(met.log_densities, logsumexp(joint, axis=0), atol=1e-9)
    dense = model.sums(Block(np.arange(1003), rows, weights), softmax(joint, 0))
    for name, part in model.gathered(rows, met.shares(3, weights)).items():
        np.testing.assert_allclose(part, dense[name], atol=1e-7)
    if model.kernel:
        i, j = np.divmod(np.arange(9), 3)
        expected = model.take(i).divergences(model.take(j))
        np.testing.assert_allclose(model.cross_divergences().ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("gap", [0.7, 5])
def test_a_screen_loses_no_likelihood_even_on_rows_unlike_those_it_learnt_from(gap):
    _, model, rows, labels = case(120, 8, False, n=60_000, gap=gap)
    screen = Screen.learnt(model, rows[:30_000][labels[:30_000] > 0])
    run, step = run_on(Block(np.arange(30_000), rows[30_000:])), EMStep(model)
    (whole, after), (screened, like) = run(step), run(replace(step, screen=screen))
    assert np.diff(screen.lists.starts).mean() < 100
    assert whole - 0.03 < screened <= whole + 1e-4
    assert after.weights @ after.divergences(like) < 0.005


@pytest.mark.parametrize("how", [{}, {"rank": 0, "noise": "diagonal"}, {"rank": 1}], ids=str)
@pytest.mark.slow
def test_a_hundred_components_are_found(how):
    rng = np.random.default_rng(0)
    truth = Mixture(np.full(100, 0.01), 6 * rng.normal(size=(100, 26)), np.zeros((100, 26, 0)), 1)
    rows, labels = draw(truth, 20_000, rng)
    found = dgmm_dask.fit(rows, 100, method="em", **how).predict(rows)
    assert np.mean([np.bincount(labels[found == j]).max() for j in np.unique(found)]) > 196
