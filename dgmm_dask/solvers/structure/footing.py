"""What the sample is sure of, which is where the search of all rows sets out from."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.checks import surprises, wild_surprise
from dgmm_dask.likelihood.spectral import NOISE_FLOOR, Spectral
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.likelihood.batches import Batches
from dgmm_dask.solvers.start.sizes import RARE_WEIGHT, Start
from dgmm_dask.solvers.structure.overlap import Overlap
from dgmm_dask.solvers.structure.rare import FEWEST_ROWS

SCANT_ROWS = 200  # of the sample: a component with fewer is too rough to judge other rows by
# In standard errors. Entangled components in a wrong basin misfit by less; real data by hundreds.
MILD_KURTOSIS = 20.0


@dataclass(frozen=True)
class Footing:
    """The start, less components that may be chance or wild rows. All rows bring real ones back."""

    data: Data
    start: Start
    sample: Block
    model: Spectral
    overlap: Overlap
    gaussian: bool  # whether the rows may be such a mixture; else only rare components are sought
    cut: float  # the surprise past which a row is wild

    @classmethod
    def of(cls, data: Data, start: Start, rng: np.random.Generator) -> Self:
        settings, sample, model = data.settings, start.sample, start.model
        overlap = Overlap.of(model, sample)
        entangled = len(overlap.families()) < len(model)
        excused = entangled and abs(start.kurtosis.overall) < MILD_KURTOSIS
        doubted = (start.misfit and not excused) or start.crowded
        if doubted or (settings.noise == "none" and not model.flat.all()):
            return cls(data, start, sample, model, overlap, False, np.inf)
        cut = wild_surprise(sample.rows.shape[1], data.survey.n_rows)
        if 0.5 <= (sure := overlap.counts >= FEWEST_ROWS).mean() < 1:
            model = model.take(np.flatnonzero(sure))
            sample = sample[surprises(model, sample.rows) < cut]
        if settings.n_components and (entangled or overlap.counts.min() < SCANT_ROWS):
            model = Batches[Spectral](sample, rng).without_needless(model)
        overlap = overlap if model is start.model else Overlap.of(model, sample)
        return cls(data, start, sample, model, overlap, True, cut)

    @property
    def firm(self) -> bool:
        """Whether the start is likely to stand, and so is worth a solver's pass."""
        whole = self.model is self.start.model and len(self.sample) == len(self.data.survey.sample)
        common = self.model.weights.min() >= RARE_WEIGHT and not self.scant.any()
        return whole and (not self.gaussian or bool(common and not self.start.misfit))

    @property
    def scant(self) -> Array:
        """Which components the sample has only roughly, shape (K,)."""
        return (self.overlap.counts < SCANT_ROWS) & self.gaussian

    @property
    def limits(self) -> tuple[int, int]:
        """The most components, and axes in each."""
        return self.data.settings.low_rank_sizes(self.sample.rows.shape[1])

    def testable(self, model: Spectral) -> Array:
        """Which components have a noise to test against, shape (K,)."""
        return (model.noise > 100 * NOISE_FLOOR) & self.gaussian
