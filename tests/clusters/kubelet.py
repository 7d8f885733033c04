"""A stand-in for the kubelet, which runs each pod's command under bubblewrap, without its image.

    python -m tests.clusters.kubelet FOLDER

A pod is the first process of its own PID namespace, runs as its own user on a read-only root, and
has an address in 127.0.1.0/24. A Service's name leads to the address of its ready pod. A pod stays
Pending while FOLDER has the file hold-COMPONENT, and gets the variables in FOLDER/pod.json.
"""

import base64
import json
import os
import re
import signal
import ssl
import subprocess
import sys
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import psutil
from dask.utils import parse_bytes

API, TOKEN, NODE, PORT = "https://127.0.0.1:6443", "admin-token", "node", 10250
NAMESPACE = "/api/v1/namespaces/default"
SYSTEM = ("/usr", "/etc", "/bin", "/sbin", "/lib", "/lib64", "/sys")
PROGRAM = (sys.base_prefix, sys.prefix, str(Path(__file__).parents[2]))  # in place of the image
Manifest = dict[str, Any]


class Api:
    def __init__(self, folder: Path) -> None:
        self.tls = ssl.create_default_context(cafile=folder / "certs/apiserver.crt")

    def __call__(self, path: str, method: str = "GET", body: Manifest | None = None) -> Manifest:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": kind}
        request = Request(API + path, body and json.dumps(body).encode(), headers, method=method)
        with urlopen(request, context=self.tls) as answer:
            return json.load(answer)


class Pod:
    def __init__(self, api: Api, folder: Path, manifest: Manifest, address: str) -> None:
        self.api, self.folder, self.spec, self.address = api, folder, manifest["spec"], address
        (self.container,) = self.spec["containers"]
        self.name, self.labels = manifest["metadata"]["name"], manifest["metadata"]["labels"]
        self.path, self.log = f"{NAMESPACE}/pods/{self.name}", folder / f"{self.name}.log"
        self.status: tuple[str, bool] | None = None
        self.ready, self.deadline = False, None
        self.start()

    def start(self) -> None:
        values = self.environment()
        words = self.container["command"] + self.container["args"]
        command = [re.sub(r"\$\((\w+)\)", lambda name: values[name[1]], word) for word in words]
        values |= {"PATH": os.environ["PATH"], "HOME": "/tmp", "OPENBLAS_NUM_THREADS": "1"}
        values |= json.loads((self.folder / "pod.json").read_text())
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self.sandbox(), *command], env=values, stdout=log, stderr=log
            )

    def environment(self) -> dict[str, str]:
        limits = self.container["resources"]["limits"]
        fields = {f"limits.{name}": str(parse_bytes(size)) for name, size in limits.items()}
        fields["status.podIP"], values = self.address, {}
        for entry in self.container.get("envFrom", []):
            if secret := entry.get("secretRef"):
                data = self.api(f"{NAMESPACE}/secrets/{secret['name']}")["data"]
                values |= {name: base64.b64decode(text).decode() for name, text in data.items()}
            else:
                values |= self.api(f"{NAMESPACE}/configmaps/{entry['configMapRef']['name']}")[
                    "data"
                ]
        for entry in self.container["env"]:
            (origin,) = entry.get("valueFrom", {"": {}}).values()
            field = origin.get("fieldPath") or origin.get("resource")
            values[entry["name"]] = fields[field] if field else entry["value"]
        return values

    def sandbox(self) -> list[str]:
        words = ["bwrap", "--unshare-pid", "--as-pid-1", "--proc", "/proc", "--dev", "/dev"]
        words += ["--perms", "1777", "--tmpfs", "/dev/shm"]
        volumes = {volume["name"]: volume for volume in self.spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            if claim := volumes[mount["name"]].get("persistentVolumeClaim"):
                bound = self.api(f"{NAMESPACE}/persistentvolumeclaims/{claim['claimName']}")
                volume = self.api(f"/api/v1/persistentvolumes/{bound['spec']['volumeName']}")
                source = volume["spec"]["hostPath"]["path"]
                words += ["--ro-bind" if mount.get("readOnly") else "--bind", source]
            else:
                words += ["--perms", "1777", "--tmpfs"]
            words.append(mount["mountPath"])
        for path in (*SYSTEM, *PROGRAM):
            for parent in Path(path).parents[-2::-1]:
                words += ["--dir", str(parent)]  # open to all, whatever the host's is
            words += ["--ro-bind-try", path, path]
        words += ["--ro-bind", str(self.folder / "hosts"), "/etc/hosts"]
        words += [
            "--bind",
            str(self.folder / "gate"),
            "/gate",
            "--remount-ro",
            "/",
            "--chdir",
            "/tmp",
        ]
        user = self.spec["securityContext"]["runAsUser"]
        return [*words, "setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]

    def signal(self, number: int) -> None:
        with suppress(psutil.NoSuchProcess):
            for first in psutil.Process(self.process.pid).children():
                first.send_signal(number)

    def tend(self, manifest: Manifest) -> None:
        deleted, code = "deletionTimestamp" in manifest["metadata"], self.process.poll()
        if code is None:
            if deleted and self.deadline is None:
                self.deadline = time.monotonic() + self.spec["terminationGracePeriodSeconds"]
                self.signal(signal.SIGTERM)
            elif deleted and time.monotonic() > self.deadline:
                self.signal(signal.SIGKILL)
            self.ready = not deleted and (self.ready or self.answers_probe())
            self.report("Running", {"running": {"startedAt": now()}})
        elif not deleted and self.spec["restartPolicy"] == "Always":
            self.ready = False
            self.start()
        else:
            self.ready = False
            self.log.with_suffix(".code").write_text(str(code))
            self.report("Failed" if code else "Succeeded", {"terminated": {"exitCode": code}})
            if deleted:
                self.api(f"{self.path}?gracePeriodSeconds=0", "DELETE")

    def answers_probe(self) -> bool:
        if not (probe := self.container.get("readinessProbe", {}).get("httpGet")):
            return True
        ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        with suppress(OSError):
            urlopen(
                f"http://{self.address}:{ports[probe['port']]}{probe['path']}", timeout=1
            ).close()
            return True
        return False

    def report(self, phase: str, state: Manifest) -> None:
        if self.status == (phase, self.ready):
            return
        container = {"name": self.container["name"], "image": self.container["image"]}
        container |= {"imageID": "", "restartCount": 0, "ready": self.ready, "state": state}
        status = {"phase": phase, "podIP": self.address, "containerStatuses": [container]}
        status["conditions"] = [{"type": "Ready", "status": str(self.ready)}]
        self.api(f"{self.path}/status", "PATCH", {"status": status})
        self.status = (phase, self.ready)


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def serve_logs(folder: Path, pods: dict[str, Pod]) -> None:
    """What `kubectl logs -f` gets through the API server."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            (pod,) = (each for each in list(pods.values()) if each.name == self.path.split("/")[3])
            self.send_response(200)
            self.end_headers()
            with pod.log.open("rb") as log:
                while "follow=true" in self.path and pod.status[0] == "Running":
                    self.wfile.write(log.read())
                    time.sleep(0.1)
                self.wfile.write(log.read())

    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(folder / "certs/apiserver.crt", folder / "certs/apiserver.key")
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()


def write_hosts(api: Api, folder: Path, pods: dict[str, Pod]) -> None:
    """A Service with no ready pod has its own address, where nothing listens."""
    lines = ["127.0.0.1 localhost"]
    for service in api(f"{NAMESPACE}/services")["items"]:
        wanted = service["spec"].get("selector", {"": ""}).items()
        ready = (pod.address for pod in pods.values() if pod.ready and wanted <= pod.labels.items())
        name = f"{service['metadata']['name']}.default.svc.cluster.local"
        lines.append(f"{next(ready, service['spec']['clusterIP'])} {name}")
    if (text := "\n".join(lines) + "\n") != (folder / "hosts").read_text():
        (folder / "hosts").write_text(text)


def main(folder: Path) -> None:
    api, pods, numbers = Api(folder), dict[str, Pod](), count(1)
    room = {"cpu": "64", "memory": "256Gi", "pods": "100"}
    status = {"capacity": room, "allocatable": room}
    status["addresses"] = [{"type": "InternalIP", "address": "127.0.0.1"}]
    status["daemonEndpoints"] = {"kubeletEndpoint": {"Port": PORT}}
    api("/api/v1/nodes", "POST", {"metadata": {"name": NODE}, "status": status})
    serve_logs(folder, pods)
    (folder / "hosts").touch()
    while True:
        write_hosts(api, folder, pods)
        listed = api(f"{NAMESPACE}/pods?fieldSelector=spec.nodeName={NODE}")["items"]
        manifests = {manifest["metadata"]["uid"]: manifest for manifest in listed}
        for uid in pods.keys() - manifests.keys():
            pods.pop(uid).signal(signal.SIGKILL)
        for uid, manifest in manifests.items():
            metadata = manifest["metadata"]
            with suppress(HTTPError):  # the pod has just gone
                if uid in pods:
                    pods[uid].tend(manifest)
                elif "deletionTimestamp" in metadata:
                    api(f"{NAMESPACE}/pods/{metadata['name']}?gracePeriodSeconds=0", "DELETE")
                elif not (folder / f"hold-{metadata['labels']['dask.org/component']}").exists():
                    pods[uid] = Pod(api, folder, manifest, f"127.0.1.{next(numbers)}")
        time.sleep(0.3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
