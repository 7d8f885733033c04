from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dgmm_dask
from dgmm_dask.data.rows.features import Features
from dgmm_dask.mixture import random_mixture
from dgmm_dask.solvers.standardiser import Standardiser


@pytest.fixture(scope="session")
def frame():
    """Two clusters whose means differ in the feature `<script>` alone."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(900, 4)) * [1, 1, 5, 1]
    rows[:300, 0] += 12
    return pd.DataFrame(rows, columns=["<script>", "b", "a & b", "d"])


@pytest.fixture(scope="session")
def fitted(frame):
    return dgmm_dask.fit(frame, method="em")


@pytest.fixture
def result_of(fitted):
    """Makes a result that holds a given model, without the cost of fitting it."""

    def make(model, **fields):
        units, noise = Standardiser(np.zeros(model.means.shape[1]), 1.0), model.noise + 1e-3
        fields = {"feature_names": None, "scoring_noise": noise, "_standardiser": units} | fields
        features = Features.named(model.means.shape[1], fields["feature_names"])
        return replace(
            fitted, model=model, _features=features, _portrait=None, _outlier_score=None, **fields
        )

    return make


@pytest.fixture
def mixture():
    """Makes the paper's model, with equal weights."""

    def make(k, d, rank, noise=0.0, seed=0):
        return random_mixture(np.full(k, 1 / k), [rank] * k, d, np.random.default_rng(seed), noise)

    return make
