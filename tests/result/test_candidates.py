"""What a result shows of its choice, and how it hands over a structure that nobody asked for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgmm_dask
from dgmm_dask import Mixture, Options

FORMATS = Path(__file__).parents[1] / "formats"
RNG = np.random.default_rng(0)
K, D = 3, 8
MEANS, AXES = 4 * RNG.normal(size=(K, D)), 2 * RNG.normal(size=(K, D, 1))
OWN, SHAPED = RNG.uniform(0.2, 3, (K, D)), np.outer([0.5, 1, 2], np.geomspace(0.1, 3, D))
# Each name's factors and noise, and its covariances' parameters.
TRUTHS = {
    "diagonal": (AXES[:, :, :0], OWN, K * D),
    "ppca": (AXES, SHAPED, K * (D + 1) + D - 1),
    "tied factors": (AXES[[0] * K], OWN[[0] * K], 2 * D),
}


@pytest.fixture(scope="module", params=TRUTHS)
def case(request):
    truth = Mixture([0.5, 0.3, 0.2], MEANS, *TRUTHS[request.param][:2])
    rows = truth.sample(2000, 0)
    return request.param, truth, rows, dgmm_dask.fit(rows)


def test_the_candidates_begin_with_the_chosen_model(case):
    name, _, rows, result = case
    table, size = result.candidates, K - 1 + K * D + TRUTHS[name][2]
    columns = ["n_components", "structure", "rank", "n_parameters", "log_likelihood", "criterion"]
    assert list(table) == columns
    assert table.iloc[0].tolist()[:4] == [K, name, TRUTHS[name][0].shape[2], size]
    assert table.log_likelihood[0] == pytest.approx(2000 * result.score(rows), abs=0.1)
    assert table.criterion.is_monotonic_decreasing
    assert (table.criterion < table.log_likelihood).all()
    assert not table.duplicated(["n_components", "structure"]).any()
    one = table[(table.n_components == 1) & (table.structure == "full")].log_likelihood.item()
    assert one == pytest.approx(2000 * dgmm_dask.fit(rows, 1, "full").score(rows), abs=5)
    assert result.bic(rows) == pytest.approx(-4000 * result.score(rows) + size * np.log(2000))


def test_the_summary_names_the_runner_up_and_the_margin(case):
    result = case[3]
    first, second = result.candidates.iloc[0], result.candidates.iloc[1]
    margin = first.criterion - second.criterion
    assert f"{second.structure} with K = {second.n_components}, trails by {margin:,.1f}" in (
        result.summary()
    )


def test_the_summary_says_when_the_rows_cannot_tell_and_only_then():
    def summary(gap):
        rows = np.random.default_rng(0).normal(size=(200, 1)) + gap * (np.arange(200)[:, None] % 2)
        return dgmm_dask.fit(rows, rank=0).summary()

    assert any("cannot tell them apart" in summary(gap) for gap in (2.6, 2.8, 3.0, 3.2))
    assert "cannot tell them apart" not in summary(10)


def test_a_diagonal_part_that_was_not_asked_for_is_handed_over_in_the_factors(case):
    _, truth, rows, result = case
    assert (result.model.factors.shape, result.model.noise.shape) == ((K, D, D), (K,))
    assert result.scoring_noise.shape == (K,)
    np.testing.assert_allclose(result.score_samples(rows), result.model.score_samples(rows))
    assert dgmm_dask.estimation_errors(result.model, truth).covariances < 0.2
    assert np.isfinite(result.standard_errors(rows).means).all()


def test_saving_and_updating_keep_the_structure(case, tmp_path):
    name, truth, rows, result = case
    result.save(tmp_path / "m")
    loaded = dgmm_dask.load(tmp_path / "m")
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    pd.testing.assert_frame_equal(loaded.candidates, result.candidates)
    updated = loaded.update(later := truth.sample(2000, 1))
    assert (updated.structure, updated.model.noise.shape) == (name, (K,))
    assert updated.candidates.n_parameters[0] == result.candidates.n_parameters[0]
    whole = dgmm_dask.fit(np.vstack([rows, later]))
    assert dgmm_dask.estimation_errors(updated.model, whole.model).covariances < 0.01


@pytest.mark.parametrize(
    ("how", "names"),
    [
        ({"rank": "full"}, {"full"}),
        ({"noise": "diagonal"}, {"diagonal", "factors"}),
        ({"tied": True}, {"tied diagonal", "tied factors", "tied full"}),
    ],
    ids=["full", "diagonal", "tied"],
)
def test_what_is_given_only_removes_choices(how, names):
    rows = Mixture([0.5, 0.3, 0.2], MEANS, AXES[[0] * K], OWN[[0] * K]).sample(1000, 0)
    table = dgmm_dask.fit(rows, K, **how).candidates
    assert set(table.n_components) == {K}
    assert set(table.structure) <= names


@pytest.mark.parametrize("how", [{}, {"noise": "isotropic"}], ids=str)
def test_an_update_keeps_the_structure_of_a_single_column(how):
    rows = np.random.default_rng(0).normal(size=(600, 1)) + 8 * (np.arange(600)[:, None] % 2)
    result = dgmm_dask.fit(rows[:400], **how)
    updated = result.update(rows[400:])
    assert updated.structure == result.structure != "full"
    assert updated.model.factors.shape == result.model.factors.shape


def test_all_rows_overrule_a_sample_that_passed_for_isotropic():
    truth = Mixture([0.5, 0.3, 0.2], MEANS, AXES, np.tile(np.linspace(0.85, 1.15, D), (K, 1)))
    result = dgmm_dask.fit(truth.sample(100_000, 0), options=Options(sample_rows=1000))
    assert (result.structure, result.method, result.converged) == ("ppca", "em", True)
    assert result.candidates.n_parameters[0] == K - 1 + K * D + TRUTHS["ppca"][2]


def test_past_the_limit_on_full_covariances_diagonal_noise_is_only_suggested(monkeypatch):
    monkeypatch.setattr("dgmm_dask.solvers.plan.FULL_FEATURES", 10)
    rows = np.random.default_rng(0).normal(size=(1000, 40))
    uneven = dgmm_dask.fit(rows * np.linspace(0.8, 1.2, 40), 1)
    assert uneven.model.noise.shape == (1,)
    assert "noise='diagonal' would gain" in uneven.summary()
    assert "would gain" not in dgmm_dask.fit(rows, 1).summary()


@pytest.mark.parametrize(("version", "name"), [(1, "ppca"), (2, "factors"), (3, "ppca")])
def test_an_earlier_format_has_its_structure_and_itself_as_the_only_candidate(version, name):
    result = dgmm_dask.load(FORMATS / f"model-{version}.zarr")
    assert result.candidates.structure.tolist() == [result.structure] == [name]
    assert result.candidates.criterion.isna().all()


def test_a_model_of_format_4_opens():
    result = dgmm_dask.load(FORMATS / "model-4.zarr")
    rows = Mixture([0.5, 0.3, 0.2], MEANS, AXES, SHAPED).sample(1000, 1)
    assert (result.structure, result.candidates.n_parameters[0]) == ("ppca", 60)
    np.testing.assert_allclose(result.score_samples(rows), result.model.score_samples(rows))
    assert result.update(rows).structure == "ppca"


def test_one_component_is_not_its_own_runner_up():
    rng = np.random.default_rng(0)
    result = dgmm_dask.fit(rng.normal(size=(2000, 4)) @ rng.normal(size=(4, 4)))
    assert len(result.model.weights) == 1
    assert "cannot tell them apart" not in result.summary()
