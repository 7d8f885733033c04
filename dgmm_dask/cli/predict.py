"""`dgmm-dask predict`."""

from typing import Annotated

import typer

from dgmm_dask.cli import cluster, common


@common.reading_rows
def predict(
    context: typer.Context,
    model: common.Model,
    store: common.Store,
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", help="A .csv, .tsv, .csv.gz or .parquet file, or a Zarr store."
        ),
    ],
    keep: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Copy these columns beside the labels.")
    ] = None,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Add the probability of each label.")
    ] = False,
    log_density: Annotated[
        bool, typer.Option("--log-density", help="Add the log-density.")
    ] = False,
    outlier_score: Annotated[
        bool,
        typer.Option(
            "--outlier-score", help="Add how odd the row is: at 2, one fitted row in 100 is as odd."
        ),
    ] = False,
    explain: Annotated[
        bool,
        typer.Option(
            "--explain",
            help="Add that score, the column most at fault, its value and the expected one.",
        ),
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file or any Zarr store at the output.")
    ] = False,
) -> None:
    """Write each row's most probable component or cluster, in the order of the rows.

    A file gets the column `label`. A store gets the array `labels`, which is a map for a cube, and
    replaces a store of earlier labels. A skipped row has the label -1.

    \b
    Examples:
      dgmm-dask predict model.zarr table.csv --output labels.csv --keep id --probabilities
      dgmm-dask predict model.zarr february.csv --output odd.csv --keep id --explain
      dgmm-dask predict model.zarr samples.zarr --output labels.zarr
    """
    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.engine.cluster import check_workers
    from dgmm_dask.result.clustering import view_of
    from dgmm_dask.result.labelling import Labelling, target_for

    common.refuse_overlap(output, model, store)
    found, target = dgmm_dask.load(model), target_for(output, overwrite)
    target.check()
    view = view_of(found)
    rows = view.rows_of(common.open_store(store, context.params, found))
    outputs = ("probabilities", "log_density", "outlier_score", "explain")
    asked = [name for name in outputs if context.params[name]]
    with cluster.connected_as(context.params) as client:
        labelling = Labelling(view, rows, common.names_in(keep) or [], asked)
        if client:
            check_workers(client, rows.probe)
        labelling.write(target, client)
    facts = {"output": redacted(output), "shape": rows.layout.sample_shape}
    common.say(
        context.params["as_json"], facts, f"Wrote {rows.n_rows:,} labels to {redacted(output)}"
    )
