import logging
import shlex
import sys
import warnings

import pytest

from dgmm_dask import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Call the command in this process. Gives its exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("dgmm_dask")
    monkeypatch.setattr(logger, "level", logger.level)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["dgmm-dask", *shlex.split(line)])
        monkeypatch.setattr(logger, "handlers", [])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:  # noqa: PT012
            warnings.simplefilter("default", UserWarning)
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return call
