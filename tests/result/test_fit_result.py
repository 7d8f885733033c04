import json
import pickle
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import dgmm_dask
from benchmarks.cases import CASES, Case
from dgmm_dask import DataError, open_samples
from dgmm_dask.result import saved
from tests import explicit

NAMES = ["a", "<b>", "c/d", "é", "", "[red]f"]


@pytest.fixture(scope="module")
def result(small):
    return dgmm_dask.fit(pd.DataFrame(small[1], columns=NAMES), 2, 2)


def test_scores_equal_scipys(result, small):
    rows, model = small[1][:500], result.model
    parts = zip(model.weights, model.means, model.covariances(), strict=True)
    joint = np.array([np.log(w) + multivariate_normal(m, c).logpdf(rows) for w, m, c in parts]).T
    total, free = logsumexp(joint, axis=1).sum(), 1 + 2 * 6 + (11 + 6) + 2
    np.testing.assert_array_equal(result.predict(rows), joint.argmax(axis=1))
    np.testing.assert_allclose(result.predict_proba(rows), softmax(joint, axis=1), atol=1e-10)
    np.testing.assert_allclose(result.score_samples(rows), logsumexp(joint, axis=1))
    assert result.score(rows) == pytest.approx(total / 500)
    assert result.bic(rows) == pytest.approx(-2 * total + free * np.log(500))
    assert result.aic(rows) == pytest.approx(-2 * total + 2 * free)


def test_a_noise_free_model_labels_its_rows_and_any_far_point():
    _, rows, labels = CASES["C"].draw(20_000, seed=0)
    result = dgmm_dask.fit(rows, 2, 2)
    assert not result.model.noise.any()
    assert np.mean(result.predict(rows) == 1 - labels) > 0.999
    far = 1e4 * np.eye(10)
    np.testing.assert_allclose(result.predict_proba(far).sum(axis=1), 1)
    assert np.isfinite(result.score_samples(far)).all()
    assert "Densities use" in result.summary()


def test_a_cube_gives_a_lazy_map_with_its_coordinates(result, small):
    coordinates = {"y": np.arange(60) / 2, "x": np.arange(100), "band": NAMES}
    cube = xr.DataArray(small[1].reshape(60, 100, 6), coordinates).chunk(y=25)
    labels = result.predict(open_samples(cube.transpose("band", ...), feature_dims="band"))
    assert isinstance(labels.data, da.Array)
    xr.testing.assert_equal(labels.y, cube.y)
    np.testing.assert_array_equal(labels, result.predict(small[1]).reshape(60, 100))


def test_features_are_aligned_by_name_or_refused(result, small):
    shuffled = pd.DataFrame(small[1], columns=NAMES)[NAMES[::-1]]
    assert result.score(shuffled) == pytest.approx(result.score(small[1]))
    with pytest.raises(DataError, match=r"5 features.*6"):
        result.predict(small[1][:, :5])


@pytest.mark.filterwarnings("ignore:these rows are unlike")
def test_the_memory_of_predictions_follows_the_chunk(result):
    rows = da.random.default_rng(0).normal(size=(4_000_000, 6), chunks=(50_000, 6))
    tracemalloc.start()
    total = result.predict_proba(rows).sum().compute(scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == pytest.approx(4e6)
    assert peak < rows.nbytes / 5


def test_a_saved_result_comes_back_whole_and_opens_in_xarray(result, small, tmp_path):
    result.save(tmp_path / "model.zarr")
    for copy in (dgmm_dask.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(result))):
        xr.testing.assert_identical(copy.to_xarray(), result.to_xarray())
        assert (copy.summary(), copy.history) == (result.summary(), result.history)
        assert copy.feature_names == tuple(NAMES)
        assert copy.score(small[1]) == result.score(small[1])
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "model.zarr").means, result.model.means)


@pytest.mark.parametrize("method", ["em", "gmm"])
def test_results_of_other_methods_are_saved_too(method, small, tmp_path):
    fit = dgmm_dask.fit if method == "em" else dgmm_dask.fit_dense
    result = fit(small[1], 2, 2, method=method)
    result.save(tmp_path / "model.zarr")
    copy = dgmm_dask.load(tmp_path / "model.zarr")
    assert (copy.summary(), copy.history) == (result.summary(), result.history)


def test_a_failed_save_leaves_the_earlier_model(result, small, tmp_path, monkeypatch):
    result.save(tmp_path / "model.zarr")
    write = saved.write_dataset

    def fail(*arguments):
        write(*arguments)
        raise OSError("No space left on device")

    monkeypatch.setattr(saved, "write_dataset", fail)
    with pytest.raises(OSError, match="No space"):
        dgmm_dask.fit(small[1], 2, 2, method="mm").save(tmp_path / "model.zarr")
    assert dgmm_dask.load(tmp_path / "model.zarr").summary() == result.summary()


def test_data_are_neither_replaced_by_a_model_nor_loaded_as_one(result, tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=np.ones((3, 2)))
    with pytest.raises(FileExistsError):
        result.save(tmp_path / "rows.zarr")
    with pytest.raises(DataError, match="not a model"):
        dgmm_dask.load(tmp_path / "rows.zarr")
    with pytest.raises(FileNotFoundError):
        dgmm_dask.load(tmp_path / "absent.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["rows.zarr"]


@pytest.mark.parametrize("damage", ["newer", "lost chunk", "corrupt chunk"])
def test_an_unusable_model_is_refused(damage, result, tmp_path):
    path = tmp_path / "model.zarr"
    result.save(path)
    if damage == "newer":
        metadata = json.loads((path / "zarr.json").read_text())
        metadata["attributes"]["dgmm_dask"]["format_version"] = 99
        (path / "zarr.json").write_text(json.dumps(metadata))
    elif damage == "lost chunk":
        (path / "scoring_noise/c/0").unlink()
    else:
        (path / "means/c/0/0").write_bytes(b"rubbish")
    with pytest.raises(DataError, match="upgrade" if damage == "newer" else "damaged"):
        dgmm_dask.load(path)


def test_a_model_of_format_1_opens(small):
    result = dgmm_dask.load(Path(__file__).parents[1] / "formats/model-1.zarr")
    assert (result.method, result.n_samples, result.converged) == ("dgmm", 6000, True)
    assert result.feature_names == tuple("abcdef")
    assert result.model.ranks.tolist() == [2, 1]
    np.testing.assert_allclose(result.model.weights, [0.6, 0.4], atol=0.03)
    rows = result.model.sample(6000, seed=0)
    assert 0.005 < result.standard_errors(rows).weights[0] < 0.02
    assert np.mean(result.predict(rows) == 0) == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("noise", [0, 1])
def test_standard_errors_equal_the_theorem_on_explicit_tensors(noise):
    _, rows, _ = Case(4, (0.4, 0.6), (1, 2), 2).draw(5000, seed=0, noise=noise)
    result = dgmm_dask.fit(rows, 2, 2)
    model, errors = result.model, result.standard_errors(rows)
    centre, scale = rows.mean(0), np.sqrt(rows.var(0).sum())

    def unpack(x):
        factors = np.append(x[9:17].reshape(4, 2), np.c_[x[17:21], np.zeros(4)]).reshape(2, 4, 2)
        return np.array([x[0], 1 - x[0]]), x[1:9].reshape(2, 4), factors, noise * x[21:]

    def moments(x):
        weights, means, factors, variances = unpack(x)
        units = (means - centre) / scale, factors / scale, variances / scale**2
        return np.concatenate(explicit.tensors(weights, *units, 4))

    def quantities(x):
        weights, means, factors, _ = unpack(x)
        return np.r_[weights, means.ravel(), np.linalg.svd(factors, compute_uv=False).ravel() ** 2]

    x = np.r_[model.weights[0], model.means.ravel(), model.factors[0].ravel()]
    x = np.r_[x, model.factors[1, :, 0], model.noise]
    g, d = (explicit.finite_differences(f, x) for f in (moments, quantities))
    weighted = g * result.moment_weights.repeat(4 ** np.arange(1, 5))
    influence = d.T @ np.linalg.pinv(weighted @ g.T, rtol=1e-10) @ weighted
    effects = np.hstack(explicit.row_tensors((rows - centre) / scale, 4)) @ influence.T
    found = np.concatenate([part.ravel() for part in errors])
    np.testing.assert_allclose(found, effects.std(axis=0) / 5000**0.5, rtol=1e-5, atol=1e-9)
    assert f"+/- {errors.weights[0]:.2g}" in result.summary(errors)


@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning")
def test_what_the_moments_do_not_determine_has_infinite_error(small):
    result = dgmm_dask.fit(small[1], 2, 2, order=2)
    assert np.isinf(result.standard_errors(small[1]).weights).all()


def test_standard_errors_are_refused_past_their_size():
    rows = Case(2100, (1.0,), (1,), 1).draw(200, seed=0)[1]
    with pytest.raises(ValueError, match="4,202 parameters, and the limit is 4,000"):
        dgmm_dask.fit(rows, 1, 1).standard_errors(rows)


@pytest.mark.parametrize("noise", [0, 1])
def test_standard_errors_of_em_on_distinct_components_are_the_oracles(noise):
    _, rows, labels = CASES["A"].draw(20_000, seed=0, noise=noise)
    rows += 50 * labels[:, None]
    result = dgmm_dask.fit(rows, 2, 2, method="em")
    model, errors = result.model, result.standard_errors(rows)
    counts = 20_000 * model.weights[:, None]
    variances = model.covariances().diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(errors.weights, np.sqrt(model.weights.prod() / 20_000), rtol=1e-3)
    np.testing.assert_allclose(errors.means, np.sqrt(variances / counts), rtol=0.03)
    expected = (model.eigenvalues + noise) * np.sqrt(2 / counts)
    np.testing.assert_allclose(errors.eigenvalues, expected, rtol=0.1)


def test_standard_errors_need_the_fitted_rows(result, small):
    with pytest.raises(DataError, match="6,000 rows that were fitted"):
        result.standard_errors(small[1][:10])


def test_weights_that_are_no_counts_warn_where_their_sum_matters(small):
    weighted = open_samples(small[1], sample_weight=np.full(6000, 1 / 6000))
    result = dgmm_dask.fit(weighted, 2, 2)
    for method in (result.bic, result.aic, result.standard_errors):
        with pytest.warns(dgmm_dask.DataWarning, match="add up to only 1"):
            method(weighted)
