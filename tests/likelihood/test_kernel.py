"""Both backends at the cutoffs that ship, and the kernel at each width of vector, against SciPy."""

import pickle
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import zarr
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal
from typer.testing import CliRunner

import dgmm_dask
from dgmm_dask import Mixture, Options, compiled
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.cli import app
from dgmm_dask.engine import plan
from dgmm_dask.likelihood import estep, pruning
from dgmm_dask.likelihood.constraints import maximise
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.neighbours import neighbours
from dgmm_dask.likelihood.sparse import Candidates, Sets
from dgmm_dask.mixture import draw
from dgmm_dask.mixture.seen import Gaps
from dgmm_dask.solvers.em import allowed_loss
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.search.tuning import CUTOFF


def case(k, d, rank, n=1003, gap=1.0, single=True):
    rng = np.random.default_rng([k, d])
    factors, noise = rng.normal(size=(k, d, rank)) / d**0.5, rng.uniform(0.2, 2, (k, d))
    truth = Mixture(softmax(rng.normal(size=k) / 2), gap * rng.normal(size=(k, d)), factors, noise)
    kind = Full if rank == d else FactorAnalyser
    model = Model.of(truth, kind, Regularisation(np.zeros(d), single=single))
    return truth, model, *draw(truth, n, rng)


def scipy_joint(truth, rows):
    parts = zip(truth.weights, truth.means, truth.covariances(), strict=True)
    return np.array([np.log(w) + multivariate_normal(m, c).logpdf(rows) for w, m, c in parts])


def truncated(joint, cutoff):
    exact = softmax(joint, 0)
    kept = exact * (exact >= np.minimum(np.reshape(cutoff, (-1, 1)), exact.max(axis=0)))
    return kept / kept.sum(axis=0)


SHAPES = [(1, 1, 1), (3, 5, 5), (2, 6, 0), (4, 16, 16), (3, 20, 6), (5, 39, 13), (2, 70, 70)]
LOSSES = [allowed_loss(1e6, Options.tolerance, gaussian) for gaussian in (True, False)]


@pytest.mark.parametrize("loss", [None, *LOSSES])
@pytest.mark.parametrize(("single", "error"), [(True, 2e-4), (False, 1e-10)])
@pytest.mark.parametrize(("k", "d", "rank"), SHAPES)
def test_a_step_is_the_textbooks(lanes, k, d, rank, single, error, loss):
    truth, model, rows, _ = case(k, d, rank, gap=2 / d**0.5, single=single)
    cutoff = CUTOFF if loss is None else loss * model.weights
    joint, found = scipy_joint(truth, rows), estep.posterior(model, rows, cutoff)
    np.testing.assert_allclose(found.log_densities, logsumexp(joint, axis=0), atol=error)
    np.testing.assert_array_equal(found.labels, joint.argmax(axis=0))
    pairs = found.responsibilities(k)
    np.testing.assert_allclose(pairs.toarray(), truncated(joint, cutoff), atol=error)
    own = model.log_joint(Sets.of_matrix(pairs).labels(), estep.distances(model, rows, pairs))
    np.testing.assert_allclose(own, joint[pairs.nonzero()], atol=error)

    weights = np.random.default_rng(0).uniform(0, 2, len(rows))
    sums = estep.sums(model, rows, found.responsibilities(k, weights))
    for j, counts in enumerate(truncated(joint, cutoff) * weights):
        full = rank == d
        root = np.linalg.cholesky(truth.covariances()[j] if full else np.diag(truth.noise[j]))
        z = np.linalg.solve(root, (rows - truth.means[j]).T)
        scatter = z * counts @ z.T
        second = scatter[np.tril_indices(d)]
        if not full:
            second = np.vstack([scatter.diagonal(), model.covariance.axes[j] @ scatter])
        np.testing.assert_allclose(sums["counts"][j], counts.sum(), atol=300 * error)
        np.testing.assert_allclose(sums["first"][j], z @ counts, atol=300 * error)
        np.testing.assert_allclose(sums["second"][j], second, atol=300 * error)


def test_a_row_is_evaluated_on_only_its_candidates(lanes):
    truth, model, rows, _ = case(4, 7, 7, gap=0.5)
    choices, table = np.arange(len(rows)) % 2 * 2, np.array([[0, 3], [0, 1], [2, 1]])
    found = estep.posterior(model, rows, 0.2, Candidates(choices, Sets.of_table(table)))
    joint = scipy_joint(truth, rows)
    joint[~(np.arange(4)[:, None, None] == table[choices]).any(axis=2)] = -np.inf
    np.testing.assert_allclose(
        found.responsibilities(4).toarray(), truncated(joint, 0.2), atol=1e-4
    )
    assert not len(estep.posterior(model, rows[:0], 0.2).labels)


def test_identical_components_all_keep_their_responsibility(lanes):
    _, one, rows, _ = case(1, 16, 16, n=300)
    found = estep.posterior(one.take([0] * 1100), rows, 1e-3)
    np.testing.assert_allclose(found.responsibilities(1100).toarray(), 1 / 1100, rtol=1e-4)


@pytest.mark.parametrize(("k", "rank", "gap"), [(120, 8, 2), (120, 8, 5), (400, 0, 3)])
def test_pruning_loses_no_likelihood_even_on_rows_unlike_those_it_learnt_from(k, rank, gap):
    _, model, rows, labels = case(k, 8, rank, n=60_000, gap=gap)
    lists = pruning.learn(model, rows[:30_000][labels[:30_000] > 0], LOSSES[1])
    run, step = run_on(Block(np.arange(30_000), rows[30_000:])), estep.EStep(model, 1e-4)
    whole, pruned = run(step), run(replace(step, pruning=lists))
    assert np.diff(lists.lists.starts).mean() < 0.6 * k
    assert -0.03 < (pruned["log_likelihood"] - whole["log_likelihood"]) / 30_000 <= 1e-4
    after, like = maximise(model, whole), maximise(model, pruned)
    assert after.weights @ after.divergences(like) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_a_fit_prunes_its_passes_and_ends_where_it_would_have(gaps, monkeypatch, assert_same_model):
    truth, _, rows, _ = case(60, 6, 6, n=24_000, gap=9)
    rows[:: 50 if gaps else len(rows), 2] = np.nan if gaps else rows[0, 2]
    source = dgmm_dask.open_samples(rows, missing="marginalize")
    pruned = []
    original = estep.EStep.expect
    start = Mixture.from_covariances(truth.weights, truth.means, truth.covariances())
    fit = partial(
        dgmm_dask.fit, source, init=start, keep_order=True, options=Options(sample_rows=9000)
    )

    def expect(step, block, *others, **how):
        pruned.append(len(block) if step.pruning else 0)
        return original(step, block, *others, **how)

    monkeypatch.setattr(estep.EStep, "expect", expect)
    result = fit()
    assert sum(pruned) == len(rows) * (result.n_passes - 2)  # but the survey and the last scores
    monkeypatch.setattr(pruning, "FEW_COMPONENTS", 100)
    assert_same_model(result.model, fit().model, 1e-4)


@pytest.mark.parametrize("how", [{}, {"rank": 0, "noise": "diagonal"}, {"rank": 1}], ids=str)
@pytest.mark.slow
def test_a_hundred_components_are_found(how):
    rng = np.random.default_rng(0)
    truth = Mixture(np.full(100, 0.01), 6 * rng.normal(size=(100, 26)), np.zeros((100, 26, 0)), 1)
    rows, labels = draw(truth, 20_000, rng)
    found = dgmm_dask.fit(rows, 100, method="em", **how).predict(rows)
    assert np.mean([np.bincount(labels[found == j]).max() for j in np.unique(found)]) > 196


def test_a_missing_kernel_is_told_once_and_by_info(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(compiled, "library", lambda _: None)
    compiled.tell_if_missing.cache_clear()
    zarr.save_array(tmp_path / "rows", rows := case(1, 2, 2, n=100)[2])
    for _ in range(2):
        dgmm_dask.fit(rows, 1)
    assert caplog.text.count("kernel was not built") == 1
    assert (
        "kernel was not built" in CliRunner().invoke(app, ["info", str(tmp_path / "rows")]).output
    )


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.slow
def test_a_task_with_512_components_stays_in_its_projected_memory(pruned):
    _, model, rows, _ = case(512, 39, 39, n=100_000, gap=0.5)
    lists = pruning.Pruning(None, case(512, 39, 0, gap=0.5)[1], neighbours(model))
    step = estep.EStep(model, LOSSES[1] * model.weights, pruning=lists if pruned else None)
    tracemalloc.start()
    run_on(Block(np.arange(len(rows)), rows))(pickle.loads(pickle.dumps(step)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    projected = plan.SUMS_HELD * step.result_bytes() + step.work_bytes()
    assert projected / 3 < peak < projected


@pytest.mark.parametrize("d", [1, 3, 39])
def test_gaps_get_their_conditional_distribution(lanes, d):
    truth, model, rows, _ = case(1, d, d, n=101, single=False)
    rng, covariance = np.random.default_rng(0), truth.covariances()[0]
    rows[rng.random(rows.shape) < rng.random((len(rows), 1))] = np.nan
    shape, gaps, weights = model.conditionals.shapes[0], Gaps(rows), rng.random(len(rows))
    found, total = shape.complete(gaps, truth.means[0]), np.zeros((d, d))
    for i, (row, m) in enumerate(zip(rows - truth.means[0], gaps.missing, strict=True)):
        seen = covariance[np.ix_(~m, ~m)]
        slopes = np.linalg.solve(seen, covariance[~m]).T
        np.testing.assert_allclose(found.offsets[i], slopes @ row[~m], atol=1e-10)
        assert found.log_determinants[i] == pytest.approx(np.linalg.slogdet(seen)[1], abs=1e-10)
        total += weights[i] * (covariance - slopes @ covariance[~m])
    (root,) = shape.covariance_roots(gaps, found.roots, weights)
    np.testing.assert_allclose(root.T @ root, total, atol=1e-9)
    many = Gaps(rows.repeat(400, axis=0))
    draws = shape.deviations(many, shape.complete(many, truth.means[0]).roots, rng)
    spread = draws.T * weights.repeat(400) @ draws / 400
    np.testing.assert_allclose(spread, total, atol=0.05 * total.max())


def test_a_row_far_from_its_candidates_meets_all_components():
    _, model, rows, labels = case(60, 8, 8, gap=30)
    only_the_first = Sets.of_table(np.zeros((60, 1), int))
    found = estep.Pruning(None, model, only_the_first).posterior(model, rows, 1e-3)
    np.testing.assert_array_equal(found.labels, labels)


def test_lists_that_may_lose_too_much_are_refused():
    _, model, rows, _ = case(120, 8, 8, n=2000, gap=1.5)
    assert pruning.learn(model, rows, 0.5)
    assert pruning.learn(model, rows, 1e-6) is None


def test_lists_grow_until_they_lose_little_enough_of_fresh_rows():
    _, model, rows, _ = case(400, 8, 8, n=8000, gap=2)
    seen, fresh = rows[:4000], rows[4000:]
    whole = estep.posterior(model, fresh, 1e-4).log_densities
    short, long = (
        1 - np.exp(lists.posterior(model, fresh, 1e-4).log_densities - whole).mean()
        for lists in (pruning.learn(model, seen, loss) for loss in (0.5, 0.03))
    )
    assert long < 0.03 < short


def test_narrow_components_that_the_sample_lacks_keep_their_rows():
    rng = np.random.default_rng(0)
    means, rare = 8 * rng.normal(size=(200, 6)), np.arange(200) >= 190
    means[rare] = means[:10] + 0.5  # inside others, so that their rows do not seem far
    weights = np.where(rare, 1e-3, 1) / 190.01
    truth = Mixture(weights, means, np.zeros((200, 6, 0)), np.where(rare, 0.01, 1))
    model = Model.of(truth, Full, Regularisation(np.zeros(6)))
    lists = pruning.learn(model, truth.sample(20_000, 0), LOSSES[1])
    own = model.take(np.flatnonzero(rare)).mixture().sample(2000, 1)
    whole, pruned = estep.posterior(model, own), lists.posterior(model, own, 1e-3)
    assert len(lists.stand_in) < 100
    assert np.mean(whole.labels >= 190) > 0.9
    assert np.mean(pruned.labels == whole.labels) > 0.97


def test_lists_follow_their_components_through_a_birth_and_a_merge():
    _, model, rows, _ = case(200, 8, 8, n=10_000, gap=3)
    twin = replace(model.take([7]), means=model.means[[7]] + 0.1)  # none of whose rows are far
    after = Model.joined([model.take(np.arange(199, 0, -1)), twin], [0.99, 0.01])
    lists = pruning.carried_over(pruning.learn(model, rows, 1e-2), model, after)
    found, whole = lists.posterior(after, rows, 1e-3), estep.posterior(after, rows)
    assert np.mean(found.labels == whole.labels) > 0.99
    assert np.sum(found.labels == 199) == np.sum(whole.labels == 199) > 10


@pytest.mark.parametrize("rank", [0, 2, 6])
def test_neighbours_are_the_same_in_lots_as_from_the_whole_table(rank, monkeypatch):
    _, model, _, _ = case(100, 6, rank, single=False)
    i, j = np.divmod(np.arange(100 * 100), 100)
    divergences = model.take(i).divergences(model.take(j)).reshape(100, 100).clip(0)
    costs = np.sqrt(divergences * divergences.T) / 4 - np.log(model.weights)
    np.fill_diagonal(costs, -np.inf)
    monkeypatch.setattr("dgmm_dask.likelihood.neighbours.COMPARED", 40)
    found = neighbours(model).members.reshape(100, -1)
    expected = np.sort(costs, axis=1)[:, : found.shape[1]]
    np.testing.assert_allclose(np.take_along_axis(costs, found, axis=1), expected, rtol=1e-5)


@pytest.mark.parametrize(("d", "rank"), [(2, 2), (9, 9), (9, 0), (20, 3)])
def test_labels_in_float32_are_those_of_float64_even_on_a_border(lanes, d, rank):
    truth, _, rows, _ = case(5, d, rank, gap=3)
    scorer = Scorer.of(truth)

    def exactly(rows):
        return scorer.posterior(rows, "labels").labels

    low, high = rows[:500], rows[500:1000]
    for _ in range(30):  # bisection, to far closer than float32 can tell
        same = (exactly(middle := (low + high) / 2) == exactly(low))[:, None]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    assert np.mean(exactly(low) != exactly(high)) > 0.5
    odd = rows[:3] * [[1e30], [1e60], [1]]
    odd[2, 0] = np.nan
    rows = np.vstack([rows, low, high, odd])
    np.testing.assert_array_equal(scorer.labels(rows), exactly(rows))
    rough = scorer.rough_log_densities(Block.of(rows))
    np.testing.assert_allclose(rough, scorer.log_densities(rows), rtol=1e-4, atol=1e-4)


def test_a_component_that_is_too_thin_for_float32_is_scored_in_float64():
    truth = Mixture([0.5, 0.5], [[0, 0], [1e3, 0]], np.zeros((2, 2, 0)), [1, 1e-4])
    scorer, block = Scorer.of(truth), Block.of(truth.sample(100, 0))
    np.testing.assert_allclose(scorer.rough_log_densities(block), truth.score_samples(block.rows))


def test_a_kernel_of_another_version_is_not_loaded(monkeypatch):
    load = compiled.library.__wrapped__
    assert load(np.dtype(float))
    monkeypatch.setattr("dgmm_dask.compiled.build.stamp", lambda: "another")
    assert load(np.dtype(float)) is None
