"""The kernel's sweeps and their NumPy twins, against sums that are written out in float64."""

import tracemalloc

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from dgmm_dask import Mixture
from dgmm_dask.blocks import Block
from dgmm_dask.compiled.rows import hashes, interpolated, offsets
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture.seen import Gaps
from dgmm_dask.moments.beta import MeanBeta, row_moments, row_slopes
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.solvers.proposals.evidence import EvidencePass, Shapes
from dgmm_dask.solvers.proposals.groups import Group
from dgmm_dask.solvers.proposals.strays import Keeper
from dgmm_dask.solvers.standardiser import Standardiser

pytestmark = pytest.mark.usefixtures("lanes")
SHAPES = [(1, 1, 0, 1), (2, 3, 1, 40), (3, 16, 3, 1024), (5, 37, 4, 2051)]  # K, d, R, n
TOLERANCES = {"float32": 2e-5, "float64": 1e-12}


def case(k, d, rank, n, dtype):
    rng = np.random.default_rng([k, d])
    parts = rng.normal(size=(k, d)), rng.normal(size=(k, d, rank)), rng.uniform(1, 2, k)
    truth = Mixture(softmax(rng.normal(size=k)), *parts)
    return truth, Block(np.arange(n), truth.sample(n, 0).astype(dtype), rng.uniform(0.5, 2, n)), rng


def assert_near(found, expected, dtype):
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCES[dtype] * scale)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("shape", SHAPES)
def test_rows_far_from_zero_are_converted_and_surveyed_however_they_lie(shape, dtype):
    _, block, rng = case(*shape, dtype)
    rows, centre = block.rows + 1000, 1000.0 + rng.integers(-3, 3, shape[1])
    units = Standardiser(centre, rng.uniform(1, 9, shape[1]), dtype == "float32")
    swapped = rows.astype(rows.dtype.newbyteorder())
    for each in (rows, np.asfortranarray(rows), rows[::-1], swapped, rows.astype(int)):
        assert_near(units.rows(each), (each - centre) / units.scale, dtype)
        total, squares = offsets(each, centre, block.weights)
        assert_near(total, block.weights @ (each - centre), "float64")
        assert_near(squares, np.sum((each - centre) ** 2, axis=1), "float64")


@pytest.mark.parametrize("shape", SHAPES)
def test_the_survey_of_float32_rows_is_that_of_their_values_to_the_last_bit(shape):
    _, block, rng = case(*shape, "float32")
    origin = rng.normal(size=shape[1])
    narrow, wide = (offsets(block.rows.astype(t), origin, block.weights) for t in TOLERANCES)
    np.testing.assert_array_equal(np.concatenate(narrow), np.concatenate(wide))


def test_hashes_are_those_of_splitmix64():
    published = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], np.uint64)
    found = hashes(np.arange(1, 4), np.array([1234567], np.uint64))
    np.testing.assert_array_equal(found, (published >> np.uint64(11)) / 2**53)


@pytest.mark.parametrize(("n", "m"), [(0, 3), (5, 1), (37, 2), (1000, 48)])
def test_interpolation_is_numpys(n, m):
    rng = np.random.default_rng(n)
    knots, heights = np.sort(rng.normal(size=m)), rng.normal(size=m)
    values = np.concatenate([2 * rng.normal(size=n), knots, [np.inf, -np.inf] * (n > 0)])
    found = interpolated(values, knots, heights)
    np.testing.assert_allclose(found, np.interp(values, knots, heights), rtol=0, atol=1e-13)


@pytest.mark.parametrize("order", [1, 4, 5])
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_moments_of_rows_that_are_converted_on_the_way(shape, dtype, order):
    truth, block, rng = case(*shape, dtype)
    units = Standardiser(1.0 * rng.integers(2, size=shape[1]), 9.0, dtype == "float32")
    beta = MeanBeta(Parameters.of(units.into(truth)), rng.random(order))
    forward = row_moments(beta.parameters, rows := (block.rows - units.centre) / 9, order)
    by_projections, by_noise = row_slopes(forward, beta.moment_weights)
    for own in (block, Block(block.index, block.rows.astype(float))):
        sums, norms = beta.swept(own, units)
        assert_near(norms, forward.square_norms, dtype)
        assert_near(sums["moments"], forward.moments @ own.counts, dtype)
        assert_near(sums["columns"], np.vstack(by_projections * own.counts) @ rows, dtype)
        assert_near(sums["noise"], by_noise @ own.counts, dtype)


@pytest.mark.parametrize("seen", [None, 9], ids=["whole", "in some directions"])
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_a_round_of_evidence_is_also_an_e_step(dtype, seen):
    truth, block, rng = case(4, 21, 2, 1500, dtype)
    model = Model.of(truth, PPCA, Regularisation(np.zeros(21), single=dtype == "float32"))
    basis, centre = np.linalg.qr(rng.normal(size=(21, 21)))[0], rng.normal(size=21)
    groups = Group(np.array([0, 3]), centre, basis[:7]), Group(np.array([2]), centre, basis[7:9])
    step, directions = EStep(model, 0.0), basis[-seen:] if seen else np.eye(21)
    shapes = Shapes(directions if seen else None, groups)
    sums = EvidencePass(step, Keeper(1e9, 1, 1500, 10, 0), shapes).block(block)
    for name, expected in step.block(block).items():
        assert_near(sums[name], expected, dtype)

    each = zip(truth.means, truth.covariances(), strict=True)
    logs = np.array([multivariate_normal(*own).logpdf(block.rows) for own in each])
    shares = softmax(logs + np.log(truth.weights)[:, None], axis=0) * block.weights
    z = (block.rows - truth.means[:, None]) @ directions.T
    scatters = np.einsum("kn,kna,knb->kab", shares, z, z)
    assert_near(sums["scatters"], scatters[:, np.tri(len(directions), dtype=bool)], dtype)
    for i, group in enumerate(groups):
        x = np.column_stack([np.ones(1500), (block.rows - centre) @ group.directions.T])
        pairs = np.prod([x[:, at] for at in np.triu_indices(x.shape[1])], axis=0)
        assert_near(sums[f"powers_{i}"], pairs.T * shares[group.members].sum(axis=0) @ pairs, dtype)


@pytest.mark.parametrize(("k", "d"), [(1, 1), (3, 2), (5, 7), (17, 22)])
def test_rows_with_gaps_under_all_components_at_once(k, d):
    truth, block, rng = case(k, d, d, 30, "float64")
    rows = np.where(rng.random((30, d)) < np.linspace(0, 1, 30)[:, None], np.nan, block.rows)
    model = Model.of(truth, Full, Regularisation(np.zeros(d)))
    distances, logs = model.conditionals.marginals(Gaps(rows))
    for i, seen in enumerate(np.isfinite(rows)):
        own, away = truth.covariances()[:, seen][:, :, seen], (rows[i] - truth.means)[:, seen]
        expected = np.vecdot(away, np.matvec(np.linalg.inv(own), away))
        np.testing.assert_allclose(distances[:, i], expected, atol=1e-9)
        np.testing.assert_allclose(logs[:, i], np.linalg.slogdet(own)[1], atol=1e-9)


def test_a_round_of_evidence_on_entangled_components_stays_in_its_declared_memory():
    _, block, rng = case(4, 20, 2, 70_000, "float64")
    alike = Mixture(np.full(4, 0.25), rng.normal(size=(4, 20)) / 99, np.zeros((4, 20, 0)), 9)
    step = EStep(Model.of(alike, PPCA, Regularisation(np.zeros(20))), 1e-6)
    shapes = Shapes(None, (Group(np.arange(4), np.zeros(20), np.eye(20)[:18]),))
    statistic = EvidencePass(step, Keeper(1e9, 1, 70_000, 10, 0), shapes)
    tracemalloc.start()
    statistic.block(block[: statistic.tile_rows()])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < statistic.work_bytes() < 2**25
