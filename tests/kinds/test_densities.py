"""Each kind's density sums or integrates to one, and is that of a model written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import lognorm, multivariate_normal, norm, poisson, vonmises

import dgmm_dask
from dgmm_dask import Mixture, Options, open_samples
from tests.mixed_tables import answers, chosen

pytestmark = pytest.mark.filterwarnings("ignore:these rows are unlike")
N = 4000
RNG = np.random.default_rng(0)
GROUP = RNG.random(N) < 0.4


def densities(result, **columns):
    grid = pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)
    return np.exp(result.score_samples(grid)).reshape(list(map(len, columns.values())))


def fitted(k, family="gaussian", kinds="auto", **columns):
    return dgmm_dask.fit(open_samples(pd.DataFrame(columns), kinds=kinds), k, family=family)


def test_a_skewed_amount_with_a_heap():
    amounts = RNG.lognormal(3, 1.2, N) * (RNG.random(N) > 0.3)
    result, grid = fitted(1, debt=amounts), np.geomspace(1e-4, 1e6, 4000)
    logs, heap = np.log(amounts[amounts > 0]), np.mean(amounts == 0)
    naive = (1 - heap) * lognorm(logs.std(), scale=np.exp(logs.mean())).pdf(grid)
    assert result.kinds == {"debt": "skewed"}
    assert densities(result, debt=[0.0]) == pytest.approx(heap, rel=1e-3)
    np.testing.assert_allclose(densities(result, debt=grid), naive, atol=0.01 * naive.max())
    assert np.trapezoid(densities(result, debt=grid), grid) + heap == pytest.approx(1, abs=1e-3)
    assert densities(result, debt=[-5.0]) < 1e-30


@pytest.mark.parametrize(
    "values", [RNG.standard_t(2, N), RNG.gamma(1.5, 4, N), -RNG.lognormal(0, 1, N)]
)
def test_other_transforms_keep_the_jacobian(values):
    result, grid = fitted(2, kinds={"x": "skewed"}, x=values), np.sinh(np.linspace(-14, 14, 40_001))
    assert np.trapezoid(densities(result, x=grid / 10), grid / 10) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_two_counts_that_go_together_beside_a_number(family):
    shared = RNG.poisson(np.where(GROUP, 6, 0.7))
    columns = {"a": shared + RNG.poisson(0.5, N), "b": shared + RNG.poisson(4, N)}
    result = fitted(2, family, **columns, x=RNG.normal(shared / 3))
    grid, counts = np.linspace(-12, 16, 57), np.arange(70)
    joint = densities(result, a=counts, b=counts, x=grid)
    assert result.kinds == {"a": "count", "b": "count", "x": "number"}
    assert np.trapezoid(joint.sum(axis=(0, 1)), grid) == pytest.approx(1, abs=2e-3)
    alone = densities(result, a=counts, b=[np.nan], x=[np.nan]).ravel()
    naive = 0.4 * poisson(6.5).pmf(counts) + 0.6 * poisson(1.2).pmf(counts)
    assert alone.sum() == pytest.approx(1, abs=1e-3)
    assert np.abs(alone - naive).sum() / 2 < 0.06


def test_an_angle():
    degrees = np.degrees(RNG.vonmises(np.where(GROUP, np.pi / 2, 0), 12)) % 360
    result = fitted(2, kinds={"wind": ("angle", 360)}, wind=degrees)
    grid = np.linspace(0, 360, 721)
    found, radians = densities(result, wind=grid), np.radians(grid)
    naive = np.radians(0.4 * vonmises(12, np.pi / 2).pdf(radians) + 0.6 * vonmises(12).pdf(radians))
    assert np.trapezoid(found, grid) == pytest.approx(1, abs=1e-6)
    assert np.trapezoid(np.abs(found - naive), grid) / 2 < 0.06
    np.testing.assert_allclose(densities(result, wind=grid - 720), found, rtol=1e-6)


def test_categories_alone_are_latent_class_analysis():
    table = answers(N)[0].iloc[:, :5]
    result, levels = dgmm_dask.fit(open_samples(table, kinds="auto"), 3), ["no", "maybe", "yes"]
    assert densities(result, **dict.fromkeys(table, levels)).sum() == pytest.approx(1, abs=2e-3)
    indicators = np.stack([table.to_numpy() == level for level in levels], axis=2).astype(float)
    responsibilities = result.predict_proba(table)
    for _ in range(100):
        shares = np.einsum("nk,nml->kml", responsibilities, indicators)
        shares /= shares.sum(axis=2, keepdims=True)
        joint = np.log(responsibilities.mean(axis=0)) + np.einsum(
            "nml,kml->nk", indicators, np.log(shares)
        )
        responsibilities = softmax(joint, axis=1)
    np.testing.assert_allclose(result.score_samples(table), logsumexp(joint, axis=1), atol=0.05)
    assert result.bic(table) == pytest.approx(-2 * N * result.score(table) + 32 * np.log(N))


def test_rare_levels_divide_one_share_with_those_never_seen():
    names = [*["a"] * 300, *["b"] * 200, "c", "d", "e"]
    result = fitted(1, x=RNG.normal(size=503), name=names)
    found = densities(result, x=[0.0], name=["a", "b", "c", "d", "e", "new"]).ravel()
    shares = found / densities(result, x=[0.0], name=[None]).item()
    np.testing.assert_allclose(shares, np.array([300, 200, *[0.75] * 4]) / 503, rtol=1e-3)


@pytest.mark.parametrize("how", [{"rank": "full"}, {"rank": 0, "noise": "diagonal"}], ids=str)
def test_numbers_and_categories_at_every_width_of_vector(how, lanes):
    rng, k = np.random.default_rng(1), 5
    group, shares = rng.integers(k, size=1500), rng.dirichlet([0.5] * 4, k)
    table = pd.DataFrame(rng.normal(size=(1500, 2)) + 4 * group[:, None], columns=["x", "y"])
    table["c"] = pd.Series(chosen(rng, list("abcd"), shares[group])).mask(rng.random(1500) < 0.1)
    init = Mixture(np.full(k, 1 / k), 4 * np.arange(k)[:, None] * [1, 1], np.zeros((k, 2, 0)), 1)
    source = open_samples(table, kinds={"x": "number", "y": "number"})
    result = dgmm_dask.fit(source, init=init, **how, options=Options(sample_rows=700))
    model, responsibilities = result.model, result.predict_proba(table)
    indicators = (table["c"].to_numpy(object)[:, None] == np.array(list("abcd"), object)).astype(
        float
    )
    naive = responsibilities.T @ indicators
    naive /= naive.sum(axis=1, keepdims=True)
    parts = zip(model.means, model.covariances(), strict=True)
    numbers = np.column_stack([multivariate_normal(*own).pdf(table[["x", "y"]]) for own in parts])
    levels = np.where(table["c"].isna().to_numpy()[:, None], 1, indicators @ naive.T)
    gaps = np.exp(result.score_samples(table)) - (numbers * levels) @ model.weights
    assert np.abs(gaps).max() < 0.01 * norm.pdf(0) ** 2 / k
