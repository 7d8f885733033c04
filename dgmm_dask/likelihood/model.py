"""A mixture's parameters, in the form that EM works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.gaps import in_kernel
from dgmm_dask.likelihood.backends.kernel import Kernel, padded
from dgmm_dask.likelihood.categories import Categories
from dgmm_dask.likelihood.covariance.base import Covariance, Regularisation
from dgmm_dask.likelihood.families import Family, Student
from dgmm_dask.likelihood.penalties import label_symmetry, location_penalties, parameter_penalty
from dgmm_dask.likelihood.stacked import Stacked
from dgmm_dask.mixture import Mixture, partly_seen
from dgmm_dask.mixture.product import ProductMixture, with_shares
from dgmm_dask.mixture.seen import Seen

NEARLY_GAUSSIAN = 1e8  # degrees of freedom, for a Gaussian among Student-t components


@dataclass(frozen=True)
class Model(Stacked):
    """K components in d standardised features."""

    weights: Array  # (K,)
    means: Array  # (K, d)
    covariance: Covariance
    family: Family
    categories: Categories | None = None

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        kind: type[Covariance],
        regularisation: Regularisation,
        family: type[Family] | None = None,
    ) -> Self:
        """The same distribution, as far as this `kind` of covariance and `family` can hold it."""
        if family is None and np.isfinite(mixture.dof).any():
            own: Family = Student(mixture.dof.clip(max=NEARLY_GAUSSIAN))
        else:
            own = (family or Family).of(mixture.dof)
        categories = None
        if isinstance(mixture, ProductMixture):
            categories = Categories.of(mixture.levels, mixture.shares)
        covariance = kind.of(mixture, regularisation)
        return cls(mixture.weights, mixture.means, covariance, own, categories)

    def like(self, mixture: Mixture) -> Self:
        """Another distribution, in this model's form."""
        own = self.covariance
        model = self.of(mixture, type(own), own.regularisation, type(self.family))
        return model.with_tie(own.tied)

    def mixture(self) -> Mixture:
        dof = self.family.degrees_of_freedom(len(self))
        numbers = Mixture(self.weights, self.means, *self.covariance.factors_and_noise(), dof)
        own = self.categories
        return with_shares(numbers, own.shares, own.levels) if own else numbers

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_features(self) -> int:
        return self.means.shape[1]

    # Densities

    @cached_property
    def log_constants(self) -> Array:
        """The terms of log(weight x density) that are the same for every row, shape (K,)."""
        return np.log(self.weights) - self.covariance.log_determinants / 2

    def log_joint(self, which: Array | int, distances: Array) -> Array:
        """log(weight x density) of complete rows at `distances` (p,) from components `which`."""
        floored = distances + self.covariance.floor_penalties[which]
        return self.log_constants[which] + self.family.log_density(which, floored, self.n_features)

    @cached_property
    def kernel(self) -> Kernel | None:
        """The model as the C kernel takes it; None if NumPy must do the work."""
        if (maps := self.covariance.packed(self.means)) is None:
            return None
        peaks = self.log_joint(np.arange(len(self)), np.zeros(len(self)))
        table = padded(self.categories.log_shares, maps.values.dtype) if self.categories else None
        if np.isinf(dof := self.family.degrees_of_freedom(len(self))).all():
            return Kernel(maps, peaks, None, table)
        tails = [(dof + self.n_features) / 2, 1 / (dof + self.covariance.floor_penalties)]
        return Kernel(maps, peaks, np.column_stack(tails), table)

    @cached_property
    def conditionals(self) -> Seen:
        """The form that rows with gaps need."""
        return in_kernel(partly_seen(self.mixture()))

    # Comparing and extrapolating

    def divergences(self, other: Self) -> Array:
        """Each component's Kullback-Leibler divergence from its like in `other`, shape (K,)."""
        gaussian = self.covariance.divergences(self.means - other.means, other.covariance)
        found = gaussian + self.family.divergences(other.family, self.n_features)
        if self.categories and other.categories:
            found += self.categories.divergences(other.categories)
        return found

    def coordinates(self, near: Self) -> Array:
        """The parameters as rows (K, p), in which a straight line from `near` makes sense."""
        moves = near.covariance.whitened(self.means - near.means)
        shares = self.categories.coordinates() if self.categories else np.zeros((len(self), 0))
        tails = self.family.coordinates(len(self))
        shapes = self.covariance.coordinates(near.covariance)
        return np.column_stack([np.log(self.weights), moves, tails, shares, shapes])

    def moved(self, coordinates: Array) -> Self:
        """The valid model nearest to `coordinates` (K, p) that were taken near this one."""
        n_levels = self.categories.levels.size if self.categories else 0
        edges = np.cumsum([1, self.n_features, self.family.size, n_levels])
        logits, moves, tails, shares, shapes = np.split(coordinates, edges, axis=1)
        weights = np.maximum(np.exp(logits[:, 0] - logits.max()), np.finfo(float).eps)
        return type(self)(
            weights / weights.sum(),
            self.means + self.covariance.unwhitened(moves),
            self.covariance.moved(shapes),
            self.family.moved(tails),
            self.categories and self.categories.moved(shares),
        )

    # Size

    @property
    def sizes(self) -> Array:
        """The number of free parameters in each component, shape (K,)."""
        return 1 + self.location_size + self.covariance.sizes + self.family.size

    @property
    def location_size(self) -> int:
        """Those of them that say where a component lies: its mean, and its shares."""
        return self.n_features + (self.categories.size if self.categories else 0)

    def penalties(self, n_rows: float, counts: Array | None = None) -> Array:
        """What each component's own parameters cost, shape (K,); see `likelihood.penalties`.

        `counts` (K,) are their numbers of rows, if they are not all of a mixture of `n_rows`.
        """
        counts = n_rows * self.weights if counts is None else counts
        own = location_penalties(counts, self.n_features, n_rows)
        own = own + self.family.size * parameter_penalty(counts)
        if self.categories:
            own = own + self.categories.costs
        if self.covariance.tied:
            return own
        return own + self.covariance.penalties(counts, n_rows)

    def penalty(self, n_rows: float) -> float:
        """That of the whole model."""
        common = self.covariance.common_penalty(n_rows) - label_symmetry(len(self))
        return float(self.penalties(n_rows).sum() + common)

    # Rearranging

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights / weights.sum())

    def take(self, which: Array | list[int]) -> Self:
        """The mixture of the components with these indices."""
        return self.select(which).reweighted(self.weights[which])

    @classmethod
    def joined(cls, models: Sequence[Self], weights: Sequence[float] | None = None) -> Self:
        """The mixture of mixtures with these `weights`, which are equal by default.

        If the first is tied, all components get its covariance.
        """
        every = models[0].concatenated(*models[1:]).with_tie(models[0].covariance.tied)
        shares = np.ones(len(models)) if weights is None else weights
        return every.reweighted(every.weights * np.repeat(shares, list(map(len, models))))

    def with_tie(self, tied: bool) -> Self:
        """With the first component's covariance for all if `tied`, and else with each free."""
        covariance = self.covariance.select([0] * len(self)) if tied else self.covariance
        return replace(self, covariance=replace(covariance, tied=tied))

    def regularised(self, **changes: Any) -> Self:
        """With other fields in its `Regularisation`."""
        regularisation = replace(self.covariance.regularisation, **changes)
        return replace(self, covariance=replace(self.covariance, regularisation=regularisation))

    def with_axes(self, count: int | None = None) -> Self:
        """See `Covariance.with_axes`."""
        return replace(self, covariance=self.covariance.with_axes(count))
