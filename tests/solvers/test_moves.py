"""Each move of the search by itself, from a model that needs just that move."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from benchmarks.cases import mean_errors
from dgmm_dask import Mixture
from dgmm_dask.blocks import Block
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.estep import posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Structure, draw
from dgmm_dask.solvers.plan import EQUIVARIANT
from dgmm_dask.solvers.proposals.strays import Keeper
from dgmm_dask.solvers.search import moves, tuning
from dgmm_dask.solvers.search.batches import Batches, State
from dgmm_dask.solvers.search.births import Births
from dgmm_dask.solvers.search.criterion import Comparison
from dgmm_dask.solvers.search.fitting import Search
from dgmm_dask.solvers.search.loop import improved, restarted
from dgmm_dask.solvers.search.partitions import grouped, k_means

ONLY_FULL = (Structure("full"),)
FOUR = Mixture([0.25] * 4, [[0, 0], [8, 0], [0, 9], [9, 9]], np.zeros((4, 2, 0)), 1)


def full(mixture):
    return Model.of(mixture, Full, Regularisation(np.full(mixture.means.shape[1], 1e-8)))


def begun(rows, labels, least=1, most=50, structures=ONLY_FULL):
    """A search of the `rows`, and its point for a component on each of the `labels`."""
    block, rng, d = Block(np.arange(len(rows)), rows), np.random.default_rng(0), rows.shape[1]
    search = Search(Batches(block, rng), structures, 4, least, most, Comparison(len(rows)), rng)
    unit = full(Mixture([1], np.zeros((1, d)), np.zeros((1, d, 0)), 1))
    return search, search.fitted(State(grouped(unit, block, labels)))


@pytest.fixture(scope="module")
def four():
    return draw(FOUR, 1200, np.random.default_rng(0))


def test_the_criterion_is_scipys_likelihood_less_the_penalty(four):
    _, point = begun(*four)
    model = point.model.mixture()
    each = zip(model.means, model.covariances(), strict=True)
    densities = [multivariate_normal(*parts).logpdf(four[0]) for parts in each]
    likelihood = logsumexp(densities, axis=0, b=model.weights[:, None]).sum()
    assert point.criterion == pytest.approx(likelihood - point.model.penalty(1200), abs=1e-3)


def test_a_split_parts_only_the_component_that_holds_two(four):
    search, three = begun(four[0], np.minimum(four[1], 2))
    rival = moves.split(search, three)
    assert len(rival.model) == 4
    assert mean_errors(rival.model.means, FOUR).max() < 0.2
    assert moves.split(search, rival) is None
    assert moves.split(replace(search, most=3), three) is None


def test_a_split_parts_concentric_components():
    truth = Mixture([0.5, 0.5], np.zeros((2, 5)), np.zeros((2, 5, 0)), [1, 16])
    search, one = begun(truth.sample(1000, 0), np.zeros(1000, int))
    variances = moves.split(search, one).model.mixture().covariances().trace(axis1=1, axis2=2) / 5
    np.testing.assert_allclose(np.sort(variances), [1, 16], rtol=0.15)


def test_a_merge_joins_the_halves_of_one_component_and_no_others(four):
    rows, labels = four
    search, five = begun(rows, np.where((labels == 0) & (rows[:, 0] > 0), 4, labels))
    rival = moves.merge(search, five)
    assert (len(rival.model), rival.criterion > five.criterion) == (4, True)
    assert mean_errors(rival.model.means, FOUR).max() < 0.2
    assert moves.merge(search, rival).criterion < rival.criterion - 100
    assert moves.merge(search.of_size(5), five) is None


@pytest.mark.parametrize("move", [moves.exchange, moves.restart])
def test_a_gamble_keeps_a_given_k_and_leaves_a_poor_optimum(move, four):
    rows, labels = four
    poor = np.where((labels == 0) & (rows[:, 0] > 0), 3, np.minimum(labels, 2))
    search, stuck = begun(rows, poor, least=4, most=4)
    assert mean_errors(stuck.model.means, FOUR).max() > 3
    rival = move(search, stuck)
    assert len(rival.model) == 4
    assert mean_errors(rival.model.means, FOUR).max() < 0.2


def test_the_other_tie_is_kept_alive_and_gives_a_rival(four):
    search, three = begun(four[0], np.minimum(four[1], 2), structures=EQUIVARIANT)
    assert (three.model.covariance.tied, three.other_tie.covariance.tied) == (False, True)
    rival = moves.exchange_with_other_tie(search, three)
    assert (len(rival.model), rival.model.covariance.tied) == (4, True)


def test_the_loop_ends_at_the_best_model_on_record(four):
    search, one = begun(four[0], np.zeros(1200, int), structures=EQUIVARIANT)
    best = improved(search, one)
    assert mean_errors(best.model.means, FOUR).max() < 0.2
    assert best.criterion == max(each.criterion for each in search.comparison.best.values())
    assert {size for size, _ in search.comparison.best} >= {1, 3, 4, 5}


def test_without_a_budget_the_loop_makes_no_gamble(four):
    search, point = begun(*four, least=4, most=4)
    work = search.batches.work
    assert improved(search, point, spent=tuning.BUDGET) is point
    assert search.batches.work == work


def test_k_means_finds_plain_groups_and_no_more_than_there_are_rows(four):
    rows, labels = four
    found = k_means(Block(np.arange(1200), rows), 4, np.random.default_rng(0))
    assert len(set(zip(found, labels, strict=True))) == 4
    repeated = Block(np.arange(30), np.eye(3).repeat(10, axis=0))
    assert set(k_means(repeated, 5, np.random.default_rng(0))) == {0, 1, 2}


@pytest.mark.parametrize(("kind", "expected"), [("group", 1), ("scattered", 0), ("sentinels", 0)])
def test_a_birth_takes_a_group_of_strays_and_no_faulty_rows(kind, expected):
    rng, rows, model = np.random.default_rng(0), FOUR.sample(20_000, 0), full(FOUR)
    rows[:30] = {
        "group": rng.normal(-20, 1, (30, 2)),
        "scattered": 300 * rng.normal(size=(30, 2)),
        "sentinels": np.column_stack([np.full(30, -99), rng.normal(size=30)]),
    }[kind]
    block, distances = Block(np.arange(20_000), rows), posterior(model, rows).distances
    keeper = Keeper.calibrated(distances, 2, 20_000, 0)
    strays = keeper.finish(keeper.kept(block, distances))
    births = list(Births(strays, block[100:], 20_000, 20_000, 2, True).found(model))
    assert [birth.rows.index.tolist() for birth in births] == [list(range(30))] * expected


def test_a_restart_that_meets_the_optimum_ends_the_search_of_a_small_table(four, monkeypatch):
    exchanges, merged_back = [], moves._merged_back
    monkeypatch.setattr(moves, "_merged_back", lambda *a: exchanges.append(1) or merged_back(*a))
    search, right = begun(*four, least=4, most=4)
    restarted(search, right)
    assert len(exchanges) == 1
    monkeypatch.setattr(tuning, "AGREEMENT", 1.1)
    restarted(search, right)
    assert len(exchanges) > 3
