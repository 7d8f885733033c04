import pickle
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags

import dgmm_dask
from dgmm_dask.mixture import draw
from dgmm_dask.sklearn import LowRankGaussianMixture

TRUTH = dgmm_dask.Mixture(
    [0.7, 0.3], [[0, 0, 0], [9, -9, 9]], [[[3], [1], [0]], [[0], [2], [2]]], noise=0.5
)
X, LABELS = draw(TRUTH, 600, np.random.default_rng(0))


def estimator(**parameters):
    defaults = {"n_components": 2, "rank": 1, "method": "em", "random_state": 0}
    return LowRankGaussianMixture(**defaults | parameters)


# The checks fit a handful of uniform rows, of which a fit rightly complains.
@pytest.mark.filterwarnings("ignore:these rows are unlike the fitted ones")
@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::dgmm_dask.MisfitWarning")
@pytest.mark.parametrize("n_components", [None, 2])
@pytest.mark.slow
def test_scikit_learns_checks_pass(n_components):
    checks = estimator_checks.check_estimator(LowRankGaussianMixture(n_components), on_skip=None)
    others = {check["check_name"] for check in checks if check["status"] != "passed"}
    assert others <= {"check_array_api_input"}  # skipped unless SCIPY_ARRAY_API is set


def test_at_full_rank_it_agrees_with_gaussian_mixture():
    ours = estimator(rank=3).fit(X)
    theirs = GaussianMixture(2, means_init=TRUTH.means, random_state=0).fit(X)
    np.testing.assert_allclose(ours.weights_, theirs.weights_, atol=1e-4)
    np.testing.assert_allclose(ours.means_, theirs.means_, atol=1e-3)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=0.1)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-3)
    for method in ("score", "bic", "aic"):
        assert getattr(ours, method)(X) == pytest.approx(getattr(theirs, method)(X), rel=0.01)
    assert ours.converged_
    assert ours.n_iter_ >= 1


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_each_covariance_type_agrees_with_gaussian_mixture(kind):
    ours = LowRankGaussianMixture(2, covariance_type=kind, random_state=0).fit(X)
    theirs = GaussianMixture(2, covariance_type=kind, means_init=TRUTH.means).fit(X)
    np.testing.assert_allclose(ours.means_, theirs.means_, atol=0.01)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=0.1, strict=True)
    assert ours.bic(X) == pytest.approx(theirs.bic(X), abs=1)


def test_partial_fits_add_up():
    parts = estimator()
    for batch in np.split(X, [300, 599]):
        parts.partial_fit(batch)
    np.testing.assert_allclose(parts.means_, estimator().fit(X).means_, atol=1e-6)


def test_it_is_the_fit_of_the_same_seed():
    ours = estimator(method="dgmm", random_state=3).fit(X)
    model = dgmm_dask.fit(X, 2, 1, seed=3).model
    np.testing.assert_array_equal(ours.factors_, model.factors)
    np.testing.assert_array_equal(ours.noise_, model.noise)


def test_a_grid_search_over_a_pipeline_finds_the_clusters():
    pipeline = make_pipeline(StandardScaler(), estimator())
    grid = {"lowrankgaussianmixture__n_components": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X)
    assert list(search.best_params_.values()) == [2]
    assert adjusted_rand_score(search.predict(X), LABELS) == 1


@pytest.mark.parametrize("kind", ["zarr", "dask"])
def test_lazy_sources_stay_lazy(kind, tmp_path, monkeypatch):
    source = da.from_array(X, chunks=(200, 3))
    if kind == "zarr":
        source = tmp_path / "rows.zarr"
        zarr.save_array(source, X)
    for array in (da.Array, zarr.Array):
        monkeypatch.setattr(array, "__array__", lambda *_, **__: pytest.fail("loaded whole"))
    fitted = estimator()
    labels = fitted.fit_predict(source)
    assert isinstance(labels, da.Array)
    np.testing.assert_array_equal(labels.compute(), LABELS)
    assert fitted.n_features_in_ == 3
    assert fitted.score(source) == pytest.approx(fitted.score_samples(X).mean())


def test_feature_names_are_kept_checked_and_forgotten():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    fitted = estimator().fit(frame)
    assert tuple(fitted.feature_names_in_) == fitted.result_.feature_names == ("a", "b", "c")
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(frame[["c", "b", "a"]])
    assert not hasattr(fitted.fit(da.from_array(X)), "feature_names_in_")


def test_rows_are_weighted():
    fitted = estimator().fit(X, sample_weight=np.where(LABELS, 1.0, 3.0))
    counts = np.bincount(LABELS) * [3, 1]
    np.testing.assert_allclose(fitted.weights_, counts / counts.sum())


def test_samples_come_with_their_components_and_survive_pickling():
    fitted = estimator().fit(X)
    rows, labels = fitted.sample(200)
    np.testing.assert_array_equal(fitted.predict(rows), labels)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).sample(200)[0], rows)
    with pytest.raises(NotFittedError):
        clone(fitted).sample()


def test_a_failed_fit_leaves_it_unfitted():
    unfitted = estimator(rank=9)
    with pytest.raises(ValueError, match="rank=9 exceeds"):
        unfitted.fit(X)
    with pytest.raises(NotFittedError):
        unfitted.predict(X)


@pytest.mark.parametrize("missing", ["marginalize", "drop"])
def test_gaps_go_through_a_grid_search_over_a_pipeline(missing):
    rows = X.copy()
    rows[::7, 1] = np.nan
    pipeline = make_pipeline(StandardScaler(), estimator(missing=missing))
    grid = {"lowrankgaussianmixture__n_components": [1, 2]}
    labels = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(rows).predict(rows)
    gappy = np.isnan(rows[:, 1]) & (missing == "drop")
    np.testing.assert_array_equal(labels, np.where(gappy, -1, LABELS))
    assert get_tags(pipeline[-1]).input_tags.allow_nan
    with pytest.raises(ValueError, match="NaN"):
        estimator().fit(rows)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_reg_covar_precisions_and_labels_are_gaussian_mixtures(kind):
    how = {"covariance_type": kind, "reg_covar": 2.0, "random_state": 0}
    ours = LowRankGaussianMixture(2, **how).fit(X)
    theirs = GaussianMixture(2, means_init=TRUTH.means, **how).fit(X)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=0.1, strict=True)
    np.testing.assert_allclose(ours.precisions_, theirs.precisions_, atol=0.01, strict=True)
    np.testing.assert_array_equal(ours.labels_, theirs.predict(X))


@pytest.mark.slow
def test_n_init_max_iter_and_tol_have_their_effects():
    rows = np.exp(np.random.default_rng(0).normal(size=(1500, 2)) / 2)
    fitted = partial(LowRankGaussianMixture, 5, covariance_type="full", random_state=0)
    each = [fitted(random_state=seed).fit(rows).bic(rows) for seed in range(3)]
    assert fitted(n_init=3).fit(rows).bic(rows) == min(each) < max(each)
    tight = fitted(tol=1e-7).fit(rows)
    assert tight.bic(rows) < each[0] < fitted(tol=1).fit(rows).bic(rows)
    with pytest.warns(dgmm_dask.ConvergenceWarning):
        short = fitted(tol=1e-7, max_iter=2).fit(rows)
    assert (short.n_iter_, short.converged_) == (2, False)


def test_lazy_labels_are_not_pickled():
    fitted = estimator().fit(da.from_array(X))
    assert isinstance(fitted.labels_, da.Array)
    assert not hasattr(pickle.loads(pickle.dumps(fitted)), "labels_")


def test_partial_fits_keep_reg_covar():
    rows = np.random.default_rng(0).normal(size=(2000, 3))
    estimator = LowRankGaussianMixture(1, covariance_type="full", reg_covar=5)
    for batch in np.split(rows, 4):
        estimator.partial_fit(batch)
    np.testing.assert_allclose(estimator.covariances_[0], np.cov(rows.T) + 5 * np.eye(3), atol=0.05)


@pytest.mark.parametrize(
    "name", ["LowRankGaussianMixture", "MixtureClustering", "MixtureOutlierDetector"]
)
def test_a_memory_map_gives_numpy_arrays(name, tmp_path):
    np.save(tmp_path / "x.npy", X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    fitted = getattr(dgmm_dask.sklearn, name)(random_state=0).fit(mapped)
    for method in ("predict", "predict_proba", "score_samples", "decision_function"):
        if hasattr(fitted, method):
            assert type(getattr(fitted, method)(mapped)) is np.ndarray
