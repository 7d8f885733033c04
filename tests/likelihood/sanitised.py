"""Call every entry of the kernel in the folder given, on generated shapes with ties."""

import sys
from functools import partial

import numpy as np

from dgmm_dask import Mixture, compiled
from dgmm_dask.blocks import Block
from dgmm_dask.compiled.rows import hashes, interpolated, offsets
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.backends import gaps, kernel
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.model import Model
from dgmm_dask.likelihood.sparse import Candidates, Sets
from dgmm_dask.mixture.seen import Gaps
from dgmm_dask.moments.beta import MeanBeta
from dgmm_dask.moments.parameters import Parameters
from dgmm_dask.solvers.standardiser import Standardiser

library, rng = compiled.library, np.random.default_rng(0)
assert library(np.dtype(np.float32), 128)._name.startswith(sys.argv[1])
for _ in range(150):
    compiled.library = partial(library, widest=rng.choice([128, 256, 512]))
    k, d, n = rng.choice([1, 2, 7, 40, 1100]), rng.integers(1, 41), rng.choice([0, 1, 31, 33, 300])
    rank, distinct = rng.choice([0, rng.integers(d), d]), rng.choice([1, min(k, 5)])
    means, factors = rng.normal(size=(distinct, d)), rng.normal(size=(distinct, d, rank))
    mixture = Mixture(np.full(distinct, 1 / distinct), means, factors, np.ones((distinct, d)))
    regularisation = Regularisation(np.zeros(d), single=bool(rng.integers(2)))
    model = Model.of(mixture, Full if rank == d else FactorAnalyser, regularisation)
    model = model.take(np.arange(k) % distinct)
    rows = (rng.normal(size=(n, d)) * rng.choice([1, 1, 1e25], (n, 1))).astype(
        model.covariance.dtype
    )
    lists = Sets.of_table(np.array([rng.permutation(k)[: k // 2 + 1] for _ in range(3)]))
    candidates = rng.choice([0, 1]) and Candidates(rng.integers(3, size=n), lists)
    assert model.kernel
    for cutoff in ("labels", "densities", rng.choice([0, 1e-3, 0.5]), 1e-2 * model.weights):
        found = estep.posterior(model, rows, cutoff, candidates or None)
    model.kernel.margins(rows, None)
    pairs = found.responsibilities(k)
    np.testing.assert_allclose(pairs.sum(axis=0)[np.abs(rows).max(axis=1) < 1e9], 1, atol=1e-3)
    estep.distances(model, rows, pairs)
    estep.sums(model, rows, pairs)
    kernel.scatters(rows, model.means, rng.normal(size=(k, rng.integers(14), d)), pairs)
    units = Standardiser(means[0], 2.0, rows.dtype == np.float32)
    offsets(units.rows(rows), means[0], np.ones(n))
    units.rows(rows.astype(np.float32), np.dtype(rng.choice(["f4", "f8"])))
    interpolated(hashes(np.arange(n), np.ones(1, np.uint64)), np.arange(d) / d, means[0])
    parameters = Parameters.of(Mixture(mixture.weights, means, factors, 1))
    block = Block(np.arange(n), rows, np.ones(n) if rng.integers(2) else None)
    MeanBeta(parameters, np.ones(rng.integers(1, 9))).in_units(block, units)
    holed = Gaps(np.where(rng.random((n, d)) < rng.choice([0, 0.2, 1], (n, 1)), np.nan, rows))
    gaps.completed(holed, means[0], mixture.covariances()[0], rng.choice([1, 0]) * np.ones(n))
    model.conditionals.marginals(holed)
