"""Compile the likelihood kernel, once for each width of vector. The package works without it."""

import os
import platform
import shlex
import subprocess
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("dgmm_dask/likelihood/kernel.c")
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared"]
X86 = {8: ["-mavx2", "-mfma"], 16: ["-mavx512f", "-mfma"]}


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        widths = {4: []} | (X86 if platform.machine() == "x86_64" else {})
        compiler = shlex.split(os.environ.get("CC", "cc"))
        for lanes, flags in widths.items():
            target = SOURCE.with_name(f"libkernel-{lanes}.so")
            command = [*compiler, *FLAGS, *flags, "-o", str(target), str(SOURCE), "-lm"]
            try:
                subprocess.run(command, cwd=self.root, check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(
                    f"No kernel for {lanes} lanes, so fits are slower: {error}"
                )
                continue
            build_data["artifacts"].append(f"/{target.as_posix()}")
            # It is loaded by ctypes, and so suits any Python on this platform.
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
