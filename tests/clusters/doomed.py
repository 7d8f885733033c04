"""The command line, killed at the n-th call of a function: doomed.py os.fsync 3 fit ..."""

import itertools
import os
import pkgutil
import signal
import sys
from typing import Any

from dgmm_dask.cli import main


def doom(target: str, fatal_call: int) -> None:
    module, _, name = target.rpartition(".")
    function, calls = pkgutil.resolve_name(target), itertools.count(1)

    def doomed(*arguments: Any, **keywords: Any) -> Any:
        if next(calls) == fatal_call:
            signal.raise_signal(signal.Signals[os.environ.get("SIGNAL", "SIGKILL")])
        return function(*arguments, **keywords)

    setattr(pkgutil.resolve_name(module), name, doomed)


if __name__ == "__main__":
    doom(sys.argv.pop(1), int(sys.argv.pop(1)))
    main()
