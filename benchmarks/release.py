"""This checkout against an earlier commit, in one run."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zarr

from benchmarks.cases import CASES
from benchmarks.tools import Run, Times, figures, spread, table

ROOT = Path(__file__).parents[1]
# It runs in both trees, and so uses only public names.
FITS = """
import json, logging, sys, time
import dgmm_dask
from distributed import Client

with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR) as client:
    client.run(lambda: __import__("dgmm_dask.api").__name__)
    print(flush=True)
    for path, sizes, seed in map(json.loads, sys.stdin):
        began = time.perf_counter()
        result = dgmm_dask.fit(f"{path}/rows", *sizes, seed=seed)
        seconds, quality = time.perf_counter() - began, [result.score(f"{path}/held_out")]
        if len(sizes) > 1:
            quality += dgmm_dask.estimation_errors(result.model, dgmm_dask.Mixture(
                **json.load(open(f"{path}/truth.json"))))
        print(json.dumps([seconds, result.n_passes, *quality]), flush=True)
"""
IN_MEMORY = """
import json, sys, time
import dgmm_dask, numpy

print(flush=True)
for path, sizes, seed in map(json.loads, sys.stdin):
    rows = numpy.load(path)
    dgmm_dask.fit(rows[:30_000], *sizes)  # for the imports
    began = time.perf_counter()
    dgmm_dask.fit(rows, *sizes, seed=seed)
    print(time.perf_counter() - began, flush=True)
"""
WITH_MEMORY = """
import json, re, sys, time
import dgmm_dask, numpy

print(flush=True)
for path, k, seed in map(json.loads, sys.stdin):
    rows, test = numpy.load(path).values()
    dgmm_dask.fit(rows[:2000], 2)  # for the imports
    began = time.perf_counter()
    result = dgmm_dask.fit(rows, k, seed=seed)
    seconds = time.perf_counter() - began
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
    print(json.dumps([seconds, peak, result.n_passes, result.score(test)]), flush=True)
"""


def _stored(folder: Path, run: Run) -> dict[str, list[int]]:
    """The sizes for each data set, which is written to a folder of its name."""
    from benchmarks.real_data import SETS

    def store(name: str, train: np.ndarray, test: np.ndarray) -> None:
        for part, rows in (("rows", train), ("held_out", test)):
            chunks = (2**21 // rows.shape[1], rows.shape[1])
            zarr.create_array(folder / name / part, data=rows.astype(np.float32), chunks=chunks)

    sizes = {}
    for name in run.size(("speech", "patches", "words", "Indian Pines"), ()):
        store(name, *SETS[name].split())
        sizes[name] = [SETS[name].n_components]
    for name, case in list(CASES.items())[: run.size(4, 1)]:
        truth, rows, _ = case.draw(run.size(200_000, 3000), seed=0, noise=1)
        store(name, rows, truth.sample(20_000, 1))
        parts = {k: getattr(truth, k).tolist() for k in ("weights", "means", "factors", "noise")}
        (folder / name / "truth.json").write_text(json.dumps(parts))
        sizes[name] = [len(case.weights), case.rank]
    return sizes


@contextmanager
def _two_trees(run: Run, script: str) -> Iterator[tuple[Path, Callable[[Any], list[Any]]]]:
    """A scratch folder, and a way to ask `script` in the commit RELEASE and then in this tree."""
    with TemporaryDirectory(dir=run.folder) as scratch:
        folder, commit = Path(scratch).resolve(), os.environ.get("RELEASE", "HEAD")
        subprocess.run(["git", "clone", "-q", ROOT, folder / "source"], check=True)
        subprocess.run(["git", "-C", folder / "source", "checkout", "-q", commit], check=True)
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"]
        subprocess.run([*pip, folder / "release", folder / "source"], check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        trees = [
            subprocess.Popen([sys.executable, "-c", script], cwd=tree, text=True, **pipes)
            for tree in (folder / "release", ROOT)
        ]

        def answer(tree: subprocess.Popen, question: Any) -> Any:
            print(json.dumps(question), file=tree.stdin, flush=True)
            return json.loads(tree.stdout.readline())

        with trees[0], trees[1]:
            for tree in trees:
                tree.stdout.readline()
            yield folder, lambda question: [answer(tree, question) for tree in trees]


def against_a_release(run: Run) -> None:
    """`fit(path, K)` on two workers, by the commit in RELEASE (default: HEAD) and by this checkout.

    They take turns on five seeds. Scores, errors and passes are means, and the time is the median
    of the seeds' ratios. The paper's cases have noise 1, 200,000 rows and their rank given.
    """
    with _two_trees(run, FITS) as (folder, ask):
        sizes = _stored(folder, run)

        def row(name: str) -> list[str]:
            seeds = range(run.size(5, 1))
            runs = np.array([ask([str(folder / name), sizes[name], seed]) for seed in seeds])
            (then, now), seconds = runs.mean(axis=0), runs[:, :, 0].T
            return [
                name,
                f"{then[2]:.3f}, {now[2]:.3f}",
                figures(now[3:] / then[3:], 3),
                f"{then[1]:.1f}, {now[1]:.1f}",
                f"{np.median(seconds[1] / seconds[0]):.2f} of {np.median(seconds[0]):.2f} s",
            ]

        header = "data | held-out score: then, now | errors, over then | passes | time"
        table(header, map(row, sizes))


def a_million_rows(run: Run) -> None:
    """Case B, 1M x 100 float64 in memory, by the commit in RELEASE and by this checkout in turn."""
    with _two_trees(run, IN_MEMORY) as (folder, ask):
        np.save(path := str(folder / "rows.npy"), CASES["B"].draw(run.size(10**6, 3000), 0, 1)[1])

        def row(name: str, sizes: list[int]) -> list[Any]:
            then, now = np.transpose([ask([path, sizes, seed]) for seed in range(run.size(3, 1))])
            return [name, Times(then), Times(now), spread(now / then)]

        table("sizes | then | now | ratio", [row("given", [3, 3]), row("not given", [])])


def a_thousand_components(run: Run) -> None:
    """K = 1,024 on all speech in memory, by the commit in RELEASE and by this checkout in turn.

    Each of three seeds has new processes. Their peak memory includes the rows.
    """
    from benchmarks.real_data import SETS

    runs = []
    for seed in range(run.size(3, 1)):
        with _two_trees(run, WITH_MEMORY) as (folder, ask):
            rows = SETS["speech"].split(seed, run.size(10**9, 2000))
            np.savez(path := str(folder / "rows.npz"), *rows)
            runs.append(ask([path, run.size(1024, 3), seed]))
    then, now = np.transpose(runs, (1, 2, 0))
    table(
        "commit | time | peak memory | passes | held-out log-likelihood, by seed",
        (
            [name, Times(own[0]), spread(own[1], " MB"), spread(own[2]), figures(own[3], 5)]
            for name, own in (("then", then), ("now", now))
        ),
    )
    table("time over then | memory over then", [map(spread, now[:2] / then[:2])])


BENCHMARKS = [against_a_release, a_million_rows, a_thousand_components]
