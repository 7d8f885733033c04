"""A real Slurm of one node, on the loopback interface, with all its state in one folder."""

import socket
import subprocess
from typing import Self

from tests.clusters.gate import wait_until
from tests.clusters.harness import Processes, free_port

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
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
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=main Nodes=ALL Default=YES
PartitionName=workers Nodes=ALL
"""


class SlurmNode(Processes):
    """Its commands need SLURM_CONF to be `folder`/slurm.conf."""

    def boot(self) -> Self:
        folder = self.folder
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(
                host=socket.gethostname().partition(".")[0],
                folder=folder,
                controller_port=free_port(),
                node_port=free_port(),
            )
        )
        self.run("mungekey", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self.start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "munged")
        self.start("slurmctld", "-D")
        self.start("slurmd", "-D")
        wait_until(lambda: self.run("sinfo", "--noheader", "--format=%t") == "idle", "the node")
        return self

    def run(self, *command: object) -> str:
        return subprocess.check_output(list(map(str, command)), text=True).strip()

    def jobs(self, *filters: str) -> list[str]:
        """The ids of jobs that have not ended, unless `filters` of squeue say otherwise."""
        return self.run("squeue", "--noheader", "--format=%i", *filters).split()

    def clear(self) -> None:
        """Jobs are no children of slurmd, and would outlive it."""

        def cancelled() -> bool:
            if jobs := self.jobs():
                subprocess.run(["scancel", *jobs], capture_output=True)  # some have just ended
            return not jobs

        wait_until(cancelled, "all jobs to end")
