import os
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import dask
import pytest

import dgmm_dask
from tests.clusters.harness import ROOT, Cluster, Processes, need, write_samples
from tests.clusters.s3_server import S3Server


@pytest.fixture(scope="session", autouse=True)
def _environment() -> Iterator[None]:
    """Nothing that is set for a real cluster or account may reach a test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "DASK_", "DGMM_", "FSSPEC_", "SBATCH_", "SLURM_")):
                patch.delenv(name)
        patch.setenv("no_proxy", "*")
        patch.setenv("PATH", str(ROOT / ".venv/servers/bin"), prepend=os.pathsep)
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        dask.config.refresh()
        yield


@pytest.fixture(scope="session")
def store(tmp_path_factory: pytest.TempPathFactory) -> Path:
    path = tmp_path_factory.mktemp("data") / "samples.zarr"
    write_samples(path)
    return path


@pytest.fixture(scope="session")
def calm(store: Path) -> dgmm_dask.FitResult:
    """The fit on local threads, with no fault."""
    return dgmm_dask.fit(store, 2, 2)


@pytest.fixture
def processes(tmp_path: Path) -> Iterator[Processes]:
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster: Cluster) -> Iterator[Cluster]:
    """With two workers. Afterwards it must hold nothing of the test's fits."""
    running_cluster.scale(2)
    running_cluster.gate.reset()
    yield running_cluster
    running_cluster.settle()


@pytest.fixture(scope="module")
def s3() -> Iterator[S3Server]:
    need(find_spec("moto") and find_spec("s3fs"), "moto and s3fs")
    with S3Server() as server:
        yield server
