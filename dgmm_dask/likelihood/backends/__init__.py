"""How a tile of rows is computed. The two backends take the same steps, and are tested alike."""

from typing import Protocol

from scipy.sparse import csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood.sparse import Candidates, Cutoff, Posterior


class Backend(Protocol):
    """A model of K components in d features, ready for `rows` (n, d)."""

    def posterior(
        self, rows: Array, cutoff: Cutoff, candidates: Candidates | None, codes: Array | None = None
    ) -> Posterior:
        """Each row's responsibilities among its `candidates`; None stands for all components."""

    def distances(self, rows: Array, pairs: csr_array) -> Array:
        """The distance at each entry of `pairs` (K, n), in the order of its data."""

    def moments(self, rows: Array, pairs: csr_array) -> tuple[Array, Array]:
        """Each component's sums, for rows that it weighs as in `pairs` (K, n).

        Returns
        -------
        first, second : (K, d) and (K, ...), as `Covariance.moments` defines them.
        """
