"""Run a dgmm-dask command on Dask workers that are Slurm jobs.

    python launch.py --jobs 8 --cores 16 --memory 64GB -- fit samples.zarr -o model.zarr

The scheduler runs in this process. The command begins with the first worker; others join as Slurm
starts them. A worker leaves shortly before its wall time, and one that leaves or dies is replaced.
"""

import argparse
import math
import os
import shlex
import signal
import subprocess
import sys

import dask
from dask.utils import parse_timedelta
from dask_jobqueue import SLURMCluster
from distributed import Security

# Shares of the wall time. Workers leave at different moments, so that those who stay take over the
# cached rows, and early enough for that to finish.
LIFETIME, STAGGER = 0.85, 0.05


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, required=True, help="how many workers to keep")
    parser.add_argument("--cores", type=int, required=True, help="of each worker")
    parser.add_argument("--memory", required=True, help="of each worker, such as 64GB")
    parser.add_argument("--walltime", type=parse_timedelta, default="1h", help="such as 90m or 2h")
    parser.add_argument("--patience", type=parse_timedelta, default="1h", help="with no worker")
    parser.add_argument("--partition", default="")
    parser.add_argument("--account", default="")
    parser.add_argument("--interface", default="", help="the network to use, such as ib0")
    parser.add_argument("command", nargs="+", help="after --: fit or predict, and its arguments")
    return parser.parse_args()


def require_tls() -> None:
    """Whoever can reach an open Dask port can run code as you, and a cluster has other users.

    So make a key for this run, and hand it on in the environment, which Slurm exports to the jobs.
    """
    temporary = Security.temporary()
    settings = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": temporary.tls_ca_file}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings[f"TLS__{role}__CERT"] = temporary.tls_client_cert
        settings[f"TLS__{role}__KEY"] = temporary.tls_client_key
    os.environ.update({f"DASK_DISTRIBUTED__COMM__{name}": text for name, text in settings.items()})
    dask.config.refresh()


def slurm_cluster(given: argparse.Namespace) -> SLURMCluster:
    """dask-jobqueue pastes its arguments into a shell script as they are, so they are quoted."""
    return SLURMCluster(
        cores=given.cores,
        memory=given.memory,
        processes=1,  # Dask replaces a lost job only if that held a single worker
        walltime=str(math.ceil(given.walltime / 60)),
        queue=shlex.quote(given.partition) if given.partition else None,
        account=shlex.quote(given.account) if given.account else None,
        interface=given.interface or None,
        protocol="tls://",
        python=shlex.quote(sys.executable),
        job_name="dgmm-dask-worker",
        job_extra_directives=["--output=%x-%j.log", "--export=ALL"],
        worker_extra_args=[
            f"--lifetime={LIFETIME * given.walltime:.1f}s",
            f"--lifetime-stagger={STAGGER * given.walltime:.1f}s",
            "--dashboard-address=127.0.0.1:0",
        ],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )


def run(command: list[str]) -> int:
    """Its exit code. A SIGTERM is passed on, and the command has time to clean up."""
    with subprocess.Popen(command) as process:
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        return process.wait()


def main() -> int:
    given = arguments()
    require_tls()
    # Slurm ends a job with SIGTERM. Leave in order, so that the workers' jobs are cancelled too.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with slurm_cluster(given) as cluster:
        cluster.adapt(minimum=given.jobs, maximum=given.jobs)  # unlike scale, this resubmits
        connection = [
            f"--scheduler={cluster.scheduler_address}",
            f"--worker-timeout={given.patience}",
        ]
        return run([sys.executable, "-m", "dgmm_dask", *given.command, *connection])


if __name__ == "__main__":
    sys.exit(main())
