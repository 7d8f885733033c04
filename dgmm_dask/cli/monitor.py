"""`dgmm-dask drift` and `update`, which follow a model from one batch of rows to the next."""

from typing import Annotated

import typer

from dgmm_dask.cli import cluster, common


@common.reading_rows
def drift(context: typer.Context, model: common.Model, store: common.Store) -> None:
    """Say how far each column of the rows is from the fitted ones, on a scale from 0 to 1.

    A column has drifted if its distance is over 0.05, and more than chance would give.

    \b
    Example:
      dgmm-dask drift model.zarr february.csv --json
    """
    import dgmm_dask
    from dgmm_dask.errors import listed
    from dgmm_dask.result.clustering import fit_of, view_of
    from dgmm_dask.result.summary import text_table

    fit = fit_of(dgmm_dask.load(model))
    samples, names = common.open_store(store, context.params, fit), view_of(fit).description.names
    with cluster.connected_as(context.params):
        table = fit.drift(samples)
    records = table.reset_index().to_dict("records")
    lines = [
        [name, f"{own['distance']:.3f}", "yes" if own["drifted"] else "no"]
        for name, own in sorted(zip(names, records, strict=True), key=lambda x: -x[1]["distance"])
    ]
    drifted = [name for name, _, verdict in lines if verdict == "yes"]
    verdict = f"Drifted: {listed(drifted, str)}" if drifted else "No column has drifted"
    text = f"{text_table([['column', 'distance', 'drifted'], *lines])}\n\n{verdict}"
    facts = {"drifted": table.index[table["drifted"]].tolist(), "columns": records}
    common.say(context.params["as_json"], facts, text)


@common.reading_rows
def update(
    context: typer.Context,
    model: common.Model,
    store: common.Store,
    output: Annotated[
        str, typer.Option("--output", "-o", help="Where to save the new model; it may be MODEL.")
    ],
    keep: Annotated[
        float, typer.Option(help="Multiplies the weight of all earlier rows, from 0 to 1.")
    ] = 1.0,
    sample_weight: common.SampleWeight = None,
    rows: common.Rows = True,
    overwrite: common.Overwrite = False,
) -> None:
    """Take new rows into a model, without reading the earlier ones. Groups keep their numbers.

    \b
    Example:
      dgmm-dask update model.zarr february.csv --output model.zarr --keep 0.5
    """
    import dgmm_dask
    from dgmm_dask.result.clustering import with_new_rows
    from dgmm_dask.write.storage import Target

    common.refuse_overlap(output, store)
    if not common.is_same_place(output, model):
        common.refuse_overlap(output, model)
    Target(output, "model", overwrite or "same kind").check()
    earlier = dgmm_dask.load(model)
    samples = common.open_store(store, context.params, earlier)
    with cluster.connected_as(context.params):
        result = with_new_rows(earlier, samples, keep)
    common.save(result, output, context.params)
