"""Measure, and print Markdown tables. Run nothing else on the machine meanwhile."""

import argparse
import inspect
from pathlib import Path

from benchmarks import (
    accuracy,
    clusters,
    corners,
    dense,
    gaps,
    kinds,
    largest,
    latency,
    methods,
    narrow,
    odd_rows,
    paper,
    peers,
    real,
    release,
    scale,
    scorecard,
    speed,
    structure,
    tables,
)
from benchmarks.tools import Run, hardware

GROUPS = {
    module.__name__.split(".")[1]: module.BENCHMARKS
    for module in (
        scorecard,
        peers,
        real,
        structure,
        speed,
        narrow,
        corners,
        scale,
        largest,
        latency,
        tables,
        kinds,
        gaps,
        odd_rows,
        clusters,
        accuracy,
        methods,
        dense,
        paper,
        release,
    )
}


def main() -> None:
    everything = {each.__name__: [each] for group in GROUPS.values() for each in group}
    choices = GROUPS | everything
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all. Any of {', '.join(choices)}")
    parser.add_argument("--tiny", action="store_true", help="only check that it all runs")
    parser.add_argument("--folder", type=Path, default=Path("out"), help="needs 30 GB for largest")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(choices):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    print(f"{hardware()}\n")
    for name in arguments.names or GROUPS:
        for benchmark in choices[name]:
            print(f"## {benchmark.__name__}\n\n{inspect.getdoc(benchmark)}\n", flush=True)
            benchmark(Run(arguments.folder, arguments.tiny))


if __name__ == "__main__":
    main()
