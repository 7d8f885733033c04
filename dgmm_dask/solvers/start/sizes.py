"""The low-rank start: a likelihood fit to the sample, which also chooses the sizes not given."""

import logging
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.errors import ConvergenceWarning
from dgmm_dask.likelihood.axes import ROWS_PER_AXIS
from dgmm_dask.likelihood.checks import (
    MISFIT_KURTOSIS,
    Kurtosis,
    excess_kurtosis,
    surprises,
    wild_surprise,
)
from dgmm_dask.likelihood.spectral import Spectral
from dgmm_dask.mixture import Mixture, with_columns
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.likelihood.batches import Batches, revived
from dgmm_dask.solvers.likelihood.em import climb
from dgmm_dask.solvers.start.moves import LEAST_ROWS, Scored, settle
from dgmm_dask.solvers.start.search import SETTLE_STEPS, TIE, Search, bound_warning, k_means
from dgmm_dask.solvers.start.survey import OUTLIER_RADII, as_evidence, radii
from dgmm_dask.solvers.threads import in_place_of_blas
from dgmm_dask.solvers.units import Frame

logger = logging.getLogger("dgmm_dask")

# The search first runs on a sketch: some rows, in their leading principal directions.
SKETCH_ROWS_PER_COMPONENT = 400
SKETCH_ROWS = (2000, 5000)  # least and most
SKETCH_FEATURES = 96  # the most: more directions seldom help to tell components apart
SPARE_FEATURES = 4  # beyond the means and factors, so that noise has somewhere to show
# The search's cost grows with the square of K. Past the first, it finds the second number, and the
# rest grow on batches.
CAREFUL_COMPONENTS, FIRST_COMPONENTS = 32, 6
CROWDED_ROWS = 150  # of the sample, for each component
OVERLAP = 0.9  # components overlap if a row's likeliest is, on average, less sure than this
FEW_STRAYS = 0.002  # of the sample
RARE_WEIGHT = 0.01  # a lighter component hardly shows in the moments
POLISH_STEPS = 100
POLISHED_GAIN = 1e-5  # nats per row: far less than the sample's own error costs


@dataclass(frozen=True)
class Start:
    """A likelihood fit to the sample, in the sample's own standard units.

    Those depend on no sum over chunks, so the start is the same to the last bit on any cluster.
    """

    frame: Frame
    sample: Block
    model: Spectral
    rank: int  # given, or the largest found
    kurtosis: Kurtosis
    scores: dict[int, float]  # the search's score per row at each number of components it tried
    warnings: list[ConvergenceWarning]
    surplus: bool = False  # whether all rows have shown that fewer components would do

    @property
    def misfit(self) -> bool:
        """Whether the sample is clearly not from a mixture of this kind and size."""
        return _misfit(self.kurtosis)

    @property
    def hopeless(self) -> bool:
        """Whether most components misfit, so that no few more would mend it."""
        return bool(np.mean(np.abs(self.kurtosis.by_component) > MISFIT_KURTOSIS) > 0.5)

    @property
    def crowded(self) -> bool:
        return is_crowded(len(self.model), self.sample)

    @property
    def distinct(self) -> bool:
        """Whether the components overlap so little that EM is quick."""
        return _distinct(self.model, self.sample)

    def free_noise(self, noise: str) -> Array:
        """Which components get a noise variance, shape (K,)."""
        if noise != "auto":
            return np.full(len(self.model.weights), noise == "isotropic")
        # A factor of rank d needs none, and could not be told from it.
        return ~self.model.flat & (self.rank < self.model.means.shape[1])

    def mixture(self, model: Spectral, free_noise: Array) -> Mixture:
        """`model` in the data's own units, with factors of `rank` columns."""
        return self.frame.out_of(with_columns(model.mixture(free_noise), self.rank))


def is_crowded(n_components: int, sample: Block) -> bool:
    """Whether so many components would pass any test on their few rows of the sample."""
    return n_components > max(CAREFUL_COMPONENTS, len(sample) / CROWDED_ROWS)


def find_start(sample: Block, settings: Settings, pool: Block | None = None) -> Start:
    """Fit the sample (in the data's own units), choosing whichever size was not given.

    If all but a few rows pass for such a mixture, those are left out. Only all rows can show
    whether they are wild, or a rare component's. A crowded model is grown on a larger `pool`.
    """
    if pool is not None:
        return _fitted(sample, settings, pool)

    def without(strays: Array) -> Start | None:
        few = 0 < strays.sum() <= min(max(FEW_STRAYS * len(sample), 3), len(sample) / 100)
        if not few or settings.init != "auto" or settings.dense:
            return None
        return None if (rival := _fitted(sample[~strays], settings)).misfit else rival

    if start := without(radii(sample, sample.rows) > OUTLIER_RADII):
        return start
    start = _fitted(sample, settings)
    wild = wild_surprise(sample.rows.shape[1], len(sample))
    strays = surprises(start.model, start.sample.rows) > wild
    if start.misfit:  # some of them may have been given a component
        tiny = start.model.weights <= FEW_STRAYS
        strays |= tiny[start.model.labels(start.sample.rows)]
    return without(strays) or start


def _fitted(sample: Block, settings: Settings, pool: Block | None = None) -> Start:
    n_components, rank, seed = settings.n_components, settings.rank, settings.seed
    sample = as_evidence(sample)
    frame = _standard_units(sample)
    sample, d = frame.block(sample), sample.rows.shape[1]
    most, axes = settings.low_rank_sizes(d)
    rng = np.random.default_rng(seed)
    careful = FIRST_COMPONENTS if n_components and most > CAREFUL_COMPONENTS else most
    search = Search(careful if n_components else 1, careful, rng)

    sketch, basis = _sketch(sample, most, axes, rng)
    with in_place_of_blas():
        rough = _search_sketch(sketch, search, axes)
    scores = dict(sorted(search.scores.items()))

    shares = rough.shares(sample.rows @ basis.T)
    found = settle(sample, Spectral.from_groups(sample, shares, rough.axes @ basis), SETTLE_STEPS)
    if careful < most:
        rows = sample if pool is None else frame.block(as_evidence(pool))
        with in_place_of_blas() as each:
            grown = Batches[Spectral](rows, rng, each).fitted(found.model, most, True)
        found = settle(rows, revived(rows, grown, rng, min(LEAST_ROWS, len(rows) / most / 2)), 1)
    kurtosis = excess_kurtosis(found.model, sample)
    doubtful = n_components is None or (_misfit(kurtosis) and careful == most)
    if doubtful and not _misfit_throughout(kurtosis):
        # The whole sample may show a component too rare, or too faint, for the sketch.
        found = search.improve(sample, found)
        kurtosis = excess_kurtosis(found.model, sample)
    model = found.model if _misfit(kurtosis) or pool else _polished(sample, found.model, rank)

    logger.info("start: %d components, of rank up to %d", found.size, model.ranks.max())
    largest, warnings = max(1, int(model.ranks.max())) if rank is None else rank, []
    if n_components is None and found.size == most:
        warnings.append(bound_warning("n_components", "max_components", most))
    if rank is None and largest == axes < d - 1:
        warnings.append(bound_warning("rank", "max_rank", axes))
    return Start(frame, sample, model, largest, kurtosis, scores, warnings)


def _misfit(kurtosis: Kurtosis) -> bool:
    return abs(kurtosis.overall) > MISFIT_KURTOSIS


def _misfit_throughout(kurtosis: Kurtosis) -> bool:
    """Whether too many components misfit for a wrong basin, which spoils a few, to explain it."""
    faulty = np.abs(kurtosis.by_component) > MISFIT_KURTOSIS
    return bool(faulty.sum() > max(3, len(faulty) / 2))


def _search_sketch(sketch: Block, search: Search, n_axes: int) -> Spectral:
    n, q = sketch.rows.shape
    single = Spectral.from_groups(sketch, np.ones((1, n)), search.rng.normal(size=(1, n_axes, q)))
    for found in search.rounds(sketch, single):
        if _misfit_throughout(excess_kurtosis(found.model, sketch)):
            return _clustered(sketch, found, search.rng)
    return found.model


def _clustered(sketch: Block, found: Scored[Spectral], rng: np.random.Generator) -> Spectral:
    """EM from k-means in place of the model `found`, unless that is clearly worse.

    Data that are not such a mixture have no right basin, but many of about equal likelihood. Among
    those, components that are compact in space agree best with the classes that people name.
    """
    if (groups := k_means(sketch.rows, found.size, rng)) is None:
        return found.model
    probe = rng.normal(size=found.model.axes.shape)
    rival = settle(sketch, Spectral.from_groups(sketch, groups, probe), 2 * SETTLE_STEPS)
    return (rival if found.score - rival.score < TIE * sketch.rows.size else found).model


def _distinct(model: Spectral, sample: Block) -> bool:
    return bool(model.shares(sample.rows).max(axis=0).mean() >= OVERLAP)


def _polished(sample: Block, model: Spectral, rank: int | None) -> Spectral:
    """EM to the end.

    Where components overlap, one may stand in for an axis that another lacks. So they climb with
    every axis that they may have, and only then drop those that do not earn their cost.
    """
    overlapping = not _distinct(model, sample)
    limits = model.ranks
    if overlapping:
        most = rank or min(model.ranks.max() + 1, model.axes.shape[1])
        limits = np.minimum(most, sample.counts.sum() * model.weights // ROWS_PER_AXIS)
    for step in islice(climb(run_on(sample), model, limits), POLISH_STEPS):
        if step.gain < POLISHED_GAIN:
            break
    return settle(sample, step.model, SETTLE_STEPS).model if overlapping else step.model


def _standard_units(sample: Block) -> Frame:
    shares = sample.counts / sample.counts.sum()
    centre = np.einsum("n,nd->d", shares, sample.rows)
    offsets = sample.rows - centre
    scale = float(np.sqrt(np.sum(shares * np.vecdot(offsets, offsets))))
    return Frame(centre, scale)


def _sketch(
    sample: Block, n_components: int, rank: int, rng: np.random.Generator
) -> tuple[Block, Array]:
    """Some rows in a basis (q, d) of their leading directions, found by subspace iteration."""
    size = np.clip(SKETCH_ROWS_PER_COMPONENT * n_components, *SKETCH_ROWS)
    some = sample[np.sort(rng.permutation(len(sample))[: max(size, n_components)])]
    d = some.rows.shape[1]
    q = max(min(n_components * (rank + 1), SKETCH_FEATURES), 2 * rank) + SPARE_FEATURES
    if q >= d:
        return some, np.eye(d)
    basis = rng.normal(size=(q, d))
    for _ in range(3):
        basis = np.linalg.qr(some.rows.T @ (some.rows @ basis.T))[0].T
    return Block(some.index, some.rows @ basis.T, some.weights), basis
