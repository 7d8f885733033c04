"""Large CSV files: converting one, and labelling one. Each runs in a fresh process. Linux only."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.cases import Case
from benchmarks.tools import Run, Times, afresh, peak_megabytes, spread, table, timed

TRUTH = Case(20, (0.2, 0.3, 0.5), (3, 3, 3), 3).truth(0, noise=1)


def _write(path: Path, n_bytes: int, untidy: bool) -> int:
    """Rows of 20 numbers; if `untidy`, with ids, text, and 1% of cells empty. Gives their count."""
    rows, n_rows = TRUTH.sample(10_000, 0).round(6), 0
    gaps = np.random.default_rng(0).random(rows.shape) < 0.01 * untidy
    numbers = {f"x{i}": pa.array(rows[:, i], mask=gaps[:, i]) for i in range(rows.shape[1])}
    with path.open("wb") as file:
        while file.tell() < n_bytes:
            others = {"id": n_rows + np.arange(len(rows)), "note": ["some text"] * len(rows)}
            options = csv.WriteOptions(include_header=not n_rows, quoting_style="none")
            csv.write_csv(pa.table(others | numbers if untidy else numbers), file, options)
            n_rows += len(rows)
    return n_rows


def _arrow(path: Path) -> tuple[float, float]:
    return timed(csv.read_csv, path)[0], peak_megabytes()


def _arrow_again(path: Path) -> tuple[float, float]:
    """With the memory of a first read to reuse, which spares it the page faults."""
    csv.read_csv(path)
    return _arrow(path)


def _convert(path: Path) -> tuple[float, float]:
    from dgmm_dask import convert

    return timed(convert, path, path.with_suffix(".zarr"), overwrite=True)[0], peak_megabytes()


def converting(run: Run) -> None:
    """A clean CSV of 1 GB and 20 columns, on all cores; three turns each."""
    with TemporaryDirectory(dir=run.folder) as folder:
        _write(path := Path(folder, "table.csv"), run.size(10**9, 10**6), untidy=False)
        turns = [
            [afresh(f, path) for f in (_arrow_again, _arrow, _convert)]
            for _ in range(run.size(3, 1))
        ]
    seconds, peaks = np.transpose(turns)
    names = ("pyarrow.csv.read_csv, a second time", "the first time", "convert")
    table(
        "what | time | over the first | peak memory",
        (
            [name, Times(own), spread(own / seconds[0]), f"{peak.max():.0f} MB"]
            for name, own, peak in zip(names, seconds, peaks, strict=True)
        ),
    )


def _command(*words: object) -> list[str]:
    from dgmm_dask.cli import app

    seconds, _ = timed(app, list(map(str, words)), standalone_mode=False)
    return [f"{seconds:.0f} s", f"{peak_megabytes():.0f} MB"]


def labelling(run: Run) -> None:
    """`dgmm-dask predict model.zarr table.csv -o labels.csv --keep id`, with text and gaps."""
    with TemporaryDirectory(dir=run.folder) as folder:
        path, model, labels = (Path(folder, n) for n in ("table.csv", "model.zarr", "labels.csv"))
        _write(path, 1, untidy=True)
        afresh(_command, "fit", path, "-o", model, "-k", 3, "--exclude", "id")
        rows = []
        for n_bytes in run.size((5 * 10**8, 5 * 10**9), (10**6,)):
            n_rows = _write(path, n_bytes, untidy=True)
            found = afresh(
                _command, "predict", model, path, "-o", labels, "--keep", "id", "--overwrite"
            )
            in_order = np.array_equal(csv.read_csv(labels)["id"], np.arange(n_rows))
            rows.append([f"{n_bytes / 1e9:g} GB", f"{n_rows:,}", *found, in_order])
    table("table | rows | time | peak memory | every id, in order", rows)


BENCHMARKS = [converting, labelling]
