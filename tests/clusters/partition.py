"""Cut one of two workers off the network in the middle of a pass, and compare with a calm fit.

    python -m tests.clusters.partition

Needs root, iproute2 and nftables, so pytest does not collect it. The scheduler and the driver share
one network namespace, each worker has its own, and the machine's own network is not touched.
"""

import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import dgmm_dask
from tests.clusters.gate import Gate
from tests.clusters.harness import (
    DASK,
    DGMM_DASK,
    NO_DASHBOARD,
    SIZES,
    WORKER,
    Processes,
    assert_same,
    write_samples,
)

HUB, *NODES = (f"dgmm-{os.getpid()}-{name}" for name in ("hub", "a", "b"))
HOSTS = {name: f"10.77.0.{number}" for number, name in enumerate([HUB, *NODES], 1)}
SCHEDULER = f"tcp://{HOSTS[HUB]}:8786"
# Dropped, not rejected: nobody is told, as when a cable is pulled.
CUT = """
table inet cut {
    chain input { type filter hook input priority 0; iifname "eth0" drop; }
    chain output { type filter hook output priority 0; oifname "eth0" drop; }
}
"""
LONGEST_FIT = 400  # seconds; past Dask's five minutes for a worker without heartbeats


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def inside(namespace: str) -> tuple[str, ...]:
    return ("ip", "netns", "exec", namespace)


def build_network(stack: ExitStack) -> None:
    for name in HOSTS:
        ip(f"netns add {name}")
        stack.callback(ip, f"netns delete {name}")
        ip(f"-n {name} link set lo up")
    ip(f"-n {HUB} link add eth0 type bridge")
    for number, name in enumerate(NODES):
        ip(f"-n {HUB} link add port{number} type veth peer name eth0 netns {name}")
        ip(f"-n {HUB} link set port{number} master eth0 up")
    for name, host in HOSTS.items():
        ip(f"-n {name} address add {host}/24 dev eth0")
        ip(f"-n {name} link set eth0 up")


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_samples(store := folder / "samples.zarr")
        build_network(stack)
        processes, gate = stack.enter_context(Processes(folder)), Gate(folder)
        gate.reset(2)
        processes.start(*inside(HUB), *DASK, "scheduler", f"--host={SCHEDULER}", *NO_DASHBOARD)
        namespace_of = {}
        for name in NODES:
            command = (*inside(name), *WORKER, SCHEDULER, f"--host={HOSTS[name]}")
            namespace_of[processes.start(*command, env=gate.environment).popen.pid] = name
        options = ("-o", "model.zarr", *SIZES, "--scheduler", SCHEDULER, "--workers=2")
        driver = processes.start(*inside(HUB), *DGMM_DASK, "fit", store, *options)

        victim = namespace_of[gate.wait()]
        subprocess.run([*inside(victim), "nft", "-f", "-"], input=CUT, text=True, check=True)
        cut_at = time.monotonic()
        gate.open()
        assert driver.popen.wait(LONGEST_FIT) == 0, driver.output
        print(f"the fit ended {time.monotonic() - cut_at:.0f} s after the cut in pass 2")
        print(f"{gate.repeats(2)} of that pass's {len(dict(gate.passes()[1]))} tasks ran again")
        assert gate.repeats(2) >= 1
        assert_same(processes.model(), dgmm_dask.fit(store, 2, 2))


if __name__ == "__main__":
    main()
