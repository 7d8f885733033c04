"""deploy/kubernetes without Kubernetes: strict validation, and the containers' commands."""

import re
import subprocess
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import pytest
import yaml
from dask.utils import parse_bytes

import dgmm_dask
from tests.clusters.gate import Gate
from tests.clusters.harness import ROOT, assert_same, free_port, need, need_programs
from tests.clusters.s3_server import BUCKET, CREDENTIALS

DEPLOY = ROOT / "deploy/kubernetes"
CRD = "operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"
Manifest = dict[str, Any]
overlays = pytest.mark.parametrize("overlay", ["volume", "s3"])


@pytest.fixture(autouse=True)
def _tools() -> None:
    need_programs("kubectl", "kubernetes-validate")
    need(find_spec("dask_kubernetes") and find_spec("jsonschema"), "dask-kubernetes and jsonschema")


def rendered(overlay: str) -> dict[str, Manifest]:
    text = subprocess.check_output(["kubectl", "kustomize", DEPLOY / "overlays" / overlay])
    return {manifest["kind"]: manifest for manifest in yaml.safe_load_all(text)}


def strict(schema: Any) -> Any:
    """Kubernetes prunes the fields that a CRD does not know; here they are errors."""
    if not isinstance(schema, dict):
        return schema
    if schema.get("x-kubernetes-int-or-string") or schema.get("format") == "int-or-string":
        return {"type": ["integer", "string"]}
    closed = {"additionalProperties": False} if "properties" in schema else {}
    return closed | {name: strict(part) for name, part in schema.items()}


def crd_errors(job: Manifest) -> list[str]:
    from jsonschema import Draft7Validator

    crd = yaml.load((files("dask_kubernetes") / CRD).read_text(), yaml.CSafeLoader)["spec"]
    (version,) = crd["versions"]
    assert job["apiVersion"] == f"{crd['group']}/{version['name']}"
    schema = strict(version["schema"]["openAPIV3Schema"])
    schema["properties"] |= {"apiVersion": {}, "kind": {}, "metadata": {}}  # implied in every CRD
    return [error.message for error in Draft7Validator(schema).iter_errors(job)]


def created(job: Manifest) -> dict[str, Manifest]:
    """What the operator makes of a DaskJob, by the operator's own code."""
    from dask_kubernetes.operator.controller import controller as operator

    name, cluster = job["metadata"]["name"], job["spec"]["cluster"]["spec"]
    scheduler, worker = cluster["scheduler"], cluster["worker"]["spec"]
    return {
        "driver": operator.build_job_pod_spec(name, name, "ns", job["spec"]["job"]["spec"], {}, {}),
        "scheduler": operator.build_scheduler_deployment_spec(name, scheduler["spec"], {}, {}),
        "worker": operator.build_worker_deployment_spec(name, "ns", name, "1", worker, {}, {}),
        "service": operator.build_scheduler_service_spec(name, scheduler["service"], {}, {}),
    }


def pods(job: Manifest) -> dict[str, Manifest]:
    made = created(job)
    return {"driver": made["driver"]} | {
        role: made[role]["spec"]["template"] for role in ("scheduler", "worker")
    }


def validate(manifests: list[Manifest], folder: Path) -> subprocess.CompletedProcess[str]:
    """For built-in kinds only: this tool lets any DaskJob pass."""
    (path := folder / "manifests.yaml").write_text(yaml.safe_dump_all(manifests))
    return subprocess.run(["kubernetes-validate", "--strict", path], capture_output=True, text=True)


@overlays
def test_manifests_are_strictly_valid(overlay, tmp_path):
    manifests = rendered(overlay)
    job = manifests.pop("DaskJob")
    assert crd_errors(job) == []
    built_in = [*manifests.values(), *created(job).values()]
    report = validate(built_in, tmp_path)
    assert report.returncode == 0, report.stdout
    assert report.stdout.count("passed for resource") == len(built_in)


def test_a_misspelt_field_fails(tmp_path):
    job = rendered("volume")["DaskJob"]
    worker = job["spec"]["cluster"]["spec"]["worker"]
    worker["replica"] = worker.pop("replicas")
    container = worker["spec"]["containers"][0]
    container["resource"] = container.pop("resources")
    errors = " ".join(crd_errors(job))
    assert "'replica' was unexpected" in errors
    assert "'resource' was unexpected" in errors
    assert validate([created(job)["worker"]], tmp_path).returncode != 0


@overlays
def test_pods_are_bounded_unprivileged_and_closed_to_the_outside(overlay):
    manifests = rendered(overlay)
    job, policy = manifests["DaskJob"], manifests["NetworkPolicy"]["spec"]
    user = re.search(r"^USER (\d+)$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]
    for pod in pods(job).values():
        (container,) = pod["spec"]["containers"]
        assert pod["spec"]["securityContext"]["runAsUser"] == int(user) != 0
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        assert policy["podSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        volumes = {volume["name"] for volume in pod["spec"]["volumes"]}
        assert volumes == {mount["name"] for mount in container["volumeMounts"]}
    service = created(job)["service"]["spec"]
    assert service["type"] == "ClusterIP"
    assert service["selector"].items() <= pods(job)["scheduler"]["metadata"]["labels"].items()


def environment(container: Manifest, sources: dict[str, dict[str, str]]) -> dict[str, str]:
    """As the kubelet makes it, from ConfigMaps and Secrets by name, for a pod at 127.0.0.1."""
    limits = container["resources"]["limits"]
    fields = {f"limits.{name}": str(parse_bytes(size)) for name, size in limits.items()}
    fields["status.podIP"] = "127.0.0.1"
    values: dict[str, str] = {}
    for entry in container.get("envFrom", []):
        values |= sources[entry.get("secretRef", entry.get("configMapRef"))["name"]]
    for entry in container["env"]:
        (origin,) = entry.get("valueFrom", {"": {}}).values()
        field = origin.get("fieldPath") or origin.get("resource")
        values[entry["name"]] = fields[field] if field else entry["value"]
    return values


@pytest.fixture(scope="module")
def calm(store: Path) -> dgmm_dask.FitResult:
    """With its sizes chosen on the sample, as the manifest leaves them."""
    return dgmm_dask.fit(store)


@overlays
def test_the_containers_commands_complete_a_fit(overlay, s3, processes, store, calm, monkeypatch):
    manifests, gate = rendered(overlay), Gate(processes.folder)
    gate.reset()
    if overlay == "s3":
        there, here = "s3://your-bucket", BUCKET
        s3.fs.put(str(store), f"{BUCKET}/samples.zarr", recursive=True)
    else:
        there, here = "/data", str(processes.folder)
        (processes.folder / "samples.zarr").symlink_to(store)
    paths = {key: path.replace(there, here) for key, path in manifests["ConfigMap"]["data"].items()}
    sources = {manifests["ConfigMap"]["metadata"]["name"]: paths, "dgmm-dask-s3": CREDENTIALS}
    port, http_port = free_port(), free_port()
    # One machine has no DNS for services, and its usual ports may be taken.
    local = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"}
    local |= {"COMM_PORT": str(port), "HTTP_PORT": str(http_port)}
    containers = {
        role: pod["spec"]["containers"][0] for role, pod in pods(manifests["DaskJob"]).items()
    }

    def run(role: str, **changes: str) -> Any:
        values = environment(containers[role], sources)
        values |= {name: local[name] for name in local.keys() & values.keys()} | changes
        words = containers[role]["command"] + containers[role]["args"]
        command = [re.sub(r"\$\((\w+)\)", lambda name: values[name[1]], word) for word in words]
        with monkeypatch.context() as patch:
            for name in CREDENTIALS:
                patch.delenv(name)  # so that only the Secret can supply them
            return processes.start(*command, env=values | gate.environment)

    run("scheduler")
    for name in ("a", "b"):
        run("worker", DASK_WORKER_NAME=name)
    run("driver").expect(0)
    probe = containers["scheduler"]["readinessProbe"]["httpGet"]["path"]
    with urlopen(f"http://127.0.0.1:{http_port}{probe}") as answer:
        assert answer.status == 200
    result = dgmm_dask.load(paths["OUTPUT"])
    assert len(gate.passes()) == result.n_passes
    assert_same(result, calm)
