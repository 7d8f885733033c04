"""A sample with a few rows for each component passes any test, so the pool must judge."""

import numpy as np
import pytest

from dgmm_dask import Options, fit
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.initialise.second import second_fit


@pytest.mark.parametrize("gaussian", [True, False])
def test_only_gaussian_components_pass_for_gaussian(gaussian, monkeypatch):
    rng, shape, starts = np.random.default_rng(0), (12_000, 3), []
    offsets = rng.normal(size=shape) if gaussian else rng.uniform(-2, 2, shape)
    rows = rng.choice(60 * rng.normal(size=(40, 3)), len(offsets)) + offsets

    def noted(*arguments):
        starts.append(second_fit(*arguments))
        return starts[-1]

    monkeypatch.setattr(pipeline, "second_fit", noted)
    assert fit(rows, 40, options=Options(sample_rows=300)).converged
    assert [start.gaussian for start in starts] == [gaussian]
