"""Large tables: a CSV file, and a folder of Parquet on S3. Each in a fresh process. Linux only."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import fsspec
import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.cases import Case
from benchmarks.tools import Run, Times, afresh, cluster, peak_megabytes, spread, table, timed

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


def _part(number: int, n_rows: int) -> pa.Table:
    columns = {f"x{i}": own for i, own in enumerate(TRUTH.sample(n_rows, number).T)}
    return pa.table({"id": 2**60 + number * n_rows + np.arange(n_rows)} | columns)


def _on_two_workers(*words: object) -> list[str]:
    with cluster() as client:
        found = _command(*words, "--scheduler", client.scheduler.address)
        return [*found, f"{max(client.run(peak_megabytes).values()):.0f} MB"]


def _fit_and_label(folder: Path, n_parts: int, n_rows: int) -> list[object]:
    from dgmm_dask import load

    s3, data = fsspec.filesystem("s3", skip_instance_cache=True), "s3://benchmark/data"
    model, labels = folder / "model.zarr", folder / "labels.parquet"
    s3.mkdir("benchmark")
    for i in range(n_parts):
        parquet.write_table(
            _part(i, n_rows), draft := pa.BufferOutputStream(), use_dictionary=False
        )
        name = f"{data}/year={2000 + i // 10}/month={i % 10}/part-0.parquet"
        s3.pipe_file(name, draft.getvalue().to_pybytes())
    fit = afresh(_on_two_workers, "fit", data, "-o", model, "-k", 3, "--exclude", "id")
    flags = ("-o", labels, "--keep", "id,year", "--overwrite")
    predict = afresh(_on_two_workers, "predict", model, data, *flags)
    result, file = load(model), parquet.ParquetFile(labels)
    right = file.metadata.num_rows == n_parts * n_rows
    for i, found in enumerate(file.iter_batches(n_rows)):
        part = _part(i, n_rows)
        expected = [part["id"], np.full(n_rows, 2000 + i // 10), result.predict(part)]
        right &= all(map(np.array_equal, found.columns, expected))
    size = s3.du(data)
    s3.rm("benchmark", recursive=True)
    return [f"{size / 1e9:.2g} GB", f"{n_parts * n_rows:,}", result.n_passes, *fit, *predict, right]


def partitions(run: Run) -> None:
    """`fit`, then `predict --keep id,year`, on a partitioned folder on mock S3; two workers."""
    if not (find_spec("moto") and find_spec("s3fs")):
        print('Skipped; it needs: pip install ".[system-test]"\n')
        return
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    # Nothing that is set for a real account may reach it.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "FSSPEC_"))}
    environment |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    try:
        with (
            patch.dict(os.environ, environment, clear=True),
            TemporaryDirectory(dir=run.folder) as folder,
        ):
            sizes = run.size(((10, 305_000), (100, 305_000)), ((2, 2000),))
            rows = [_fit_and_label(Path(folder), *size) for size in sizes]
    finally:
        server.stop()
    table(
        "folder | rows | passes | fit | its driver | a worker | predict | its driver | a worker | "
        "every id beside its label",
        rows,
    )


BENCHMARKS = [converting, labelling, partitions]
