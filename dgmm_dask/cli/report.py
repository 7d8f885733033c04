"""`dgmm-dask report`."""

from typing import Annotated

import typer

from dgmm_dask.cli import cluster, common


def report(
    context: typer.Context,
    model: common.Model,
    data: Annotated[
        str | None, typer.Option(help="Rows to count, and to describe each group by.")
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", help="The HTML file to write.")
    ] = "report.html",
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
        bool, typer.Option("--overwrite", help="Replace any file at the output.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Write one HTML page that says what each cluster or component is.

    An earlier report at the output is replaced.

    \b
    Examples:
      dgmm-dask report model.zarr
      dgmm-dask report model.zarr --data samples.zarr --output report.html
    """
    import dgmm_dask
    from dgmm_dask.report import write_report
    from dgmm_dask.result.clustering import fit_of

    common.refuse_overlap(output, model, data)
    result = dgmm_dask.load(model)
    if data is None:
        write_report(result, output, overwrite=overwrite)
    else:
        samples = common.open_store(data, context.params, fit_of(result))
        with cluster.connected(scheduler, scheduler_file, workers, worker_timeout):
            write_report(result, output, samples, overwrite=overwrite)
    common.say(as_json, {"output": output}, f"Wrote the report to {output}")
