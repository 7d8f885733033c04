"""`dgmm-dask report`."""

from typing import Annotated

import typer

from dgmm_dask.cli import cluster, common


@common.reading_rows
def report(
    context: typer.Context,
    model: common.Model,
    data: Annotated[
        str | None, typer.Option(help="Rows to count, and to describe each group by.")
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", help="The HTML file to write.")
    ] = "report.html",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace any file at the output.")
    ] = False,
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

    common.refuse_overlap(output, model, data)
    result = dgmm_dask.load(model)
    if data is None:
        write_report(result, output, overwrite=overwrite)
    else:
        samples = common.open_store(data, context.params, result)
        with cluster.connected_as(context.params):
            write_report(result, output, samples, overwrite=overwrite)
    common.say(context.params["as_json"], {"output": output}, f"Wrote the report to {output}")
