"""Outlier scores, why a row is odd, and drift."""

import re
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator
from typer.testing import CliRunner

import dgmm_dask
from dgmm_dask import DataWarning, Mixture, open_samples
from dgmm_dask.cli import app
from dgmm_dask.mixture import draw
from dgmm_dask.result.calibration import STEP
from dgmm_dask.sklearn import MixtureOutlierDetector

RNG = np.random.default_rng(0)
MEANS, FACTORS = 4 * RNG.normal(size=(3, 8)), RNG.normal(size=(3, 8, 8))
GAUSSIAN = Mixture([0.5, 0.3, 0.2], MEANS, FACTORS)
HEAVY = Mixture([0.5, 0.3, 0.2], MEANS, FACTORS, dof=4)
FORMATS = Path(__file__).parents[1] / "formats"


def excess(scores):
    """The shares over 1, 2 and 3, over what they should be, or its inverse if that is larger."""
    ratios = np.array([np.mean(scores > level) * 10**level for level in (1, 2, 3)])
    return np.maximum(ratios, 1 / ratios).max()


def holed(rows):
    gaps = np.random.default_rng(1).random(rows.shape) < 0.3
    return open_samples(np.where(gaps, np.nan, rows), missing="marginalize")


def birds(n, seed=0):
    """Three species, with sizes like those of the Palmer penguins."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n, p=[0.44, 0.36, 0.2])
    centres = np.array([[39, 18.3, 190, 3700], [47.5, 15, 217, 5080], [49, 18.4, 196, 3730]])
    shared = 0.75 * rng.normal(size=(n, 1)) + 0.66 * rng.normal(size=(n, 4))
    rows = centres[labels] + shared * [2.9, 1.1, 6.6, 460]
    return pd.DataFrame(rows, columns=["bill", "depth", "flipper", "mass"]), labels


@pytest.fixture(scope="module")
def result():
    return dgmm_dask.fit(GAUSSIAN.sample(40_000, 0), 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "how"), [(GAUSSIAN, {}), (HEAVY, {}), (HEAVY, {"family": "student"})], ids=str
)
def test_scores_mean_what_they_say_on_fresh_rows_with_and_without_gaps(truth, how):
    result, fresh = dgmm_dask.fit(truth.sample(40_000, 0), 3, **how), truth.sample(60_000, 1)
    assert excess(result.outlier_score(fresh)) < 1.5
    assert excess(result.outlier_score(holed(fresh))) < 2


@pytest.mark.filterwarnings("ignore:these rows are unlike")
def test_scores_go_on_rising_stay_lazy_and_survive_saving_and_updates(result, tmp_path):
    rows = MEANS[0] + np.geomspace(20, 1e9, 30)[:, None]
    scores = result.outlier_score(rows)
    assert np.diff(scores).min() > 0
    result.save(tmp_path / "m")
    lazy = dgmm_dask.load(tmp_path / "m").outlier_score(xr.DataArray(rows).chunk(dim_0=7))
    assert lazy.chunks
    np.testing.assert_allclose(lazy, scores)
    updated = dgmm_dask.fit(GAUSSIAN.sample(2000, 2), 3).update(GAUSSIAN.sample(40_000, 3))
    assert excess(updated.outlier_score(GAUSSIAN.sample(60_000, 1))) < 1.5


def test_an_older_model_is_calibrated_by_simulation_and_says_so():
    old = dgmm_dask.load(FORMATS / "model-2.zarr")
    with pytest.warns(DataWarning, match="by simulation"):
        assert excess(old.outlier_score(old.model.sample(60_000, 1))) < 1.5


def test_a_tight_group_cannot_hide_in_its_own_component():
    rows = GAUSSIAN.sample(5000, 0)
    rows[:100] = 14 + 0.01 * np.random.default_rng(0).normal(size=(100, 8))
    result = dgmm_dask.fit(rows)
    assert result.score_samples(rows)[:100].min() > result.score_samples(rows)[100:].max()
    # They are 2% of the rows, and as many others are as odd under each of the other two judges.
    assert result.outlier_score(rows)[:100].min() > -np.log10(0.06) - 1.5 * STEP


def test_slips_of_the_pen_get_no_component_and_are_explained_with_their_ids(tmp_path):
    table, labels = birds(342)
    masses, table["tag"] = table.mass[[20, 200]].tolist(), [f"bird <{i}>" for i in range(342)]
    table.loc[[20, 200], "mass"] *= 10
    table.to_csv(tmp_path / "birds.csv", index=False)
    for source in (table, tmp_path / "birds.csv", table.set_index("tag")):
        with pytest.warns(DataWarning, match=r"row\(s\) 20, 200\."):
            result = dgmm_dask.fit(source, 3)
        odd = sorted(result._portrait.oddest[:2])
        assert [(each.id, each.column) for each in odd] == [("bird <20>", 3), ("bird <200>", 3)]
        np.testing.assert_allclose([each.expected for each in odd], masses, rtol=0.25)
        assert "bird <200>" in result.summary()
    assert adjusted_rand_score(labels, result.predict(table)) > 0.9


def test_the_oddest_row_is_found_outside_the_sample_and_by_its_correlations():
    rows = Mixture([1], [[0, 0, 0]], [[[3], [3], [3]]], 0.04).sample(100_000, 0)
    rows[77_777] = [1, 1, -0.8]
    odd = dgmm_dask.fit(rows, 1, options=dgmm_dask.Options(sample_rows=500))._portrait.oddest[0]
    assert (odd.row, odd.column, odd.expected) == (77_777, 2, pytest.approx(1, abs=0.1))


@pytest.mark.parametrize("how", [{}, {"rank": 1}, {"noise": "diagonal"}], ids=str)
@pytest.mark.filterwarnings("ignore:the noise is taken to be the same")
def test_a_column_that_was_constant_decides_no_label(how):
    table = pd.DataFrame(GAUSSIAN.sample(2000, 0)).add_prefix("x").assign(month=1)
    result = dgmm_dask.fit(table, 3, **how)
    with pytest.warns(DataWarning, match="unlike the fitted ones in column 'month'"):
        later = result.predict(table.assign(month=12))
    np.testing.assert_array_equal(later, result.predict(table))


@pytest.mark.parametrize("factor", [1000, 2.2, 0.001])
def test_a_changed_unit_is_told_once_when_the_rows_are_read(factor, two_workers):
    rows = birds(3000)[0].to_numpy()
    result, changed = dgmm_dask.fit(rows, 3), da.from_array(rows * [1, 1, 1, factor], (500, 4))
    for scheduler in ("threads", two_workers):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with two_workers.as_current():
                labels = result.predict(changed)
            assert not caught
            labels.compute(scheduler=scheduler)
            two_workers.submit(time.sleep, 0.3, pure=False).result()
        assert [(w.category, "in column 3," in str(w.message)) for w in caught] == [
            (DataWarning, True)
        ]


@pytest.mark.parametrize("truth", [GAUSSIAN, HEAVY], ids=["gaussian", "heavy"])
def test_fresh_and_sorted_batches_give_no_warning(truth):
    result, rng = dgmm_dask.fit(truth.sample(1000, 0), 3), np.random.default_rng(1)
    rows, labels = draw(truth, 30_000, rng)
    batches = np.split(rows, np.sort(rng.choice(30_000, 300, replace=False)) + 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch in [*filter(len, batches), rows[labels == 2]]:
            result.predict(batch)
    assert not caught


def test_the_command_line_fits_student_and_writes_outlier_scores(tmp_path):
    table, model, labels = (str(tmp_path / name) for name in ("t.csv", "m.zarr", "l.csv"))
    birds(500)[0].to_csv(table, index=False)
    CliRunner().invoke(app, ["fit", table, "-o", model, "--family", "student", "-k", "3"])
    CliRunner().invoke(app, ["predict", model, table, "-o", labels, "--outlier-score"])
    result = dgmm_dask.load(model)
    assert np.isfinite(result.model.dof).all()
    np.testing.assert_allclose(pd.read_csv(labels).outlier_score, result.outlier_score(table))


def test_the_detector_flags_its_share_in_memory_and_out_of_it():
    rows = GAUSSIAN.sample(10_000, 0)
    for source in (rows, da.from_array(rows, (3000, 8))):
        flags = MixtureOutlierDetector(0.05, n_components=3, random_state=0).fit_predict(source)
        assert type(flags) is type(source)
        assert float(np.mean(flags == -1)) == pytest.approx(0.05, abs=0.003)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning", "ignore::dgmm_dask.DataWarning")
def test_the_detector_passes_scikit_learns_checks():
    checks = check_estimator(MixtureOutlierDetector(), on_skip=None)
    assert {c["check_name"] for c in checks if c["status"] != "passed"} <= {"check_array_api_input"}


def test_a_gap_in_the_column_that_parts_the_groups_is_not_odd():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(4000, 3)) + [20, 0, 0] * rng.integers(2, size=(4000, 1))
    rows[:400, 0], rows[7, 2] = np.nan, 6
    result = dgmm_dask.fit(dgmm_dask.open_samples(rows, missing="marginalize"), 2, "full")
    scores = result.outlier_score(rows)
    assert scores.argmax() == 7
    assert np.mean(scores[:400] > 1) == pytest.approx(0.1, abs=0.05)
    assert re.search(rf"oddest row .*\n7 +{scores[7]:.1f} ", result.summary())


def test_the_small_values_of_a_sorted_column_are_no_drift():
    rows = np.sort(np.random.default_rng(0).lognormal(0, 2, (20_000, 1)), axis=0)
    with warnings.catch_warnings(action="ignore"):
        result = dgmm_dask.fit(rows, 1)
    assert not result.predict(rows[:2000]).any()
    with pytest.warns(DataWarning, match="most values run from"):
        result.predict(np.random.default_rng(1).permutation(rows) / 1e6)
