"""Timing, clusters and tables for the benchmarks."""

import logging
import os
import platform
import re
import statistics
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from distributed import Client, LocalCluster
from joblib import Parallel, delayed


@dataclass(frozen=True)
class Run:
    """The settings of one run. A tiny one only shows that everything still works."""

    folder: Path  # for pictures, and stores that are deleted afterwards
    tiny: bool

    def size(self, full: Any, tiny: Any) -> Any:
        return tiny if self.tiny else full


class Times(list[float]):
    @property
    def median(self) -> float:
        return statistics.median(self)

    def __str__(self) -> str:
        return spread(self, " s")


def spread(values: Collection[float], unit: str = "") -> str:
    """The median, and the range."""
    extremes = f" ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
    return f"{statistics.median(values):.3g}{unit}{extremes}"


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - began, result


def race(repeats: int, *rivals: Callable[[], Any]) -> list[tuple[Times, Any]]:
    """Times and last result of each rival. They take turns, so that drift hits all alike."""
    rounds = [[timed(rival) for rival in rivals] for _ in range(repeats)]
    return [(Times(t for t, _ in runs), runs[-1][1]) for runs in zip(*rounds, strict=True)]


def afresh(function: Callable[..., Any], *arguments: Any, environment: Any = (), **how: Any) -> Any:
    """Call it in a new process."""
    with patch.dict(os.environ, environment), ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **how).result()


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`map` in a process for each core, with warnings ignored. Not for times by the clock."""

    def quietly(item: Any) -> Any:
        with noting_warnings():
            return function(item)

    return Parallel(n_jobs=-1, max_nbytes=None)(map(delayed(quietly), items))


def peak_megabytes() -> float:
    """Of this process's resident memory. Linux only."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


@contextmanager
def cluster(workers: int = 2, memory: str = "700MB") -> Iterator[Client]:
    local = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
    )
    with local, Client(local) as client:
        yield client


@contextmanager
def noting_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def figures(values: Iterable[float], digits: int = 2) -> str:
    return " / ".join(
        np.format_float_positional(v, digits, fractional=False, trim="-") for v in values
    )


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"| {header} |\n{'|---' * (header.count('|') + 1)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ("numpy", "scipy", "dask", "zarr", "scikit-learn")
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
    )
