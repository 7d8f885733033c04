"""Hosts of the tests' own: network namespaces, which reach nothing outside them. Needs root."""

import os
import subprocess
from contextlib import ExitStack
from uuid import uuid4

from tests.clusters.harness import need, need_programs


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


class Host:
    """It has a loopback interface, and lasts as long as the `stack`."""

    def __init__(self, stack: ExitStack) -> None:
        need_programs("ip", "nsenter")
        need(os.geteuid() == 0, "root, for network namespaces")
        self.name = f"dgmm-{uuid4().hex[:8]}"
        ip(f"netns add {self.name}")
        stack.callback(ip, f"netns delete {self.name}")
        self.ip("link set lo up")
        # What goes before a command. `ip netns exec` would hide the cgroup files from slurmd.
        self.inside = ("nsenter", f"--net=/run/netns/{self.name}")

    def ip(self, command: str) -> None:
        ip(f"-n {self.name} {command}")


class Switch(Host):
    """A host whose eth0 is a bridge to the eth0 of others."""

    def __init__(self, stack: ExitStack, address: str) -> None:
        super().__init__(stack)
        self.ip("link add eth0 type bridge")
        self._configure(self, address)

    def add(self, host: Host, address: str) -> None:
        self.ip(f"link add {host.name} type veth peer name eth0 netns {host.name}")
        self.connect(host)
        self._configure(host, address)

    def connect(self, host: Host) -> None:
        self.ip(f"link set {host.name} master eth0 up")

    def cut_off(self, host: Host) -> None:
        """Its packets are dropped, and nobody is told."""
        self.ip(f"link set {host.name} nomaster")

    @staticmethod
    def _configure(host: Host, address: str) -> None:
        host.ip(f"address add {address}/24 dev eth0")
        host.ip("link set eth0 up")
