"""A mixture in the table's own units. Methods take and give rows (n, D) of the table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtr

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds import masses
from dgmm_dask.kinds.columns import Angle, Category, Number
from dgmm_dask.kinds.conditionals import CUTOFF, Conditionals
from dgmm_dask.kinds.residuals import FITTED_ROWS, Residuals
from dgmm_dask.kinds.schema import Place, Schema
from dgmm_dask.likelihood.model import NEARLY_GAUSSIAN
from dgmm_dask.likelihood.sparse import Cutoff, Posterior
from dgmm_dask.mixture import Mixture, draw, feature_variances, partly_seen
from dgmm_dask.mixture.product import ProductMixture, drawn_codes
from dgmm_dask.mixture.seen import Seen
from dgmm_dask.solvers.scoring import Scorer

FILLED_VALUES = 2**23  # of all components' conditional means at once, at most
ZERO_EDGES = np.linspace(0, 1.25, 26)  # so that 0 and 1 both keep a cell
REDRAWS = 8  # of a row that falls outside the bounds, before it is clipped


@dataclass(frozen=True, eq=False)
class TableModel:
    schema: Schema
    mixture: Mixture  # of the schema's numbers and codes, with the noise that densities need
    residuals: Residuals | None = None  # that correct the fills

    def with_residuals(self, rows: Block) -> "TableModel":
        """From some of the fitted `rows`, as the solvers had them, with complete numbers."""
        if rows.codes is None:
            return self
        rows = rows[:: len(rows) // FITTED_ROWS + 1]
        return replace(self, residuals=Residuals.fitted(self.mixture, rows, self._table(rows)))

    def with_zeros(self, shares: Array) -> "TableModel":
        """With each count's first cell as wide as it takes to hold its share (D,) of zeros.

        A Gaussian has no edge, and so would miss that share by several points.
        """
        columns, mixture = list(self.schema.columns), self.mixture
        deviations = np.sqrt(feature_variances(mixture))
        for place in self.schema.places if self.schema.has_kinds else ():
            column, i, number = place.column, place.position, place.numbers.start
            if (
                not (isinstance(column, Number) and column.is_count and shares[i])
                or 0 in column.heaps
            ):
                continue
            z = column.transform.forward(ZERO_EDGES)[:, None] - mixture.means[:, number]
            below = stdtr(mixture.dof.clip(max=NEARLY_GAUSSIAN), z / deviations[:, number])
            zeros = below @ (mixture.weights * self.shares(place)[:, 0])
            columns[i] = replace(column, zero_edge=float(np.interp(shares[i], zeros, ZERO_EDGES)))
        return replace(self, schema=replace(self.schema, columns=tuple(columns)))

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer.of(self.mixture)

    def __len__(self) -> int:
        return len(self.mixture.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "seen"}

    def posterior(self, rows: Array, cutoff: Cutoff) -> Posterior:
        """Its log-densities are those of the numbers and codes."""
        return self.scorer.posterior(self.schema.encoded(rows), cutoff)

    def labels(self, rows: Array) -> Array:
        return self.scorer.labels(self.schema.encoded(rows))

    def log_densities(self, rows: Array) -> Array:
        """With a probability for each count, level and heap, and a density for the rest."""
        schema, encoded = self.schema, self.schema.encoded(rows)
        if not schema.has_kinds:
            return self.scorer.log_densities(encoded)
        if not schema.has_numbers:
            encoded = encoded.with_rows(np.full(encoded.rows.shape, np.nan))
        if masses.in_turn(schema):
            found = masses.log_densities(schema, self.mixture, rows, encoded)
        else:
            found = self.scorer.log_densities(encoded)
        for column, position, numbers, code, levels in schema.places:
            if isinstance(column, Number) and not column.is_count:
                seen = ~np.isnan(encoded.rows[:, numbers.start])
                found[seen] += column.transform.log_slopes(rows[seen, position])
            elif isinstance(column, Category) and encoded.codes is not None:
                # The rare levels divide their share, and leave one part for those never seen.
                found -= np.log1p(column.n_rare) * (encoded.codes[:, code] == levels.stop - 1)
        return found

    # Filling

    def filled(self, rows: Array, fill: str, rng: np.random.Generator | None = None) -> Array:
        """In float64. `fill` is "mean", "median", or with `rng`, "draw"."""
        filled, gappy = rows.astype(float), np.flatnonzero(np.isnan(rows).any(axis=1))
        if not len(gappy):
            return filled
        if not self.schema.has_kinds and fill != "median":
            return self.scorer.imputed(rows, rng)
        step = int(np.clip(FILLED_VALUES // self.mixture.means.size, 16, self.seen.tile_rows))
        for tile in np.array_split(gappy, len(gappy) // step + 1):
            own, encoded = filled[tile], self.schema.encoded(filled[tile])
            if rng:
                values = self._drawn(_chosen(self._table(encoded).T, rng), encoded, rng)
            else:
                values = self.centres(np.isnan(own), encoded, self._table(encoded), fill)
            filled[tile] = np.where(np.isnan(own), values, own)
        return filled

    def centres(self, wanted: Array, encoded: Block, responsibilities: Array, fill: str) -> Array:
        """The means or medians, and the likeliest levels, of the cells that are `wanted` (n, D).

        The `encoded` rows have these `responsibilities` (K, n).
        """
        values, numbers = np.full(wanted.shape, np.nan), encoded.rows
        every = Conditionals.of(self.seen, numbers, responsibilities)
        odds = np.zeros((len(numbers), 0))
        if isinstance(self.mixture, ProductMixture):
            odds = responsibilities.T @ self.mixture.shares
            if self.residuals:
                shifts, changes = self.residuals.shifts(self.mixture, encoded, responsibilities)
                every, odds = every._replace(means=every.means + shifts[every.rows]), odds + changes
        for place in self.schema.places:
            column, among = place.column, wanted[:, place.position]
            if not among.any():
                continue
            if isinstance(column, Number):
                own = every.of_number(place.numbers.start, among)
                centre = own.median if fill == "median" else own.mean
                found = column.possible(centre(column, self.shares(place)))
            elif isinstance(column, Angle):
                each = (every.of_number(place.numbers.start + i, among) for i in range(2))
                found = column.values(
                    np.column_stack([own.totals(own.means) for own in each]), None
                )
            else:
                likeliest = odds[among, place.levels][:, :-1].argmax(axis=1)
                found = column.values(numbers[among, :0], likeliest)
            values[among, place.position] = found
        return values

    def shares(self, place: Place) -> Array:
        """Of each of the column's codes, shape (K, l); a number without heaps has one."""
        if place.code is None or not isinstance(self.mixture, ProductMixture):
            return np.ones((len(self), 1))
        return self.mixture.shares[:, place.levels]

    def _table(self, encoded: Block) -> Array:
        """The responsibilities, shape (K, n)."""
        found = self.scorer.posterior(encoded, CUTOFF)
        return found.responsibilities(len(self)).toarray().astype(float)

    @cached_property
    def seen(self) -> Seen:
        return partly_seen(self.mixture)

    # Drawing

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """New rows (n, D), with the component (n,) that each came from."""
        numbers, labels = draw(self.mixture, n, rng)

        def again(j: int, which: Array) -> Array:
            weights = np.where(np.arange(len(self)) == j, 1, np.finfo(float).tiny)
            return draw(replace(self.mixture, weights=weights), len(which), rng)[0]

        numbers = self._within_bounds(numbers, labels, np.ones(numbers.shape, bool), again)
        return self.schema.decoded(numbers, self._drawn_codes(labels, rng)), labels

    def _drawn(self, labels: Array, encoded: Block, rng: np.random.Generator) -> Array:
        """Rows of the table, whose gaps are drawn from the components `labels` (n,)."""

        def again(j: int, which: Array) -> Array:
            return self.seen.filled(j, encoded.rows[which], rng)

        numbers = np.empty(encoded.rows.shape)
        for j in np.unique(labels).tolist():
            numbers[labels == j] = again(j, np.flatnonzero(labels == j))
        numbers = self._within_bounds(numbers, labels, np.isnan(encoded.rows), again)
        return self.schema.decoded(numbers, self._drawn_codes(labels, rng))

    def _within_bounds(
        self, numbers: Array, labels: Array, drawn: Array, again: Callable[[int, Array], Array]
    ) -> Array:
        """Rows are drawn `again` from their own component, as clipping would heap them up."""
        outside = np.arange(len(numbers))
        for _ in range(REDRAWS):
            beyond = self.schema.beyond_bounds(numbers[outside]) & drawn[outside]
            outside = outside[beyond.any(axis=1)]
            for j in np.unique(labels[outside]).tolist():
                own = outside[labels[outside] == j]
                numbers[own] = again(j, own)
        return numbers

    def _drawn_codes(self, labels: Array, rng: np.random.Generator) -> Array | None:
        """A level without a name is never drawn."""
        if not isinstance(self.mixture, ProductMixture):
            return None
        shares = self.mixture.shares.copy()
        for place in self.schema.coded:
            shares[:, place.levels.stop - 1] *= not isinstance(place.column, Category)
        return drawn_codes(replace(self.mixture, shares=shares), labels, rng)


def _chosen(odds: Array, rng: np.random.Generator) -> Array:
    """For each row of `odds` (n, K), a place that is drawn by them."""
    sums = odds.cumsum(axis=1)
    return np.sum(sums[:, :-1] < rng.random((len(odds), 1)) * sums[:, -1:], axis=1)
