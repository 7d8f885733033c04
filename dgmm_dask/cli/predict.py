"""`dgmm-dask predict`."""

from typing import Annotated

import typer

from dgmm_dask.cli import cluster, common


def predict(
    model: common.Model,
    store: common.Store,
    output: Annotated[str, typer.Option("--output", "-o", help="Where to write the labels.")],
    variable: common.Variable = None,
    feature_dims: common.FeatureDims = None,
    missing: common.MissingOption = common.Missing.RAISE,
    scheduler: cluster.Scheduler = None,
    scheduler_file: cluster.SchedulerFile = None,
    workers: cluster.Workers = None,
    worker_timeout: cluster.WorkerTimeout = cluster.WAIT_SECONDS,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Write each row's most probable component, as the array `labels` of a Zarr group.

    A cube gives a map. A skipped row has the label -1. Earlier labels at the output are replaced.

    \b
    Example:
      dgmm-dask predict model.zarr samples.zarr --output labels.zarr
    """
    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.data.rows.samples import source_of
    from dgmm_dask.engine.cluster import check_workers
    from dgmm_dask.write.storage import Overwrite, write_rows

    common.refuse_overlap(output, model, store)
    result = dgmm_dask.load(model)
    samples = common.open_store(store, variable, feature_dims, missing)
    labels = result.predict(samples)
    replace: Overwrite = overwrite or "same kind"
    with cluster.connected(scheduler, scheduler_file, workers, worker_timeout) as client:
        if client:
            check_workers(client, source_of(samples).probe)
        write_rows(labels, output, name="labels", overwrite=replace, client=client)
    facts = {"output": redacted(output), "shape": labels.shape}
    common.say(as_json, facts, f"Wrote {labels.size:,} labels to {redacted(output)}")
