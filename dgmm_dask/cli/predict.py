"""`dgmm-dask predict`."""

from typing import Annotated, Any

import typer

from dgmm_dask.cli import cluster, common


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
        bool, typer.Option("--probabilities", help="Add each component's probability.")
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
    variable: common.Variable = None,
    feature_dims: common.FeatureDims = None,
    columns: common.Columns = None,
    exclude: common.Exclude = None,
    header: common.Header = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    missing: common.MissingOption = None,
    scheduler: cluster.Scheduler = None,
    scheduler_file: cluster.SchedulerFile = None,
    workers: cluster.Workers = None,
    worker_timeout: cluster.WorkerTimeout = cluster.WAIT_SECONDS,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file or any Zarr store at the output.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Write each row's most probable component, in the order of the rows.

    A file gets the column `label`. A store gets the array `labels`, which is a map for a cube, and
    replaces a store of earlier labels. A skipped row has the label -1.

    \b
    Examples:
      dgmm-dask predict model.zarr table.csv --output labels.csv --keep id --probabilities
      dgmm-dask predict model.zarr samples.zarr --output labels.zarr
    """
    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.engine.cluster import check_workers
    from dgmm_dask.result.labelling import Labelling, target_for

    common.refuse_overlap(output, model, store)
    result, target = dgmm_dask.load(model), target_for(output, overwrite)
    target.check()
    rows = result._open(common.open_store(store, context.params, result))
    scores: dict[str, Any] = {"log_density": result._scorer().log_densities} if log_density else {}
    scores |= {"outlier_score": result._calibrated()} if outlier_score else {}
    asked = (common.names_in(keep) or [], probabilities, scores)
    with cluster.connected(scheduler, scheduler_file, workers, worker_timeout) as client:
        labelling = Labelling(result._predictor(), rows, *asked)
        if client:
            check_workers(client, rows.probe)
        labelling.write(target, client)
    facts = {"output": redacted(output), "shape": rows.layout.sample_shape}
    common.say(as_json, facts, f"Wrote {rows.n_rows:,} labels to {redacted(output)}")
