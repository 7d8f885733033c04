"""Each kind of covariance, from the fit through all that a result can do."""

import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture

import dgmm_dask
from dgmm_dask import Mixture, Options, open_samples
from dgmm_dask.mixture import draw
from dgmm_dask.report import write_report
from dgmm_dask.sklearn import LowRankGaussianMixture
from dgmm_dask.write.simulate import read_truth

D = 6
# The arguments; the shapes of a factor and of the noise; and the parameters in a covariance.
KINDS = {
    "default": ({}, D, (2,), 17),  # factors, handed over as full covariances
    "full": ({"rank": "full"}, D, (2,), 21),
    "spherical": ({"rank": 0}, 0, (2,), 1),
    "diagonal": ({"rank": 0, "noise": "diagonal"}, 0, (2, D), 6),
    "factors": ({"rank": 2, "noise": "diagonal"}, 2, (2, D), 17),
}
SAMPLED = Options(sample_rows=300)  # so that the passes have work to do


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    means, factors = 3 * rng.normal(size=(2, D)), rng.normal(size=(2, D, 2))
    return Mixture([0.6, 0.4], means, factors, rng.uniform(0.2, 2, (2, D)))


@pytest.fixture(scope="module")
def rows(truth):
    return truth.sample(8000, seed=0)


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return KINDS[request.param]


@pytest.fixture(scope="module")
def result(kind, rows):
    return dgmm_dask.fit(rows, 2, options=SAMPLED, **kind[0])


def test_the_model_has_the_shapes_asked_for_and_is_what_gets_scored(kind, result, rows):
    (_, rank, noise_shape, size), model = kind, result.model
    assert (model.factors.shape, model.noise.shape) == ((2, D, rank), noise_shape)
    noise = model.noise.reshape(2, 1, -1) * np.eye(D)
    np.testing.assert_allclose(model.covariances(), model.factors @ model.factors.mT + noise)
    parts = zip(model.weights, model.means, model.covariances(), strict=True)
    joint = np.array([np.log(w) + multivariate_normal(m, c).logpdf(rows) for w, m, c in parts])
    np.testing.assert_allclose(result.score_samples(rows), logsumexp(joint, axis=0))
    np.testing.assert_array_equal(result.predict(rows), joint.argmax(axis=0))
    free = 1 + 2 * (D + size)
    expected = -2 * logsumexp(joint, axis=0).sum() + free * np.log(len(rows))
    assert result.bic(rows) == pytest.approx(expected)


def test_samples_have_the_models_covariances(result):
    rows, labels = draw(result.model, 100_000, np.random.default_rng(0))
    found = [np.cov(rows[labels == j].T) for j in range(2)]
    np.testing.assert_allclose(found, result.model.covariances(), atol=0.15)


@pytest.mark.slow
def test_it_is_saved_whole_and_reported(result, rows, tmp_path):
    result.save(tmp_path / "model.zarr")
    copy = dgmm_dask.load(tmp_path / "model.zarr")
    xr.testing.assert_identical(copy.to_xarray(), result.to_xarray())
    assert (copy.summary(), copy.score(rows)) == (result.summary(), result.score(rows))
    write_report(copy, tmp_path / "report.html", rows)
    assert '<img alt="Spectra"' in (tmp_path / "report.html").read_text()


def test_the_estimator_gives_the_same_fit(kind, result, rows):
    estimator = LowRankGaussianMixture(2, options=SAMPLED, random_state=0, **kind[0]).fit(rows)
    np.testing.assert_array_equal(estimator.covariances_, result.model.covariances())


def test_chunks_and_workers_change_nothing(kind, result, rows, two_workers, assert_same_model):
    chunked = da.from_array(rows, chunks=(777, D))
    other = dgmm_dask.fit(chunked, 2, options=SAMPLED, client=two_workers, **kind[0])
    assert other.n_passes == result.n_passes
    assert_same_model(other.model, result.model, 1e-8)


@pytest.mark.slow
def test_a_checkpoint_resumes(kind, result, rows, tmp_path, assert_same_model, recalled):
    with pytest.warns(dgmm_dask.ConvergenceWarning, match="max_passes"):
        dgmm_dask.fit(
            rows, 2, checkpoint=tmp_path, options=Options(sample_rows=300, max_passes=1), **kind[0]
        )
    for _ in range(2):
        resumed = dgmm_dask.fit(rows, 2, checkpoint=tmp_path, options=SAMPLED, **kind[0])
        assert_same_model(resumed.model, result.model, 1e-10)
    assert recalled() == [1, *range(1, result.n_passes + 1)]


@pytest.mark.slow
def test_weights_equal_repeats_and_masked_rows_are_skipped(kind, rows, assert_same_model):
    counts, masked = np.arange(8000) % 4, rows.copy()
    masked[counts == 0] = np.nan
    how = kind[0] | {"options": Options(tolerance=1e-3)}
    weighted = dgmm_dask.fit(open_samples(masked, sample_weight=np.maximum(counts, 1)), 2, **how)
    repeated = dgmm_dask.fit(rows.repeat(counts, axis=0), 2, **how)
    assert weighted.n_samples == 6000
    assert_same_model(weighted.model, repeated.model, 1e-3)


def test_a_fit_goes_on_from_its_own_model(result, rows):
    again = dgmm_dask.fit(rows, init=result.model)
    assert again.model.noise.shape == result.model.noise.shape
    assert again.score(rows) == pytest.approx(result.score(rows), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "theirs"), [("full", "full"), ("diagonal", "diag"), ("spherical",) * 2]
)
def test_the_optimum_is_scikit_learns(name, theirs, rows):
    ours = dgmm_dask.fit(rows, 2, options=Options(tolerance=1e-3), **KINDS[name][0])
    other = GaussianMixture(2, covariance_type=theirs, tol=1e-10, random_state=0).fit(rows)
    np.testing.assert_allclose(
        ours.model.means, other.means_[np.argsort(-other.weights_)], atol=1e-3
    )
    assert ours.score(rows) == pytest.approx(other.score(rows), abs=1e-5)


def test_factor_analysers_find_their_sizes_and_noise(truth):
    model = dgmm_dask.fit(truth.sample(100_000, seed=1), noise="diagonal").model
    assert model.ranks.tolist() == [2, 2]
    np.testing.assert_allclose(model.noise, truth.noise, atol=0.15)
    assert max(dgmm_dask.estimation_errors(model, truth)) < 0.03


@pytest.mark.slow
def test_diagonal_noise_forms_no_square_matrix():
    rows = np.random.default_rng(0).normal(size=(150, 6000)).astype(np.float32)
    rows[:50] += 1
    tracemalloc.start()
    result = dgmm_dask.fit(rows, 2, 1, noise="diagonal")
    labels, peak = result.predict(rows), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(labels, np.arange(150) < 50)
    assert peak < 4 * 6000**2 / 2


def test_a_store_is_simulated_with_diagonal_noise(truth, tmp_path):
    dgmm_dask.simulate(tmp_path / "rows.zarr", 100, model=truth)
    np.testing.assert_array_equal(read_truth(tmp_path / "rows.zarr").noise, truth.noise)


def test_a_model_of_format_2_opens(rows):
    result = dgmm_dask.load(Path(__file__).parent / "formats/model-2.zarr")
    assert (result.method, result.model.noise.shape) == ("em", (2, D))
    assert np.isnan(result.moment_weights).all()
    assert "only the likelihood fits diagonal noise" in result.summary()
    assert np.mean(result.predict(rows) == 0) == pytest.approx(0.6, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["full", "diagonal", "factors"])
def test_standard_errors_match_the_spread_of_fits_to_heavy_tails(name, truth):
    def sample(seed):
        rng = np.random.default_rng(seed)
        rows, labels = draw(truth, 2000, rng)
        centres = truth.means[labels]
        return centres + (rows - centres) * rng.choice([0.7, 1.6], (2000, 1), p=[0.7, 0.3])

    start = dgmm_dask.fit(sample(0), 2, **KINDS[name][0])
    fits = [dgmm_dask.fit(sample(seed), init=start.model).model for seed in range(60)]
    errors = start.standard_errors(sample(0))
    for part, found in errors._asdict().items():
        if found.size:
            ratios = found / np.std([getattr(model, part) for model in fits], axis=0)
            assert np.median(ratios) == pytest.approx(1, abs=0.25)
