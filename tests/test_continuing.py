"""Warm starts, held and tied components, and updates."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture

import dgmm_dask
from dgmm_dask import Mixture, Options, estimation_errors, open_samples

RNG = np.random.default_rng(0)
WEIGHTS, MEANS, FACTORS = [0.2, 0.5, 0.3], 4 * RNG.normal(size=(3, 6)), RNG.normal(size=(3, 6, 6))
KINDS = {
    "full": (Mixture(WEIGHTS, MEANS, FACTORS), {"rank": "full"}),
    "low rank": (Mixture(WEIGHTS, MEANS, 2 * FACTORS[:, :, :2], 0.5), {"rank": 2}),
    "flat": (Mixture(WEIGHTS, MEANS, FACTORS[:, :, :2]), {"rank": 2}),
    "factors": (
        Mixture(WEIGHTS, MEANS, FACTORS[:, :, :1], RNG.uniform(0.2, 1, (3, 6))),
        {"rank": 1, "noise": "diagonal"},
    ),
}


@pytest.fixture(params=KINDS)
def case(request):
    truth, how = KINDS[request.param]
    return truth, how, truth.sample(5000, 1)


def test_a_warm_start_keeps_its_labels_if_asked(case):
    truth, _, rows = case
    kept, sorted_ = (dgmm_dask.fit(rows, init=truth, keep_order=keep) for keep in (True, False))
    assert np.mean(kept.predict(rows) == truth.predict(rows)) > 0.99
    assert_allclose(sorted_.model.weights, np.sort(kept.model.weights)[::-1])
    assert kept.score(rows) >= truth.score_samples(rows).mean() - 1e-6 or not truth.noise.any()


def test_moments_keep_the_order_too():
    truth = KINDS["low rank"][0]
    result = dgmm_dask.fit(truth.sample(5000, 1), init=truth, method="dgmm", keep_order=True)
    assert_allclose(result.model.weights, WEIGHTS, atol=0.03)


def test_the_default_never_ends_below_its_start():
    rows = load_wine().data
    theirs = GaussianMixture(3, random_state=0, tol=1e-9).fit(rows)
    start = Mixture.from_covariances(theirs.weights_, theirs.means_, theirs.covariances_)
    assert dgmm_dask.fit(rows, init=start).score(rows) >= theirs.score(rows) - 1e-9


def test_a_fixed_component_comes_back_bit_for_bit(case, tmp_path):
    truth, _, rows = case
    start = Mixture([1 / 3] * 3, truth.means + np.c_[[0.3, 0, 0.3]], truth.factors, truth.noise)
    result = dgmm_dask.fit(rows, init=start, fixed=[1])
    result.save(tmp_path / "m")
    for model in (result.model, dgmm_dask.load(tmp_path / "m").update(rows).model):
        for name in ("means", "factors", "noise"):
            assert_array_equal(getattr(model, name)[1], getattr(start, name)[1])
        assert max(estimation_errors(model, truth)) < 0.1


def test_tied_covariances_are_scikit_learns():
    truth = Mixture(WEIGHTS, MEANS / 2, FACTORS[[0, 0, 0]])
    rows = truth.sample(5000, 0)
    ours = dgmm_dask.fit(rows, 3, tied=True)
    theirs = GaussianMixture(3, covariance_type="tied", tol=1e-8, means_init=ours.model.means).fit(
        rows
    )
    assert_allclose(ours.model.covariances(), [theirs.covariances_] * 3, atol=0.02)
    assert_allclose(ours.model.means, theirs.means_, atol=0.01)
    assert ours.bic(rows) == pytest.approx(theirs.bic(rows), abs=1)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_every_kind_can_be_tied(case, gaps):
    free, how, _ = case
    truth = Mixture(WEIGHTS, MEANS, free.factors[[0, 0, 0]], free.noise[[0, 0, 0]])
    rows = truth.sample(4000, 0)
    rows[np.random.default_rng(0).random(rows.shape) < gaps] = np.nan
    result = dgmm_dask.fit(open_samples(rows, missing="marginalize"), 3, tied=True, **how)
    for model in (result.model, result.update(rows[:500]).model):
        assert_allclose(model.covariances(), model.covariances()[[0, 0, 0]], atol=1e-10)
        assert max(estimation_errors(model, truth)) < 0.12


@pytest.mark.slow
def test_updates_come_near_one_fit_of_all(case, tmp_path):
    truth, how, _ = case
    rows = truth.sample(10_000, 2)
    first, *others = np.split(rows, 5)
    result = start = dgmm_dask.fit(first, 3, **how)
    for batch in others:
        result.save(tmp_path / "m")
        result = dgmm_dask.load(tmp_path / "m").update(batch)
    whole = dgmm_dask.fit(rows, 3, method="em", **how)
    errors, best = (np.array(estimation_errors(each.model, truth)) for each in (result, whole))
    assert (result.n_samples, start.n_samples, result.converged) == (10_000, 2000, True)
    assert np.all(errors < 1.5 * best + 0.003)
    assert np.mean(result.predict(rows) == start.predict(rows)) > 0.99


def test_one_gaussian_is_updated_exactly():
    rows = KINDS["full"][0].sample(4000, 0)
    counts = np.arange(4000) % 3 + 1
    result = dgmm_dask.fit(open_samples(rows[:2000], sample_weight=counts[:2000]), 1, "full")
    result = result.update(open_samples(rows[2000:-1], sample_weight=counts[2000:-1]))
    result = result.update(open_samples(rows[-1:], sample_weight=counts[-1:]))
    assert_allclose(result.model.means[0], np.average(rows, 0, counts))
    assert_allclose(
        result.model.covariances()[0], np.cov(rows.T, fweights=counts), rtol=0.01, atol=0.01
    )


def test_a_model_of_format_1_can_be_updated():
    old = dgmm_dask.load(Path(__file__).parent / "formats/model-1.zarr")
    new = old.update(old.model.sample(100, 0))
    assert new.n_samples == old.n_samples + 100
    assert max(estimation_errors(new.model, old.model)) < 0.2


@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning")
def test_moments_that_did_not_converge_cannot_be_updated():
    rows = KINDS["low rank"][0].sample(3000, 0)
    result = dgmm_dask.fit(rows, 3, 2, init="random", options=Options(max_passes=2))
    with pytest.raises(ValueError, match="cannot stand in for its rows"):
        result.update(rows)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"keep_order": True}, "give one as init"),
        ({"init": KINDS["full"][0], "fixed": [3]}, "from 0 to 2"),
        ({"init": KINDS["full"][0], "fixed": [0], "tied": True}, "leave one out"),
        ({"tied": True, "method": "dgmm"}, "likelihood alone"),
    ],
)
def test_terms_that_cannot_be_met_are_refused(how, message):
    with pytest.raises(ValueError, match=message):
        dgmm_dask.fit(KINDS["full"][0].sample(50, 0), **how)
