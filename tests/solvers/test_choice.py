"""Which method the default runs, and what it says of that."""

import numpy as np
import pytest

import dgmm_dask
from benchmarks.cases import CASES, Case
from dgmm_dask import ConvergenceWarning, MisfitWarning, Options
from dgmm_dask.solvers import refine


@pytest.fixture(scope="module")
def heavy(small):
    return small[1] * np.random.default_rng(0).lognormal(0, 0.4, (6000, 1))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("case", [CASES["C"], CASES["D"], Case(12, (0.25,) * 4, (3,) * 4, 3)])
def test_the_papers_model_gets_the_fit_of_dgmm(case, noise):
    rows = case.draw(30_000, seed=1, noise=noise)[1]
    chosen, asked = dgmm_dask.fit(rows), dgmm_dask.fit(rows, method="dgmm")
    assert (chosen.method, chosen.n_passes) == ("dgmm", asked.n_passes)
    np.testing.assert_allclose(chosen.model.factors, asked.model.factors, atol=1e-5)
    assert "By moments: the sample supports" in chosen.summary()


@pytest.mark.parametrize("rank", [None, 2])
def test_heavy_tails_get_the_likelihood_without_a_moment_pass(heavy, rank):
    result = dgmm_dask.fit(heavy, 2, rank)
    assert (result.method, result.converged) == ("em", True)
    assert result.n_passes == 1 + len(result.history)
    assert result.moment_weights.shape == (4,)
    assert np.isnan(result.moment_weights).all()
    assert "By the likelihood: " in result.summary()


def test_gaussian_rows_whose_noise_is_not_isotropic_get_the_likelihood():
    rows = CASES["B"].draw(10_000, seed=0, noise=1)[1] * np.linspace(0.85, 1.15, 100)
    assert "differs from one direction" in dgmm_dask.fit(rows, 3, 3).summary()


@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning")
@pytest.mark.parametrize(
    "how",
    [
        {"order": 4},
        {"standardize": True},
        {"solver": "lbfgs"},
        {"init": "random"},
        {"method": "dgmm"},
    ],
    ids=str,
)
def test_an_argument_of_the_moments_asks_for_them(heavy, how):
    with pytest.warns(MisfitWarning):
        assert dgmm_dask.fit(heavy, 2, 2, options=Options(max_passes=6), **how).method == "dgmm"


def test_moments_that_do_not_settle_give_way_to_the_likelihood(small, monkeypatch):
    monkeypatch.setattr(refine, "MOMENT_PASSES", 1)
    result = dgmm_dask.fit(small[1], 2, 2, options=Options(sample_rows=1000))
    assert (result.method, result.converged) == ("em", True)
    assert "moments did not settle" in result.summary()


def test_a_bound_on_the_rank_still_binds(heavy):
    with pytest.warns(ConvergenceWarning, match="max_rank"):
        assert dgmm_dask.fit(heavy, 2, options=Options(max_rank=1)).model.ranks.max() == 1


def test_a_search_for_full_components_says_when_it_hits_its_bound(heavy):
    with pytest.warns(ConvergenceWarning, match="upper bound, 2.*max_components"):
        assert len(dgmm_dask.fit(heavy, options=Options(max_components=2)).model.weights) == 2
