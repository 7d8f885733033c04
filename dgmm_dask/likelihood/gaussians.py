"""What EM needs of a kind of covariance, and what follows from that for every kind."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array, Block, Sums, added
from dgmm_dask.likelihood.kernel import Kernel
from dgmm_dask.likelihood.meetings import ONLY_BEST, Meeting, Route, Sets
from dgmm_dask.mixture import Mixture

# Odds below e^-60 add nothing, and subnormal numbers would slow every later product.
LEAST_LOG_ODDS = -60


class Offsets(Protocol):
    """Where n rows lie with respect to each component. A kind adds what its M-step reuses."""

    @property
    def distances(self) -> Array:
        """The square Mahalanobis distances, shape (K, n)."""


@dataclass(frozen=True)
class Gaussians(ABC):
    """A mixture in the form that its densities are quickest in.

    Every field that is an array has one entry for each component along its first axis.
    """

    weights: Array  # (K,)
    means: Array  # (K, d)

    # The E-step

    @abstractmethod
    def offsets(self, rows: Array) -> Offsets:
        """Of the rows (n, d)."""

    @property
    @abstractmethod
    def log_volumes(self) -> Array:
        """The log-determinant of each covariance, plus the price of any blur: shape (K,)."""

    @abstractmethod
    def sums(self, block: Block, shares: Array, at: Any = None) -> Sums:
        """What `maximise` needs of a block with responsibilities (K, n); `at` may save work."""

    def tile_rows(self) -> int | None:
        """How many rows to take at once. None: any number will do."""
        return None

    def tiles(self, rows: Array) -> Iterator[slice]:
        step = self.tile_rows() or max(len(rows), 1)
        return (slice(start, start + step) for start in range(0, max(len(rows), 1), step))

    @property
    def peaks(self) -> Array:
        """`log_joint` at each component's own mean, shape (K,)."""
        return (
            np.log(self.weights) - (self.means.shape[1] * np.log(2 * np.pi) + self.log_volumes) / 2
        )

    def log_joint(self, at: Offsets) -> Array:
        """log pi_j + log N_j(y_n), shape (K, n)."""
        joint = at.distances * -0.5
        joint += self.peaks[:, None].astype(joint.dtype)
        return joint

    def joint(self, rows: Array) -> Array:
        """`log_joint` of any number of rows (n, d)."""
        return np.hstack([self.log_joint(self.offsets(rows[tile])) for tile in self.tiles(rows)])

    def shares(self, rows: Array) -> Array:
        """The responsibilities for the rows (n, d), shape (K, n)."""
        return posterior(self.joint(rows))[0]

    # The same steps for only some pairs of a row and a component. Without a kernel, they take a
    # group of rows, or a component, at a time.

    @property
    def kernel(self) -> Kernel | None:
        return None

    @property
    def sparse(self) -> bool:
        """Whether EM's own steps are taken this way."""
        return self.kernel is not None

    def meet(self, rows: Array, least_share: float, route: Route | None = None) -> Meeting:
        """The E-step along a `route`; by default each of the rows (n, d) meets all components."""
        if self.kernel:
            return self.kernel.meet(
                rows, route or Route.everywhere(len(rows), len(self)), least_share
            )
        (starts, members), lists = route or Route.everywhere(len(rows), len(self))
        parts = []
        for own, met in zip(
            np.split(members, starts[1:-1]),
            np.split(lists.members, lists.starts[1:-1]),
            strict=True,
        ):
            some = self.take(met) if route else self
            shift, group = np.log(self.weights[met].sum()), rows[own] if route else rows
            for tile in some.tiles(group):
                joint = some.log_joint(at := some.offsets(group[tile]))
                (shares, log_densities), best = posterior(joint), joint.argmax(axis=0)
                shares *= shares >= np.minimum(least_share, shares.max(axis=0))
                components, places = np.nonzero(shares)
                values = shares[components, places] / shares.sum(axis=0)[places]
                each_row = (
                    met[best],
                    log_densities + shift,
                    at.distances[best, np.arange(len(best))],
                )
                parts.append((*each_row, met[components], own[tile][places], values))
        found, order = list(map(np.concatenate, zip(*parts, strict=True))), np.argsort(members)
        return Meeting(*(part[order] for part in found[:3]), *found[3:])

    def labels(self, rows: Array) -> Array:
        """The likeliest component of each of the rows (n, d)."""
        return self.meet(rows, ONLY_BEST).best

    def joints_at(self, rows: Array, pairs: csr_array) -> Array:
        """`log_joint` at each entry of `pairs` (K, n), in the order of its data."""
        if self.kernel:
            return self.kernel.joints(rows, pairs)
        own = np.split(pairs.indices, pairs.indptr[1:-1])
        joints = [self.take([j]).joint(rows[members])[0] for j, members in enumerate(own)]
        return np.concatenate(joints) + np.log(self.weights)[Sets.of_matrix(pairs).labels()]

    def gathered(self, rows: Array, shares: csr_array) -> Sums:
        """`sums`, for responsibilities (K, n) that are sparse, and hold the rows' weights."""
        parts = []
        for j, members in enumerate(np.split(shares.indices, shares.indptr[1:-1])):
            # A trace of its own mean keeps a component without rows finite.
            own = np.vstack([rows[members], self.means[j].astype(rows.dtype)])
            counts = np.append(shares.data[shares.indptr[j] : shares.indptr[j + 1]], 1e-12)
            parts.append(
                self.take([j]).sums(Block(np.arange(len(own)), own, counts), np.ones((1, len(own))))
            )
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def cross_divergences(self) -> Array | None:
        """KL(i, j) for all pairs, shape (K, K); None if meeting fewer components saves nothing."""
        return None

    # The M-step

    @abstractmethod
    def maximise(self, sums: Sums, ranks: Array | None = None) -> Self:
        """The next model. `ranks` (K,) are limits; None lets the rows choose."""

    def roughly(self, sums: Sums) -> Self:
        """`maximise`, or something near it and quicker, for a trial of a few steps."""
        return self.maximise(sums)

    def refitted(self, block: Block, shares: Array) -> Self:
        """The M-step for responsibilities (K, n) that are given."""
        parts = (self.sums(block[tile], shares[:, tile]) for tile in self.tiles(block.rows))
        return self.maximise(reduce(added, parts))

    @abstractmethod
    def regrouped(self, block: Block, groups: Array, rng: np.random.Generator) -> Self:
        """A component like this model's only one for each row of `groups` (K, n)."""

    @abstractmethod
    def coordinates(self, near: Self) -> Array:
        """The parameters as rows (K, p), in which a straight line from `near` makes sense."""

    @abstractmethod
    def moved(self, coordinates: Array) -> Self:
        """The valid model nearest to `coordinates` that were taken near this one."""

    @abstractmethod
    def divergences(self, other: Self) -> Array:
        """Each component's Kullback-Leibler divergence from its like in `other`, shape (K,)."""

    # Judging and growing a model

    @property
    @abstractmethod
    def rank_limits(self) -> Array | None:
        """The `ranks` under which `maximise` keeps this model's structure."""

    @property
    @abstractmethod
    def covariance_sizes(self) -> Array:
        """The number of free parameters in each covariance, shape (K,)."""

    @abstractmethod
    def covariance_costs(self, n_rows: float) -> Array:
        """The log-likelihood that each covariance must earn to be more than chance, shape (K,)."""

    @abstractmethod
    def seams(self, block: Block) -> Array:
        """Directions (m, d) along which this model's only component may hide two."""

    @abstractmethod
    def mixture(self) -> Mixture:
        """The same distribution."""

    @property
    def sizes(self) -> Array:
        """The number of free parameters in each component, shape (K,)."""
        return 1 + self.means.shape[1] + self.covariance_sizes

    def complexity(self, n_rows: float) -> float:
        """The log-likelihood that the model must earn: BIC's price, but less for covariances."""
        return float(self.prices(n_rows).sum())

    def prices(self, n_rows: float) -> Array:
        """Each component's part of that, shape (K,)."""
        return (self.means.shape[1] + 2) * np.log1p(n_rows) / 2 + self.covariance_costs(n_rows)

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights / weights.sum())

    def take(self, which: Array | list[int]) -> Self:
        """The mixture of some of the components."""
        parts = {name: part[which] for name, part in self._arrays().items()}
        return replace(self, **parts | {"weights": parts["weights"] / parts["weights"].sum()})

    def holding(self, other: Self, which: list[int]) -> Self:
        """With the means and covariances of `other` for some components."""
        parts = {name: part.copy() for name, part in self._arrays().items() if which}
        for name in parts.keys() - {"weights"}:
            parts[name][which] = getattr(other, name)[which]
        return replace(self, **parts)

    @classmethod
    def joined(cls, models: Sequence[Self], weights: Array) -> Self:
        """The mixture of mixtures, each with its share in `weights`."""
        arrays = [model._arrays() for model in models]
        parts = {name: np.concatenate([each[name] for each in arrays]) for name in arrays[0]}
        parts["weights"] *= np.repeat(weights, [len(model) for model in models])
        return replace(models[0], **parts)

    def __len__(self) -> int:
        return len(self.weights)

    def _arrays(self) -> dict[str, Any]:
        parts = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: part for name, part in parts if isinstance(part, np.ndarray)}


def at_home(shares: Array, distances: Array) -> Array:
    """Each row's square distance from its own component, or surprise, from arrays (K, n)."""
    return np.einsum("kn,kn->n", shares, distances)


def posterior(joint: Array) -> tuple[Array, Array]:
    """From `log_joint`: the responsibilities (K, n) and the log-densities (n,)."""
    peak = joint.max(axis=0)
    odds = joint - peak
    np.exp(np.maximum(odds, LEAST_LOG_ODDS, out=odds), out=odds)
    total = odds.sum(axis=0)
    odds /= total
    return odds, peak + np.log(total)
