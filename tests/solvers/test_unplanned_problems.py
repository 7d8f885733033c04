"""Problems that a search by special cases got wrong, each held against its truth."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.mixtures import Problem, marks
from dgmm_dask import DataWarning, Mixture, Options, find_clusters, fit, open_samples


@pytest.mark.parametrize(
    ("shape", "structure", "d", "k"),
    [
        ("spherical", "spherical", 8, 5),
        ("diagonal", "diagonal", 14, 12),
        ("ppca", "ppca", 30, 9),
        ("factors", "factors", 20, 6),
        ("tied", "tied full", 12, 8),
        ("full", "full", 6, 5),
    ],
)
def test_the_true_structure_and_k_are_found_in_mixed_units(shape, structure, d, k):
    problem = Problem.of(0, shape, n=400 * k, d=d, k=k, rank=2, overlap=0.02, mixed_units=True)
    result = fit(problem.rows)
    assert (result.structure, len(result.model.weights)) == (structure, k)
    assert marks(problem, result.model).right


@pytest.mark.filterwarnings("ignore:rows that lie far beyond")
@pytest.mark.slow
def test_k_is_chosen_for_the_tied_model_if_that_is_asked_for():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(1500, 2)) * scales for scales in ([5, 0.5], [0.5, 5])])
    rows[1500:, 0] += 25
    chosen, two, ten = (fit(rows, k, tied=True) for k in (None, 2, 10))
    assert chosen.structure.startswith("tied ")
    assert chosen.bic(rows) < ten.bic(rows) + 10 < two.bic(rows) - 1000


@pytest.mark.parametrize("sample_rows", [3000, 2999, 500])
def test_a_small_far_group_is_a_component_whatever_the_sample(sample_rows):
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [1600, 1380, 20])
    rows = np.array([[0, 0], [7, 0], [60, 60]])[labels] + rng.normal(size=(3000, 2))
    result = fit(rows, options=Options(sample_rows=sample_rows))
    assert len(result.model.weights) == 3
    assert adjusted_rand_score(labels, result.predict(rows)) > 0.99


@pytest.mark.parametrize("n", [300_000, pytest.param(30_000_000, marks=pytest.mark.slow)])
def test_one_sentinel_does_not_take_a_far_group_with_it(n):
    rows = np.random.default_rng(0).standard_normal((n, 2), np.float32)
    rows[::2, 0] += 7
    rows[1000:1500] = np.random.default_rng(1).normal(-40, 1, (500, 2))
    rows[77] = -9999
    with pytest.warns(DataWarning, match=r"1 in all, row\(s\) 77\."):
        model = fit(rows, options=Options(sample_rows=min(20_000, n // 300))).model
    assert len(model.weights) == 3
    assert model.weights[2] == pytest.approx(500 / n, rel=0.01)
    np.testing.assert_allclose(model.means[2], -40, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_grid_of_blobs_that_touch(seed):
    centres = np.argwhere(np.ones((10, 10))).astype(float)
    truth = Mixture(np.full(100, 0.01), centres, np.zeros((100, 2, 0)), 0.25**2)
    rows = truth.sample(10_000, seed)
    result = fit(rows, seed=seed)
    assert len(result.model.weights) == pytest.approx(100, abs=3)
    assert adjusted_rand_score(truth.predict(rows), result.predict(rows)) > 0.85


@pytest.mark.parametrize("jitter", [1e-9, 1e-3])
@pytest.mark.parametrize(("d", "copies"), [(2, 5), (5, 10)])
def test_copies_with_a_tiny_jitter_add_no_component(d, copies, jitter):
    truth = Mixture([0.5, 0.3, 0.2], 8 * np.eye(3, d), np.zeros((3, d, 0)), 1)
    rows = np.tile(truth.sample(300, 0), (copies, 1))
    result = fit(rows + jitter * np.random.default_rng(1).normal(size=rows.shape))
    assert len(result.model.weights) == 3
    assert f"about {copies} copies" in result.summary()


def test_many_small_tight_clusters_that_were_asked_for_are_no_copies():
    rng = np.random.default_rng(0)
    labels = np.arange(20).repeat(12)
    rows = 1000 * rng.normal(size=(20, 2))[labels] + rng.normal(size=(240, 2))
    for k in (20, None):
        assert adjusted_rand_score(labels, fit(rows, k).predict(rows)) == 1


def test_a_histogram_of_shares_gives_the_fit_of_its_counts(assert_same_model):
    truth = Mixture([0.5, 0.3, 0.2], [[0], [4], [9]], np.zeros((3, 1, 0)), 1)
    counts, edges = np.histogram(truth.sample(5000, 0), 40)
    bins = (edges[1:, None] + edges[:-1, None]) / 2
    shares, whole = (
        fit(open_samples(bins, sample_weight=w)).model for w in (counts / 5000, counts)
    )
    assert len(shares.weights) == 3
    assert_same_model(shares, whole, 0.01)


def test_rounded_values_with_relative_weights_are_no_histogram():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(50, 15, (150, 1)).round(), rng.uniform(0, 2, 150)
    assert len(fit(open_samples(rows, sample_weight=weights)).model.weights) == 1


@pytest.mark.filterwarnings("ignore::dgmm_dask.MisfitWarning", "ignore::dgmm_dask.DataWarning")
def test_one_birth_may_fill_a_free_place_while_another_needs_a_merge():
    rng, centres = np.random.default_rng(0), np.diag([0, 6, 200, 200, 0, 0])[:4]
    rows = rng.permutation(
        centres.repeat([1472, 1472, 28, 28], axis=0) + rng.normal(size=(3000, 6))
    )
    model = fit(rows, 3, 0, options=Options(sample_rows=150)).model
    np.testing.assert_allclose(model.weights, np.array([2944, 28, 28]) / 3000, atol=1e-3)


@pytest.mark.filterwarnings("ignore::dgmm_dask.ConvergenceWarning")
def test_clusters_of_heavy_tailed_rows_can_have_a_bound_on_the_rank():
    rows = np.random.default_rng(1).standard_t(3, (600, 16))
    found = find_clusters(rows, options=Options(max_rank=4))
    assert found.result.model.ranks.max() <= 4
    assert found.n_clusters == 1


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "n", "d", "k"), [(0, 12_000, 60, 3), (1, 2500, 70, 5)])
def test_wide_clusters_of_one_shape_are_not_taken_for_one(seed, n, d, k):
    problem = Problem.of(seed, "tied", n=n, d=d, k=k, rank=1, overlap=0.002, mixed_units=False)
    assert marks(problem, fit(problem.rows).model).right
