"""`fit` and `fit_dense`: check the arguments, run the stages, and say what went wrong."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from distributed import Client

from dgmm_dask import dense
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.rows.features import Features
from dgmm_dask.data.rows.samples import open_rows
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.checkpoint import Checkpoint
from dgmm_dask.engine.passes import Passes
from dgmm_dask.engine.plan import check_driver
from dgmm_dask.errors import listed
from dgmm_dask.mixture import Mixture
from dgmm_dask.options import Options
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.result.portrait import Portrait
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.choose import solve
from dgmm_dask.solvers.data import Data, Rows, solved
from dgmm_dask.solvers.low_rank import LowRankFit
from dgmm_dask.solvers.memory import driver_bytes
from dgmm_dask.solvers.narrowed import Narrowed
from dgmm_dask.solvers.solution import Solution
from dgmm_dask.solvers.start.sizes import find_start
from dgmm_dask.solvers.start.survey import Unseen
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.threads import suited_to

logger = logging.getLogger("dgmm_dask")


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
    fixed: Sequence[int] = (),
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
        A Zarr store, a CSV or Parquet file, or anything else that `open_samples` takes or returns.
    n_components
        K. None: chosen from the rows. A size that is given stays; if all rows call for more, a
        `MisfitWarning` says so.
    rank
        The largest rank that a component may have, from 0; it gets a lower one if the rows show
        no more. "full": every component has its own full covariance. None: what the rows support.
        That is a low rank if they bear one out, and else full covariances, each shrunk towards
        the others as far as its rows call for. Those are blind to the columns' units.
    method
        "dgmm": moments, each order with its own weight. "mm": moments with equal weights.
        "em": maximum likelihood. "auto": DGMM if a sample bears out low-rank Gaussians, and else
        the likelihood; the result says which, and why. Giving `order`, `standardize`,
        ``solver="lbfgs"`` or ``init="random"``, which only moments have, makes it DGMM.
    order
        The highest order of moment, L, up to 8. None: 4.
    noise
        "isotropic" adds s_j I to each covariance; "none" is the paper's model; "auto" adds it
        unless a component's rows lie on a flat, or its rank is full. "diagonal" adds a variance
        for each feature: factor analysers, or with ``rank=0`` diagonal covariances.
    init
        "auto": a likelihood fit to a sample. "random": the paper's start. Or a `Mixture`.
    solver
        "auto": Gauss-Newton, in a few passes. "lbfgs": the paper's, in a pass per evaluation.
    standardize
        Match moments of the rows centred and divided by one common scale, as with None. False: of
        the raw rows.
    tied
        One covariance for all components.
    keep_order
        With a `Mixture` as `init`: component j stays j. Otherwise weights fall.
    fixed
        Indices into `init` of components whose mean and covariance are held. Implies `keep_order`.
    seed
        The same seed gives the same fit on any chunking and any cluster.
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
        seed=seed,
        options=options,
    )
    rows = open_rows(source, Request(options=storage_options))
    shape = (rows.n_rows, rows.n_features)
    sized, journal = settings.against(*shape), None
    check_driver(driver_bytes(sized, shape))
    if checkpoint is not None:
        facts = {"shape": shape, "dtype": rows.dtype.name, "missing": rows.missing}
        identity = facts | sized.identity()
        journal = Checkpoint(checkpoint, identity, sized.former_defaults(), storage_options)

    def fitted(unread: Rows, settings: Settings) -> FitResult:
        with suited_to(unread.shape[1]):
            return solved(unread, settings, lambda data: _result(data, solve(data)))

    with Passes(
        rows, settings.options, client=client, progress=progress, checkpoint=journal
    ) as passes:
        result = _of_features_seen(fitted, passes, rows, settings)
        passes.confirm()
    return result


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
    settings.against(rows.n_rows, rows.n_features)
    dense.check_size(rows.n_features, settings.order, settings.method, n_components, rank)

    def fitted(unread: Rows, settings: Settings) -> FitResult:
        data = Data.surveyed(unread, settings)
        problem = LowRankFit(data, find_start(data.survey.sample, settings), settings.method, "")
        problem.warn_early()
        found = dense.fit_moments(
            problem.run,
            problem.initial(),
            problem.free_noise,
            method=method,
            order=settings.order,
            max_steps=options.max_steps,
            max_iterations=options.max_iterations,
            temperature=options.temperature,
            solver=solver,
            seed=seed,
        )
        return _result(data, problem.conclude(Outcome(*found)))

    with Passes(rows, options, client=client, progress=progress) as passes:
        return _of_features_seen(fitted, passes, rows, settings)


def _of_features_seen(
    fitted: Callable[[Rows, Settings], FitResult], passes: Passes, rows: Source, settings: Settings
) -> FitResult:
    """The fit of all features; or if some prove to be missing in every row, of the others."""
    features, notes = rows.features, list(rows.data.notes)
    unread = Rows(passes, (rows.n_rows, rows.n_features), rows.missing, features.names)
    try:
        result = fitted(unread, settings.against(*unread.shape))
    except Unseen as unseen:
        logger.warning("%s", note := _note_on_unseen(features, unseen))
        features, notes = replace(features, kept=tuple(unseen.kept.tolist())), [*notes, note]
        shape = (rows.n_rows, len(unseen.kept))
        unread = Rows(Narrowed(passes, unseen.kept), shape, rows.missing, features.names)
        result = fitted(unread, settings.against(*shape))
    return replace(
        result,
        _features=features,
        _readings=tuple(notes),
        _marginalizes=rows.missing == "marginalize",
    )


def _note_on_unseen(features: Features, unseen: Unseen) -> str:
    absent = np.setdiff1d(np.arange(features.count), unseen.kept)
    names = [features.names[i] if features.names else str(i) for i in absent]
    return f"{unseen}, and are left out: {listed(names)}."


def _result(data: Data, solution: Solution) -> FitResult:
    settings, outcome = data.settings, solution.outcome
    unused = settings.method == "auto" and solution.method == "em"
    logger.info("%s after %d passes", outcome.stop_reason, data.run.count)
    return FitResult(
        model=outcome.model,
        method=solution.method,
        converged=outcome.converged,
        stop_reason=outcome.stop_reason,
        n_samples=data.survey.n_rows,
        n_passes=data.run.count,
        moment_weights=np.full(settings.order, np.nan) if unused else outcome.moment_weights,
        history=outcome.history,
        diagnostics=outcome.diagnostics,
        feature_names=data.feature_names,
        _features=Features.named(len(data.survey.mean), data.feature_names),
        scoring_noise=solution.scoring_noise,
        _frame=solution.frame,
        _total_weight=data.survey.weight,
        _warnings=tuple(map(str, data.warnings)),
        _chosen=tuple(name for name in ("n_components", "rank") if getattr(settings, name) is None),
        _size_scores=solution.size_scores,
        _reason=solution.reason,
        _notes=solution.notes,
        _tied=settings.tied,
        _fixed=settings.fixed,
        _portrait=Portrait.of_sample(outcome.model, solution.scoring_noise, data.survey),
    )
