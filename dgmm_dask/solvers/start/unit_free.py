"""The start for covariances that are blind to units: full ones, and those with diagonal noise."""

from dataclasses import dataclass, replace

import numpy as np

from dgmm_dask.blocks import TILE_ROWS, Array, Block, run_on, tile_rows
from dgmm_dask.likelihood.em import MeanLogDensity
from dgmm_dask.likelihood.factored import Factored
from dgmm_dask.likelihood.full import Full
from dgmm_dask.solvers.likelihood.batches import Batches
from dgmm_dask.solvers.start.moves import Scored, settle
from dgmm_dask.solvers.start.search import SETTLE_STEPS, TIE, Search, k_means
from dgmm_dask.solvers.units import Frame

UnitFree = Full | Factored

# The first few components are sought with every kind of cut, on so few rows that it is quick.
CAREFUL_COMPONENTS, CAREFUL_ROWS = 6, 3000
# Full covariances of more features than the first are sought in the second number of directions.
WIDEST_SEARCH, SKETCH_FEATURES = 80, 40
MANY_COMPONENTS = 20
K_MEANS_STARTS = 3
MORE_COMPACT = 1.08  # times the variance between the components
UNPOOLED_ROWS = 5  # for each component and feature: with fewer, covariances must be pooled


@dataclass(frozen=True)
class Sketch:
    """The rows as the search sees them: in a frame's units, and perhaps in fewer directions."""

    frame: Frame
    unit: UnitFree  # one standard Gaussian there
    basis: Array | None = None  # (d, q): the leading principal directions

    def narrowed(self, sample: Block) -> "Sketch":
        """In few enough directions for a search, judged by rows in the data's own units."""
        if not isinstance(self.unit, Full) or sample.rows.shape[1] <= WIDEST_SEARCH:
            return self
        tiles = (self.frame.rows(tile.rows) for tile in sample.pieces(TILE_ROWS[0]))
        basis = np.linalg.eigh(sum(rows.T @ rows for rows in tiles))[1][:, -SKETCH_FEATURES:].copy()
        grain = replace(self.unit.grain, blur=self.unit.grain.blur @ basis**2)
        return Sketch(self.frame, Full.unit(grain, self.unit.pooled), basis)

    def block(self, block: Block) -> Block:
        """From the data's own units, a piece at a time."""
        rows = np.empty((len(block), self.unit.means.shape[1]), self.unit.grain.dtype)
        for start in range(0, len(block), step := tile_rows(self.frame.centre.nbytes)):
            piece = self.frame.rows(block.rows[start : start + step])
            rows[start : start + step] = piece if self.basis is None else piece @ self.basis
        return Block(block.index, rows, block.weights)


def first_components(
    batches: Batches[UnitFree], unit: UnitFree, least: int, most: int, rng: np.random.Generator
) -> tuple[UnitFree, dict[int, float]]:
    """Between `least` and `most` components; and the score per row at each number tried."""
    sample = batches.rows
    if least == most >= MANY_COMPONENTS:  # which cut came first no longer matters
        one = unit.regrouped(sample, np.ones((1, len(sample))), rng)
        return batches.fitted(one, most, False), {most: 0.0}
    some = sample[:CAREFUL_ROWS]
    search = Search(min(least, CAREFUL_COMPONENTS), min(most, CAREFUL_COMPONENTS), rng)
    *_, found = search.rounds(some, unit.regrouped(some, np.ones((1, len(some))), rng))
    found = max([found, *_from_k_means(some, unit, found.size, rng)], key=_score)
    if least == most:
        return batches.fitted(found.model, most, False), dict(sorted(search.scores.items()))
    model = batches.grown_freely(found.model, most)
    # The search's scores are of fewer rows, so they are shifted to meet the later ones.
    shift = batches.scores[found.size] - search.scores[found.size]
    scores = {size: score + shift for size, score in search.scores.items()} | batches.scores
    return model, dict(sorted(scores.items()))


def is_small_table(sample: Block, model: UnitFree) -> bool:
    """Whether there are fewer rows than parameters, and the careful search has seen them all."""
    careful = len(model) <= CAREFUL_COMPONENTS and len(sample) <= CAREFUL_ROWS
    return careful and len(sample) < model.sizes.sum()


def compact(sample: Block, model: UnitFree, rng: np.random.Generator) -> UnitFree:
    """`model`, unless an optimum of about equal likelihood has clearly more compact components.

    On a small table with heavy tails, the likeliest optimum tends to sort the rows by how wild
    they are, the more so if the components pool their shapes. One that stays near k-means agrees
    far better with the classes that people name.
    """

    def likelihood(model: UnitFree) -> float:
        return run_on(sample)(MeanLogDensity(model))[0]

    def between(model: UnitFree) -> float:
        return model.weights @ np.sum((model.means - model.weights @ model.means) ** 2, axis=1)

    kinds = [unit := model.take([0])]
    if isinstance(unit, Full) and len(sample) >= UNPOOLED_ROWS * model.means.size:
        kinds.append(replace(unit, pooled=False))
    least = likelihood(model) - TIE * sample.rows.shape[1]
    for kind in kinds:
        rivals = [each.model for each in _from_k_means(sample, kind, len(model), rng)]
        best = max((m for m in rivals if likelihood(m) > least), key=between, default=model)
        model = best if between(best) > MORE_COMPACT * between(model) else model
    return model


def _from_k_means(
    block: Block, unit: UnitFree, size: int, rng: np.random.Generator
) -> list[Scored[UnitFree]]:
    starts = [k_means(block.rows, size, rng) for _ in range(K_MEANS_STARTS if size > 1 else 0)]
    models = [unit.regrouped(block, groups, rng) for groups in starts if groups is not None]
    return [settle(block, model, 4 * SETTLE_STEPS) for model in models]


def _score(scored: Scored[UnitFree]) -> float:
    return scored.score
