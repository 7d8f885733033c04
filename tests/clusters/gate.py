"""Holds a pass half done, so that a fault is sure to strike in the middle of work.

Workers preload this file. They and the test talk through files in one folder, so it works the same
under Slurm, in a network namespace, and with a driver in another process.
"""

import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

PATIENCE = 90  # seconds; ends a test that has already failed


def wait_until(condition: Callable[[], Any], what: str) -> Any:
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE} s for {what}")
        time.sleep(0.05)
    return value


def worker_id() -> int:
    """The process id; or in a pod, which numbers its own processes, the end of its address."""
    return int(os.environ.get("POD_IP", str(os.getpid())).split(".")[-1])


class Gate:
    def __init__(self, folder: Path) -> None:
        self._log, self._hold, self._held = folder / "tasks", folder / "hold", folder / "held"
        self.environment = {
            "GATE": str(folder),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__file__]),
        }

    def reset(self, hold_pass: int = 0, host: str = "") -> None:
        """Forget all passes, and hold one task of the pass with this number, counting from 1.

        If a `host` is named, it is one of that host's tasks.
        """
        self._log.write_text("")
        self._log.chmod(0o666)  # a pod's worker is another user
        self._held.unlink(missing_ok=True)
        self._hold.write_text(f"{hold_pass} {host}")

    def wait(self) -> int:
        """The `worker_id` of the worker that is held. It has done another task of the same pass."""
        wait_until(self._held.is_symlink, "a task to reach the gate")
        return int(os.readlink(self._held))

    def open(self) -> None:
        self._hold.unlink(missing_ok=True)

    def passes(self) -> list[list[tuple[int, int]]]:
        """For each pass, the (task, process id) of every start of a task."""
        found: dict[str, list[tuple[int, int]]] = {}
        for name, task, pid in map(str.split, self._log.read_text().splitlines()):
            found.setdefault(name, []).append((int(task), int(pid)))
        return list(found.values())

    def repeats(self, number: int) -> int:
        """How many tasks of this pass were started a second time."""
        tasks = [task for task, _ in self.passes()[number - 1]]
        return len(tasks) - len(set(tasks))

    def enter(self, name: str, task: int) -> None:
        """On a worker, as a task begins."""
        with self._log.open("a") as log:
            log.write(f"{name} {task} {worker_id()}\n")
        passes = self.passes()
        mine = sum(pid == worker_id() for _, pid in passes[-1])
        here = (f"{len(passes)} ", f"{len(passes)} {socket.gethostname()}")
        with suppress(FileNotFoundError, FileExistsError):
            if mine > 1 and self._hold.read_text() in here:
                self._held.symlink_to(str(worker_id()))  # atomic, so only one task is held
                wait_until(lambda: not self._hold.exists(), "the gate to open")


def dask_setup(worker: Any) -> None:
    from dgmm_dask.engine import tasks

    gate, tally = Gate(Path(os.environ["GATE"])), tasks.tally

    def gated(*arguments: Any) -> Any:
        gate.enter(*worker.get_current_task())
        return tally(*arguments)

    tasks.tally = gated
