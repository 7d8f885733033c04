"""`fit`, `find_clusters` and `fit_dense`: check the arguments, and run the pipeline."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from distributed import Client

from dgmm_dask import dense
from dgmm_dask.arguments import argument
from dgmm_dask.blocks import Array, Run
from dgmm_dask.compiled import tell_if_missing
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.rows.samples import Samples, open_rows
from dgmm_dask.engine.checkpoint import Checkpoint
from dgmm_dask.engine.passes import Passes
from dgmm_dask.engine.plan import check_driver
from dgmm_dask.errors import check_count
from dgmm_dask.grouping import search as grouping
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options
from dgmm_dask.result.clustering import Clustering, portrayed
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.fitting import Fitting
from dgmm_dask.settings import Settings
from dgmm_dask.solvers import pipeline
from dgmm_dask.solvers.memory import driver_bytes
from dgmm_dask.solvers.plan import planned
from dgmm_dask.solvers.stopping import Outcome


def fit(
    source: Any,
    n_components: int | None = None,
    rank: int | Literal["full"] | None = None,
    *,
    method: Literal["auto", "dgmm", "mm", "em"] = "auto",
    order: int | None = None,
    noise: Literal["auto", "none", "isotropic", "diagonal"] = "auto",
    init: Literal["auto", "random"] | Mixture = "auto",
    solver: Literal["auto", "lbfgs"] = "auto",
    standardize: bool | None = None,
    tied: bool = False,
    keep_order: bool = False,
    fixed: Sequence[int] | Mapping[str, Sequence[int]] = (),
    family: Literal["gaussian", "student"] = "gaussian",
    seed: int = 0,
    client: Client | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    options: Options | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> FitResult:
    """Fit a mixture of Gaussians to all rows of `source`, in a few passes over them.

    Parameters
    ----------
    source
        A Zarr store, a table, or anything else that `open_samples` takes or returns. That also
        gives columns their kinds, so that categories can be fitted.
    n_components
        K. None: chosen from the rows. A size that is given stays; if all rows call for more, a
        `MisfitWarning` says so.
    rank
        The largest rank that a component may have, from 0; it gets a lower one if the rows show
        no more. "full": every component has its own full covariance. None: the structure that the
        rows support, from spherical to full, tied or not; see `FitResult.structure`.
    method
        "dgmm": moments, each order with its own weight. "mm": moments with equal weights.
        "em": maximum likelihood. "auto": DGMM if a sample supports low-rank Gaussians, and else
        the likelihood; the result says which, and why. Giving `order`, `standardize`,
        ``solver="lbfgs"`` or ``init="random"``, which only moments have, makes it DGMM.
    order
        The highest order of moment, L, up to 8. None: 4.
    noise
        "isotropic" adds s_j I to each covariance; "none" is the paper's model; "diagonal" adds a
        variance for each feature: factor analysers, or with ``rank=0`` diagonal covariances.
        "auto": with a `rank`, isotropic unless a component's rows lie on a flat; else chosen.
    init
        "auto": a likelihood fit to a sample. "random": the paper's start. Or a `Mixture`.
    solver
        "auto": Gauss-Newton, in a few passes. "lbfgs": the paper's, in a pass per evaluation.
    standardize
        Match moments of the rows centred and divided by one common scale, as with None. False: of
        the raw rows.
    tied
        One covariance for all components. Without a rank or a noise, the rows may choose that too.
    keep_order
        With a `Mixture` as `init`: component j stays j. Otherwise components are sorted by
        decreasing weight.
    fixed
        Indices into `init` of the components whose means and covariances are held. Or, to hold
        them apart, a dict such as ``{"means": [0, 1], "covariances": [1], "weights": [0]}``.
        Either implies `keep_order`.
    family
        "student": Student-t components, each with its own degrees of freedom, for heavy tails.
        The model's covariances are then scale matrices. A Student-t `init` implies it.
    seed
        Seeds the sample and the start. With the same seed, other chunks or workers change the fit
        only by rounding, which is that of float32 on large data.
    client
        By default the current `Client`, and Dask's local threads if there is none.
    checkpoint
        A folder or URL to record each pass in. The same call again resumes from it.
    progress
        Whether to draw bars. None: in a terminal or notebook. The logger "dgmm_dask" gets a line
        for each pass in any case.
    options
        The rarely used settings.
    storage_options
        For fsspec, to reach `source` and `checkpoint` if they are URLs.

    Returns
    -------
    FitResult
        The mixture, how it was reached, and the methods that apply it to rows.

    Raises
    ------
    DataError
        If the data cannot be used.

    Warns
    -----
    ConvergenceWarning, MisfitWarning, DataWarning
        If the fit is not to be trusted, with the reason.
    """
    settings = Settings.asked(
        n_components=n_components,
        rank=rank,
        method=method,
        order=order,
        noise=noise,
        init=init,
        solver=solver,
        standardize=standardize,
        tied=tied,
        keep_order=keep_order,
        fixed=fixed,
        family=family,
        seed=seed,
        options=options,
    )
    return fit_as(source, settings, client, checkpoint, progress, storage_options)


def fit_as(
    source: Any,
    settings: Settings,
    client: Client | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> FitResult:
    """The inside of `fit`, for the estimators."""
    with _passes(source, settings, client, checkpoint, progress, storage_options) as table:
        return table.result(pipeline.fit(table.rows, table.settings))


def find_clusters(
    source: Any,
    n_clusters: int | None = None,
    *,
    seed: int = 0,
    client: Client | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    options: Options | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Clustering:
    """Find groups of any shape in all rows of `source`.

    It fits a mixture of many components, and joins those that a person would see as one group.

    Parameters
    ----------
    source, seed, client, checkpoint, progress, options, storage_options
        As for `fit`.
    n_clusters
        Their number. None: chosen from the gaps and dips in the density of the rows.

    Returns
    -------
    Clustering
        It labels rows, and can be cut to another number without reading any.
    """
    if n_clusters is not None:
        check_count(argument("n_clusters"), n_clusters)
        n_clusters = int(n_clusters)
    settings = Settings.of_clusters(seed, options)
    with _passes(source, settings, client, checkpoint, progress, storage_options) as table:
        solution, tree, count = grouping.find(table.rows, table.settings, n_clusters)
        result = table.result(solution)
    return portrayed(count, result, tree, table.sample(solution))


def fit_dense(
    source: Any,
    n_components: int,
    rank: int,
    *,
    method: Literal["dgmm", "mm", "gmm"] = "dgmm",
    order: int = 4,
    noise: Literal["auto", "none", "isotropic"] = "auto",
    init: Literal["auto", "random"] | Mixture = "auto",
    solver: Literal["auto", "lbfgs"] = "auto",
    standardize: bool = True,
    seed: int = 0,
    client: Client | None = None,
    progress: bool | None = None,
    options: Options | None = None,
) -> FitResult:
    """Fit with explicit moments: the reference for `fit`, for data of a dozen or so features.

    The arguments are those of `fit`, but `method` may also be "gmm", the optimally weighted
    estimator. A problem that is too large is refused at once with a `ValueError`.
    """
    settings = Settings.asked(
        n_components=n_components,
        rank=rank,
        method=method,
        order=order,
        noise=noise,
        init=init,
        solver=solver,
        standardize=standardize,
        seed=seed,
        options=options,
        dense=True,
    )
    rows, options = open_rows(source, Request()), settings.options
    planned(settings.against(rows.n_rows, rows.n_features), rows.n_features)
    dense.check_size(rows.n_features, settings.order, settings.method, n_components, rank)

    def matcher(run: Run, start: Mixture, free_noise: Array) -> Outcome[Mixture]:
        found = dense.fit_moments(
            run,
            start,
            free_noise,
            method=method,
            order=settings.order,
            max_steps=options.max_steps,
            max_iterations=options.max_iterations,
            temperature=options.temperature,
            solver=solver,
            seed=seed,
        )
        return Outcome(*found)

    with _passes(Samples(rows), settings, client, None, progress, None) as table:
        return table.result(pipeline.fit(table.rows, table.settings, matcher=matcher))


@contextmanager
def _passes(
    source: Any,
    settings: Settings,
    client: Client | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
    storage_options: Mapping[str, Any] | None,
) -> Iterator[Fitting]:
    """Open the rows, and refuse a fit that cannot work before any is read."""
    rows = open_rows(source, Request(options=storage_options))
    shape = (rows.n_rows, rows.n_features)
    # The number of features is known only once the columns have their kinds.
    sized, journal = settings if rows.kinds is not None else settings.against(*shape), None
    check_driver(driver_bytes(sized, shape))
    if checkpoint is not None:
        facts: dict[str, Any] = {"shape": shape, "dtype": rows.dtype.name, "missing": rows.missing}
        facts |= {"kinds": rows.kinds, "missing_values": rows.missing_codes}
        identity = facts | sized.identity()
        journal = Checkpoint(checkpoint, identity, sized.former_defaults(), storage_options)
    tell_if_missing()
    with Passes(
        rows, settings.options, client=client, progress=progress, checkpoint=journal
    ) as passes:
        yield Fitting.of(rows, passes, settings, client)
        passes.confirm()
