"""deploy/kubernetes under the real operator, by the commands that the manual gives."""

import json
import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest

import dgmm_dask
from benchmarks.minio import BUCKET, CREDENTIALS, Minio, environment
from tests.clusters.gate import Gate, wait_until
from tests.clusters.harness import ROOT, Process, assert_same, need, need_programs
from tests.clusters.kubernetes import Kubernetes

MANUAL = (ROOT / "docs/deployment.md").read_text()
VOLUME = """
apiVersion: v1
kind: PersistentVolume
metadata: {{name: data}}
spec: {{capacity: {{storage: 1Gi}}, accessModes: [ReadWriteMany], hostPath: {{path: {folder}}}}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{name: dgmm-dask-data}}
spec: {{resources: {{requests: {{storage: 1Gi}}}}, accessModes: [ReadWriteMany]}}
"""
COPY = """
import fsspec, sys
getattr(fsspec.filesystem("s3"), sys.argv[1])(*sys.argv[2:], recursive=True)
"""


def commands(word: str) -> str:
    """The manual's one block of shell commands that has this `word`."""
    (block,) = (text for text in re.findall(r"```sh\n(.*?)```", MANUAL, re.S) if word in text)
    return block


class User:
    """Has done steps 1 to 3 of the manual, in a copy of the repository's deploy/."""

    def __init__(self, kubernetes: Kubernetes, minio: Minio, store: Path) -> None:
        self.kubernetes, self.minio, self.folder = kubernetes, minio, kubernetes.folder
        shutil.copytree(ROOT / "deploy", self.folder / "deploy")
        self.edit("base/daskjob.yaml", "replicas: 4", "replicas: 2")
        self.edit("overlays/s3/kustomization.yaml", "s3://your-bucket", BUCKET)
        settings = environment(minio.url).items()
        (self.folder / "s3.env").write_text("".join(f"{k}={v}\n" for k, v in settings))
        self.type(re.search("`(kubectl create secret.*?)`", MANUAL)[1]).expect(0)
        self.s3("put", store, f"{BUCKET}/samples.zarr")
        shutil.copytree(store, self.folder / "data/samples.zarr")
        kubernetes.kubectl("create", "-f", "-", stdin=VOLUME.format(folder=self.folder / "data"))
        (self.folder / "gate").mkdir()
        for name in ("data", "gate"):
            (self.folder / name).chmod(0o777)
        self.gate = Gate(self.folder / "gate")
        (self.folder / "pod.json").write_text(json.dumps(self.gate.environment | {"GATE": "/gate"}))

    def edit(self, name: str, old: str, new: str) -> None:
        path = self.folder / "deploy/kubernetes" / name
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def type(self, script: str) -> Process:
        kubernetes = self.kubernetes
        settings = kubernetes.environment | {"HOME": str(self.folder)}
        return kubernetes.start(*kubernetes.host.inside, "bash", "-ec", script, env=settings)

    def s3(self, method: str, *paths: object) -> None:
        self.kubernetes.run(
            sys.executable, "-c", COPY, method, *paths, **environment(self.minio.url)
        )

    def status(self) -> str:
        return self.kubernetes.get("daskjob/dgmm-dask").get("status", {}).get("jobStatus", "")

    def pods(self, component: str) -> list[dict]:
        return self.kubernetes.get("pods", f"--selector=dask.org/component={component}")["items"]

    def wait_for_success(self, shell: Process) -> str:
        """Gives what the `shell` printed. Only the driver's finished pod is left."""
        output = shell.expect(0, patience=3)
        wait_until(lambda: self.status() != "Running", "the operator")
        assert (self.status(), "Converged" in output) == ("Successful", True), output
        wait_until(lambda: not self.pods("worker") + self.pods("scheduler"), "the pods to go")
        return output

    def model_on_s3(self, folder: Path) -> dgmm_dask.FitResult:
        self.s3("get", f"{BUCKET}/model.zarr", folder / "model.zarr")
        self.s3("rm", f"{BUCKET}/model.checkpoint")
        self.s3("rm", f"{BUCKET}/model.zarr")
        return dgmm_dask.load(folder / "model.zarr")


@pytest.fixture(scope="module")
def prepared(store: Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[User]:
    need_programs("etcd", "kube-apiserver", "kubectl", "minio", "bwrap", "setpriv", "openssl")
    need(find_spec("dask_kubernetes"), "dask-kubernetes")
    folder = tmp_path_factory.mktemp("kubernetes")
    with ExitStack() as stack, Kubernetes(folder) as kubernetes:
        kubernetes.boot(stack)
        with Minio(folder / "minio", kubernetes.host.inside) as minio:
            yield User(kubernetes, minio, store)


@pytest.fixture
def user(prepared: User) -> Iterator[User]:
    prepared.gate.reset()
    yield prepared
    prepared.gate.open()
    prepared.kubernetes.kubectl("delete", "daskjob", "--all", "--cascade=foreground")


@pytest.fixture(scope="module")
def calm(store: Path) -> dgmm_dask.FitResult:
    """With its sizes chosen on the sample, as the manifest leaves them."""
    return dgmm_dask.fit(store)


def test_a_job_on_minio_gives_the_local_fit(user, calm, tmp_path):
    output = user.wait_for_success(user.type(commands("kubectl apply")))
    assert_same(user.model_on_s3(tmp_path), calm)
    assert len(user.gate.passes()) == calm.n_passes
    assert not any(secret in output for secret in CREDENTIALS.values())


def test_a_job_on_a_volume_gives_the_local_fit(user, calm):
    user.wait_for_success(user.type(commands("kubectl apply").replace("/s3", "/volume")))
    assert_same(dgmm_dask.load(user.folder / "data/model.zarr"), calm)
    assert (user.folder / "data/model.zarr").stat().st_uid == 10001


def test_a_late_scheduler_a_deleted_worker_and_an_outage_are_outlasted(user, calm, tmp_path):
    (hold := user.folder / "hold-scheduler").touch()
    user.gate.reset(2)
    shell = user.type(commands("kubectl apply"))
    wait_until(lambda: "condition met" in shell.output, "the driver")
    time.sleep(75)
    assert [pod["status"]["phase"] for pod in user.pods("scheduler")] == ["Pending"]
    hold.unlink()

    address = f"127.0.1.{user.gate.wait()}"
    (held,) = (pod for pod in user.pods("worker") if pod["status"]["podIP"] == address)
    user.minio.stop()
    # The other worker must read the lost rows again, and the driver must save the pass.
    user.kubernetes.kubectl("delete", "pod", held["metadata"]["name"], "--grace-period=1")
    user.gate.open()
    time.sleep(25)
    user.minio.start()
    user.wait_for_success(shell)
    assert user.gate.repeats(2) >= 1
    assert_same(user.model_on_s3(tmp_path), calm)


def test_a_deleted_driver_stops_at_once_and_the_job_is_resumed(user, calm, tmp_path):
    user.gate.reset(2)
    user.type(commands("kubectl apply"))
    user.gate.wait()
    user.kubernetes.kubectl("delete", "pod", "dgmm-dask-runner")
    assert (user.folder / "dgmm-dask-runner.code").read_text() == "143"  # and not killed
    assert len(user.pods("worker")) == 2  # as the manual warns
    user.gate.open()
    output = user.wait_for_success(user.type(commands("--cascade") + commands("kubectl apply")))
    assert "pass 1 comes from the checkpoint" in output
    assert_same(user.model_on_s3(tmp_path), calm)


def test_a_job_that_is_deleted_while_it_runs_is_resumed(user, calm, tmp_path):
    user.gate.reset(2)
    user.type(commands("kubectl apply"))
    user.gate.wait()
    shell = user.type(commands("--cascade") + commands("kubectl apply"))
    wait_until(lambda: "deleted" in shell.output, "the deletion")
    user.gate.open()
    assert "pass 1 comes from the checkpoint" in user.wait_for_success(shell)
    assert_same(user.model_on_s3(tmp_path), calm)


@pytest.mark.parametrize("overlay", ["volume", "s3"])
def test_the_server_accepts_the_manifests_and_refuses_a_misspelt_field(prepared, overlay):
    kubectl = prepared.kubernetes.kubectl
    text = kubectl("kustomize", ROOT / "deploy/kubernetes/overlays" / overlay)
    strictly = ("apply", "--dry-run=server", "--validate=strict", "-f", "-")
    kubectl(*strictly, stdin=text)
    with pytest.raises(RuntimeError, match="unknown field"):
        kubectl(*strictly, stdin=text.replace("replicas:", "replica:"))


def test_the_pods_are_bounded_and_closed_to_the_outside(user):
    (hold := user.folder / "hold-job-runner").touch()
    user.kubernetes.kubectl("apply", "-k", user.folder / "deploy/kubernetes/overlays/s3")
    wait_until(lambda: len(user.kubernetes.get("pods")["items"]) == 4, "the pods")
    selector = user.kubernetes.get("networkpolicy/dgmm-dask")["spec"]["podSelector"]["matchLabels"]
    image = (ROOT / "deploy/kubernetes/Dockerfile").read_text()
    for pod in user.kubernetes.get("pods")["items"]:
        assert f"USER {pod['spec']['securityContext']['runAsUser']}\n" in image
        assert pod["spec"]["containers"][0]["resources"]["limits"].keys() == {"cpu", "memory"}
        assert selector.items() <= pod["metadata"]["labels"].items()
    assert user.kubernetes.get("service/dgmm-dask-scheduler")["spec"]["type"] == "ClusterIP"
    user.kubernetes.kubectl("delete", "daskjob", "--all", "--cascade=foreground")
    hold.unlink()
