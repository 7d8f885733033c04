"""The M-step that chooses the structure.

The components' scatter matrices are sufficient for every structure and every rank. So all are
fitted to the same matrices, and ranked by their expected log-likelihood less their penalty. That
reads no row. By EM's inequality, the criterion rises by at least as much as that figure does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.likelihood import estep
from dgmm_dask.likelihood.categories import Categories
from dgmm_dask.likelihood.constraints import averaged
from dgmm_dask.likelihood.covariance.base import Covariance, Regularisation
from dgmm_dask.likelihood.covariance.factor_analyser import FactorAnalyser
from dgmm_dask.likelihood.covariance.full import Full
from dgmm_dask.likelihood.covariance.low_rank import LowRank
from dgmm_dask.likelihood.covariance.ppca import PPCA
from dgmm_dask.likelihood.covariance.proportional import Proportional
from dgmm_dask.likelihood.families import Family
from dgmm_dask.likelihood.model import Model
from dgmm_dask.mixture import Structure
from dgmm_dask.mixture.structure import Kind

SPARE_AXES = 2  # are carried past the largest rank, so that EM can raise it
CLEAR_VARIANCE = 2.0  # times the noise: no error of the noise makes so long an axis
# A structure is not fitted to all components if it trails on so many, by so many nats for each row.
SCREENED_COMPONENTS, HOPELESS = 64, 0.5
KINDS: dict[str, type[Covariance]] = {
    each.kind: each for each in (PPCA, Proportional, FactorAnalyser, Full)
}


class Option(NamedTuple):
    """One structure's M-step."""

    model: Model
    expected: float  # the log-likelihood under the given responsibilities, less a constant
    penalty: float

    @property
    def merit(self) -> float:
        return self.expected - self.penalty


@dataclass(frozen=True)
class Scatters:
    """All that the M-step needs of each component's rows."""

    counts: Array  # (K,)
    means: Array  # (K, d)
    matrices: Array  # (K, d, d): the rows' covariances about those
    family: Family
    regularisation: Regularisation
    categories: Categories | None = None

    @classmethod
    def of(cls, model: Model, rows: Array, responsibilities: csr_array) -> Self:
        """The `responsibilities` (K, n) of the `rows` (n, d) hold their weights."""
        full, regularisation = model.covariance, model.covariance.regularisation
        if not isinstance(full, Full):
            as_precise = replace(regularisation, single=full.dtype == np.float32)
            full = Full.of(model.mixture(), as_precise)
        model = replace(model, covariance=full)
        found = averaged(model, estep.sums(model, rows, responsibilities))
        matrices = full.scatters(found.second)
        return cls(
            found.counts, found.means, matrices, model.family, regularisation, model.categories
        )

    def ranked(self, structures: Sequence[Structure], most_axes: int) -> list[Option]:
        """The best first. A kind with axes is also tried without any.

        One component is tied only if it must be.
        """
        options = []
        ties = sorted({structure.tied for structure in structures})
        for tied in ties if len(self.counts) > 1 else ties[:1]:
            kinds = [structure.kind for structure in structures if structure.tied == tied]
            own = self._pooled() if tied else self
            kinds = own._contenders(kinds, most_axes)
            options += [self._option(each, tied) for each in own._fitted(kinds, most_axes)]
        return sorted(options, key=lambda option: -option.merit)

    def rescaled(self, scale: Array, shift: Array, regularisation: Regularisation) -> Self:
        """Of the rows ``scale * y + shift``."""
        matrices = self.matrices * np.outer(scale, scale)
        means = scale * self.means + shift
        return replace(self, means=means, matrices=matrices, regularisation=regularisation)

    def expected(self, covariance: Covariance) -> float:
        """See `Option`."""
        distances = covariance.traces(self.matrices) + covariance.floor_penalties
        return float(-self.counts @ (covariance.log_determinants + distances) / 2)

    def _contenders(self, kinds: list[Kind], most_axes: int) -> list[Kind]:
        """Of many components, a few are enough to show which of the `kinds` have no chance."""
        step = len(self.counts) // SCREENED_COMPONENTS
        if step < 2 or len(kinds) < 2:
            return kinds
        at = np.argsort(self.counts)[::-step]
        counts, matrices, family = self.counts[at], self.matrices[at], self.family.select(at)
        some = type(self)(counts, self.means[at], matrices, family, self.regularisation)
        options = [some._option(each, False) for each in some._fitted(kinds, most_axes)]
        bar = max(option.merit for option in options) - HOPELESS * counts.sum()
        return list({option.model.covariance.kind for option in options if option.merit >= bar})

    def _option(self, covariance: Covariance, tied: bool) -> Option:
        n_rows = float(self.counts.sum())
        if tied:
            expected = self._pooled().expected(covariance)
            covariance = replace(covariance.select([0] * len(self.counts)), tied=True)
        else:
            expected = self.expected(covariance)
        model = Model(self.counts / n_rows, self.means, covariance, self.family, self.categories)
        return Option(model, expected, model.penalty(n_rows))

    def _pooled(self) -> Self:
        """As one component."""
        matrix = np.tensordot(self.counts / self.counts.sum(), self.matrices, axes=1)
        return replace(self, counts=self.counts.sum(keepdims=True), matrices=matrix[None])

    def _fitted(self, kinds: Sequence[str], most_axes: int) -> Iterator[Covariance]:
        """Untied covariances of each of the `kinds`."""
        k, d, _ = self.matrices.shape
        if "isotropic" in kinds:
            start = self._principal(PPCA, np.ones((k, d)), min(most_axes, d - 1))
            yield from self._low_rank(start, most_axes)
        if set(kinds) == {"isotropic"}:
            return
        blank = Full(self.regularisation, np.zeros((0, d, d)), np.zeros(0))
        full = blank.fitted_to(self.matrices, self.counts)
        if "full" in kinds:
            yield full
        # What the other features leave unexplained of each is a close bound on its noise. More
        # axes than half the features would leave that noise undetermined.
        noise = 1 / full.precision_diagonals.astype(float)
        for kind in (Proportional, FactorAnalyser) if k > 1 else (FactorAnalyser,):
            if kind.kind in kinds:
                shaped = kind.noise_for(noise, self.counts)
                start = self._principal(kind, shaped, min(most_axes, d // 2))
                yield from self._low_rank(start, most_axes)

    def _principal(self, kind: type[LowRank], noise: Array, count: int) -> LowRank:
        """With the `count` leading axes over this `noise` (K, d), but none of them in use yet."""
        k, d = noise.shape
        axes = np.zeros((k, count, d))
        for j, roots in enumerate(np.sqrt(noise) if count else ()):
            whitened = self.matrices[j] / np.outer(roots, roots)
            vectors = eigh(whitened, subset_by_index=(d - count, d - 1), check_finite=False)[1]
            axes[j] = vectors.T[::-1]
        return kind(self.regularisation, noise, axes, np.ones((k, count)))

    def _low_rank(self, start: LowRank, most_axes: int) -> Iterator[LowRank]:
        """Without axes; and with as many as earn their penalties, if any do."""
        yield self._stepped(start.with_axes(None))
        found = self._stepped(start)
        if found.kind != "isotropic":
            found = self._over_settled_noise(found, most_axes)
        if not (rank := found.ranks.max()):
            return
        found = _with_room(found, rank + SPARE_AXES)
        # A rank at the bound shows that the structure is too lean, whatever its noise.
        for _ in range(found.m_steps if rank < most_axes else 0):
            found = self._stepped(found)
        yield found

    def _over_settled_noise(self, found: LowRank, most_axes: int) -> LowRank:
        """The first noise's errors pass for faint axes, so it is settled under the clear ones."""
        clear = np.sum(found.variances > CLEAR_VARIANCE, axis=1)
        if np.array_equal(clear, found.ranks) or 2 * clear.max() > most_axes:
            return found
        settled = _with_room(found, clear.max())
        for _ in range(found.m_steps**2):
            settled = self._stepped(settled, clear)
        return self._stepped(self._principal(type(found), settled.noise, found.axes.shape[1]))

    def _stepped(self, covariance: LowRank, ranks: Array | None = None) -> LowRank:
        second = covariance.of_scatters(self.matrices)
        return covariance.fitted(second, self.counts, ranks, rough=True)


def _with_room(covariance: LowRank, count: int) -> LowRank:
    """With only its first `count` axes."""
    axes, variances = covariance.axes[:, :count], covariance.variances[:, :count]
    return replace(covariance, axes=axes, variances=variances)
