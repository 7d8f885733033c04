"""A likelihood fit to rows on the driver, and the coordinates that it is in."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, tile_rows
from dgmm_dask.likelihood.covariance.base import Regularisation
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.estep import Pruning, posterior
from dgmm_dask.likelihood.goodness import Kurtosis, excess_kurtosis, with_scoring_noise
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Mixture
from dgmm_dask.mixture.product import Levels, ProductMixture, numeric_parts, with_shares
from dgmm_dask.solvers.data import Data
from dgmm_dask.solvers.plan import Plan
from dgmm_dask.solvers.search.criterion import Comparison
from dgmm_dask.solvers.search.tuning import CUTOFF
from dgmm_dask.solvers.standardiser import Standardiser
from dgmm_dask.solvers.tuning import SINGLE_VALUES

# The least floor that hides the rounding of float32 products. They are not used if that is more
# than the second figure times a column's own floor.
SINGLE_FLOOR, COARSEST = 1e-11, 1e3
OVERLAP = 0.9  # components overlap if the mean of a row's largest responsibility is less
COMPARED_ROWS = 5000  # of the sample: plenty for a mean log-density


@dataclass(frozen=True)
class Space:
    """The standardised features, or for a search only their leading principal directions."""

    standardiser: Standardiser
    regularisation: Regularisation
    basis: Array | None = None  # (q, d), orthonormal rows
    levels: Levels | None = None  # of any category columns

    @classmethod
    def of(cls, data: Data, plan: Plan, sample: Block) -> Self:
        """It depends on no sum over chunks, so a start is the same on any Dask cluster."""
        d = sample.rows.shape[1]
        if equivariant := plan.covariance.equivariant:
            units, floor = Standardiser(*data.columns[:2]), data.columns.floor
        else:
            units, floor = Standardiser.of_rows(sample), np.zeros(d)
        coarse = equivariant and COARSEST * floor.min() < SINGLE_FLOOR
        if data.survey.n_rows * d >= SINGLE_VALUES and not coarse:
            units = units.in_single(data.survey.farthest.rows)
        floor = np.maximum(floor, SINGLE_FLOOR * (units.single and equivariant))
        floor = floor + data.settings.least_variance / units.scale**2
        return cls(units, Regularisation(floor, plan.pooled, units.single), None, data.rows.levels)

    def block(self, block: Block) -> Block:
        """From the data's own units."""
        if self.basis is None:
            return self.standardiser.block(block)
        basis = self.basis.T.astype(self.standardiser.dtype)
        tiles = block.pieces(tile_rows(8 * len(basis)))
        rows = np.vstack([self.standardiser.rows(tile.rows) @ basis for tile in tiles])
        return replace(block, rows=rows)

    def model(self, mixture: Mixture, plan: Plan) -> Model:
        """For a `mixture` in this space, with room for all the axes that the `plan` allows."""
        regularisation = self.regularisation
        if self.basis is not None:
            regularisation = replace(regularisation, floor=self.basis**2 @ regularisation.floor)
        model = Model.of(
            self._with_categories(mixture), plan.covariance, regularisation, plan.family
        )
        return model.with_axes(min(plan.most_axes, model.n_features))

    def unit(self, plan: Plan) -> Model:
        """One component, about as wide as all rows."""
        d = len(self.standardiser.centre if self.basis is None else self.basis)
        variance = 1 if plan.covariance.equivariant else 1 / d
        one = Mixture([1], np.zeros((1, d)), np.zeros((1, d, 0)), variance)
        return self.model(one, plan).with_tie(plan.tied)

    def _with_categories(self, mixture: Mixture) -> Mixture:
        """Its own, if they have these levels; else the shares of all rows in every component."""
        if not (levels := self.levels):
            return Mixture(*numeric_parts(mixture))
        if isinstance(mixture, ProductMixture) and np.array_equal(
            mixture.levels.starts, levels.starts
        ):
            return with_shares(mixture, mixture.shares, levels)
        return with_shares(mixture, np.tile(levels.overall, (len(mixture.weights), 1)), levels)


@dataclass(frozen=True)
class Start:
    plan: Plan
    space: Space
    raw: Block  # sampled rows in the data's own units, with no gaps and no outliers
    sample: Block  # the same in that space
    model: Model
    kurtosis: Kurtosis  # of the sample
    n_fitted: float  # the rows that the model was fitted to
    left_out: Array = field(default_factory=lambda: np.zeros(0, int))  # of `Data.sample`, by index
    comparison: Comparison | None = None  # of the models that the search met
    put_off: bool = False  # whether the search's loop has yet to run, on the pool
    forgone: float = 0.0  # of the criterion, for components that lie farther apart
    pruning: Pruning | None = None
    reference: Block | None = None  # like `raw`, if the pool had more such rows

    @classmethod
    def of(cls, plan: Plan, space: Space, raw: Block, model: Model, **others: Any) -> Self:
        sample = space.block(raw)
        kurtosis = excess_kurtosis(model, sample)
        return cls(plan, space, raw, sample, model, kurtosis, raw.counts.sum(), **others)

    def at(self, model: Model) -> Self:
        return replace(self, model=model, kurtosis=excess_kurtosis(model, self.sample))

    @property
    def standardiser(self) -> Standardiser:
        return self.space.standardiser

    @property
    def gaussian(self) -> bool:
        """Whether the sample passes for a mixture of this kind and size."""
        return not self.kurtosis.misfit

    @property
    def light_tailed(self) -> bool:
        """Whether it also has Gaussian tails."""
        return self.gaussian and not self.plan.family.size

    @property
    def distinct(self) -> bool:
        """Whether the components overlap so little that EM is quick."""
        found = posterior(self.model, self.sample, CUTOFF)
        return bool(found.values[found.components == found.labels[found.rows]].mean() >= OVERLAP)

    @property
    def ppca(self) -> PPCA | None:
        return self.model.covariance if isinstance(self.model.covariance, PPCA) else None

    @property
    def flat(self) -> Array:
        """Which components have no noise, shape (K,). Only a PPCA's can."""
        return self.ppca.flat if self.ppca else np.zeros(len(self.model), bool)

    @property
    def rank(self) -> int:
        """The one that was given, or the largest found."""
        given = self.plan.settings.rank
        return max(1, int(self.model.covariance.ranks.max())) if given is None else given

    @property
    def free_noise(self) -> Array:
        """Which components of a PPCA get a noise variance, shape (K,)."""
        if (noise := self.plan.settings.noise) != "auto":
            return np.full(len(self.model), noise == "isotropic")
        # A factor of rank d needs none, and could not be told from it.
        free = ~self.flat & (self.rank < self.model.n_features)
        # Another start's components are not the sample fit's, so they are all treated alike.
        return free if self.plan.own_start else np.full_like(free, free.any())

    def mixture(self) -> Mixture:
        """In the data's own units."""
        if not self.ppca:
            return self.standardiser.out_of(self.model.mixture())
        ppca, free = self.ppca.with_axes(self.rank), self.free_noise
        factors, noise = ppca.factors_and_noise()
        factors = np.where(free[:, None, None], factors, ppca.noiseless_factors())
        mixture = replace(self.model.mixture(), factors=factors, noise=np.where(free, noise, 0.0))
        return self.standardiser.out_of(mixture)

    def scored(self, mixture: Mixture) -> Model:
        """A `mixture` in the data's own units, in this form, with noise that suits the rows."""
        model = self.model.like(self.standardiser.into(mixture))
        return with_scoring_noise(model, self.sample) if self.ppca else model

    def lead_over(self, mixture: Mixture) -> float:
        """By how many nats per sampled row this model is likelier than `mixture`."""
        some = replace(self, sample=self.sample[:: len(self.sample) // COMPARED_ROWS + 1])
        own, theirs = (
            posterior(model, some.sample).log_densities
            for model in (self.model, some.scored(mixture))
        )
        return float(np.average(own - theirs, weights=some.sample.weights))
