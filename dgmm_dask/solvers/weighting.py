"""How much evidence weighted or repeated rows are, since penalties and tests count rows.

Whole-number weights are copies. Copies of a measurement add no evidence, so rows that were all
entered five times count once. But the counts of a histogram's bins are evidence, each one.
"""

from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block

HEAVIEST_ROW = 3.0  # in rows: a heavier one could pass for a component by itself
EVEN_STEPS = 0.2  # on a grid, most steps are within this share of the one before
FILLED_GRID = 0.3  # of a histogram's bins have the next one filled too


def as_evidence(sample: Block) -> Block:
    """With weights that add up to Kish's effective number of rows."""
    if sample.weights is None:
        return sample
    weights = sample.weights / sample.weights.max()
    weights *= weights.sum() / (weights @ weights)
    return replace(sample, weights=np.minimum(weights, HEAVIEST_ROW))


def as_copies(sample: Block, most: int) -> tuple[Block, float]:
    """For whole-number weights: about `most` rows at most, none with a weight above one.

    Also returns the design effect: how many copies make one row of evidence.
    """
    rows = np.ascontiguousarray(sample.rows)
    if sample.weights is None and len(np.unique(rows[:, 0])) > 2 * len(rows) / 3:
        return sample, 1.0
    whole = rows.view(f"V{rows[0].nbytes}").ravel()
    _, firsts, places = np.unique(whole, return_index=True, return_inverse=True)
    counts = np.bincount(places, sample.counts)[np.argsort(firsts)]
    distinct, effect = sample[np.sort(firsts)], float(np.median(counts))
    effect = 1.0 if effect == 1 or are_bins(distinct.rows) else effect
    if sample.weights is None and effect == 1:
        return sample, 1.0
    counts = counts / max(effect, counts.sum() / most)
    copies = np.ceil(counts).astype(int)
    weights = None if (copies == counts).all() else (counts / copies).repeat(copies)
    return replace(distinct[np.arange(len(copies)).repeat(copies)], weights=weights), effect


def are_bins(rows: Array) -> bool:
    """Whether distinct `rows` (n, d) lie side by side on a grid."""
    rows = rows[np.lexsort(rows.T[::-1])].astype(float)
    levels, ranks = np.unique(rows[:, -1], return_inverse=True)
    steps = np.diff(levels)
    even = len(steps) < 2 or np.median(np.abs(np.diff(steps)) / steps[1:]) < EVEN_STEPS
    beside = (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1) & (np.diff(ranks) == 1)
    return bool(even and beside.sum() >= FILLED_GRID * len(beside))
