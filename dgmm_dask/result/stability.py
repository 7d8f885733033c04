"""How well each cluster comes back when the rows are resampled (Hennig, 2007)."""

import logging
from dataclasses import replace

import numpy as np

from dgmm_dask.blocks import Array, Block
from dgmm_dask.errors import DataError
from dgmm_dask.grouping import search
from dgmm_dask.kinds.table_model import TableModel
from dgmm_dask.result.predictor import Predictor
from dgmm_dask.result.view import View
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.pilot import HeldRows

logger = logging.getLogger("dgmm_dask")

SAMPLED_ROWS, REPEATS = 10_000, 8
ROWS_EACH = 8  # a cluster needs so many, on average, to be found again


def stability(view: View, sample: Block, repeats: int, seed: int) -> Array:
    """Shape (G,), for a `sample` of the table's rows. NaN for a cluster that has none of them."""
    size, rng = view.predictor.size, np.random.default_rng(seed)
    if len(sample) < ROWS_EACH * size:
        raise DataError(
            f"{len(sample):,} rows are too few to find {size} clusters again; give more"
        )
    labels, indices = view.predictor.labels(sample.rows), []
    for repeat in range(1, repeats + 1):
        logger.info("stability: clustering resample %d of %d", repeat, repeats)
        # Each row that a bootstrap draws is taken once, as copies would pass for tight groups.
        drawn = np.unique(rng.integers(len(sample), size=len(sample)))
        some = sample[drawn]
        refitted = _labels(view, some, size, int(rng.integers(2**31)))
        shared = np.bincount(labels[drawn] * size + refitted, some.counts, size * size)
        shared = shared.reshape(size, size)
        own, theirs = shared.sum(axis=1, keepdims=True), shared.sum(axis=0)
        either = np.where(own > 0, own + theirs - shared, np.nan)
        indices.append(np.max(shared / either, axis=1))
    return np.ma.masked_invalid(indices).mean(axis=0).filled(np.nan)


def _labels(view: View, rows: Block, n_clusters: int, seed: int) -> Array:
    """Of `rows` that are clustered afresh."""
    if n_clusters == 1:
        return np.zeros(len(rows), int)
    rows, schema = replace(rows, index=np.arange(len(rows))), view.schema
    table = Rows(HeldRows(rows), rows.rows.shape, "marginalize", None)
    settings = replace(Settings.of_clusters(seed, None), categorical=bool(schema.levels))
    solution, tree, count = search.find(schema.for_solvers(table), settings, n_clusters)
    model, kept = search.scored_model(solution), solution.data.rows.kept
    if kept is not None:
        schema, rows = (
            schema.plain([schema.names[i] for i in kept]),
            rows.with_rows(rows.rows[:, kept]),
        )
    return Predictor(TableModel(schema, model), (), tree.cut(count, model.weights)).labels(
        rows.rows
    )
