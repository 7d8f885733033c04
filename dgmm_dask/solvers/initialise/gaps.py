"""Complete rows for the search, which then runs at full speed. EM on the real rows follows it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgmm_dask.arguments import both, option
from dgmm_dask.blocks import Block, run_on
from dgmm_dask.errors import DataError
from dgmm_dask.likelihood.estep import EStep
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Mixture, Structure
from dgmm_dask.solvers.column_warnings import n_values, named_columns
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.em import EM, Squarem
from dgmm_dask.solvers.initialise.start import Space, Start
from dgmm_dask.solvers.initialise.wide import in_all_features
from dgmm_dask.solvers.plan import Plan
from dgmm_dask.solvers.scoring import Scorer
from dgmm_dask.solvers.search.batches import settled
from dgmm_dask.solvers.search.tuning import CUTOFF
from dgmm_dask.threads import each

ENOUGH_COMPLETE = 0.9  # of the sample: if so many rows have no gaps, the search takes just those
FIRST_ROWS, FIRST_ROWS_EACH = 4000, 300  # for the first search: at least, and for each component
FULL_FEATURES, FACTORS = 100, 16  # past the first, the first Gaussian has the second as its rank
FIRST_COMPONENTS = 8  # for that search too, at most, if there are categories
ONE_STEPS, MIXTURE_STEPS, LAST_STEPS = 8, 100, 2
REPEATS = 10  # a column whose values come this often, on average, is filled with its own values


def completed(data: Data, plan: Plan, search: Callable[[Plan, Block], Start]) -> Block:
    """The sample, filled from a mixture that was started on rows filled from one Gaussian."""
    sample, rng = data.sample, np.random.default_rng([data.settings.seed, 4])
    if not data.survey.gaps:
        return sample
    if (whole := np.count_nonzero(np.isnan(sample.rows), axis=1) == 0).mean() >= ENOUGH_COMPLETE:
        return sample[whole]
    size = max(FIRST_ROWS, FIRST_ROWS_EACH * plan.least_components)
    some = sample[np.sort(rng.permutation(len(sample))[:size])]

    one = one_gaussian(data, plan, some)
    if plan.settings.categorical:  # most further components would part levels, and fill no better
        most = max(plan.least_components, min(plan.most_components, FIRST_COMPONENTS))
        plan = replace(plan, most_components=most)
    start = search(plan, filled(some, one, rng))
    start = in_all_features(start, start.raw)
    some = some[~np.isin(some.index, start.left_out)]
    model = _stepped(start.space, start.model, some, MIXTURE_STEPS)
    # Last on all of the sample, whose draws would else repeat the chance features of a few rows.
    model = _stepped(start.space, model, sample[~np.isin(sample.index, start.left_out)], LAST_STEPS)
    return filled(sample, start.standardiser.out_of(model.mixture()), rng)


def one_gaussian(data: Data, plan: Plan, rows: Block) -> Mixture:
    """For `rows` with gaps. Nothing in it is random."""
    structure = Structure("full" if rows.rows.shape[1] <= FULL_FEATURES else "diagonal")
    plan = replace(plan, structures=(structure,), most_axes=FACTORS)
    space = Space.of(data, plan, rows)
    return space.standardiser.out_of(_stepped(space, space.unit(plan), rows, ONE_STEPS).mixture())


def _stepped(space: Space, model: Model, raw: Block, steps: int) -> Model:
    run = run_on(space.block(raw), each)
    em = EM(lambda model: run(EStep(model, CUTOFF)), acceleration=Squarem)
    return em.run(model, steps, settled)


def filled(block: Block, model: Mixture, rng: np.random.Generator) -> Block:
    """With each gap drawn from its conditional distribution."""
    if not (gaps := np.isnan(block.rows)).any():
        return block
    rows = Scorer.of(model).imputed(block, rng)
    for i in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        seen = block.rows[~gaps[:, i], i]
        if REPEATS * n_values(seen) <= len(seen):  # or its own values would stand out as spikes
            levels = np.unique(seen).astype(float)
            rows[:, i] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, rows[:, i])]
    return replace(block, rows=rows.astype(block.rows.dtype, copy=False))


def check_seen(data: Data) -> None:
    """Refuse a sample that hardly shows some feature."""
    rows = data.sample.rows
    if data.survey.gaps and (scant := np.count_nonzero(~np.isnan(rows), axis=0) < 2).any():
        raise DataError(
            f"{named_columns(scant, data.rows.feature_names)} of the {len(rows):,} sampled rows "
            "hold fewer than two values, which is too few to start from. Leave them out with "
            f"{both('exclude')}, or raise {option('sample_rows')}"
        )
