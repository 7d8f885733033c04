"""`dgmm-dask impute` and `sample`, which write whole rows."""

from collections.abc import Iterable
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dgmm_dask.cli import cluster, common

if TYPE_CHECKING:
    from dgmm_dask.write.frames import FileTarget

Fill = StrEnum("Fill", ["mean", "median", "draw"])
Output = Annotated[
    str, typer.Option("--output", "-o", help="A .csv, .tsv, .csv.gz or .parquet file.")
]
Seed = Annotated[int | None, typer.Option(min=0, help="Seeds the draws.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a file at the output.")]
SAMPLED_VALUES = 2**22  # at once


@common.reading_rows
def impute(
    context: typer.Context,
    model: common.Model,
    store: common.Store,
    output: Output,
    fill: Annotated[
        Fill, typer.Option(help="What to take from each gap's distribution.")
    ] = Fill.mean,
    seed: Seed = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the rows again, with each gap filled from the rest of its row.

    A category gets its likeliest level, or a drawn one. Columns that the model lacks are copied.

    \b
    Example:
      dgmm-dask impute model.zarr table.csv --output filled.csv --fill median
    """
    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.data.rows.samples import source_of
    from dgmm_dask.result.clustering import view_of
    from dgmm_dask.write.batches import frames_in_order

    common.refuse_overlap(output, model, store)
    target, found = _target(output, overwrite), dgmm_dask.load(model)
    samples = common.open_store(store, context.params, found)
    with cluster.connected_as(context.params) as client:
        filled = view_of(found).impute(samples, fill.value, seed, as_frame=True)
        _write(target, frames_in_order(filled, client))
    facts = {"output": redacted(output), "n_samples": source_of(samples).n_rows}
    text = f"Wrote {facts['n_samples']:,} rows to {facts['output']}"
    common.say(context.params["as_json"], facts, text)


def sample(
    model: common.Model,
    n: Annotated[int, typer.Option("--n-samples", "--rows", "-n", min=1, help="How many rows.")],
    output: Output,
    seed: Seed = None,
    overwrite: Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Write new rows that are drawn from a model, in the table's own columns and units.

    \b
    Example:
      dgmm-dask sample model.zarr -n 1000 --output drawn.csv
    """
    import numpy as np

    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.result.clustering import view_of

    common.refuse_overlap(output, model)
    target, view = _target(output, overwrite), view_of(dgmm_dask.load(model))
    rng, step = np.random.default_rng(seed), SAMPLED_VALUES // len(view.labels) + 1
    _write(target, (view.sample(min(step, n - start), rng) for start in range(0, n, step)))
    facts = {"output": redacted(output), "n_samples": n}
    common.say(as_json, facts, f"Wrote {n:,} rows to {facts['output']}")


def _target(output: str, overwrite: bool) -> "FileTarget":
    from dgmm_dask.write.frames import FileTarget

    target = FileTarget(output, overwrite)
    target.check()
    return target


def _write(target: "FileTarget", frames: Iterable[Any]) -> None:
    from dgmm_dask.write.batches import columns_of

    target.write(map(columns_of, frames))
