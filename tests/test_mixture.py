import pickle

import numpy as np
import pytest

from dgmm_dask import Mixture, estimation_errors
from dgmm_dask.mixture import canonical
from tests import explicit


@pytest.fixture
def model():
    return explicit.random_model(np.random.default_rng(0), 3, 7, 2, noisy=True)


def test_samples_have_the_models_moments(model):
    rows = model.sample(200_000, seed=0)
    for powers, moment in zip(
        explicit.row_tensors(rows, 2), explicit.model_tensors(model, 2), strict=True
    ):
        np.testing.assert_allclose(powers.mean(axis=0), moment, atol=0.02)
    np.testing.assert_array_equal(model.sample(5, seed=1), model.sample(5, seed=1))


def test_a_mixture_cannot_be_changed(model):
    for each in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match="read-only"):
            each.means[0] = 0
        with pytest.raises(AttributeError):
            each.noise = 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"means": np.zeros((3, 6))}, r"\(3, 6\)"),
        ({"noise": -1}, "negative"),
        ({"factors": np.full((3, 7, 2), np.nan)}, "finite"),
    ],
)
def test_impossible_parameters_are_refused(change, message, model):
    with pytest.raises(ValueError, match=message):
        Mixture(**(vars(model) | change))


def test_the_canonical_form_ignores_order_and_rotations(model):
    rotation = np.array([[0.6, 0.8], [0.8, -0.6]])
    parts = model.weights, model.means, model.factors @ rotation, model.noise
    a, b = canonical(model), canonical(Mixture(*(part[::-1] for part in parts)))
    np.testing.assert_allclose(a.factors, b.factors, atol=1e-12)
    np.testing.assert_allclose(a.covariances(), model.covariances()[np.argsort(-model.weights)])
    np.testing.assert_allclose((a.factors.mT @ a.factors)[:, 0, 1], 0, atol=1e-12)


def test_errors_are_the_papers_after_matching(model):
    rng = np.random.default_rng(1)
    means, factors = (
        part + rng.normal(size=part.shape) / 50 for part in (model.means, model.factors)
    )
    near = Mixture(model.weights + np.array([0.01, -0.01, 0]), means, factors, 1.1 * model.noise)

    def relative(a, b):
        pairs = zip(a, b, strict=True)
        return np.mean([np.linalg.norm(x - y, 2) / np.linalg.norm(y, 2) for x, y in pairs])

    expected = [
        relative(near.weights[:, None], model.weights[:, None]),
        relative(near.means, model.means),
        relative(near.covariances(), model.covariances()),
    ]
    shuffled = Mixture(*(part[[2, 0, 1]] for part in vars(near).values()))
    np.testing.assert_allclose(estimation_errors(shuffled, model), expected)
