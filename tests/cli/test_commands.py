import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import dgmm_dask


@pytest.fixture
def store(run):
    assert run("simulate s.zarr -n 30000 -d 6 --ranks 1,2 --noise 0.5")[0] == 0


def test_simulate_fit_and_predict_need_no_options(run):
    assert run("simulate s.zarr")[0] == 0
    code, out, err = run("fit s.zarr --output m.zarr")
    assert (code, "Converged" in out, "pass 2" in err) == (0, True, True)
    assert run("predict m.zarr s.zarr --output l.zarr")[0] == 0
    found, true = xr.open_zarr("l.zarr").labels.values, xr.open_zarr("s.zarr").labels.values
    assert np.mean(found == 2 - true) > 0.999


def test_json_is_alone_on_standard_output(run, store):
    fitted = json.loads(run("fit s.zarr -o m.zarr -k 2 -r 2 --json")[1])
    assert fitted["weights"] == dgmm_dask.load("m.zarr").model.weights.tolist()
    assert json.loads(run("info m.zarr --json")[1])["n_passes"] == fitted["n_passes"]
    assert json.loads(run("info s.zarr --json")[1])["n_samples"] == 30000
    assert json.loads(run("predict m.zarr s.zarr -o l.zarr --json")[1])["shape"] == [30000]
    assert "30000" in run("info l.zarr")[1]
    continued = json.loads(run("fit s.zarr -o m.zarr --method em --init m.zarr --json")[1])
    assert (continued["method"], continued["n_components"]) == ("em", 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "method", "factors", "noise"),
    [
        ("", "dgmm", (2, 6, 2), (2,)),
        ("--rank full", "em", (2, 6, 6), (2,)),
        ("--rank 0 --noise diagonal", "em", (2, 6, 0), (2, 6)),
    ],
)
def test_each_kind_of_covariance_is_fitted_and_applied(flags, method, factors, noise, run, store):
    code, out, _ = run(f"fit s.zarr -o m.zarr -k 2 {flags}")
    assert (code, "By moments" in out) == (0, method == "dgmm")
    result = dgmm_dask.load("m.zarr")
    assert (result.method, result.model.factors.shape) == (method, factors)
    assert result.model.noise.shape == noise
    assert json.loads(run("info m.zarr --json")[1])["method"] == method
    assert run("predict m.zarr s.zarr -o l.zarr")[0] == 0


def test_an_unconverged_fit_is_saved_with_its_own_exit_code(run, store):
    code, out, err = run("fit s.zarr -o m.zarr -k 2 -r 2 --max-passes 2")
    assert (code, "NOT converged" in out, "ConvergenceWarning" in err) == (3, True, True)
    assert not dgmm_dask.load("m.zarr").converged


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.zarr -o m.zarr", "absent.zarr"),
        ("fit s.zarr -o m.zarr -k 0", "--n-components"),
        ("fit s.zarr -o s.zarr --overwrite", "overlaps"),
        ("fit s.zarr -o m.zarr --method kmeans", "dgmm"),
        ("predict s.zarr s.zarr -o l.zarr", "not a model"),
        ("simulate s.zarr", "--overwrite"),
        ("simulate t.zarr --weights a,b", "--weights"),
    ],
)
def test_a_mistake_gives_a_message_before_any_pass(line, message, run, store, tmp_path):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err
    assert "pass 1" not in err
    assert [path.name for path in tmp_path.iterdir()] == ["s.zarr"]


def test_names_from_the_data_stay_text_in_the_terminal(run):
    names = np.array(["[bold]a", "\x1b[2Jb"], dtype=object)
    data = xr.Dataset({"x": (("row", "name"), np.ones((3, 2)))}, {"name": names})
    data.to_zarr("n.zarr", consolidated=False)
    assert r"'[bold]a', '\x1b[2Jb'" in run("info n.zarr")[1]


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_imports_neither_dask_nor_numpy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dgmm_dask", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"dask", "numpy"}
    assert "dgmm-dask" in done.stdout


@pytest.mark.parametrize("number", ["auto", "2"])
def test_clusters_go_from_a_table_to_labels_on_its_ids(run, number):
    rows, labels = make_moons(800, noise=0.06, random_state=0)
    frame = pd.DataFrame(rows, columns=["x", "y"]).assign(id=[f"r{i}" for i in range(800)])
    frame.to_csv("moons.csv", index=False)
    code, out, _ = run(f"fit moons.csv --clusters {number} -o found.zarr")
    assert (code, "2 clusters" in out) == (0, True)
    assert run("predict found.zarr moons.csv -o labels.csv --keep id --probabilities")[0] == 0
    written = pd.read_csv("labels.csv")
    assert written["id"].equals(frame["id"])
    assert written.shape == (800, 4)
    assert adjusted_rand_score(labels, written["label"]) == 1
