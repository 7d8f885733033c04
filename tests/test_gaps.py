"""Rows with missing values, against the textbook's formulas and SciPy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture

import dgmm_dask
from dgmm_dask import DataError, Mixture, Options, estimation_errors, open_samples

RNG = np.random.default_rng(0)
MEANS, FACTORS = 3 * RNG.normal(size=(2, 5)), RNG.normal(size=(2, 5, 5))
KINDS = {
    "full": (Mixture([0.6, 0.4], MEANS, FACTORS), {"rank": "full"}),
    "low rank": (Mixture([0.6, 0.4], MEANS, FACTORS[:, :, :2], [0.5, 0.2]), {"rank": 2}),
    "factors": (
        Mixture([0.6, 0.4], MEANS, FACTORS[:, :, :1], RNG.uniform(0.2, 1, (2, 5))),
        {"rank": 1, "noise": "diagonal"},
    ),
    "diagonal": (
        Mixture([0.6, 0.4], MEANS, FACTORS[:, :, :0], RNG.uniform(0.2, 1, (2, 5))),
        {"rank": 0, "noise": "diagonal"},
    ),
}


def holed(rows, share=0.3, seed=1):
    gaps = np.random.default_rng(seed).random(rows.shape) < share
    return np.where(gaps & ~gaps.all(axis=1, keepdims=True), np.nan, rows)


def gappy(rows, **how):
    return open_samples(rows, missing="marginalize", **how)


def textbook(model, row):
    """For each component: the log joint of what is seen, and the gaps' mean and covariance."""
    o, m, found = ~np.isnan(row), np.isnan(row), []
    for weight, mean, cov in zip(model.weights, model.means, model.covariances(), strict=True):
        gain = np.linalg.solve(cov[o][:, o], cov[o][:, m]).T
        joint = np.log(weight) + multivariate_normal(mean[o], cov[o][:, o]).logpdf(row[o])
        found.append((joint, mean[m] + gain @ (row - mean)[o], cov[m][:, m] - gain @ cov[o][:, m]))
    return map(np.array, zip(*found, strict=True))


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    truth, how = KINDS[request.param]
    whole = truth.sample(6000, 0)
    return truth, how, whole, dgmm_dask.fit(gappy(holed(whole)), 2, **how)


def test_a_fit_is_nearly_that_of_the_whole_rows(fitted):
    truth, how, whole, result = fitted
    assert (result.converged, result.n_samples, result.method) == (True, 6000, "em")
    errors, best = (
        estimation_errors(r.model, truth) for r in (result, dgmm_dask.fit(whole, 2, **how))
    )
    assert errors.means < 2 * best.means
    assert errors.covariances < 2.5 * best.covariances


def test_scores_and_imputations_are_the_textbooks(fitted, tmp_path):
    *_, whole, result = fitted
    result.save(tmp_path / "m")
    rows, result = holed(whole[:40]), dgmm_dask.load(tmp_path / "m")
    joints, filled = [], rows.copy()
    for row in filled:
        joint, means, _ = textbook(result.model, row)
        joints.append(joint)
        row[np.isnan(row)] = softmax(joint) @ means
    for scorer in (result, result.model):
        assert_allclose(scorer.score_samples(rows), logsumexp(joints, axis=1), atol=1e-9)
        assert_allclose(scorer.predict_proba(rows), softmax(joints, axis=1), atol=1e-9)
        assert_array_equal(scorer.predict(rows), np.argmax(joints, axis=1))
    assert result.score(rows) == pytest.approx(logsumexp(joints, axis=1).mean())
    assert_allclose(result.impute(rows), filled, atol=1e-9)
    assert_array_equal(result.impute(rows)[~np.isnan(rows)], rows[~np.isnan(rows)])


@pytest.mark.parametrize("rank", [3, 20, 40])
def test_many_gaps_and_factors_in_mixed_units(rank):
    rng, units = np.random.default_rng(0), np.geomspace(1e-6, 1e6, 40)
    plain = Mixture([1], rng.normal(size=(1, 40)), rng.normal(size=(1, 40, rank)), np.ones((1, 40)))
    rows = holed(plain.sample(5, 0), 0.6)
    scaled = Mixture(
        [1], plain.means * units, plain.factors * units[:, None], plain.noise * units**2
    )
    expected = [next(textbook(plain, row))[0] - np.log(units) @ ~np.isnan(row) for row in rows]
    assert_allclose(scaled.score_samples(rows * units), expected, atol=1e-8)


@pytest.mark.parametrize("how", [{"rank": "full"}, {"rank": 1}])
def test_the_fit_maximises_the_likelihood_of_what_was_seen(how):
    rows = Mixture([1], [[1, 2, 3]], [[[2], [1], [-1]]], 0.3).sample(3000, 0)
    rows[rows[:, 0] > 1, 1] = np.nan  # so that the whole rows alone are biased
    model = dgmm_dask.fit(gappy(rows), 1, options=Options(tolerance=1e-3), **how).model

    def loss(x):
        moved = Mixture(
            [1],
            model.means + x[:3],
            model.factors + x[4:].reshape(3, -1),
            model.noise * np.exp(x[3]),
        )
        return -moved.score_samples(rows).sum()

    start = np.zeros(4 + model.factors.size)
    assert loss(start) - minimize(loss, start).fun < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.5])
def test_the_default_finds_the_sizes(noise):
    truth = Mixture([0.6, 0.4], np.tile(MEANS, 2), np.tile(FACTORS[:, :, :2], (1, 2, 1)), noise)
    result = dgmm_dask.fit(gappy(holed(truth.sample(5000, 0), 0.2)))
    assert (len(result.model.weights), result.converged) == (2, True)
    assert max(estimation_errors(result.model, truth)) < 0.1


@pytest.mark.slow
def test_chunks_workers_and_a_checkpoint_change_nothing(
    two_workers, tmp_path, assert_same_model, recalled
):
    rows, how = holed(KINDS["full"][0].sample(3000, 0)), {"options": Options(sample_rows=1000)}
    expected, lazy = dgmm_dask.fit(gappy(rows), 2, **how), da.from_array(rows, (700, 2))
    for _ in range(2):
        found = dgmm_dask.fit(gappy(lazy), 2, client=two_workers, checkpoint=tmp_path, **how)
        assert_same_model(found.model, expected.model, 1e-6)
    assert len(recalled()) == found.n_passes


def test_imputing_keeps_the_sources_form(fitted):
    *_, whole, result = fitted
    rows = holed(whole[:60]).astype(np.float32)
    rows[7] = np.nan
    expected = result.impute(rows)
    assert (expected.dtype, np.isnan(expected).any(axis=1).nonzero()[0].tolist()) == ("f4", [7])
    cube = xr.DataArray(rows.T.reshape(5, 6, 10), {"y": np.arange(6)}, ("band", "y", "x")).chunk(
        x=4
    )
    filled = result.impute(open_samples(cube, feature_dims="band"))
    assert filled.chunks
    xr.testing.assert_allclose(filled, cube.copy(data=expected.T.reshape(5, 6, 10)))


def test_named_columns_are_imputed_in_their_own_order():
    frame = pd.DataFrame(KINDS["full"][0].sample(500, 0), columns=list("abcde"))
    result, frame = dgmm_dask.fit(frame, 2), frame.mask(np.isnan(holed(frame.to_numpy())))
    assert_allclose(result.impute(frame.iloc[:, ::-1]), result.impute(frame)[:, ::-1])
    with pytest.raises(DataError, match='missing="marginalize"'):
        result.predict(frame)


def test_features_that_are_never_seen_together_are_warned_of():
    rows = KINDS["low rank"][0].sample(600, 0)
    rows[::2, 1] = rows[1::2, 4] = np.nan
    with pytest.warns(dgmm_dask.DataWarning, match="pairs among columns 1, 4"):
        dgmm_dask.fit(gappy(rows), 2, 2)


def test_what_cannot_be_marginalised_is_refused(fitted):
    *_, whole, result = fitted
    rows = holed(whole)
    with pytest.raises(DataError, match="only the likelihood"):
        dgmm_dask.fit(gappy(rows), 2, 2, method="dgmm")
    with pytest.raises(ValueError, match="rows with gaps"):
        result.standard_errors(rows)
    rows[1:, 3] = np.nan
    with pytest.raises(DataError, match=r"column 3 .*fewer than two"):
        dgmm_dask.fit(gappy(np.where(np.arange(6000)[:, None], rows, whole)), 2)
    rows[5, 0], rows[:, 3] = np.inf, 1
    with pytest.raises(DataError, match=r"row 5, .*infinity"):
        dgmm_dask.fit(gappy(rows), 2)


@pytest.mark.parametrize("kind", KINDS)
def test_marginals_and_conditionals_are_the_textbooks(kind):
    model, given, row = KINDS[kind][0], [3, 0], np.array([0.5, np.nan, np.nan, -1, np.nan])
    marginal, conditional = model.marginal(given), model.conditional(given, row[given])
    assert_array_equal(marginal.means, model.means[:, given])
    assert_allclose(marginal.covariances(), model.covariances()[:, given][:, :, given], atol=1e-12)
    joint, means, covariances = textbook(model, row)
    assert_allclose(conditional.weights, softmax(joint), atol=1e-12)
    assert_allclose(conditional.means, means, atol=1e-12)
    assert_allclose(conditional.covariances(), covariances, atol=1e-12)
    for features in ([], [0, 0], [5], [0.5], ["a"]):
        with pytest.raises(ValueError, match="distinct indices"):
            model.marginal(features)


def test_a_model_without_noise_can_be_conditioned_and_applied():
    line = Mixture([1], [[0, 0, 0]], [[[1], [2], [3]]])
    found = line.conditional([0, 1], [1, 2])
    assert_allclose([found.means.item(), found.covariances().item()], [3, 0], atol=1e-12)
    assert line.predict([[1, 2, np.nan], [np.nan] * 3]).tolist() == [0, -1]


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_scikit_learns_model_gives_its_own_scores(kind):
    rows = KINDS["full"][0].sample(500, 0) * np.geomspace(0.01, 1e4, 5)
    theirs = GaussianMixture(3, covariance_type=kind, random_state=0).fit(rows)
    ours = Mixture.from_covariances(theirs.weights_, theirs.means_, theirs.covariances_)
    assert_allclose(
        ours.score_samples(rows),
        theirs.score_samples(rows),
        atol=1e-8,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        ([[2, 1], [1, 2]], "could be one matrix"),
        ([[[1, 2], [2, 1]]] * 2, "semidefinite"),
        ([1], "shape"),
    ],
)
def test_unusable_covariances_are_refused(covariances, message):
    with pytest.raises(ValueError, match=message):
        Mixture.from_covariances([0.5, 0.5], np.eye(2), covariances)
