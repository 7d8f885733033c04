"""Wide rows are searched in their leading principal directions, and then taken to all features."""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block, Sums, run_on
from dgmm_dask.likelihood.estep import EStep, posterior
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Mixture
from dgmm_dask.solvers.column_warnings import some_of
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import EM, refitted
from dgmm_dask.solvers.initialise.start import Space, Start
from dgmm_dask.solvers.plan import Plan
from dgmm_dask.solvers.search import tuning
from dgmm_dask.threads import each


def search_space(data: Data, plan: Plan, sample: Block, rng: np.random.Generator) -> Space:
    """Diagonal noise that was asked for has no meaning in other directions, and is cheap anyway."""
    space, kind = Space.of(data, plan, sample), plan.covariance.kind
    count = tuning.SEARCH_FEATURES
    if kind == "isotropic":
        count = max(tuning.WIDEST_SEARCH, 2 * plan.most_axes)
    if kind == "diagonal" or sample.rows.shape[1] <= max(tuning.WIDEST_SEARCH, count):
        return space
    rows = space.block(some_of(sample)).rows
    return replace(space, basis=_leading_directions(rows, count, rng))


def in_all_features(start: Start, raw: Block) -> Start:
    """By the responsibilities of some `raw` rows, with as much of the sample as a test needs."""
    model, plan, basis = start.model, start.plan, start.space.basis
    if basis is None:
        return start
    some, whole = (
        raw[:: raw.rows.size // tuning.LIFTED_VALUES + 1],
        replace(start.space, basis=None),
    )
    found, narrow = posterior(model, start.space.block(some), tuning.CUTOFF), model.mixture()
    rows = whole.block(some)
    noise = np.vdot(rows.rows, rows.rows) / rows.rows.size
    means, factors = narrow.means @ basis, basis.T @ narrow.factors
    wide = whole.model(Mixture(narrow.weights, means, factors, noise, narrow.dof), plan)
    model = refitted(
        wide.with_tie(plan.tied), rows, found.responsibilities(len(model), some.weights)
    )
    tested = some_of(start.raw)
    return replace(start, space=whole, model=model, raw=tested, sample=whole.block(tested))


def stochastic(start: Start, raw: Block, rng: np.random.Generator) -> Model:
    """After steps of EM on random halves of the `raw` rows.

    With few rows for each parameter, a row's own part in its component's covariance holds it
    there. A component that has not seen the row judges it fairly.
    """
    size = max(len(raw) // 2, tuning.FEW_ROWS * len(start.model))

    def expect(model: Model) -> Sums:
        half = raw[np.sort(rng.permutation(len(raw))[:size])]
        return start.standardiser.over(run_on(half, each))(EStep(model, tuning.CUTOFF))

    return EM(expect).run(start.model, tuning.LONG_STEPS)


def _leading_directions(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal rows (count, d), by subspace iteration from random sums of the `rows` (n, d)."""
    scores = rng.normal(size=(len(rows), count)).astype(rows.dtype)
    for _ in range(tuning.STEPS):
        basis = np.linalg.qr((rows.T @ scores).astype(float))[0]
        scores = rows @ basis.astype(rows.dtype)
    return basis.T
