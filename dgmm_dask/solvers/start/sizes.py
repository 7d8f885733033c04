"""The start: a likelihood fit to the sample, which also chooses the sizes that were not given."""

import logging
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dgmm_dask.blocks import Array, Block, run_on
from dgmm_dask.errors import ConvergenceWarning, DataError
from dgmm_dask.likelihood.checks import Kurtosis, excess_kurtosis
from dgmm_dask.likelihood.density import Spectral, log_joint, offsets, posterior
from dgmm_dask.likelihood.em import ROWS_PER_AXIS
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options
from dgmm_dask.solvers.likelihood.em import climb
from dgmm_dask.solvers.start.search import SETTLE_STEPS, Scored, Search, from_groups, settle
from dgmm_dask.solvers.units import Frame

logger = logging.getLogger("dgmm_dask")

# The search first runs on a sketch: some rows, in their leading principal directions.
SKETCH_ROWS_PER_COMPONENT = 400
SKETCH_ROWS = (2000, 5000)  # least and most
SKETCH_FEATURES = 96  # the most: more directions seldom help to tell components apart
SPARE_FEATURES = 4  # beyond the means and factors, so that noise has somewhere to show
SKETCH_ROUNDS = 3
ROUND_GAIN = 0.02  # nats per row: a round that gains less found no new component
TIE = 0.05  # nats per row and feature: about the spread of EM's optima on real data
OVERLAP = 0.9  # components overlap if a row's likeliest is, on average, less sure than this
HEAVIEST_ROW = 3.0  # in rows: a heavier one could pass for a component by itself
POLISH_STEPS = 100
POLISHED_GAIN = 1e-5  # nats per row: far less than the sample's own error costs
# A normal deviate this large does not come by chance; the margin allows for its skew.
MISFIT_KURTOSIS = 5.0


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

    @property
    def misfit(self) -> bool:
        """Whether the sample is clearly not from a mixture of this kind and size."""
        return _misfit(self.kurtosis)

    def free_noise(self, noise: str) -> Array:
        """Which components get a noise variance, shape (K,)."""
        if noise != "auto":
            return np.full(len(self.model.weights), noise == "isotropic")
        # A factor of rank d needs none, and could not be told from it.
        return ~self.model.flat & (self.rank < self.model.means.shape[1])

    def mixture(self, model: Spectral, free_noise: Array) -> Mixture:
        """`model` in the data's own units, with factors of `rank` columns."""
        full = model.mixture(free_noise)
        trimmed = Mixture(full.weights, full.means, full.factors[:, :, : self.rank], full.noise)
        return self.frame.out_of(trimmed)


def find_start(
    sample: Block, n_components: int | None, rank: int | None, options: Options, seed: int
) -> Start:
    """Fit the sample (in the data's own units), choosing whichever size is None."""
    _check_variety(sample.rows, n_components or 1)
    sample = _as_evidence(sample)
    frame = _standard_units(sample)
    sample, d = frame.block(sample), sample.rows.shape[1]
    most, axes = n_components or options.max_components, rank or min(options.max_rank, d)
    rng = np.random.default_rng(seed)
    search = Search(n_components or 1, most, rng)

    sketch, basis = _sketch(sample, most, axes, rng)
    rough = _search_sketch(sketch, search, axes)
    scores = dict(sorted(search.scores.items()))

    shares, _ = posterior(log_joint(rough, offsets(rough, sample.rows @ basis.T)))
    found = settle(sample, from_groups(sample, shares, rough.axes @ basis), SETTLE_STEPS)
    kurtosis = excess_kurtosis(found.model, sample)
    if (n_components is None or _misfit(kurtosis)) and not _misfit_throughout(kurtosis):
        # The whole sample may show a component too rare, or too faint, for the sketch.
        found = search.improve(sample, found)
        kurtosis = excess_kurtosis(found.model, sample)
    model = found.model if _misfit(kurtosis) else _polished(sample, found.model, rank)

    logger.info("start: %d components, of ranks %s", found.size, model.ranks.tolist())
    largest, warnings = rank or max(1, int(model.ranks.max())), []
    if n_components is None and found.size == most:
        warnings.append(_bound_warning("n_components", "max_components", most))
    if rank is None and largest == axes < d - 1:
        warnings.append(_bound_warning("rank", "max_rank", axes))
    return Start(frame, sample, model, largest, kurtosis, scores, warnings)


def _misfit(kurtosis: Kurtosis) -> bool:
    return abs(kurtosis.overall) > MISFIT_KURTOSIS


def _misfit_throughout(kurtosis: Kurtosis) -> bool:
    """Whether too many components misfit for a wrong basin, which spoils a few, to explain it."""
    faulty = np.abs(kurtosis.by_component) > MISFIT_KURTOSIS
    return bool(faulty.sum() > max(3, len(faulty) / 2))


def _search_sketch(sketch: Block, search: Search, n_axes: int) -> Spectral:
    n, q = sketch.rows.shape
    single = from_groups(sketch, np.ones((1, n)), search.rng.normal(size=(1, n_axes, q)))
    found = settle(sketch, single, SETTLE_STEPS)
    for _ in range(SKETCH_ROUNDS):
        before, found = found, search.improve(sketch, found)
        if _misfit_throughout(excess_kurtosis(found.model, sketch)):
            return _clustered(sketch, found, search.rng)
        if search.exhausted or found.score - before.score < ROUND_GAIN * n:
            break
    return found.model


def _clustered(sketch: Block, found: Scored, rng: np.random.Generator) -> Spectral:
    """EM from k-means in place of the model `found`, unless that is clearly worse.

    Data that are not such a mixture have no right basin, but many of about equal likelihood. Among
    those, components that are compact in space agree best with the classes that people name.
    """
    from scipy.cluster.vq import ClusterError, kmeans2  # slow to import, and seldom needed

    try:
        _, labels = kmeans2(sketch.rows, found.size, minit="++", missing="raise", rng=rng)
    except ClusterError:  # a cluster ran empty
        return found.model
    groups = labels == np.arange(found.size)[:, None]
    probe = rng.normal(size=found.model.axes.shape)
    rival = settle(sketch, from_groups(sketch, groups, probe), 2 * SETTLE_STEPS)
    return (rival if found.score - rival.score < TIE * sketch.rows.size else found).model


def _polished(sample: Block, model: Spectral, rank: int | None) -> Spectral:
    """EM to the end.

    Where components overlap, one may stand in for an axis that another lacks. So they climb with
    every axis that they may have, and only then drop those that do not earn their cost.
    """
    shares, _ = posterior(log_joint(model, offsets(model, sample.rows)))
    overlapping = shares.max(axis=0).mean() < OVERLAP
    limits = model.ranks
    if overlapping:
        most = rank or min(model.ranks.max() + 1, model.axes.shape[1])
        limits = np.minimum(most, sample.counts.sum() * model.weights // ROWS_PER_AXIS)
    for step in islice(climb(run_on(sample), model, limits), POLISH_STEPS):
        if step.gain < POLISHED_GAIN:
            break
    return settle(sample, step.model, SETTLE_STEPS).model if overlapping else step.model


def _check_variety(rows: Array, n_components: int) -> None:
    distinct = set()
    for row in rows:
        distinct.add((row + 0).tobytes())
        if len(distinct) >= max(n_components, 2):
            return
    raise DataError(
        f"the {len(rows):,} sampled rows (n_samples={len(rows)}) hold only {len(distinct)} "
        f"distinct, too few for {n_components} component(s); a fit needs at least two, and one "
        "for each component. Lower n_components, or check the data and Options.sample_rows"
    )


def _as_evidence(sample: Block) -> Block:
    """With weights that add up to the effective number of rows, as the penalties assume."""
    if sample.weights is None:
        return sample
    weights = sample.weights / sample.weights.max()
    weights *= weights.sum() / (weights @ weights)
    return Block(sample.index, sample.rows, np.minimum(weights, HEAVIEST_ROW))


def _standard_units(sample: Block) -> Frame:
    shares = sample.counts / sample.counts.sum()
    centre = np.einsum("n,nd->d", shares, sample.rows)
    offsets = sample.rows - centre
    scale = float(np.sqrt(np.sum(shares * np.vecdot(offsets, offsets))))
    if scale < np.sqrt(np.finfo(float).tiny):
        raise DataError(f"a spread of {scale:.3g} cannot be squared in float64; rescale the data")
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


def _bound_warning(argument: str, option: str, bound: int) -> ConvergenceWarning:
    return ConvergenceWarning(
        f"the search for {argument} hit its upper bound, {bound}, so the data may call for more. "
        f"Give {argument}, or raise Options.{option}"
    )
