"""Student-t components, against SciPy and a naive EM."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize, minimize_scalar
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import dgmm_dask
from dgmm_dask import Mixture, Options, compiled, open_samples
from dgmm_dask.blocks import Block
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.goodness import excess_kurtosis
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import draw
from dgmm_dask.write.simulate import read_truth

RNG = np.random.default_rng(0)
MEANS, FACTORS, DOF = 5 * RNG.normal(size=(2, 5)), RNG.normal(size=(2, 5, 5)), [3, 8]
KINDS = {
    "full": (Mixture([0.6, 0.4], MEANS, FACTORS, dof=DOF), {"rank": "full"}),
    "ppca": (Mixture([0.6, 0.4], MEANS, FACTORS[:, :, :1], 0.5, dof=DOF), {"rank": 1}),
    "diagonal": (
        Mixture([0.6, 0.4], MEANS, FACTORS[:, :, :0], RNG.uniform(0.3, 2, (2, 5)), dof=DOF),
        {"rank": 0, "noise": "diagonal"},
    ),
}


def scipys(model, rows):
    def of(row):
        o = ~np.isnan(row)
        parts = zip(model.means, model.covariances(), model.dof, strict=True)
        each = [stats.multivariate_t(m[o], c[o][:, o], dof).logpdf(row[o]) for m, c, dof in parts]
        return logsumexp(each, b=model.weights)

    return np.array(list(map(of, rows)))


def holed(rows, share):
    rows = rows.copy()
    rows[:, 1:][np.random.default_rng(1).random(rows[:, 1:].shape) < share] = np.nan
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_finds_the_truth_and_scores_as_scipy_does(kind, gaps, tmp_path):
    truth, how = KINDS[kind]
    rows = holed(truth.sample(8000, 0), gaps)
    dgmm_dask.fit(open_samples(rows, missing="marginalize"), 2, family="student", **how).save(
        tmp_path
    )
    result = dgmm_dask.load(tmp_path)
    assert result.converged
    assert_allclose(1 / result.model.dof, 1 / truth.dof, atol=0.03)
    assert max(dgmm_dask.estimation_errors(result.model, truth)) < 0.08
    for scorer in (result, result.model):
        assert_allclose(scorer.score_samples(rows[:30]), scipys(result.model, rows[:30]), atol=1e-9)
    assert "2 Student-t components" in result.summary()


@pytest.mark.parametrize("width", [512, 256, 128])
@pytest.mark.parametrize(("single", "error"), [(True, 3e-4), (False, 1e-10)])
def test_the_kernels_logarithm_holds_from_the_mean_to_far_away(width, single, error, monkeypatch):
    library = compiled.library
    monkeypatch.setattr(compiled, "library", lambda dtype: library(dtype, width))
    truth = Mixture([0.6, 0.4], MEANS, FACTORS + 3 * np.eye(5), dof=[1.5, 900])
    rows = MEANS[1] + np.geomspace(1e-6, 1e12, 60)[:, None] * RNG.normal(size=(60, 5))
    model = Model.of(truth, Full, Regularisation(np.zeros(5), single=single))
    assert_allclose(estep.posterior(model, rows).log_densities, scipys(truth, rows), atol=error)


def test_the_fit_maximises_the_weighted_likelihood_of_what_was_seen():
    rows = holed(Mixture([1], [[1, 2, 3]], FACTORS[:1, :3, :3], dof=4).sample(3000, 0), 0.3)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 3000)
    source = open_samples(rows, missing="marginalize", sample_weight=weights)
    how = {"family": "student", "options": Options(tolerance=1e-3)}
    model = dgmm_dask.fit(source, 1, "full", **how).model

    def loss(x):
        factors = model.factors + x[4:].reshape(3, 3)
        moved = Mixture([1], model.means + x[:3], factors, dof=model.dof * np.exp(x[3]))
        return -weights @ moved.score_samples(rows)

    assert loss(np.zeros(13)) - minimize(loss, np.zeros(13)).fun < 0.03


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_three_heavy_tailed_clusters_are_counted_and_parted(seed):
    truth = Mixture([1 / 3] * 3, 10 / 2**0.5 * np.eye(3, 5), np.zeros((3, 5, 0)), 1, dof=3)
    rows, labels = draw(truth, 15_000, np.random.default_rng(seed))
    result = dgmm_dask.fit(rows, family="student", seed=seed)
    assert_allclose(result.model.dof, [3] * 3, atol=0.3)
    assert adjusted_rand_score(labels, result.predict(rows)) > 0.95


@pytest.mark.slow
def test_a_gaussian_fit_says_what_heavy_tails_would_gain():
    rows = KINDS["full"][0].sample(5000, 0)
    gaussian, student = (dgmm_dask.fit(rows, 2, family=f) for f in ("gaussian", "student"))
    promised = float(gaussian.summary().split("would gain ")[1].split()[0])
    assert promised <= student.score(rows) - gaussian.score(rows) < 3 * promised
    assert "would gain" not in dgmm_dask.fit(gaussian.model.sample(5000, 0), 2).summary()


def test_constraints_updates_and_workers(two_workers, assert_same_model):
    truth = Mixture([0.6, 0.4], MEANS, FACTORS[[0, 0]], dof=DOF)
    rows, how = truth.sample(12_000, 0), {"family": "student", "options": Options(sample_rows=2000)}
    tied = dgmm_dask.fit(rows, 2, tied=True, **how).model
    assert_allclose(*tied.covariances())
    assert_allclose(1 / tied.dof, 1 / truth.dof, atol=0.03)
    lazy = dgmm_dask.fit(da.from_array(rows, (2500, 5)), 2, tied=True, client=two_workers, **how)
    assert_same_model(lazy.model, tied, 1e-7)
    held = dgmm_dask.fit(rows, init=truth, fixed=[1]).model
    assert held.dof[1] == 8 != held.dof[0]
    updated = dgmm_dask.fit(rows[:1000], 2, "full", **how).update(rows[1000:]).model
    whole = dgmm_dask.fit(rows, 2, "full", **how).model
    assert_allclose(1 / updated.dof, 1 / whole.dof, atol=0.01)
    assert_same_model(updated, whole, 0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_a_conditional_is_the_joint_over_the_marginal(kind):
    model, row = KINDS[kind][0], KINDS[kind][0].sample(1, 3)
    conditional, marginal = model.conditional([3, 0], row[0, [3, 0]]), model.marginal([3, 0])
    expected = scipys(model, row) - scipys(marginal, row[:, [3, 0]])
    assert_allclose(scipys(conditional, row[:, [1, 2, 4]]), expected)


def test_samples_and_stores_have_the_tails(tmp_path):
    model = Mixture([1], [[2]], [[[3]]], dof=2.5)
    assert stats.kstest(model.sample(20_000, 0)[:, 0], stats.t(2.5, 2, 3).cdf).pvalue > 0.01
    dgmm_dask.simulate(tmp_path / "rows", 10, model=model)
    assert read_truth(tmp_path / "rows").dof == 2.5


def test_what_cannot_be_student_is_refused():
    rows = KINDS["full"][0].sample(300, 0)
    with pytest.raises(ValueError, match="likelihood alone"):
        dgmm_dask.fit(rows, method="dgmm", family="student")
    with pytest.raises(ValueError, match="Student-t"):
        dgmm_dask.fit(rows, 1, family="student").standard_errors(rows)
    with pytest.raises(ValueError, match="dof must be positive"):
        Mixture([1], [[0]], [[[1]]], dof=0)


def test_a_held_covariance_keeps_its_tail_while_the_rest_is_fitted():
    rows = 5 + np.random.default_rng(0).standard_t(3, (5000, 1))
    start = Mixture([1], [[4]], [[[1]]], dof=30)
    found = dgmm_dask.fit(rows[rows[:, 0] < 6], init=start, fixed={"covariances": [0]}).model
    seen = rows[rows < 6]
    best = minimize_scalar(lambda mean: -stats.t(30, mean).logpdf(seen).sum(), (4, 5)).x
    assert found.means[0, 0] == pytest.approx(best, abs=0.005)


def test_columns_without_tails_are_said_to_raise_the_degrees_of_freedom():
    rows = Mixture([1], np.zeros((1, 4)), np.eye(4)[None], dof=3).sample(1000, 0)
    for extra in (0, 1):
        wider = np.hstack([rows, np.ones((1000, extra))])
        summary = dgmm_dask.fit(wider, 1, family="student").summary()
        assert ("raise the degrees of freedom" in summary) == bool(extra)


@pytest.mark.parametrize("skewed", [False, True])
def test_skew_fails_components_whose_tails_were_fitted(skewed):
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(6000, 4)) / np.sqrt(rng.chisquare(8, (6000, 1)) / 8)
    if skewed:
        offsets = rng.gamma(3, size=(6000, 4))
    rows = offsets + 100 * (np.arange(6000) % 5)[:, None]
    start = Mixture(np.full(5, 0.2), rows[:5], np.tile(np.eye(4), (5, 1, 1)), dof=[8] * 5)
    found = dgmm_dask.fit(rows, 5, "full", family="student", init=start).model
    kurtosis = excess_kurtosis(Model.of(found, Full, Regularisation(np.zeros(4))), Block.of(rows))
    assert kurtosis.misfit == kurtosis.throughout == skewed
    assert kurtosis.mostly_fit != skewed
