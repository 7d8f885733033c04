"""For each row, the cell that the rest of the row makes least likely, and what it implies there."""

from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.mixture.product import ProductMixture
from dgmm_dask.mixture.seen import Gaps, log_density
from dgmm_dask.result.marginals import Marginals
from dgmm_dask.result.outlier_score import CORE, WIDENED, OutlierScore

FIELDS = ("outlier_score", "column", "value", "expected")
SMALL_WEIGHT = 0.1  # a lighter component may be made of anomalies
TILE_VALUES = 2**19  # of a row's numbers and codes, under all components


@dataclass(frozen=True)
class Explainer:
    score: OutlierScore
    marginals: Marginals

    def __call__(self, rows: Array) -> Array:
        """The `FIELDS` of the table's `rows` (n, D), shape (n, 4). A column goes by its place."""
        levels = self.score.levels(rows)
        judges = levels.argmax(axis=0)
        if (by_core := np.flatnonzero(judges == CORE)).size:
            # A large component is no group of anomalies, and so says best what its rows should be.
            widened = self.score.judges[WIDENED]
            large = widened.mixture.weights[widened.labels(rows[by_core])] >= SMALL_WEIGHT
            judges[by_core[large]] = WIDENED
        columns, expected = np.zeros(len(rows), int), np.empty(len(rows))
        for judge in np.unique(judges).tolist():
            table, own = self.score.judges[judge], np.flatnonzero(judges == judge)
            hidden = rows[own].astype(float)
            columns[own] = most_at_fault(table, hidden)
            at = np.arange(len(own)), columns[own]
            hidden[at] = np.nan
            expected[own] = table.filled(hidden, "median")[at]
        if not self.score.table.schema.has_kinds:  # which would have seen to that
            expected = self.marginals.possible(columns, expected)
        values = rows[np.arange(len(rows)), columns]
        return np.column_stack([self.score.scores(rows, levels), columns, values, expected])


def most_at_fault(table: TableModel, rows: Array) -> Array:
    """The place (n,) of each row's most surprising cell, which is no gap."""
    encoded, found = table.schema.encoded(rows), []
    size = min(TILE_VALUES // (len(table) * rows.shape[1]) + 1, table.seen.tile_rows)
    for tile in encoded.pieces(size):
        of_numbers, of_codes = _surprises(table, tile)
        if not table.schema.has_kinds:
            found.append(of_numbers)
            continue
        columns = [
            of_numbers[:, place.numbers].sum(axis=1)
            + (0 if place.code is None else of_codes[:, place.code])
            for place in table.schema.places
        ]
        found.append(np.column_stack(columns))
    return np.where(np.isnan(rows), -np.inf, np.vstack(found)).argmax(axis=1)


def _surprises(table: TableModel, tile: Block) -> tuple[Array, Array]:
    """For each number (n, d) and each code (n, m), and zero for a gap.

    It is the log-density of the cell's likeliest value less that of its own, given the rest of the
    row. For one Gaussian, that is half the square of its standardised residual.
    """
    model, mixture, gaps = table.seen, table.mixture, Gaps(tile.rows)
    k, dims = len(table), tile.rows.shape[1] - gaps.counts
    joint, without = np.empty((k, len(tile))), np.empty((k, *tile.rows.shape))
    peaks = np.empty(mixture.means.shape)
    for j, (shape, dof) in enumerate(zip(model.shapes, model.dof, strict=True)):
        seen = shape.complete(gaps, model.means[j])
        pulls, precisions = shape.pulls(seen.offsets)
        constants = np.log(model.weights[j]) - seen.log_determinants / 2
        joint[j] = constants + log_density(dof, seen.distances, dims)
        rest = np.maximum(seen.distances[:, None] - pulls**2 / precisions, 0)
        without[j] = log_density(dof, rest, np.maximum(dims - 1, 0)[:, None])
        without[j] += constants[:, None] - np.log(precisions) / 2
        peaks[j] = np.log(precisions / (2 * np.pi)) / 2
    of_codes = np.zeros((len(tile), 0))
    if isinstance(mixture, ProductMixture) and tile.codes is not None:
        terms = np.pad(np.log(mixture.shares), [(0, 0), (0, 1)])[:, tile.codes]
        of_row = terms.sum(axis=2)
        joint, without = joint + of_row, without + of_row[:, :, None]
        modes = np.log(np.maximum.reduceat(mixture.shares, mixture.levels.starts[:-1], axis=1))
        of_codes = _surprise(joint, joint[:, :, None] - terms, modes)
        of_codes[tile.codes == mixture.levels.size] = 0
    return np.where(gaps.missing, 0, _surprise(joint, without, peaks)), of_codes


def _surprise(joint: Array, without: Array, peaks: Array) -> Array:
    """From the log-joints (K, n), those `without` each cell (K, n, c), and their `peaks` (K, c)."""
    odds = np.exp(without - (top := without.max(axis=0)))
    totals = odds.sum(axis=0)
    whole = joint.max(axis=0)
    whole += np.log(np.exp(joint - whole).sum(axis=0))
    return top + np.log(totals) - whole[:, None] + np.einsum("knc,kc->nc", odds, peaks) / totals
