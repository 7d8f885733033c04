import logging
import shlex
import shutil
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import dgmm_dask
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


@pytest.fixture(scope="session")
def saved_model(tmp_path_factory):
    rows = np.random.default_rng(0).normal(size=(600, 3)) + 8 * (np.arange(600) % 3 == 0)[:, None]
    rows[1, 1] = np.nan
    frame = pd.DataFrame(rows, columns=["a", "b", "c"])
    result = dgmm_dask.fit(dgmm_dask.open_samples(frame, missing="marginalize"), 2, "full")
    result.save(path := tmp_path_factory.mktemp("model") / "model.zarr")
    return result, path


@pytest.fixture
def model(saved_model, tmp_path):
    """Of the columns a, b and c, with means near 0 and near 8. It is saved as model.zarr."""
    shutil.copytree(saved_model[1], tmp_path / "model.zarr")
    return saved_model[0]
