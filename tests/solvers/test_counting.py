"""`fit` counts plain blobs right, and copes with values that repeat."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dgmm_dask import Options, fit


def blobs(centres, each, spread, seed=0):
    labels = np.arange(len(centres)).repeat(each)
    noise = np.random.default_rng(seed).normal(size=(len(labels), centres.shape[1]))
    return centres[labels] + spread * noise, labels


def circle(n, radius):
    angles = 2 * np.pi * np.arange(n) / n
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def test_a_tight_circle_of_blobs_inside_a_wide_one():
    rows, labels = blobs(np.vstack([[0, 0], circle(7, 2.1), circle(7, 6.5)]), 40, 0.3)
    result = fit(rows)
    assert len(result.model.weights) == 15
    assert adjusted_rand_score(labels, result.predict(rows)) > 0.97


@pytest.mark.slow
def test_a_grid_of_a_hundred_blobs():
    rows, labels = blobs(np.argwhere(np.ones((10, 10))), 100, 0.12)
    result = fit(rows)
    assert len(result.model.weights) == pytest.approx(100, abs=3)
    assert adjusted_rand_score(labels, result.predict(rows)) > 0.96


def test_copies_of_rows_are_no_evidence_of_more_components():
    rows, _ = blobs(circle(3, 8) @ np.eye(2, 5), 100, 1)
    fresh, _ = blobs(circle(3, 8) @ np.eye(2, 5), 1000, 1, seed=1)
    result = fit(np.tile(rows, (5, 1)))
    assert len(result.model.weights) == 3
    assert result.score(fresh) == pytest.approx(fit(rows).score(fresh), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("d", [384, 1536])
@pytest.mark.slow
def test_a_few_wide_unit_vectors(d, seed):
    rows, labels = blobs(np.random.default_rng([seed, d]).normal(size=(4, d)), 30, 0.7, seed)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    assert adjusted_rand_score(labels, fit(rows).predict(rows)) == 1


def test_a_column_of_zeros_and_ones():
    column = (np.random.default_rng(0).random((1000, 1)) < 0.3).astype(float)
    model = fit(column, 2).model
    assert model.means[:, 0] == pytest.approx([0, 1], abs=1e-3)
    assert model.weights[1] == pytest.approx(column.mean(), abs=1e-3)


def test_a_heap_of_zeros_does_not_widen_the_rest():
    rng = np.random.default_rng(0)
    column = rng.normal(5000, 800, (5000, 1)) * (rng.random((5000, 1)) > 0.6)
    deviations = np.sqrt(fit(column, 2).model.covariances().ravel())
    assert deviations[0] < 50
    assert deviations[1] == pytest.approx(column[column > 0].std(), rel=0.01)


def test_overlapping_blobs_get_the_truths_groups():
    rng = np.random.default_rng(0)
    centres = np.argwhere(np.ones((3, 5))) + 0.15 * rng.normal(size=(15, 2))
    rows, _ = blobs(centres, 200, 0.22)
    nearest = np.linalg.norm(rows[:, None] - centres, axis=2).argmin(axis=1)
    assert adjusted_rand_score(nearest, fit(rows, 15).predict(rows)) > 0.9


@pytest.mark.parametrize("gaussian", [True, False])
def test_components_that_crowd_the_sample_are_found_and_judged_on_more_rows(gaussian):
    """A sample with a few rows for each component would pass any test."""
    rng, shape = np.random.default_rng(0), (12_000, 3)
    offsets = rng.normal(size=shape) if gaussian else rng.uniform(-2, 2, shape)
    labels = rng.integers(40, size=len(offsets))
    rows = 60 * rng.normal(size=(40, 3))[labels] + offsets
    result = fit(rows, 40, options=Options(sample_rows=300))
    assert result.converged
    assert adjusted_rand_score(labels, result.predict(rows)) > 0.95
    assert ("kurtosis" not in result.summary()) == gaussian
