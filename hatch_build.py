"""Put the kernel in the wheel. It is optional, and is built outside the source tree."""

import os
import platform
import runpy
import subprocess
import sys
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        build = runpy.run_path(str(Path(self.root, "dgmm_dask/compiled/build.py")))
        self.scratch = TemporaryDirectory()
        try:
            libraries = build["compile_all"](Path(self.scratch.name))
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"the kernel was not built, so fits are slower: {error}")
            return
        for path in libraries:
            build_data["force_include"][str(path)] = f"{path.parent.name}/{path.name}"
        # It is loaded by ctypes, and so suits any Python on this platform.
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag(build['processor']())}")

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        self.scratch.cleanup()


def platform_tag(processor: str) -> str:
    """On macOS, Python may be built for both processors and older systems; the kernel is not."""
    if sys.platform != "darwin":
        return sysconfig.get_platform().replace("-", "_").replace(".", "_")
    system = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
    major, minor, *_ = [*system.split("."), "0"]
    return f"macosx_{major}_{minor if major == '10' else 0}_{processor.replace('aarch64', 'arm64')}"
