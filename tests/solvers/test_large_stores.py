"""A fit that starts from a pilot, with the bar for "large" lowered to a size that tests allow."""

from dataclasses import replace

import numpy as np
import pytest
import zarr

import dgmm_dask
from benchmarks.cases import CLEAN, Case, mean_errors, with_rare
from benchmarks.narrow import truth_of
from dgmm_dask import DataError, DataWarning, Options, open_samples
from dgmm_dask.data.fields.chunk_files import ChunkFiles
from dgmm_dask.engine import plan
from dgmm_dask.mixture import draw
from dgmm_dask.solvers import likelihood, pilot
from dgmm_dask.solvers.stopping import CLOSE_ENOUGH, distance

N, OPTIONS = 200_000, Options(sample_rows=10_000, cache=False)
NARROW = Options(sample_rows=4000)


@pytest.fixture
def large(monkeypatch):
    def lower():
        monkeypatch.setattr(pilot, "LARGE_SAMPLES", 10)
        monkeypatch.setattr(pilot, "LARGE_VALUES", 0)

    return lower


@pytest.fixture(scope="module")
def case():
    return Case(20, (0.2, 0.3, 0.5), (2, 2, 2), 2).draw(N, seed=0, noise=1)


def fit(rows, *sizes, **how):
    return dgmm_dask.fit(rows, *sizes, options=OPTIONS, **how)


@pytest.mark.slow
def test_one_read_gives_the_minimiser_to_within_its_error(case, large, tmp_path, monkeypatch):
    careful = fit(case[1], 3, 2)
    large()
    monkeypatch.setattr("dgmm_dask.data.layout.BLOCK_BYTES", 160_000)
    zarr.create_array(tmp_path, data=case[1], chunks=(1000, 20))
    reads, read = [], ChunkFiles.read
    monkeypatch.setattr(ChunkFiles, "read", lambda *a: reads.append(1) or read(*a))
    quick = fit(tmp_path, 3, 2)
    assert (quick.method, quick.converged, quick.n_passes, quick.n_samples) == ("dgmm", True, 1, N)
    assert 200 < len(reads) <= 200 + 2 * pilot.RUNS
    assert distance(careful.model, quick.model, N) < 0.7  # the start is several away
    np.testing.assert_allclose(fit(case[1], 3, 2).model.means, quick.model.means, atol=1e-7)


@pytest.mark.parametrize("order", ["sorted", "one stretch differs"])
def test_rows_in_a_telling_order_get_the_answer_of_all_rows(case, large, order):
    _, rows, labels = case
    if order == "sorted":
        rows = rows[np.argsort(labels, kind="stable")]
    else:  # in a place that no run touches
        rows = rows.copy()
        rows[-2500:] = rows[labels == 0][:2500]
    careful = fit(rows, 3, 2)
    large()
    quick = fit(rows, 3, 2)
    assert quick.n_passes < careful.n_passes
    assert distance(careful.model, quick.model, N) < 0.7


def test_a_rare_component_at_the_end_is_still_found(large):
    truth = with_rare(5e-4).truth(0)
    rows, labels = draw(truth, N, np.random.default_rng(0))
    large()
    found = fit(rows[np.argsort(labels == 3, kind="stable")])
    assert len(found.model.weights) == 4
    assert mean_errors(found.model.means, truth).max() < 1.2


@pytest.mark.slow
def test_what_the_pilot_misses_is_refused_skipped_or_named(large):
    rows = CLEAN.truth(0).sample(N, seed=0)
    large()
    rows[-1, 3] = np.nan
    with pytest.raises(DataError, match="row 199,999"):
        fit(rows, 3, 2)
    assert fit(open_samples(rows, missing="drop"), 3, 2).n_samples == N - 1
    rows[-1, 3] = -1e20
    with pytest.warns(DataWarning, match="199999"):
        assert mean_errors(fit(rows, 3, 2).model.means, CLEAN.truth(0)).max() < 0.1


@pytest.mark.slow
def test_a_checkpoint_resumes_whichever_way_it_began(case, large, tmp_path, caplog):
    fit(case[1], 3, 2, checkpoint=tmp_path / "survey")
    large()
    first = fit(case[1], 3, 2, checkpoint=tmp_path / "pilot")
    caplog.set_level("INFO", "dgmm_dask")
    again = fit(case[1], 3, 2, checkpoint=tmp_path / "pilot")
    np.testing.assert_array_equal(again.model.means, first.model.means)
    fit(case[1], 3, 2, checkpoint=tmp_path / "survey")
    assert caplog.text.count("comes from the checkpoint") == 3


def test_a_fit_that_the_driver_cannot_hold_is_refused_before_any_read(case, monkeypatch):
    monkeypatch.setattr(plan, "MEMORY_LIMIT", 2**30)
    with pytest.raises(ValueError, match=r"would hold about [\d.]+ GiB.*may use 1.00 GiB"):
        dgmm_dask.fit(np.broadcast_to(np.nan, (N, 500)), 2000, "full")


def test_steps_on_the_pool_reach_the_optimum_of_all_rows_in_fewer_passes(monkeypatch):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(N, 3)) + 1.7 * np.eye(3)[rng.integers(3, size=N)]
    rows = rows @ np.array([[1, 0.5, 0], [0, 2, 0.3], [0.2, 0, 5]])
    how = {"options": Options(sample_rows=2000)}
    quick = dgmm_dask.fit(rows, 3, **how)
    monkeypatch.setattr(likelihood, "POOLS_IN_A_PASS", np.inf)
    plain = dgmm_dask.fit(rows, 3, **how)
    assert quick.stop_reason == plain.stop_reason == CLOSE_ENOUGH
    assert quick.n_passes < 0.7 * plain.n_passes
    assert distance(quick.model, plain.model, N) < 0.2


def tightly(rows, k, monkeypatch):
    """The optimum of all rows, by plain passes to a thirtieth of the usual tolerance."""
    with monkeypatch.context() as patch:
        patch.setattr(likelihood, "POOLS_IN_A_PASS", np.inf)
        patch.setattr(pilot, "LARGE_SAMPLES", np.inf)
        return dgmm_dask.fit(rows, k, options=replace(NARROW, tolerance=1e-3))


@pytest.mark.parametrize(("apart", "most_passes"), [(6, 1), (1.5, 3)])
@pytest.mark.slow
def test_narrow_rows_take_few_reads_to_the_optimum_of_all_rows(apart, most_passes, monkeypatch):
    monkeypatch.setattr(pilot, "LARGE_VALUES", 0)
    truth = truth_of(0, apart)
    rows, labels = draw(truth, 600_000, np.random.default_rng(0))
    best = tightly(rows, 8, monkeypatch).model
    shuffled = dgmm_dask.fit(rows, 8, options=NARROW)
    in_order = dgmm_dask.fit(rows[np.argsort(labels, kind="stable")], 8, options=NARROW)
    assert shuffled.n_passes <= most_passes
    assert in_order.n_passes <= most_passes + 1
    for found in (shuffled, in_order):
        assert found.stop_reason == CLOSE_ENOUGH
        assert distance(found.model, best, len(rows)) < NARROW.tolerance


@pytest.mark.slow
def test_a_group_that_the_pilots_pool_lacks_is_found(monkeypatch):
    monkeypatch.setattr(pilot, "LARGE_VALUES", 0)
    truth = truth_of(0, 2)
    rows, labels = draw(truth, 600_000, np.random.default_rng(0))
    rows = np.vstack([rows[labels > 0], rows[labels == 0][:4000]])
    found = dgmm_dask.fit(rows, 8, options=NARROW)
    assert mean_errors(found.model.means, truth).max() < 0.2
