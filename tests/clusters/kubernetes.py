"""A real Kubernetes control plane and Dask operator, on a host that has only loopback."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Any, Self

from tests.clusters.gate import wait_until
from tests.clusters.harness import ROOT, Processes
from tests.clusters.kubelet import API, TOKEN
from tests.clusters.network import Host

CHART = "operator/deployment/helm/dask-kubernetes-operator"
CONTROLLERS = "deployment,replicaset,garbagecollector,serviceaccount,persistentvolume-binder"
USERS = f"{TOKEN},admin,1,system:masters\noperator-token,operator,2\n"


class Kubernetes(Processes):
    def boot(self, stack: ExitStack) -> Self:
        self.host, folder = Host(stack), self.folder
        (folder / "users.csv").write_text(USERS)
        self.run("openssl", "genrsa", "-out", key := folder / "accounts.key", "2048")
        self.daemon(
            "etcd",
            f"--data-dir={folder}/etcd",
            "--listen-client-urls=http://127.0.0.1:2379",
            "--advertise-client-urls=http://127.0.0.1:2379",
            "--listen-peer-urls=http://127.0.0.1:2380",
        )
        self.daemon(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=127.0.96.0/24",
            "--authorization-mode=RBAC",
            "--kubelet-preferred-address-types=InternalIP",
            "--disable-admission-plugins=TaintNodesByCondition",
            f"--cert-dir={folder}/certs",
            f"--token-auth-file={folder}/users.csv",
            f"--service-account-issuer={API}",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
        )
        self.environment = self._signed_in(TOKEN)
        wait_until(lambda: self.succeeds("get", "--raw=/readyz"), "the API server")
        plain = (
            f"--kubeconfig={self.environment['KUBECONFIG']}",
            "--secure-port=0",
            "--leader-elect=false",
        )
        self._install_operator()
        self.daemon("kube-controller-manager", *plain, f"--controllers={CONTROLLERS}")
        self.daemon("kube-scheduler", *plain)
        self.daemon(sys.executable, "-m", "tests.clusters.kubelet", folder, PYTHONPATH=str(ROOT))
        self.kubectl("label", "namespace/default", "pod-security.kubernetes.io/enforce=restricted")
        wait_until(lambda: self.succeeds("get", "serviceaccount/default"), "the controllers")
        return self

    def _install_operator(self) -> None:
        """With its chart's definitions and rights, and no others."""
        chart = Path(str(files("dask_kubernetes") / CHART))
        self.kubectl("create", "-f", chart / "crds")
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        role = re.sub(r"(?m)^{{.*", "", (chart / "templates/clusterrole.yaml").read_text())
        self.kubectl("create", "-f", "-", stdin=re.sub("{{.*", "operator", role))
        self.kubectl(
            "create", "clusterrolebinding", "operator", "--clusterrole=operator", "--user=operator"
        )
        module = "--module=dask_kubernetes.operator.controller"
        signed_in = self._signed_in("operator-token")
        self.daemon("kopf", "run", module, "--all-namespaces", "--standalone", **signed_in)

    def _signed_in(self, token: str) -> dict[str, str]:
        server = {"server": API, "certificate-authority": f"{self.folder}/certs/apiserver.crt"}
        configuration = {
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        (path := self.folder / f"{token}.json").write_text(json.dumps(configuration))
        return {"KUBECONFIG": str(path), "KUBECACHEDIR": str(self.folder / "cache")}

    def daemon(self, *command: object, **environment: str) -> None:
        self.start(*self.host.inside, *command, env=environment)

    def run(self, *command: object, stdin: str = "", **environment: str) -> str:
        settings = [f"{name}={value}" for name, value in environment.items()]
        words = [*self.host.inside, "env", *settings, *map(str, command)]
        done = subprocess.run(words, input=stdin, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def kubectl(self, *arguments: object, stdin: str = "") -> str:
        return self.run("kubectl", *arguments, stdin=stdin, **self.environment)

    def succeeds(self, *arguments: str) -> bool:
        try:
            self.kubectl(*arguments)
        except RuntimeError:
            return False
        return True

    def get(self, *arguments: str) -> Any:
        return json.loads(self.kubectl("get", *arguments, "--output=json"))
