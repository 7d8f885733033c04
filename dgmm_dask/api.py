"""`fit` and `fit_dense`: check the arguments, run the stages, and say what went wrong."""

import logging
import os
import warnings
from typing import Any, Literal

from distributed import Client

from dgmm_dask import dense
from dgmm_dask.data.samples import open_samples, source_of
from dgmm_dask.data.source import Source
from dgmm_dask.engine.checkpoint import Checkpoint
from dgmm_dask.engine.passes import Passes
from dgmm_dask.mixture import Mixture, canonical
from dgmm_dask.options import Options
from dgmm_dask.result.fit_result import FitResult
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.problem import Problem
from dgmm_dask.solvers.stopping import Outcome
from dgmm_dask.solvers.units import Frame

logger = logging.getLogger("dgmm_dask")


def fit(
    source: Any,
    n_components: int | None = None,
    rank: int | None = None,
    *,
    method: Literal["dgmm", "mm", "em"] = "dgmm",
    order: int = 4,
    noise: Literal["auto", "none", "isotropic"] = "auto",
    init: Literal["auto", "random"] | Mixture = "auto",
    solver: Literal["auto", "lbfgs"] = "auto",
    standardize: bool = True,
    seed: int = 0,
    client: Client | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    options: Options | None = None,
) -> FitResult:
    """Fit a mixture of low-rank Gaussians to all rows of `source`, in a few passes over them.

    Parameters
    ----------
    source
        A Zarr path or URL, or anything else that `open_samples` takes or returns.
    n_components, rank
        K, and the largest rank that a component may have. None: chosen on a sample. A component
        gets a lower rank if the sample shows no more.
    method
        "dgmm": moments, each order with its own weight. "mm": moments with equal weights.
        "em": maximum likelihood, the better choice if the data are not quite such a mixture.
    order
        The highest order of moment, L, up to 8.
    noise
        "isotropic" adds s_j I to each covariance; "none" is the paper's model; "auto" adds it
        unless a component's rows lie on a flat.
    init
        "auto": a likelihood fit to the sample. "random": the paper's start. Or a `Mixture`.
    solver
        "auto": Gauss-Newton, in a few passes. "lbfgs": the paper's, in a pass per evaluation.
    standardize
        Match moments of the rows centred and divided by one common scale. False: of the raw rows.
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

    Raises
    ------
    DataError
        If the data cannot be used.

    Warns
    -----
    ConvergenceWarning, MisfitWarning, DataWarning
        If the fit is not to be trusted, with the reason.
    """
    options = Options() if options is None else options
    settings = Settings(
        n_components, rank, method, order, noise, init, solver, standardize, seed, options
    )
    rows = _open(source, settings)
    shape = (rows.n_rows, rows.n_features)
    journal = None
    if checkpoint is not None:
        data = {"shape": shape, "dtype": rows.dtype.name, "missing": rows.missing}
        journal = Checkpoint(checkpoint, data | settings.identity())
    with Passes(rows, options, client=client, progress=progress, checkpoint=journal) as passes:
        problem = Problem.prepare(passes, shape, rows.missing, settings)
        outcome = problem.solve(settings.max_passes - passes.count)
        passes.confirm()
    return _conclude(problem, outcome, passes.count, rows)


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
    options = Options() if options is None else options
    settings = Settings(
        n_components, rank, method, order, noise, init, solver, standardize, seed, options, True
    )
    rows = _open(source, settings)
    dense.check_size(rows.n_features, order, method, n_components, rank)
    with Passes(rows, options, client=client, progress=progress) as passes:
        problem = Problem.prepare(passes, (rows.n_rows, rows.n_features), rows.missing, settings)
        solution = dense.fit_moments(
            problem.run,
            problem.initial(),
            problem.free_noise,
            method=method,
            order=order,
            max_steps=options.max_steps,
            max_iterations=options.max_iterations,
            temperature=options.temperature,
            solver=solver,
            seed=seed,
        )
    return _conclude(problem, Outcome(*solution), passes.count, rows)


def _open(source: Any, settings: Settings) -> Source:
    rows = source_of(open_samples(source))
    settings.check_against(rows.n_rows, rows.n_features)
    return rows


def _conclude(problem: Problem, outcome: Outcome, n_passes: int, rows: Source) -> FitResult:
    """The result in the data's own units, after warning of all that is wrong with it."""
    settings, survey, frame = problem.settings, problem.survey, problem.frame
    model = canonical(frame.out_of(outcome.model))
    verdict = problem.judge.verdict(model, outcome)
    for warning in verdict.warnings:
        warnings.warn(warning, stacklevel=3)
    result = FitResult(
        model=model,
        method=settings.method,
        converged=verdict.converged,
        stop_reason=verdict.stop_reason,
        n_samples=survey.n_rows,
        n_passes=n_passes,
        moment_weights=outcome.moment_weights,
        history=outcome.history,
        diagnostics=outcome.diagnostics,
        feature_names=rows.feature_names,
        scoring_noise=problem.judge.scoring_noise(model),
        _frame=Frame(frame.centre.astype(float), frame.scale),
        _total_weight=survey.weight,
        _warnings=tuple(map(str, [*problem.warnings, *verdict.warnings])),
        _chosen=tuple(name for name in ("n_components", "rank") if not getattr(settings, name)),
        _size_scores=problem.start.scores,
    )
    logger.info("%s after %d passes", verdict.stop_reason, n_passes)
    return result
