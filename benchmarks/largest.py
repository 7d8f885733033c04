"""The largest stores that one machine can make, on two workers of 1 GB. Linux only."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask.array as da
import numpy as np
import psutil
import zarr
from scipy.stats import norm, qmc

from benchmarks.cases import CASES, mean_errors, stored
from benchmarks.tools import (
    Run,
    afresh,
    cluster,
    figures,
    noting_warnings,
    peak_megabytes,
    table,
    timed,
)
from dgmm_dask import FitResult, Mixture, estimation_errors, fit

HEADER = "rows | stored | fit | passes | labels | driver | largest worker"
ROW_BYTES = 370  # of case B, compressed
BLOBS = Mixture([0.6, 0.4], [[0, 0], [8, 0]], np.zeros((2, 2, 0)), 1)
RARE_MEAN, RARE_ROWS, SENTINEL = np.array([4.0, 30.0]), 500, -9999
DISTINCT_CHUNKS = 32


def _fit_and_label(path: Path, *sizes: int) -> tuple[FitResult, np.ndarray, list[str], list[Any]]:
    """The result, the rows with each label, the warnings, and the figures."""
    with cluster(memory="1GB") as client, noting_warnings() as caught:
        workers = set(client.nthreads())
        fitting, result = timed(fit, path, *sizes)
        labels = result.predict(path)
        labelling, counts = timed(da.bincount(labels, minlength=len(result.model.weights)).compute)
        peaks = client.run(peak_megabytes)
    if set(peaks) != workers:
        raise RuntimeError("a worker was replaced, and so its peak is unknown")
    size = sum(file.stat().st_size for file in path.rglob("*"))
    row = [f"{counts.sum():,}", f"{size / 1e9:.1f} GB", f"{fitting:.0f} s", result.n_passes]
    row += [f"{labelling:.0f} s", f"{peak_megabytes():.0f} MB", f"{max(peaks.values()):.0f} MB"]
    return result, counts, [str(each.message) for each in caught], row


def beyond_memory(run: Run) -> None:
    """Distinct rows of case B with noise 1, whose files are 1.1 times this machine's memory.

    K and the rank are given. The labels are counted, and not stored.
    """
    truth = CASES["B"].truth(0, noise=1)
    n = run.size(int(round(1.1 * psutil.virtual_memory().total / ROW_BYTES, -6)), 10**5)
    if shutil.disk_usage(run.folder).free < 1.1 * n * ROW_BYTES:
        print(f"Skipped: {run.folder} has no room for {n * ROW_BYTES / 1e9:.0f} GB.\n")
        return
    with stored(run.folder, truth, n) as path:
        result, _, warnings, row = afresh(_fit_and_label, path, 3, 3)
    errors = figures(estimation_errors(result.model, truth))
    table(f"{HEADER} | method | errors", [[*row, result.method, errors]])
    print(*warnings, sep="\n")


def _write_linked(path: Path, n_chunks: int, chunk_rows: int) -> None:
    """The rows are quasi-random: repeating random ones would magnify their error into structure."""
    shape = (n_chunks * chunk_rows, 2)
    array = zarr.create_array(
        path, shape=shape, chunks=(chunk_rows, 2), dtype="f4", compressors=None
    )
    sobol = qmc.Sobol(3, seed=0)

    def drawn() -> np.ndarray:
        uniform = sobol.random(chunk_rows) + 2.0**-31  # off the edge
        return BLOBS.means[(uniform[:, 0] > BLOBS.weights[0]).astype(int)] + norm.ppf(
            uniform[:, 1:]
        )

    for i in range(n_chunks - 1):
        if i < DISTINCT_CHUNKS:
            array.blocks[i] = drawn()
        else:
            (path / f"c/{i}").mkdir()
            os.link(path / f"c/{i % DISTINCT_CHUNKS}/0", path / f"c/{i}/0")
    last = drawn()
    last[-RARE_ROWS - 1 : -1] = RARE_MEAN + np.random.default_rng(0).normal(size=(RARE_ROWS, 2))
    last[-1] = SENTINEL
    array.blocks[n_chunks - 1] = last


def beyond_32_bits(run: Run) -> None:
    """More than 2^32 rows of two blobs, with nothing given. The labels are counted, and not stored.

    The chunks are uncompressed, and all are hard links to 32, but for the last. That ends with a
    far group of 500 rows, and one row of -9999.
    """
    chunk_rows = run.size(2**21, 2**14)
    with TemporaryDirectory(dir=run.folder) as scratch:
        _write_linked(Path(scratch), run.size(2**32 // chunk_rows + 1, 40), chunk_rows)
        result, counts, warnings, row = afresh(_fit_and_label, Path(scratch))
    means = result.model.means
    rare = np.linalg.norm(means - RARE_MEAN, axis=1).argmin()
    found = [len(means), f"{mean_errors(means, BLOBS).max():.1e}", counts[rare]]
    table(f"{HEADER} | K | the blobs' worst mean | rows labelled as the group", [[*row, *found]])
    print(*warnings, sep="\n")


BENCHMARKS = [beyond_memory, beyond_32_bits]
