"""`dgmm-dask simulate`."""

from typing import Annotated, Any

import typer

from dgmm_dask.cli import cluster, common


def simulate(
    store: Annotated[str, typer.Argument(help="Path or URL of the Zarr store to write.")],
    n_samples: Annotated[int, typer.Option("--n-samples", "-n", help="Rows to draw.")] = 100_000,
    n_features: Annotated[int, typer.Option("--n-features", "-d", help="Their dimension.")] = 100,
    weights: Annotated[
        str | None, typer.Option(help="Mixing weights. Default: 0.2,0.3,0.5.")
    ] = None,
    ranks: Annotated[str | None, typer.Option(help="One, or one each. Default: 3.")] = None,
    noise: Annotated[str | None, typer.Option(help="Variances, likewise. Default: 0.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same mixture and rows.")] = 0,
    chunk_rows: Annotated[int | None, typer.Option(help="Default: about 20 MB of rows.")] = None,
    scheduler: cluster.Scheduler = None,
    scheduler_file: cluster.SchedulerFile = None,
    workers: cluster.Workers = None,
    worker_timeout: cluster.WorkerTimeout = cluster.WAIT_SECONDS,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Draw rows from a random low-rank mixture, and store them with their labels and the truth.

    \b
    Examples:
      dgmm-dask simulate samples.zarr
      dgmm-dask simulate big.zarr -n 10000000 --weights 0.1,0.9 --ranks 2,5 --noise 1
    """
    import dgmm_dask
    from dgmm_dask.data.address.locations import redacted

    shape = {
        "weights": _numbers("--weights", weights, float),
        "ranks": _numbers("--ranks", ranks, int),
        "noise": _numbers("--noise", noise, float),
    }
    with cluster.connected(scheduler, scheduler_file, workers, worker_timeout) as client:
        truth = dgmm_dask.simulate(
            store,
            n_samples,
            n_features=n_features,
            seed=seed,
            chunk_rows=chunk_rows,
            overwrite=overwrite,
            client=client,
            **shape,
        )
    facts = {"output": redacted(store), "n_samples": n_samples, "n_features": n_features}
    facts |= {name: getattr(truth, name).tolist() for name in shape}
    common.say(as_json, facts, f"Wrote {n_samples:,} rows of {truth} to {redacted(store)}")


def _numbers(flag: str, text: str | None, kind: type) -> Any:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes {kind.__name__}s between commas; got {text!r}") from None
