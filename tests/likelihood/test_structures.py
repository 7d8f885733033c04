"""The M-step that chooses the structure, against explicit matrices."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

from dgmm_dask import Mixture
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.proportional import Proportional
from dgmm_dask.likelihood.families import Family
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.structures import KINDS, Scatters
from dgmm_dask.mixture import Structure, draw, n_parameters, rescaled
from dgmm_dask.solvers.plan import EQUIVARIANT

K, D, ROWS = 4, 12, 3000
RNG = np.random.default_rng(0)
AXES, SQUARE = 1.5 * RNG.normal(size=(K, D, 2)), RNG.normal(size=(K, D, D)) / 3 + np.eye(D)
OWN, SHAPED = RNG.uniform(0.3, 3, (K, D)), np.outer(RNG.uniform(0.5, 2, K), RNG.uniform(0.3, 3, D))
# Each name's factors and noise, and its covariances' parameters as counted by hand.
TRUTHS = {
    "spherical": (AXES[:, :, :0], SHAPED, K + D - 1),
    "ppca": (AXES, SHAPED, K * (2 * D - 1 + 1) + D - 1),
    "diagonal": (AXES[:, :, :0], OWN, K * D),
    "factors": (AXES, OWN, K * (2 * D - 1 + D)),
    "full": (SQUARE, 0, K * 78),
    "tied diagonal": (AXES[:, :, :0], OWN[[0] * K], D),
    "tied factors": (AXES[[0] * K], OWN[[0] * K], 2 * D - 1 + D),
    "tied full": (SQUARE[[0] * K], 0, 78),
}
NO_FLOOR = Regularisation(np.zeros(D))


def truth_of(name):
    return Mixture(np.full(K, 1 / K), np.zeros((K, D)), *TRUTHS[name][:2])


def scatters_of(truth):
    rows, labels = draw(truth, K * ROWS, np.random.default_rng(1))
    matrices = np.array([np.cov(rows[labels == j].T, bias=True) for j in range(K)])
    return Scatters(np.bincount(labels).astype(float), truth.means, matrices, Family(), NO_FLOOR)


def expected(scatters, covariances):
    traces = np.linalg.solve(covariances, scatters.matrices).trace(axis1=1, axis2=2)
    return -scatters.counts @ (np.linalg.slogdet(covariances)[1] + traces) / 2


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.parametrize("units", [np.ones(D), np.geomspace(1e-4, 1e4, D)], ids=["like", "mixed"])
def test_the_true_structure_and_rank_win_and_are_counted(name, units):
    truth = rescaled(truth_of(name), units, 0)
    model = scatters_of(truth).ranked(EQUIVARIANT, 16)[0].model
    structure, ranks = model.covariance.structure, model.covariance.ranks
    assert structure.name(ranks.max()) == name
    assert ranks.tolist() == truth.ranks.tolist()
    ratios = np.linalg.solve(truth.covariances(), model.mixture().covariances())
    np.testing.assert_allclose(np.linalg.eigvals(ratios).real, 1, atol=0.2)
    size = K - 1 + K * D + TRUTHS[name][2]
    assert n_parameters(model.mixture(), structure) == size == round(model.sizes.sum()) - 1


def test_isotropic_noise_wins_only_where_it_is_true():
    both = (Structure("isotropic"), Structure("proportional"))
    for noise, kind in ((SHAPED[:, 0], "isotropic"), (SHAPED, "proportional")):
        scatters = scatters_of(Mixture(np.full(K, 1 / K), np.zeros((K, D)), AXES, noise))
        assert scatters.ranked(both, 5)[0].model.covariance.kind == kind


def test_every_options_likelihood_is_that_of_its_explicit_matrices():
    scatters = scatters_of(truth_of("factors"))
    options = scatters.ranked((*EQUIVARIANT, Structure("isotropic")), 5)
    assert len(options) == 10
    for option in options:
        covariances = option.model.mixture().covariances()
        assert option.expected == pytest.approx(expected(scatters, covariances), rel=1e-9)


def test_proportional_noise_is_the_likeliest_of_its_kind():
    scatters = scatters_of(truth_of("diagonal"))
    variances = np.einsum("kii->ki", scatters.matrices)

    def loss(noise):
        return -expected(scatters, noise[:, None] * np.eye(D)) / scatters.counts.sum()

    best = minimize(lambda x: loss(np.exp(x[:K, None] + x[K:])), np.zeros(K + D)).fun
    assert loss(Proportional.noise_for(variances, scatters.counts)) == pytest.approx(best, abs=2e-3)


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_scatters_are_the_weighted_covariances_whatever_the_model(kind):
    rng, truth = np.random.default_rng(0), truth_of("factors")
    rows, shares = truth.sample(500, 0), rng.dirichlet(np.ones(K), 500).T
    found = Scatters.of(Model.of(truth, KINDS[kind], NO_FLOOR), rows, csr_array(shares))
    for j, own in enumerate(shares):
        np.testing.assert_allclose(found.means[j], own @ rows / own.sum(), atol=1e-9)
        covariance = np.cov(rows.T, aweights=own, bias=True)
        np.testing.assert_allclose(found.matrices[j], covariance, atol=1e-9)
