"""Whole fits on data as people bring them. `tests/data` checks the reading itself."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dgmm_dask
from dgmm_dask import ConvergenceWarning, DataError, DataWarning, Mixture, Options, open_samples
from dgmm_dask.mixture import rescaled

SAMPLED = Options(sample_rows=1500, weight_rows=2000)  # so that the sample is not all the data


def fit(source, **how):
    return dgmm_dask.fit(source, 2, 2, **({"options": SAMPLED} | how))


@pytest.fixture(scope="module")
def clean(small):
    return fit(small[1]).model


def stored(path, rows, **how):
    zarr.create_array(path / "rows.zarr", data=rows, **how)
    return path / "rows.zarr"


def mapped(path, rows):
    np.save(path / "rows.npy", rows)
    return np.load(path / "rows.npy", mmap_mode="r")


def unknown_sizes(rows):
    array = da.from_array(rows, chunks=(700, -1))
    return array[array[:, 0] < np.inf]


FORMS = {
    "last chunk of one row": lambda path, rows: stored(path, rows, chunks=(5999, 6)),
    "split features, v2, Fortran": lambda path, rows: stored(
        path, rows, chunks=(500, 4), zarr_format=2, order="F"
    ),
    "sharded": lambda path, rows: stored(path, rows, chunks=(100, 6), shards=(1000, 6)),
    "tiny chunks": lambda path, rows: stored(path, rows, chunks=(5, 6)),
    "features first": lambda path, rows: open_samples(stored(path, rows.T), feature_dims=0),
    "big-endian": lambda path, rows: rows.astype(">f8"),
    "memory map": mapped,
    "empty blocks": lambda path, rows: da.from_array(rows, chunks=((0, 1, 0, 5999), 6)),
    "unknown chunk sizes": lambda path, rows: unknown_sizes(rows),
    "pandas": lambda path, rows: pd.DataFrame(rows),
    "Dask frame": lambda path, rows: dd.from_pandas(pd.DataFrame(rows), npartitions=7),
    "cube": lambda path, rows: open_samples(
        xr.DataArray(rows.T.reshape(6, 60, 100), dims=("band", "y", "x")).chunk(y=25, x=30),
        feature_dims="band",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_fit_of_the_clean_array(
    form, small, clean, tmp_path, assert_same_model
):
    assert_same_model(fit(FORMS[form](tmp_path, small[1])).model, clean, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [bool, np.int16, np.float16, np.float32])
@pytest.mark.filterwarnings(
    "ignore::dgmm_dask.MisfitWarning", "ignore::dgmm_dask.ConvergenceWarning"
)
def test_narrow_types_give_the_fit_of_their_values(dtype, small, assert_same_model):
    rows = small[1] > 0 if dtype is bool else (10 * small[1]).astype(dtype)
    options = Options(max_passes=4)
    narrow, wide = (fit(each, options=options).model for each in (rows, rows.astype(float)))
    assert_same_model(narrow, wide, 1e-8)


@pytest.mark.parametrize(
    ("scale", "shift", "dtype", "tolerance"),
    [(1e-30, 0, "f4", 1e-5), (1e30, 0, "f4", 1e-5), (1, 1e9, "f8", 1e-5), (0.02, 9999, "f4", 2e-3)],
)
def test_units_and_offsets_change_nothing(
    scale, shift, dtype, tolerance, small, clean, assert_same_model
):
    rows = (scale * small[1] + shift).astype(dtype)
    result = fit(rows)
    assert_same_model(rescaled(result.model, 1 / scale, -shift / scale), clean, tolerance)
    assert np.mean(result.predict(rows) == 1 - small[2]) > 0.9


def test_missing_rows_are_skipped_counted_and_kept_in_place(small, assert_same_model):
    rows = small[1].copy()
    rows[1000:2000] = rows[7] = np.nan
    kept = ~np.isnan(rows[:, 0])
    result = fit(da.from_array(rows, chunks=(1000, 6)), options=None)
    assert result.n_samples == kept.sum()
    assert_same_model(result.model, fit(rows[kept], options=None).model, 1e-6)
    np.testing.assert_array_equal(result.predict(rows) == -1, ~kept)
    assert result.score(rows) == pytest.approx(np.nanmean(result.score_samples(rows)))


def test_a_mask_over_nearly_all_rows_still_gives_a_full_sample(small, clean, assert_same_model):
    rows = np.full((200_000, 6), np.nan)
    rows[-6000:] = small[1]
    assert_same_model(fit(rows).model, clean, 5e-3)


@pytest.mark.parametrize("method", ["dgmm", "mm", "em"])
def test_weights_equal_repeated_and_dropped_rows(method, small, assert_same_model):
    rows, counts = small[1], np.arange(6000) % 4
    weighted = open_samples(rows, sample_weight=counts)
    how = {"method": method, "options": Options(tolerance=1e-3)}
    a, b = fit(weighted, **how), fit(rows.repeat(counts, axis=0), **how)
    assert_same_model(a.model, b.model, 1e-4)
    assert a.bic(weighted) == pytest.approx(a.bic(rows.repeat(counts, axis=0)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_damaged_rows_are_named_and_can_be_dropped(bad, small):
    rows = small[1].copy()
    rows[[4321, 5000, 5999], 2] = bad
    with pytest.raises(DataError, match=r'3 rows.*row 4,321.*1 of 6 features.*missing="drop"'):
        fit(da.from_array(rows, chunks=(1000, 6)))
    result = fit(open_samples(rows, missing="drop"))
    assert result.n_samples == 5997
    with pytest.raises(DataError, match="row 4,321"):
        result.score(rows)


@pytest.mark.parametrize("value", [-9999, 1e20])
@pytest.mark.parametrize(
    "how", [{"method": "dgmm"}, {"method": "em"}, {"rank": None}, {"noise": "diagonal"}], ids=str
)
def test_outliers_are_named(value, how, small):
    rows = small[1].copy()
    rows[[17, 4000], 1] = value
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = Options(sample_rows=1500, max_passes=10)
        dgmm_dask.fit(rows, 2, options=options, **({"rank": 2} | how))
    assert [w for w in caught if w.category is DataWarning and "17, 4000" in str(w.message)]
    assert not [w for w in caught if w.category is RuntimeWarning]


ODD = {
    "constant columns": (lambda y: np.column_stack([y, np.ones(len(y)), np.zeros(len(y))]), 2, 2),
    "duplicated columns": (lambda y: np.hstack([y, y]), 2, 2),
    "more features than rows": (lambda y: y[:200].reshape(20, 60), 2, 2),
    "one feature": (lambda y: y[:, :1], 2, 1),
    "one component": (lambda y: y, 1, 3),
    "full rank": (lambda y: y[:, :3], 2, 3),
    "as many points as components": (lambda y: y[:3].repeat(50, axis=0), 3, 1),
    "two rows": (lambda y: y[:2], 1, 1),
    "sizes not given": (lambda y: y[:12], None, None),
}


@pytest.mark.filterwarnings(
    "ignore::dgmm_dask.MisfitWarning", "ignore::dgmm_dask.ConvergenceWarning"
)
@pytest.mark.parametrize(
    "how",
    [{"method": "dgmm"}, {"method": "em"}, {"rank": None}, {"rank": "full"}, {"noise": "diagonal"}],
    ids=str,
)
@pytest.mark.parametrize("kind", ODD)
def test_degenerate_data_give_a_usable_model(kind, how, small):
    make, k, rank = ODD[kind]
    rows = make(small[1][:1000])
    result = dgmm_dask.fit(rows, k, options=Options(max_passes=12), **({"rank": rank} | how))
    mean = result.model.weights @ result.model.means
    np.testing.assert_allclose(mean, rows.mean(axis=0), atol=rows.std() / 3)
    np.testing.assert_allclose(result.predict_proba(rows).sum(axis=1), 1)
    assert np.isfinite(result.score(rows))


def test_one_component_of_full_rank_is_the_sample_covariance(small):
    model = dgmm_dask.fit(small[1], 1, 6, method="em").model
    np.testing.assert_allclose(model.covariances()[0], np.cov(small[1].T, bias=True), atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.eye(3).repeat(100, axis=0), "only 3 distinct"),
        (np.ones((100, 3)), "only 1 distinct"),
        (np.full((100, 3), np.nan), "no row can be used"),
        (1e200 * np.random.default_rng(0).normal(size=(100, 3)), "rescale"),
        (1e-200 * np.random.default_rng(0).normal(size=(100, 3)), "rescale"),
    ],
)
def test_hopeless_data_are_refused_with_the_cause(rows, message):
    with pytest.raises(DataError, match=message):
        dgmm_dask.fit(rows, 8, 1)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"n_components": 0}, "n_components"),
        ({"n_components": 2.5}, "whole number"),
        ({"n_components": 7000}, "6000 rows"),
        (
            {"n_components": 500, "rank": 5, "method": "mm"},
            "3,000, past the moments' limit of 1,500",
        ),
        ({"rank": 7}, "6 features"),
        ({"rank": "most"}, "whole number or 'full'"),
        ({"rank": 0, "noise": "none"}, "no variance"),
        ({"noise": "diagonal", "order": 3}, "likelihood alone"),
        ({"order": 9}, "limit of 8"),
        ({"method": "gmm"}, "'dgmm', 'mm', 'em'"),
        ({"method": "em", "solver": "lbfgs"}, "solver"),
        ({"noise": 1.0}, "isotropic"),
        ({"init": "kmeans"}, "Mixture"),
        ({"init": Mixture([1.0], [[0.0]], [[[1.0]]])}, "1 features, but the data have 6"),
        ({"init": Mixture([1.0], [[0.0]], [[[1.0]]]), "n_components": 2}, "1 components"),
        ({"seed": -1}, "seed"),
        ({"progress": "yes"}, "progress"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nonsense_is_refused_before_any_row_is_read(how, message):
    unreadable = da.zeros((6000, 6)).map_blocks(lambda _: 1 / 0, dtype=float, meta=np.empty((0, 0)))
    with pytest.raises(ValueError, match=message):
        dgmm_dask.fit(unreadable, **how)


@pytest.mark.parametrize("how", [{"landmarks": 0}, {"temperature": np.nan}, {"cache": "yes"}])
def test_nonsensical_options_are_refused(how):
    with pytest.raises(ValueError, match=next(iter(how))):
        Options(**how)


def test_raw_moments_that_would_overflow_are_refused(small):
    with pytest.raises(DataError, match="standardize=True"):
        fit(1e30 * small[1], standardize=False)


def test_a_warning_points_at_the_callers_line(small):
    with pytest.warns(ConvergenceWarning) as caught:
        dgmm_dask.fit(small[1], rank=2, options=Options(max_components=2, max_passes=1))
    assert [warning.filename for warning in caught] == [__file__] * 2
