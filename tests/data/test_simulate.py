import numpy as np
import pytest
import xarray as xr
from distributed import Client

from dgmm_dask.mixture import Mixture
from dgmm_dask.write import arrays
from dgmm_dask.write import simulate as simulation
from dgmm_dask.write.simulate import read_truth, simulate

MODEL = Mixture([0.25, 0.75], [[0, 0], [9, -9]], [[[2], [1]], [[0], [3]]], [0.5, 0])


@pytest.mark.filterwarnings("error")
def test_the_default_is_case_b_in_a_store_that_xarray_opens(tmp_path):
    truth = simulate(tmp_path / "a.zarr", 50)
    assert (truth.weights.tolist(), truth.ranks.tolist()) == ([0.2, 0.3, 0.5], [3, 3, 3])
    assert not truth.noise.any()
    stored = xr.open_zarr(tmp_path / "a.zarr")
    assert stored["samples"].sizes == {"sample": 50, "feature": 100}
    assert stored["samples"].dtype == np.float32
    assert xr.open_zarr(tmp_path / "a.zarr", group="truth")["factors"].shape == (3, 100, 3)
    np.testing.assert_array_equal(read_truth(tmp_path / "a.zarr").factors, truth.factors)


def test_rows_follow_the_component_that_their_label_names(tmp_path):
    simulate(tmp_path / "a.zarr", 200_000, model=MODEL, dtype="float64", chunk_rows=70_000)
    stored = xr.open_zarr(tmp_path / "a.zarr").load()
    assert len(np.unique(stored["samples"][:, 1])) == 200_000
    for j in range(2):
        rows = stored["samples"].values[stored["labels"].values == j]
        assert len(rows) / 200_000 == pytest.approx(MODEL.weights[j], abs=0.005)
        np.testing.assert_allclose(rows.mean(axis=0), MODEL.means[j], atol=0.05)
        np.testing.assert_allclose(np.cov(rows.T), MODEL.covariances()[j], atol=0.15)


def test_only_the_seed_decides_the_rows(tmp_path, monkeypatch):
    def rows(n=3_000, **settings):
        simulate(tmp_path / "a.zarr", n, overwrite=True, **settings)
        return xr.open_zarr(tmp_path / "a.zarr").load()

    expected = rows()
    assert not rows(seed=1).equals(expected)
    assert rows(10).equals(expected.head(sample=10))
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 200_000)
    monkeypatch.setattr(simulation, "MAX_TASKS", 3)
    assert rows(chunk_rows=211).equals(expected)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp://", set_as_default=False, **loopback) as client:
        assert rows(chunk_rows=1_499, client=client).equals(expected)


@pytest.mark.parametrize(
    ("settings", "weights", "ranks"),
    [
        ({"ranks": [1, 4]}, [0.5, 0.5], [1, 4]),
        ({"ranks": 2, "noise": 0.1}, [0.2, 0.3, 0.5], [2, 2, 2]),
        ({"weights": [0.1, 0.9], "n_features": 2}, [0.1, 0.9], [2, 2]),
    ],
)
def test_settings_left_out_follow_from_those_given(tmp_path, settings, weights, ranks):
    truth = simulate(tmp_path / "a.zarr", 5, **settings)
    assert (truth.weights.tolist(), truth.ranks.tolist()) == (weights, ranks)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": MODEL, "noise": 0}, "either it or them"),
        ({"weights": [0.5, 0.5], "ranks": [1, 2, 3]}, "3 values for 2 components"),
        ({"weights": [0.5, 0.6]}, "sum to 1"),
        ({"ranks": 5, "n_features": 4}, "cannot exceed"),
        ({"ranks": 1.5}, "whole number"),
        ({"n_samples": 0}, "n_samples"),
        ({"chunk_rows": 0}, "chunk_rows"),
        ({"dtype": "int8"}, "float32"),
    ],
)
def test_nonsense_is_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(tmp_path / "a.zarr", **settings)
    assert not list(tmp_path.iterdir())
