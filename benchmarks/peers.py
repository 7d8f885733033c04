"""Quality against time on real rows: ours, scikit-learn's and Armadillo's, all on every core.

Armadillo needs g++ and Debian's libarmadillo-dev.
"""

import os
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.mixture import GaussianMixture

from benchmarks.real_data import SETS
from benchmarks.tools import (
    Run,
    Times,
    afresh,
    noting_warnings,
    spread,
    table,
    timed,
)
from dgmm_dask import fit

Point = tuple[float, float]  # seconds, and the held-out log-likelihood
Fitter = Callable[[np.ndarray, np.ndarray, int, int], Point]  # of train, test, K and the seed
OURS, ALL_ROWS = "dgmm-dask", 10**9
# Has glibc keep freed memory. scikit-learn's large temporaries are slow to fault in otherwise.
WARM_HEAP = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}


def _ours(train: np.ndarray, test: np.ndarray, k: int, seed: int, **how: Any) -> Point:
    seconds, result = timed(fit, train, k, seed=seed, **how)
    return seconds, result.score(test) if result.converged else np.nan


def _scikit_learn(
    train: np.ndarray, test: np.ndarray, k: int, seed: int, kind: str = "full", n: int = ALL_ROWS
) -> Point:
    with noting_warnings():
        mixture = GaussianMixture(k, covariance_type=kind, random_state=seed)
        try:
            return timed(mixture.fit, train[:n])[0], mixture.score(test)
        except ValueError:  # a covariance that is singular in float32
            return timed(mixture.fit, train[:n].astype(float))[0], mixture.score(test)


@cache
def _armadillo_program(folder: Path) -> Path:
    source, program = Path(__file__).with_name("armadillo.cpp"), folder.resolve() / "armadillo"
    flags = ["-O3", "-march=native", "-fopenmp", "-DARMA_NO_DEBUG"]
    subprocess.run(["g++", *flags, source, "-o", program, "-larmadillo"], check=True)
    return program


def _armadillo(
    train: np.ndarray, test: np.ndarray, k: int, seed: int, folder: Path, kind: str
) -> Point:
    """Ten steps of k-means, and ten of EM. Its own threads take the cores, so BLAS gets one."""
    files = [folder / "train.bin", folder / "test.bin"]
    for rows, file in zip((train, test), files, strict=True):
        rows.astype(float).tofile(file)
    command = [_armadillo_program(folder), kind, *files, *map(str, (train.shape[1], k, 10, seed))]
    output = subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    for file in files:
        file.unlink()
    seconds, score = map(float, output.split())
    return seconds, score


def _raced(
    run: Run, name: str, k: int, n_rows: int, fitters: dict[str, Fitter]
) -> dict[str, np.ndarray]:
    """Each fitter's points (seeds, 2). A seed also picks the rows. Prints them as a table."""
    found: dict[str, list[Point]] = {label: [] for label in fitters}
    for seed in range(run.size(3, 1)):
        train, test = SETS[name].split(seed, run.size(n_rows, 2000))
        for label, fitter in fitters.items():
            found[label].append(fitter(train, test, run.size(k, 2), seed))
    points = {label: np.array(each) for label, each in found.items()}
    first = next(iter(points.values()))
    table(
        f"{name}, {len(train):,} rows | time | over the first | held-out log-likelihood, by seed",
        (
            [
                label,
                Times(own[:, 0]),
                spread(own[:, 0] / first[:, 0]),
                ", ".join(f"{score:.2f}" for score in own[:, 1]),
            ]
            for label, own in points.items()
        ),
    )
    return points


def full_covariances(run: Run) -> None:
    """K = 32 on 200,000 float32 rows in memory; three seeds. Draws quality-and-time.png."""
    fitters: dict[str, Fitter] = {OURS: _ours, "scikit-learn": _scikit_learn}
    for n in (20_000, 5000):
        fitters[f"scikit-learn on {n:,} rows"] = partial(_scikit_learn, n=n)
    fitters["Armadillo gmm_full"] = partial(_armadillo, folder=run.folder, kind="full")
    figure = Figure(figsize=(10, 4), layout="constrained")
    for name, ax in zip(("speech", "patches"), figure.subplots(1, 2), strict=True):
        points = _raced(run, name, 32, 200_000, fitters)
        for (label, own), marker in zip(points.items(), "*osvD", strict=True):
            gaps = own[:, 1] - points[OURS][:, 1]
            ax.scatter(own[:, 0], gaps, s=110 if label == OURS else 35, marker=marker, label=label)
        ax.set(title=name, xscale="log", xlabel="seconds")
        ax.set_yscale("symlog", linthresh=0.1)
        ax.set(ylabel="held-out log-likelihood, less ours", ylim=(None, 0.1))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(run.folder / "quality-and-time.png", dpi=90)


def diagonal_covariances(run: Run) -> None:
    """K = 256 on all speech; three seeds. scikit-learn gets a heap that keeps its pages."""
    fitters: dict[str, Fitter] = {
        OURS: partial(_ours, rank=0, noise="diagonal"),
        "scikit-learn": partial(afresh, _scikit_learn, kind="diag", environment=WARM_HEAP),
        "Armadillo gmm_diag": partial(_armadillo, folder=run.folder, kind="diag"),
    }
    _raced(run, "speech", 256, ALL_ROWS, fitters)


def many_components(run: Run) -> None:
    """Eight times the components, on all speech: by default, and with diagonal covariances."""

    def eightfold(train: np.ndarray, test: np.ndarray, k: int, seed: int, **how: Any) -> Point:
        return _ours(train, test, 8 * k, seed, **how)

    fit(SETS["speech"].split(0, 2000)[0], 2)  # for the imports
    for k, how in ((32, {}), (512, {"rank": 0, "noise": "diagonal"})):
        fitters = {f"K = {k}": partial(_ours, **how), f"K = {8 * k}": partial(eightfold, **how)}
        _raced(run, "speech", k, ALL_ROWS, fitters)


BENCHMARKS = [full_covariances, diagonal_covariances, many_components]
