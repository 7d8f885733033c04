"""How much evidence weighted or repeated rows are, since penalties and tests count rows.

Whole-number weights are copies. Copies of a measurement add no evidence, so rows that were all
entered five times count once, also if the copies have a tiny jitter. But the counts of a
histogram's bins are evidence, each one.
"""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.likelihood.observation import has_gaps
from dgmm_dask.solvers.search.tuning import FEW_ROWS, LEAST_ROWS

HEAVIEST_ROW = 2.0  # in rows: a few heavier ones could pass for a component with an axis for each
EVEN_STEPS = 0.2  # on a grid, most steps are within this share of the one before
FILLED_GRID = 0.3  # of a histogram's bins have the next one filled too
MOST_COUNTED = 1e7  # rows that a histogram of shares stands for, however small its least one
JITTER = 0.05  # of the distance to any other row: rows that are this near are copies
PROBES = 15  # rows whose neighbours show whether there are such copies


def as_evidence(sample: Block) -> Block:
    """With weights that add up to Kish's effective number of rows."""
    if sample.weights is None:
        return sample
    weights = sample.weights / sample.weights.max()
    weights *= weights.sum() / (weights @ weights)
    return replace(sample, weights=np.minimum(weights, HEAVIEST_ROW))


def as_counts(table: Block) -> Block | None:
    """All rows, with weights that count them; None if the weights are only relative.

    Of a histogram's shares, the least is taken for one row.
    """
    weights = table.weights
    if weights is None or np.all(weights % 1 == 0):
        return table
    if len(np.unique(table.rows, axis=0)) < len(table) or not are_bins(table.rows):
        return None
    return replace(table, weights=weights / max(weights.min(), weights.sum() / MOST_COUNTED))


def as_copies(sample: Block, most: int, n_components: int) -> tuple[Block, float]:
    """For weights that count: about `most` rows at most, none with a weight above one.

    Also returns the design effect: how many copies make one row of evidence.
    """
    originals = _originals(sample.rows, n_components)
    firsts, places = np.unique(originals, return_inverse=True)
    counts = np.bincount(places, sample.counts)
    effect = float(np.median(counts))
    if effect != 1 and are_bins(sample.rows[firsts]):
        effect = 1.0
    if sample.weights is None and effect == 1:
        return sample, 1.0
    return repeated(sample[firsts], counts / effect, most), effect


def repeated(sample: Block, counts: Array, most: int) -> Block:
    """Each row as often as its one of the `counts` (n,) says, but about `most` rows at most."""
    counts = counts / max(1, counts.sum() / most)
    copies = np.ceil(counts).astype(int)
    weights = None if (copies == counts).all() else (counts / copies).repeat(copies)
    return replace(sample[np.arange(len(sample)).repeat(copies)], weights=weights)


def _originals(rows: Array, n_components: int) -> Array:
    """For each of the `rows` (n, d), the place of the first that it is a copy of."""
    if (near := _near_originals(rows, n_components)) is not None:
        return near
    if len(np.unique(rows[:, 0])) > 2 * len(rows) / 3:  # most are distinct
        return np.arange(len(rows))
    whole = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel()
    _, firsts, places = np.unique(whole, return_index=True, return_inverse=True)
    return firsts[places]


def _near_originals(rows: Array, n_components: int) -> Array | None:
    """The same if most rows lie in tight groups, too small and too many to be components."""
    most = min(FEW_ROWS, len(rows) // (LEAST_ROWS * max(n_components, LEAST_ROWS)))
    if most < 2 or has_gaps(rows):
        return None
    some = rows[:: len(rows) // PROBES + 1].astype(float)
    spreads = np.ptp(some, axis=0)
    points = (rows - some[0]) / np.where(spreads > 0, spreads, 1)
    squares, probes = np.vecdot(points, points), points[:: len(rows) // PROBES + 1]
    gaps = squares - 2 * probes @ points.T + np.vecdot(probes, probes)[:, None]
    nearest = np.sort(np.partition(gaps, most, axis=1)[:, 1 : most + 1], axis=1)
    radii = np.sqrt(np.median(nearest.clip(np.finfo(float).eps * len(spreads)), axis=0))
    if not (steps := np.flatnonzero(radii[:-1] < JITTER * radii[1:])).size:
        return None
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    radius = np.sqrt(radii[steps[-1]] * radii[steps[-1] + 1])
    return KDTree(points).query(points, most, distance_upper_bound=radius)[1].min(axis=1)


def are_bins(rows: Array) -> bool:
    """Whether distinct `rows` (n, d) lie side by side on a grid."""
    rows = rows[np.lexsort(rows.T[::-1])].astype(float)
    levels, ranks = np.unique(rows[:, -1], return_inverse=True)
    steps = np.diff(levels)
    even = len(steps) < 2 or np.median(np.abs(np.diff(steps)) / steps[1:]) < EVEN_STEPS
    beside = (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1) & (np.diff(ranks) == 1)
    return bool(even and beside.sum() >= FILLED_GRID * len(beside))
