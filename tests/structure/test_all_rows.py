"""What the sample hides, and all rows show. A small sample stands in for a large store."""

import dask.array as da
import numpy as np
import pytest

import dgmm_dask
from benchmarks.cases import CASES, CLEAN, FAINT, UNDER_THE_NOISE, Case, mean_errors, with_rare
from dgmm_dask import (
    ConvergenceWarning,
    DataWarning,
    MisfitWarning,
    Mixture,
    Options,
    estimation_errors,
)
from dgmm_dask.mixture import draw

SMALL = Options(sample_rows=3000)


def drawn(case, n, seed=0):
    truth = case._replace(n_features=14).truth(seed)
    return truth, *draw(truth, n, np.random.default_rng(seed))


def fit(rows, *sizes, **how):
    return dgmm_dask.fit(rows, *sizes, **({"options": SMALL} | how))


@pytest.fixture(scope="module")
def rare():
    """With the 50 or so rare rows last."""
    truth, rows, labels = drawn(with_rare(5e-4), 100_000)
    order = np.argsort(labels == 3, kind="stable")
    return truth, rows[order], labels[order]


@pytest.fixture(scope="module")
def clean():
    return drawn(CLEAN, 60_000)


@pytest.mark.parametrize(
    "how",
    [{}, {"method": "dgmm"}, {"method": "em"}, {"n_components": 4}, {"n_components": 4, "rank": 2}],
    ids=str,
)
@pytest.mark.slow
def test_a_rare_component_is_found(rare, how):
    truth, rows, labels = rare
    result = fit(rows, **how)
    assert (result.method, result.converged) == (how.get("method", "em"), True)
    assert result.n_passes <= 8
    assert result.model.ranks.tolist() == [2, 2, 2, 2]
    assert result.model.weights[3] == pytest.approx(np.mean(labels == 3), rel=0.03)
    np.testing.assert_allclose(result.model.means[3], rows[labels == 3].mean(axis=0), atol=0.05)
    assert mean_errors(result.model.means, truth)[:3].max() < 0.1
    assert np.mean(result.predict(rows[labels == 3]) == 3) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"n_components": 4}, {"noise": "diagonal"}], ids=str)
def test_a_rare_component_is_found_in_any_units(rare, how):
    _, rows, labels = rare
    rows = rows * np.geomspace(1e-2, 1e2, 14)
    result = fit(rows, options=Options(sample_rows=1000), **how)
    assert len(result.model.weights) == 4
    assert np.mean((result.predict(rows) == 3) != (labels == 3)) < 5e-5


def test_a_rare_component_with_more_rows_than_are_kept_has_its_weight(monkeypatch):
    monkeypatch.setattr("dgmm_dask.solvers.proposals.strays.MOST_KEPT", 200)
    _, rows, labels = drawn(with_rare(1e-3), 300_000)
    assert fit(rows).model.weights[3] == pytest.approx(np.mean(labels == 3), rel=0.03)


@pytest.mark.filterwarnings("ignore:Sending large graph")
@pytest.mark.slow
def test_chunks_weights_gaps_and_checkpoints_leave_the_search_as_it_is(
    rare, two_workers, tmp_path, assert_same_model, recalled
):
    rows = rare[1].copy()
    rows[5::97] = np.nan
    expected = fit(dgmm_dask.open_samples(rows, missing="drop"))
    chunked = dgmm_dask.open_samples(
        da.from_array(rows, (7001, -1)), missing="drop", sample_weight=np.full(len(rows), 3.0)
    )
    for _ in range(2):
        result = fit(chunked, client=two_workers, checkpoint=tmp_path)
        assert len(result.model.weights) == 4
        assert_same_model(result.model, expected.model, 1e-6)
    assert len(recalled()) == result.n_passes


def test_what_all_rows_added_is_saved(rare, tmp_path):
    (result := fit(rare[1])).save(tmp_path / "model.zarr")
    assert "All rows added 1 rare component" in result.summary()
    assert dgmm_dask.load(tmp_path / "model.zarr").summary() == result.summary()


@pytest.mark.parametrize("how", [{}, {"method": "dgmm"}], ids=str)
def test_faint_axes_are_found(how):
    _, rows, _ = drawn(FAINT._replace(eigenvalues=(9, 0.15, 0.1)), 200_000)
    result = fit(rows, **how)
    assert result.model.ranks.tolist() == [3, 3, 3]
    assert result.n_passes <= 8
    np.testing.assert_allclose(result.model.eigenvalues[:, 1:], [[0.15, 0.1]] * 3, atol=0.04)
    assert "faint axes" in result.summary()


def test_a_faint_axis_is_found_among_more_features_than_a_scatter_matrix_has(monkeypatch):
    monkeypatch.setattr("dgmm_dask.solvers.proposals.axes.WIDEST", 40)
    truth = CLEAN._replace(weights=(1,), eigenvalues=(9, 0.15), n_features=60).truth(0)
    result = fit(truth.sample(100_000, 0))
    np.testing.assert_allclose(result.model.eigenvalues, [[9, 0.15]], atol=0.1, rtol=0.02)


@pytest.mark.parametrize("sizes", [(), (3,), (3, 2)], ids=str)
@pytest.mark.slow
def test_a_mixture_under_the_noise_is_found(sizes):
    truth, rows, _ = drawn(UNDER_THE_NOISE, 300_000)
    result = fit(rows, *sizes)
    assert result.model.ranks.tolist() == [2, 2, 2]
    assert mean_errors(result.model.means, truth).max() < 0.12
    assert result.n_passes <= 15


@pytest.mark.slow
def test_an_entangled_pair_is_fitted_together_with_a_third_that_overlaps_it():
    truth, rows, _ = Case(20, (0.2, 0.3, 0.5), (3, 3, 3), 3).draw(600_000, 1, noise=25)
    found, best = fit(rows, 3), fit(rows, 3, 3, method="dgmm", init=truth)
    assert found.converged
    errors = [estimation_errors(each.model, truth).means for each in (found, best)]
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.slow
def test_a_mixture_under_the_noise_is_found_beside_a_far_component():
    near, far = drawn(UNDER_THE_NOISE, 0)[0], drawn(CLEAN._replace(weights=(1,), length=20), 0)[0]
    parts = (np.concatenate([getattr(m, n) for m in (near, far)]) for n in ("means", "factors"))
    truth = Mixture([0.4, 0.24, 0.16, 0.2], *parts, 1.0)
    result = fit(truth.sample(400_000, 0))
    assert result.model.ranks.tolist() == [2, 2, 2, 2]
    assert mean_errors(result.model.means, truth).max() < 0.12


FAULTS = {
    "sentinel rows": lambda rows, rng: np.full_like(rows, -9999),
    "sentinel cells": lambda rows, rng: np.where(np.arange(14) == 3, 99, rows),
    "scattered": lambda rows, rng: 12 * rng.normal(size=rows.shape),
    "another unit": lambda rows, rng: 100 * rows,
}


@pytest.mark.parametrize("count", [4, 60])
@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.slow
def test_gross_outliers_are_named_and_make_no_component(clean, kind, count):
    truth, rows, rng = clean[0], clean[1].copy(), np.random.default_rng(0)
    rows[7 :: len(rows) // count] = FAULTS[kind](rows[7 :: len(rows) // count], rng)
    with pytest.warns(DataWarning, match=r"outliers.*row\(s\) \d+"):
        result = fit(rows)
    assert result.model.ranks.tolist() == [2, 2, 2]
    assert mean_errors(result.model.means, truth).max() < 0.1
    assert f"Left out of the fit: {count} gross outliers" in result.summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_nothing_is_added_to_a_sample_that_was_right(seed):
    for truth in (CLEAN._replace(weights=(1,)).truth(seed), CASES["C"].truth(seed, noise=1)):
        result = dgmm_dask.fit(truth.sample(100_000, seed))
        assert sorted(result.model.ranks) == sorted(truth.ranks)
        assert (result.method, result.n_passes) == ("dgmm", 3)
        assert "All rows added no structure" in result.summary()


@pytest.mark.slow
def test_a_few_heavy_rows_add_nothing(clean):
    weights = np.random.default_rng(0).lognormal(0, 2, len(clean[1]))
    result = fit(dgmm_dask.open_samples(clean[1], sample_weight=weights), options=Options())
    assert (len(result.model.weights), result.model.ranks.max()) == (3, 2)
    assert result.summary().count("All rows added no structure") == 1
    assert "kurtosis" not in result.summary()


@pytest.mark.slow
def test_a_size_that_was_given_stays_and_the_rows_objection_is_told(rare):
    with pytest.warns(MisfitWarning, match="another component than the 3 asked for"):
        assert len(fit(rare[1], 3).model.weights) == 3
    faint = drawn(FAINT._replace(eigenvalues=(9, 0.15)), 100_000)[1]
    with pytest.warns(MisfitWarning, match="rank 2, above the 1 asked for"):
        assert fit(faint, 3, 1).model.ranks.tolist() == [1, 1, 1]
    with pytest.warns(MisfitWarning, match="call for 3 components"):
        assert len(fit(drawn(UNDER_THE_NOISE, 200_000)[1], 1).model.weights) == 1


def test_more_components_than_the_rows_hold_take_few_passes(clean):
    result = fit(clean[1], 5, 2)
    assert (len(result.model.weights), result.converged) == (5, True)
    assert result.n_passes <= 6
    assert "support only 3 components" in result.summary()


@pytest.mark.parametrize(
    ("bound", "message"),
    [({"max_components": 3}, "upper bound, 3"), ({"max_passes": 3}, "still adding")],
)
@pytest.mark.filterwarnings("ignore:the fit did not converge", "ignore:outliers")
@pytest.mark.slow
def test_a_search_that_stops_at_a_bound_says_so(rare, bound, message):
    with pytest.warns(ConvergenceWarning, match=message):
        fit(rare[1], method="em", options=Options(sample_rows=3000, **bound))


@pytest.mark.slow
def test_a_rare_components_rows_leave_no_axis_in_another():
    truth = with_rare(1e-4).truth(0)
    rows, labels = draw(truth, 2_000_000, np.random.default_rng([0, 1]))
    rows = rows[np.argsort(labels == 3, kind="stable")].astype(np.float32)
    assert dgmm_dask.fit(rows).model.ranks.tolist() == [2, 2, 2, 2]
