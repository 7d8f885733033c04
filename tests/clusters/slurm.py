"""A real Slurm: two nodes and a controller, each a host of its own. Its state is in one folder."""

import subprocess
from contextlib import ExitStack
from typing import Self

from tests.clusters.gate import wait_until
from tests.clusters.harness import Processes
from tests.clusters.network import Host, Switch

ADDRESSES = {"head": "10.77.0.1", "a": "10.77.0.2", "b": "10.77.0.3"}
# Gives a command the host name $1, and the hosts file $2.
AS_HOST = 'hostname "$1" && mount --bind "$2" /etc/hosts && shift 2 && exec "$@"'
CONFIGURATION = """
ClusterName=test
SlurmctldHost=head({head})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
# Without cgroups, which a container lacks.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
# Several jobs at once, on more cores than there are, and without delay.
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
MailProg=/bin/true
# The driver runs on the first node, which has room for one small worker beside it.
NodeName=a NodeAddr={a} CPUs=3 RealMemory=12000
NodeName=b NodeAddr={b} CPUs=1 RealMemory=20000
PartitionName=main Nodes=a Default=YES
PartitionName=workers Nodes=ALL
"""


class Slurm(Processes):
    """Its commands need SLURM_CONF to be `folder`/slurm.conf."""

    def boot(self, stack: ExitStack) -> Self:
        folder = self.folder
        self.head = Switch(stack, ADDRESSES["head"])
        self.nodes = {name: Host(stack) for name in "ab"}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, **ADDRESSES))
        names = ADDRESSES | {"localhost": "127.0.0.1"}
        (folder / "hosts").write_text("".join(f"{at} {name}\n" for name, at in names.items()))
        self.run("mungekey", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._daemon("head", "munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "munged")
        self._daemon("head", "slurmctld", "-D")
        for name, node in self.nodes.items():
            self.head.add(node, ADDRESSES[name])
            (folder / f"spool-{name}").mkdir()
            self._daemon(name, "slurmd", "-D")
        self.wait_until_idle()
        return self

    def _daemon(self, name: str, *command: str) -> None:
        host, own = self.nodes.get(name, self.head), ("unshare", "--uts", "--mount")
        self.start(
            *host.inside, *own, "sh", "-c", AS_HOST, "sh", name, self.folder / "hosts", *command
        )

    def wait_until_idle(self) -> None:
        states = ("sinfo", "--noheader", "--partition=workers", "--format=%t")
        wait_until(lambda: self.run(*states) == "idle", "the nodes")

    def run(self, *command: object) -> str:
        return subprocess.check_output([*self.head.inside, *map(str, command)], text=True).strip()

    def jobs(self, *filters: str) -> list[str]:
        """The ids of jobs that have not ended, unless `filters` of squeue say otherwise."""
        return self.run("squeue", "--noheader", "--format=%i", *filters).split()

    def clear(self) -> None:
        """Jobs are no children of slurmd, and would outlive it."""

        def cancelled() -> bool:
            if jobs := self.jobs():
                # Some may have just ended.
                subprocess.run([*self.head.inside, "scancel", *jobs], capture_output=True)
            return not jobs

        wait_until(cancelled, "all jobs to end")
