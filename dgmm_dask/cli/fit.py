"""`dgmm-dask fit`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from dgmm_dask.cli import cluster, common

Method = StrEnum("Method", ["auto", "dgmm", "mm", "em"])
Noise = StrEnum("Noise", ["auto", "none", "isotropic", "diagonal"])
Solver = StrEnum("Solver", ["auto", "lbfgs"])


def fit(
    store: common.Store,
    output: Annotated[str, typer.Option("--output", "-o", help="Where to save the model.")],
    n_components: Annotated[
        int | None, typer.Option("--n-components", "-k", help="Default: chosen on a sample.")
    ] = None,
    rank: Annotated[
        str | None,
        typer.Option(
            "--rank", "-r", help="The largest rank, from 0; or full. Default: chosen too."
        ),
    ] = None,
    method: Annotated[
        Method, typer.Option(help="auto: moments or likelihood, as suits the rows.")
    ] = Method.auto,
    order: Annotated[
        int | None, typer.Option(help="The highest order of moment. Default: 4.")
    ] = None,
    noise: Annotated[Noise, typer.Option(help="A noise floor for each component.")] = Noise.auto,
    init: Annotated[str, typer.Option(help="auto, random, or a saved model's path.")] = "auto",
    solver: Annotated[Solver, typer.Option(help="lbfgs is the paper's.")] = Solver.auto,
    standardize: Annotated[
        bool | None, typer.Option(help="Centre and scale the rows for moments. Default: yes.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the sample and the start.")] = 0,
    max_passes: Annotated[int | None, typer.Option(help="The most reads of the data.")] = None,
    cache: Annotated[
        bool | None, typer.Option(help="Keep rows in memory between passes. Default: if they fit.")
    ] = None,
    checkpoint: Annotated[
        str | None, typer.Option(help="A folder to record each pass in, and to resume from.")
    ] = None,
    variable: common.Variable = None,
    feature_dims: common.FeatureDims = None,
    missing: common.MissingOption = common.Missing.RAISE,
    sample_weight: Annotated[str | None, typer.Option(help="An array of row weights.")] = None,
    scheduler: cluster.Scheduler = None,
    scheduler_file: cluster.SchedulerFile = None,
    workers: cluster.Workers = None,
    worker_timeout: cluster.WorkerTimeout = cluster.WAIT_SECONDS,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Fit a mixture to a store, and save it. An earlier model at the output is replaced.

    \b
    Examples:
      dgmm-dask fit samples.zarr --output model.zarr
      dgmm-dask fit cube.zarr -o model.zarr -k 16 --feature-dims band
      dgmm-dask fit s3://bucket/samples.zarr -o s3://bucket/model.zarr \\
          --scheduler tcp://scheduler:8786 --checkpoint s3://bucket/checkpoint
    """
    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.settings import FULL_FEATURES
    from dgmm_dask.write.storage import check_writable

    options = dgmm_dask.Options(
        max_passes=max_passes,
        cache="auto" if cache is None else cache,
        worker_timeout=worker_timeout,
    )
    samples = common.open_store(store, variable, feature_dims, missing, sample_weight)
    common.refuse_overlap(output, store, checkpoint)
    asked: Any = int(rank) if rank and rank.lstrip("+-").isdecimal() else rank
    columns = 1 + (asked if isinstance(asked, int) else min(samples.n_features, FULL_FEATURES))
    size = 8 * (n_components or 1) * columns * samples.n_features
    check_writable(output, kind="model", overwrite=overwrite or "same kind", n_bytes=size)
    choices: dict[str, Any] = {
        "method": method.value,
        "noise": noise.value,
        "solver": solver.value,
        "init": init if init in ("auto", "random") else dgmm_dask.load(init).model,
    }
    with cluster.connected(scheduler, scheduler_file, workers, worker_timeout) as client:
        result = dgmm_dask.fit(
            samples,
            n_components,
            asked,
            order=order,
            standardize=standardize,
            seed=seed,
            client=client,
            checkpoint=checkpoint,
            options=options,
            **choices,
        )
    result.save(output, overwrite=overwrite)
    facts = {"output": redacted(output)} | common.facts_of(result)
    common.say(as_json, facts, f"{result.summary()}\n\nSaved the model to {redacted(output)}")
    if not result.converged:
        raise typer.Exit(common.ExitCode.NOT_CONVERGED)
