import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgmm_dask
from benchmarks.cases import CASES, Case, oracle
from dgmm_dask import estimation_errors
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.em import EM, Acceleration, Squarem
from tests import explicit

shapes = st.tuples(st.integers(1, 4), st.integers(3, 8), st.integers(1, 3), st.integers(0, 1000))


@pytest.mark.parametrize("acceleration", [Acceleration, Squarem])
@given(shapes, st.booleans())
def test_em_never_lowers_the_likelihood(acceleration, shape, heavy_tails):
    *sizes, seed = shape
    rng = np.random.default_rng(seed)
    rows = explicit.random_model(rng, *sizes, noisy=True).sample(500, seed)
    rows *= rng.gamma(2, size=(500, 1)) if heavy_tails else 1
    run, found = run_on(Block(np.arange(500), rows)), []
    start = explicit.random_model(rng, *sizes, noisy=True)
    model = Model.of(start, PPCA, Regularisation(np.zeros(rows.shape[1])))
    em = EM(lambda m: run(EStep(m, 0.0)), ranks=start.ranks, acceleration=acceleration)
    em.run(model, 20, lambda step: found.append(step.likelihood))
    assert np.diff(found).min() > -1e-9
    assert found[-1] > found[0]


def test_one_component_ends_at_probabilistic_pca():
    rows = Case(8, (1.0,), (2,), 2).draw(30_000, seed=0, noise=2.0)[1]
    model = dgmm_dask.fit(rows, 1, 2, method="em").model
    values = np.linalg.eigvalsh(np.cov(rows.T, bias=True))[::-1]
    np.testing.assert_allclose(model.noise, values[2:].mean(), rtol=1e-4)
    np.testing.assert_allclose(model.eigenvalues[0] + model.noise, values[:2], rtol=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-6, 1])
@pytest.mark.slow
def test_em_reaches_the_oracle_in_a_few_passes_however_small_the_noise(noise):
    truth, rows, labels = CASES["B"].draw(40_000, seed=0, noise=noise)
    result = dgmm_dask.fit(rows, 3, 3, method="em")
    ratios = np.divide(*(estimation_errors(m, truth) for m in (result.model, oracle(rows, labels))))
    assert result.n_passes <= 4
    assert ratios[1:].max() < 1.1
    np.testing.assert_allclose(result.model.weights, np.bincount(labels)[::-1] / 40_000, atol=1e-3)
    np.testing.assert_allclose(result.model.noise, noise, rtol=0.02)


@pytest.mark.parametrize("with_noise", [True, False])
def test_em_continues_from_a_moment_fit(with_noise, small, assert_same_model):
    _, rows, _ = small
    first = dgmm_dask.fit(rows, 2, 2).model
    init = dgmm_dask.Mixture(first.weights, first.means, first.factors, with_noise * first.noise)
    result = dgmm_dask.fit(rows, method="em", init=init)
    assert_same_model(result.model, dgmm_dask.fit(rows, 2, 2, method="em").model, 1e-3)


def test_em_without_noise_is_refused_on_noisy_rows(small):
    with pytest.raises(dgmm_dask.DataError, match="noise='auto'"):
        dgmm_dask.fit(small[1], 2, 2, method="em", noise="none")
