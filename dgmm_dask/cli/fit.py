"""`dgmm-dask fit`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from dgmm_dask.cli import cluster, common
from dgmm_dask.options import Options

Method = StrEnum("Method", ["auto", "dgmm", "mm", "em"])
Noise = StrEnum("Noise", ["auto", "none", "isotropic", "diagonal"])
Family = StrEnum("Family", ["gaussian", "student"])
Solver = StrEnum("Solver", ["auto", "lbfgs"])
OF_THE_MIXTURE = (
    "n_components rank method order noise family init solver standardize tied keep_order fixed"
)


@common.reading_rows
def fit(
    context: typer.Context,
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
    clusters: Annotated[
        str | None,
        typer.Option(
            metavar="N|auto", help="Find clusters of any shape: so many, or as the rows show."
        ),
    ] = None,
    method: Annotated[
        Method, typer.Option(help="auto: moments or likelihood, as suits the rows.")
    ] = Method.auto,
    order: Annotated[
        int | None, typer.Option(help="The highest order of moment. Default: 4.")
    ] = None,
    noise: Annotated[Noise, typer.Option(help="A noise floor for each component.")] = Noise.auto,
    family: Annotated[
        Family, typer.Option(help="student: Student-t components, for heavy tails.")
    ] = Family.gaussian,
    init: Annotated[str, typer.Option(help="auto, random, or a saved model's path.")] = "auto",
    solver: Annotated[
        Solver, typer.Option(help="lbfgs is the paper's solver, and takes more passes.")
    ] = Solver.auto,
    standardize: Annotated[
        bool | None, typer.Option(help="Centre and scale the rows for moments. Default: yes.")
    ] = None,
    tied: Annotated[bool, typer.Option("--tied", help="One covariance for all.")] = False,
    keep_order: Annotated[
        bool,
        typer.Option(
            "--keep-order",
            help="Keep the components in the order of --init, and do not sort by weight.",
        ),
    ] = False,
    fixed: Annotated[
        list[int] | None,
        typer.Option(metavar="J", help="Leave this component of --init unchanged."),
    ] = None,
    seed: Annotated[
        int,
        typer.Option(
            help="Seeds the choice of sample rows and of starting values. With the same seed, "
            "other chunks or workers change the fit only by rounding, which "
            "is that of float32 on large data."
        ),
    ] = 0,
    max_passes: Annotated[int | None, typer.Option(help="The most reads of the data.")] = None,
    max_components: Annotated[int | None, typer.Option(help="How far to search for K.")] = None,
    max_rank: Annotated[int | None, typer.Option(help="How far to search for the rank.")] = None,
    max_steps: Annotated[
        int, typer.Option(help="How often the moments may be reweighted.")
    ] = Options.max_steps,
    max_iterations: Annotated[
        int | None, typer.Option(help="The most L-BFGS iterations between two reweightings.")
    ] = None,
    sample_rows: Annotated[
        int, typer.Option(help="How many rows to sample for the start.")
    ] = Options.sample_rows,
    cache: Annotated[
        bool | None, typer.Option(help="Keep rows in memory between passes. Default: if they fit.")
    ] = None,
    checkpoint: Annotated[
        str | None, typer.Option(help="A folder to record each pass in, and to resume from.")
    ] = None,
    kinds: common.Kinds = None,
    kind: common.Kind = None,
    sample_weight: common.SampleWeight = None,
    rows: common.Rows = True,
    overwrite: common.Overwrite = False,
) -> None:
    """Fit a mixture to a store or a table, and save it. An earlier model at the output is replaced.

    \b
    Examples:
      dgmm-dask fit table.csv --output model.zarr --exclude id
      dgmm-dask fit table.csv --output groups.zarr --kinds auto --clusters auto
      dgmm-dask fit cube.zarr -o model.zarr -k 16 --feature-dims band
      dgmm-dask fit s3://bucket/samples.zarr -o s3://bucket/model.zarr \\
          --scheduler tcp://scheduler:8786 --checkpoint s3://bucket/checkpoint
    """
    import dgmm_dask
    from dgmm_dask.result.clustering import fit_of
    from dgmm_dask.solvers.plan import FULL_FEATURES
    from dgmm_dask.write.storage import Target

    options = Options(
        sample_rows=sample_rows,
        max_components=max_components,
        max_rank=max_rank,
        max_steps=max_steps,
        max_iterations=max_iterations,
        max_passes=max_passes,
        cache="auto" if cache is None else cache,
        worker_timeout=context.params["worker_timeout"],
    )
    count = _cluster_count(clusters, context)
    common.refuse_overlap(output, store, checkpoint)
    target = Target(output, "model", overwrite or "same kind")
    target.check()
    samples = common.open_store(store, context.params)
    asked: Any = int(rank) if rank and rank.lstrip("+-").isdecimal() else rank
    width = 1 + (asked if isinstance(asked, int) else min(samples.n_features, FULL_FEATURES))
    size = 8 * (n_components or 1) * width * samples.n_features
    target.check(size)
    choices: dict[str, Any] = {
        "method": method.value,
        "noise": noise.value,
        "family": family.value,
        "solver": solver.value,
        "init": init if init in ("auto", "random") else fit_of(dgmm_dask.load(init)).model,
    }
    with cluster.connected_as(context.params) as client:
        how: dict[str, Any] = {
            "seed": seed,
            "client": client,
            "checkpoint": checkpoint,
            "options": options,
        }
        choices |= {"order": order, "standardize": standardize, "tied": tied}
        choices |= {"keep_order": keep_order, "fixed": fixed or ()}
        result = (
            dgmm_dask.find_clusters(samples, count, **how)
            if clusters
            else dgmm_dask.fit(samples, n_components, asked, **choices, **how)
        )
    common.save(result, output, context.params)


def _cluster_count(clusters: str | None, context: typer.Context) -> int | None:
    if clusters is None:
        return None
    defaults = {parameter.name: parameter.default for parameter in context.command.params}
    given = [
        n for n in OF_THE_MIXTURE.split() if (context.params[n] or None) != (defaults[n] or None)
    ]
    if given:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in given)
        raise ValueError(f"--clusters chooses its own mixture; leave out {flags}")
    if clusters != "auto" and not clusters.isdecimal():
        raise ValueError(f"--clusters must be a whole number or auto; got {clusters!r}")
    return None if clusters == "auto" else int(clusters)
