"""What EM needs of a kind of covariance."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.backends.kernel import Maps
from dgmm_dask.likelihood.stacked import Stacked
from dgmm_dask.mixture import Mixture, Structure
from dgmm_dask.mixture.structure import Kind

# A component with fewer rows is made up to this many with rows of the usual shape and size, or it
# could shrink to a point.
PRIOR_ROWS = 4.0


@dataclass(frozen=True)
class Regularisation:
    """What keeps the likelihood finite.

    The fit takes each row as a small cloud of covariance B, the floor. The mean of log N over that
    cloud is log N(y) - tr(Sigma^-1 B) / 2, which is bounded, and whose M-step adds B to the
    scatter. So a component gains nothing by closing in on one value of a whole-number column.
    """

    floor: Array  # (d,): the diagonal of B
    pooled: bool = True  # whether covariances may borrow from each other
    single: bool = False  # whether the floor hides the rounding of float32 products


@dataclass(frozen=True)
class Covariance(Stacked, ABC):
    """The covariances of K components in d features.

    Each component has its own linear coordinates z for a row's offset from its mean, in which its
    spread is moderate. The E-step sums z, the first moment, and whatever the kind needs of z z^T,
    the second. Since both are linear in the rows' moments, gaps, tied covariances and earlier rows
    need nothing more of a kind.
    """

    regularisation: Regularisation
    tied: bool = field(default=False, kw_only=True)  # whether the K are copies of one

    kind: ClassVar[Kind]

    equivariant: ClassVar[bool] = True
    """Whether rescaling a feature only rescales the fit."""

    m_steps: ClassVar[int] = 1
    """How many M-steps it takes to reach the optimum for given responsibilities, or nearly."""

    @classmethod
    @abstractmethod
    def of(cls, mixture: Mixture, regularisation: Regularisation) -> Self:
        """The covariances of a `mixture`, with no variance below the floor."""

    @property
    def structure(self) -> Structure:
        return Structure(self.kind, self.tied)

    @abstractmethod
    def factors_and_noise(self) -> tuple[Array, Array]:
        """As a `Mixture` takes them: (K, d, R), and (K,) or (K, d)."""

    @property
    def dtype(self) -> np.dtype:
        """The precision of the products with rows."""
        return np.dtype(np.float32 if self.regularisation.single else np.float64)

    # The E-step

    @abstractmethod
    def distances(self, j: int, offsets: Array) -> Array:
        """Squared Mahalanobis distances (n,) of rows at `offsets` (n, d) from the j-th mean."""

    @abstractmethod
    def moments(self, j: int, offsets: Array, weights: Array) -> tuple[Array, Array]:
        """Component j's sums.

        Parameters
        ----------
        offsets : (n, d) from its mean.
        weights : (n,)

        Returns
        -------
        first : (d,), the weighted sum of z.
        second : of any shape, linear in the weighted sum of z z^T.
        """

    @property
    @abstractmethod
    def log_determinants(self) -> Array:
        """Shape (K,)."""

    @property
    @abstractmethod
    def floor_penalties(self) -> Array:
        """tr(Sigma^-1 B), shape (K,)."""

    @abstractmethod
    def sensitivities(self, means: Array) -> Array:
        """By how many units of rounding a distance of one may be wrong, shape (K,).

        See `likelihood.rounded`.
        """

    def packed(self, means: Array) -> Maps | None:
        """For the C kernel, given the `means` (K, d). None leaves the work to NumPy."""
        return None

    # The M-step

    @abstractmethod
    def whitened(self, offsets: Array) -> Array:
        """Each component's z (K, d), for one of the `offsets` (K, d)."""

    @abstractmethod
    def unwhitened(self, z: Array) -> Array:
        """The inverse of `whitened`."""

    @abstractmethod
    def centred(self, first: Array, second: Array) -> Array:
        """The mean `second` moments (K, ...) about the mean `first` ones (K, d)."""

    @abstractmethod
    def fitted(self, second: Array, counts: Array, ranks: Array | None, rough: bool) -> Self:
        """The M-step.

        Parameters
        ----------
        second : (K, ...) the mean second moments, about the new means.
        counts : (K,) the number of rows behind each.
        ranks : (K,) the most axes that each may have. None lets the rows choose.
        rough : whether something near the M-step will do, if that is quicker.
        """

    # Comparing and extrapolating

    @abstractmethod
    def coordinates(self, near: Self) -> Array:
        """The parameters as rows (K, p), in which a straight line from `near` makes sense."""

    @abstractmethod
    def moved(self, coordinates: Array) -> Self:
        """The valid covariances nearest to `coordinates` (K, p) that were taken near these."""

    @abstractmethod
    def divergences(self, gaps: Array, other: Self) -> Array:
        """KL(self, other) for each component, shape (K,), if the means differ by `gaps` (K, d)."""

    @abstractmethod
    def cross_distances(self, means: Array, other: Self, other_means: Array) -> Array:
        """The mean distance of component i's rows from component j of `other`, shape (K, K')."""

    # The search

    @property
    @abstractmethod
    def ranks(self) -> Array:
        """The number of axes in use, shape (K,)."""

    def with_axes(self, count: int | None) -> Self:
        """With room for `count` axes in each component; None for just those in use."""
        return self

    @property
    @abstractmethod
    def noisy(self) -> Array:
        """Which components have a noise beside their axes, shape (K,)."""

    @property
    def sizes(self) -> Array:
        """The free parameters in each covariance, with its share of the common ones: (K,)."""
        return self.structure.sizes(self.ranks, self.noisy, len(self.regularisation.floor))

    @abstractmethod
    def penalties(self, counts: Array, n_rows: float) -> Array:
        """What each would cost untied, shape (K,), if it has `counts` (K,) of the `n_rows` rows."""

    def common_penalty(self, n_rows: float) -> float:
        """That of the parameters which belong to all components."""
        if not self.tied:
            return 0.0
        return float(self.select([0]).penalties(np.array([n_rows]), n_rows)[0])

    @abstractmethod
    def traces(self, scatters: Array) -> Array:
        """tr(Sigma^-1 S) for each of the `scatters` (K, d, d): the mean distance of its rows."""

    @abstractmethod
    def split_directions(self, j: int, offsets: Array, weights: Array) -> Iterator[Array]:
        """Directions (d,) along which component j, with rows at `offsets` (n, d), may be two."""
