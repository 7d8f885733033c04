"""Every kind of covariance against the textbook formulas on explicit matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.special import logsumexp
from scipy.stats import invwishart, multivariate_normal

from dgmm_dask import Mixture
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.likelihood.covariance import full
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.covariance.shrinkage import shrinkage
from dgmm_dask.likelihood.estep import EStep, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.em import EM, refitted

kinds = pytest.mark.parametrize("kind", [PPCA, FactorAnalyser, Full])
shapes = st.tuples(
    st.integers(1, 4), st.sampled_from([3, 7, 70]), st.integers(0, 2), st.integers(0, 999)
)


def random_model(kind, k, d, rank, seed, floor=0.0):
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.1, 2, k if kind is PPCA else (k, d))
    weights = rng.dirichlet(np.full(k, 5))
    model = Mixture(weights, rng.normal(size=(k, d)), rng.normal(size=(k, d, rank)), noise)
    return model, Model.of(model, kind, Regularisation(np.full(d, floor)))


@kinds
@given(shapes)
def test_densities_equal_scipys(kind, shape):
    model, own = random_model(kind, *shape)
    rows = model.sample(10, 0)
    parts = zip(model.weights, model.means, model.covariances(), strict=True)
    expected = [np.log(w) + multivariate_normal(mean, cov).logpdf(rows) for w, mean, cov in parts]
    np.testing.assert_allclose(
        posterior(own, rows).log_densities, logsumexp(expected, 0), rtol=1e-9
    )
    np.testing.assert_allclose(own.mixture().covariances(), model.covariances(), atol=1e-10)


@kinds
@given(shapes)
def test_divergences_and_coordinates(kind, shape):
    (a, own), (b, other) = random_model(kind, *shape), random_model(kind, *shape[:3], 1000)
    ratios, gap = np.linalg.solve(b.covariances(), a.covariances()), a.means - b.means
    twice = ratios.trace(axis1=1, axis2=2) - shape[1] - np.linalg.slogdet(ratios)[1]
    twice += np.vecdot(gap, np.matvec(np.linalg.inv(b.covariances()), gap))
    np.testing.assert_allclose(own.divergences(other), twice / 2, rtol=1e-8)
    i, j = np.divmod(np.arange(len(own) ** 2), len(own))
    logs, cross = (
        own.covariance.log_determinants,
        own.covariance.cross_distances(own.means, own.covariance, own.means),
    )
    expected = 2 * own.take(i).divergences(own.take(j)) + shape[1] + logs[i] - logs[j]
    np.testing.assert_allclose(cross.ravel(), expected, rtol=1e-7)
    assert np.abs(own.moved(own.coordinates(own)).divergences(own)).max() < 1e-8


@pytest.mark.parametrize("kind", [FactorAnalyser, Full])
def test_a_floor_gives_the_mean_log_density_over_a_cloud(kind):
    model, floored = random_model(kind, 1, 3, 1, 0, floor=0.05)
    sharp, row = floored.regularised(floor=np.zeros(3)), model.sample(1, 0)
    cloud = row + np.sqrt(3 * 0.05) * np.vstack([np.eye(3), -np.eye(3)])  # of covariance 0.05 I
    np.testing.assert_allclose(
        posterior(floored, row).log_densities, posterior(sharp, cloud).log_densities.mean()
    )


@given(shapes)
def test_em_for_factor_analysers_never_lowers_the_likelihood(shape):
    rows = random_model(FactorAnalyser, *shape)[0].sample(600, 0)
    run = run_on(Block(np.arange(600), rows))
    model = random_model(FactorAnalyser, *shape[:3], 1000, 1e-3)[1]
    likelihoods = []

    def padded(step):
        """A component with so few rows is no longer EM's alone."""
        likelihoods.append(step.likelihood)
        return step.after.weights.min() * 600 < 20

    EM(lambda m: run(EStep(m, 0.0)), ranks=model.covariance.ranks).run(model, 15, padded)
    assert np.diff(likelihoods).min(initial=0) > -1e-9


@pytest.mark.parametrize("d", [4, 70])
@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-9), (True, 1e-4)])
def test_the_full_m_step_gives_the_weighted_moments(d, single, tolerance, monkeypatch):
    monkeypatch.setattr(full, "_shrink", lambda covariances, *_: np.zeros(len(covariances)))
    rng, (model, own) = np.random.default_rng(0), random_model(Full, 3, d, 2, 0)
    rows, weights, shares = model.sample(900, 0), rng.random(900), rng.dirichlet([9] * 3, 900).T
    own = own.regularised(floor=np.full(d, 0.01), single=single)
    found = refitted(own, rows, csr_array(shares * weights)).mixture()
    for j, counts in enumerate(shares * weights):
        covariance = np.cov(rows.T, aweights=counts, bias=True) + 0.01 * np.eye(d)
        np.testing.assert_allclose(found.means[j], counts @ rows / counts.sum(), atol=tolerance)
        np.testing.assert_allclose(found.covariances()[j], covariance, atol=10 * tolerance)


@pytest.mark.parametrize("strength", [45, 100, 400])
def test_shrinkage_finds_the_prior_that_covariances_were_drawn_from(strength):
    rng, d, n = np.random.default_rng(0), 30, 200
    truths = invwishart(strength, 3 * np.eye(d)).rvs(40, rng)
    rows = rng.normal(size=(40, n, d)) @ np.linalg.cholesky(truths).mT
    found = shrinkage(np.linalg.eigvalsh(rows.mT @ rows), np.full(40, float(n)))
    assert np.median(found.size) == pytest.approx(3, rel=0.25)
    assert np.median(found.rows) - n + d + 1 == pytest.approx(strength, rel=0.25)
