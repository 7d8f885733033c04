"""The structures that a mixture's covariances can have, and the one count of parameters."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dgmm_dask.mixture.model import Mixture
from dgmm_dask.mixture.product import ProductMixture

Kind: TypeAlias = Literal["isotropic", "proportional", "diagonal", "full"]
"""Component k's covariance is a matrix of low rank plus s_k I, s_k D or D_k; or any matrix."""

# Of each kind: its name without axes, and with some.
_NAMES = {
    "isotropic": ("spherical", "ppca"),
    "proportional": ("spherical", "ppca"),
    "diagonal": ("diagonal", "factors"),
    "full": ("full", "full"),
}


class Structure(NamedTuple):
    kind: Kind
    tied: bool = False  # whether all components have one covariance

    @classmethod
    def of(cls, mixture: Mixture, tied: bool = False) -> Self:
        """As far as the shapes of its arrays tell."""
        _, d, columns = mixture.factors.shape
        if columns >= d:
            return cls("full", tied)
        return cls("diagonal" if mixture.noise.ndim == 2 else "isotropic", tied)

    def name(self, rank: int) -> str:
        """For users, given the largest `rank` of any component."""
        bare, with_axes = _NAMES[self.kind]
        name = with_axes if rank else bare
        return f"tied {name}" if self.tied else name

    def sizes(
        self, ranks: NDArray[np.int64], noisy: NDArray[np.bool_], d: int
    ) -> NDArray[np.float64]:
        """The free parameters of each covariance in `d` features, with a share of the common ones.

        Rotations of a factor do not count. `noisy` (K,) says which components have any noise.
        """
        k = len(ranks)
        noise_size = d if self.kind == "diagonal" else 1
        own = np.minimum(d * ranks - ranks * (ranks - 1) / 2 + noise_size * noisy, d * (d + 1) / 2)
        if self.tied:
            own = own / k
        if self.kind == "proportional":
            return own + (d - 1) / k
        return own


def n_parameters(
    model: Mixture,
    structure: Structure | None = None,
    fixed: Mapping[str, Sequence[int]] | None = None,
) -> int:
    """The free parameters. `fixed` lists the components that hold each part as given."""
    (k, d), fixed = model.means.shape, fixed or {}
    noisy = np.count_nonzero(model.noise.reshape(k, -1), axis=1) > 0
    sizes = (structure or Structure.of(model)).sizes(model.ranks, noisy, d) + np.isfinite(model.dof)
    weights = max(k - 1 - len(fixed.get("weights", ())), 0)
    if isinstance(model, ProductMixture):  # a component holds its shares with its mean
        d += model.levels.size - len(model.levels.spans)
    means = d * (k - len(fixed.get("means", ())))
    covariances = np.delete(sizes, list(fixed.get("covariances", ()))).sum()
    return round(weights + means + covariances)
