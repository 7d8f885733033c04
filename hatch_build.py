"""Compile the kernel, for each precision and width of vector. It is optional."""

import os
import platform
import shlex
import subprocess
import sysconfig
from itertools import product
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("dgmm_dask/compiled/kernel.c")
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno"]
X86 = {256: ["-mavx2", "-mfma"], 512: ["-mavx512f", "-mfma"]}


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        widths = {128: []} | (X86 if platform.machine().lower() in ("x86_64", "amd64") else {})
        compiler = shlex.split(os.environ.get("CC", "cc"))
        for bits, width in product((32, 64), widths):
            target = SOURCE.with_name(f"libkernel-{bits}-{width}.so")
            flags = [*FLAGS, *widths[width], f"-DBITS={bits}", f"-DVECTOR_BITS={width}"]
            try:
                command = [
                    *compiler,
                    *flags,
                    "-fPIC",
                    "-shared",
                    "-o",
                    str(target),
                    str(SOURCE),
                    "-lm",
                ]
                subprocess.run(command, cwd=self.root, check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(f"{target.name} was not built; fits are slower: {error}")
                continue
            build_data["artifacts"].append(f"/{target.as_posix()}")
            # It is loaded by ctypes, and so suits any Python on this platform.
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
