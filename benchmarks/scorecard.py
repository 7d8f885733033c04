"""How often the default is right on random mixtures that nothing was tuned to."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from sklearn.mixture import GaussianMixture

from benchmarks.mixtures import Problem, marks
from benchmarks.tools import Run, side_by_side, table
from dgmm_dask import Mixture, fit

SMALL = 100_000  # rows times features times components: the peers take minutes past this
MCLUST = """
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
rows <- as.matrix(read.table(given[1]))
found <- Mclust(rows, G = 1:as.integer(given[2]), verbose = FALSE)$parameters
cat(format(c(found$pro, found$mean, found$variance$sigma), digits = 17))
"""


def _ours(problem: Problem, given: bool) -> Mixture:
    return fit(problem.rows, len(problem.truth.weights) if given else None).model


def _most_components(problem: Problem) -> int:
    """For a peer's loop: a little past the truth, which spares it much time."""
    return len(problem.truth.weights) + 3


def _scikit_learn(problem: Problem) -> Mixture:
    kinds = ("spherical", "diag", "tied", "full")
    fits = (
        GaussianMixture(k + 1, covariance_type=kind, random_state=0).fit(problem.rows)
        for k, kind in product(range(_most_components(problem)), kinds)
    )
    best = min(fits, key=lambda found: found.bic(problem.rows))
    covariances, (k, d) = best.covariances_, best.means_.shape
    if best.covariance_type == "tied":
        covariances = np.broadcast_to(covariances, (k, d, d))
    return Mixture.from_covariances(best.weights_, best.means_, covariances)


def _mclust(problem: Problem) -> Mixture:
    with TemporaryDirectory() as scratch:
        np.savetxt(rows := Path(scratch, "rows.txt"), problem.rows)
        (script := Path(scratch, "fit.R")).write_text(MCLUST)
        command = ["Rscript", script, rows, str(_most_components(problem))]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    values, d = np.array(printed.split(), float), problem.rows.shape[1]
    k = len(values) // (1 + d + d * d)
    weights, means, covariances = np.split(values, [k, k + k * d])
    return Mixture.from_covariances(weights, means.reshape(k, d), covariances.reshape(k, d, d))


def _cpu_seconds() -> float:
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def _row(name: str, fitter: Callable[[Problem], Mixture], problems: list[Problem]) -> list[str]:
    def outcome(problem: Problem) -> tuple[bool, float]:
        began = _cpu_seconds()
        model = fitter(problem)
        seconds = _cpu_seconds() - began
        return marks(problem, model).right, seconds

    right, seconds = np.sum(side_by_side(outcome, problems), axis=0)
    return [name, f"{right:.0f} of {len(problems)}", f"{seconds:.0f} s"]


def _problems(run: Run) -> list[Problem]:
    seeds = os.environ.get("SEEDS", "0:48").split(":")
    return [Problem.drawn(seed) for seed in range(*map(int, seeds))[: run.size(None, 1)]]


def random_mixtures(run: Run) -> None:
    """The problems of benchmarks/mixtures.py for the SEEDS (default 0:48), once each."""
    problems = _problems(run)
    ways = {"nothing": partial(_ours, given=False), "K": partial(_ours, given=True)}
    table("given | right | CPU time", (_row(name, ways[name], problems) for name in ways))


def against_model_selection(run: Run) -> None:
    """The small ones, with nothing given. The peers take the best BIC over K and their structures.

    mclust needs Debian's r-cran-mclust.
    """
    small = [each for each in _problems(run) if each.rows.size * len(each.truth.weights) <= SMALL]
    tools = {"dgmm-dask": partial(_ours, given=False), "scikit-learn": _scikit_learn}
    if shutil.which("Rscript"):
        tools["mclust"] = _mclust
    table("tool | right | CPU time", (_row(name, tools[name], small) for name in tools))


BENCHMARKS = [random_mixtures, against_model_selection]
