"""Covariance, gaps, constraints, weights, start and kinds in combination, against a naive EM."""

from itertools import product

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

import dgmm_dask
from dgmm_dask import DataWarning, Mixture, Options, open_samples
from dgmm_dask.mixture import draw
from tests.mixed_tables import chosen

N, D, SENTINELS = 4000, 4, [17, 1234, 3999]
RNG = np.random.default_rng(0)
WEIGHTS, MEANS = np.array([0.6, 0.4]), np.array([[0, 0, 0, 0], [4, -3, 3, 2]])
FACTORS = np.array([[[1.5], [1], [1], [-1]], [[1], [1.5], [-1], [1]]])
KINDS = {
    "full": (RNG.normal(size=(2, D, D)) / 3 + np.eye(D), np.zeros(2), {"rank": "full"}),
    "ppca": (FACTORS, np.array([0.5, 1]), {"rank": 1}),
    "factors": (FACTORS, RNG.uniform(0.5, 1.5, (2, D)), {"rank": 1, "noise": "diagonal"}),
}
CONSTRAINTS = {
    "free": {},
    "tied": {"tied": True},
    "means": {"fixed": {"means": [0]}},
    "covariances": {"fixed": {"covariances": [1]}},
    "weights": {"fixed": {"weights": [0]}},
}
BOTH, SHARES = (False, True), np.array([[0.7, 0.2, 0.1], [0.2, 0.3, 0.5]])
CELLS = [
    cell
    for cell in product(KINDS, BOTH, CONSTRAINTS, BOTH, ("auto", "given"), BOTH)
    if cell[4] == "given" or cell[2] in ("free", "tied")
    # With a category, gaps and weights go together. Held means would hold the shares of all rows.
    if not (cell[5] and (cell[1] != cell[3] or cell[2] == "means"))
]


def shaped(kind, scatter, last):
    """The likeliest covariance of this kind for a scatter matrix."""
    if kind == "full":
        return scatter
    if kind == "ppca":
        values, vectors = np.linalg.eigh(scatter)
        return vectors * np.r_[np.full(D - 1, values[:-1].mean()), values[-1]] @ vectors.T
    noise = 1 / np.linalg.inv(last).diagonal()
    for _ in range(200):
        values, vectors = np.linalg.eigh(scatter / np.sqrt(np.outer(noise, noise)))
        factor = np.sqrt(noise * (values[-1] - 1)) * vectors[:, -1]
        noise = scatter.diagonal() - factor**2
    return np.outer(factor, factor) + np.diag(noise)


def naive_em(rows, indicators, counts, start, kind, constraint):
    """`indicators` (n, 3) are those of a category, and zero where it is not seen."""
    levels = np.ones((2, 3))
    weights, means, covariances = start.weights, start.means.copy(), start.covariances()
    patterns, places = np.unique(np.isnan(rows), axis=0, return_inverse=True)
    for _ in range(25):
        joint, filled = np.empty((2, len(rows))), np.array([rows, rows])
        unknown = np.zeros((2, len(patterns), D, D))
        for (i, m), j in product(enumerate(patterns), range(2)):
            own, o, c = np.flatnonzero(places == i), ~m, covariances[j]
            seen, gain = rows[own][:, o] - means[j, o], np.linalg.solve(c[o][:, o], c[o][:, m])
            joint[j, own] = np.log(weights[j]) + multivariate_normal(cov=c[o][:, o]).logpdf(seen)
            filled[j][np.ix_(own, m)] = means[j, m] + seen @ gain
            unknown[j, i][np.ix_(m, m)] = c[m][:, m] - c[m][:, o] @ gain
        shares = softmax(joint + np.log(levels) @ indicators.T, axis=0) * counts
        if indicators.any():
            levels = shares @ indicators / (shares @ indicators).sum(axis=1, keepdims=True)
        totals = shares.sum(axis=1)
        weights = weights if constraint == "weights" else totals / totals.sum()
        first = int(constraint == "means")
        means[first:] = (np.vecmat(shares, filled) / totals[:, None])[first:]
        offsets = filled - means[:, None]
        scatters = offsets.mT * shares[:, None] @ offsets
        scatters += np.einsum("kn,knab->kab", shares, unknown[:, places])
        if constraint == "tied":
            scatters = scatters.sum(axis=0) / totals.sum() * totals[:, None, None]
        for j in range(1 if constraint == "covariances" else 2):
            covariances[j] = shaped(kind, scatters[j] / totals[j], covariances[j])
    return Mixture.from_covariances(weights, means, covariances)


@pytest.mark.parametrize(
    ("kind", "gaps", "constraint", "weighted", "start", "mixed"),
    [pytest.param(*cell, marks=[pytest.mark.slow] * bool(i % 9)) for i, cell in enumerate(CELLS)],
)
def test_it_agrees_with_a_naive_em_survives_sentinels_and_resumes(
    kind, gaps, constraint, weighted, start, mixed, tmp_path, recalled, assert_same_model
):
    (factors, noise, how), rng = KINDS[kind], np.random.default_rng(1)
    each = [0, 0] if constraint == "tied" else [0, 1]
    rows, labels = draw(
        Mixture(WEIGHTS, MEANS, factors[each], noise[each]), N, np.random.default_rng(0)
    )
    category = chosen(np.random.default_rng(2), [0.0, 1.0, 2.0], SHARES[labels])
    category[::7] = np.nan if gaps else category[::7]
    if gaps:
        rows[:, 1:][rng.random((N, D - 1)) < 0.15] = np.nan
    counts = rng.uniform(0.5, 1.5, N) / N if weighted else np.ones(N)
    init = Mixture([0.58, 0.42], MEANS + 0.05, 1.03 * factors[each], noise[each])
    sound = np.delete(np.arange(N), SENTINELS)
    expected = naive_em(
        rows[sound],
        mixed * (category[sound, None] == [0, 1, 2]),
        counts[sound],
        init,
        kind,
        constraint,
    )

    rows[SENTINELS, 0] = -9999
    opening = {"missing": "marginalize", "sample_weight": counts if weighted else None}
    if mixed:
        rows, opening["kinds"] = (
            np.column_stack([rows, category]),
            dict.fromkeys(range(D), "number"),
        )
    source = open_samples(rows, **opening)
    how = how | CONSTRAINTS[constraint] | {"init": init if start == "given" else "auto"}
    how |= {"method": "em", "options": Options(sample_rows=1000), "checkpoint": tmp_path}
    with pytest.warns(DataWarning, match=r"3 in all, row\(s\) 17, 1234, 3999\."):
        result, resumed = (dgmm_dask.fit(source, 2, **how) for _ in range(2))
    assert result.converged
    assert_same_model(result.model, expected, 3e-3)  # sampling errors are ten times that
    assert len(recalled()) == result.n_passes
    np.testing.assert_array_equal(resumed.model.factors, result.model.factors)
