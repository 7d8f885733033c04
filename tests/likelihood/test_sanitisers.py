"""The kernel under the address and undefined-behaviour sanitisers, which GCC brings."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from dgmm_dask.likelihood.backends import kernel

FLAGS = {128: [], 256: ["-mavx2", "-mfma"], 512: ["-mavx512f", "-mfma"]}
SANITISE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fPIC", "-shared"]


def run_sanitised(source, folder, widths):
    (folder / "kernel.c").write_text(source)
    for bits in (32, 64):
        for width in widths:
            sizes = [f"-DBITS={bits}", f"-DVECTOR_BITS={width}", *FLAGS[width]]
            output = ["-o", folder / f"libkernel-{bits}-{width}.so", folder / "kernel.c", "-lm"]
            subprocess.run(["gcc", *SANITISE, *sizes, *output], check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-W", "ignore", Path(__file__).with_name("sanitised.py"), folder]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="preloads GCC's runtime")
def test_the_kernel_stays_in_its_buffers_and_an_overflow_would_show(tmp_path):
    source = (kernel.FOLDER / "kernel.c").read_text()
    broken = run_sanitised(source.replace("listed + n > room", "0"), tmp_path, [128])
    assert "AddressSanitizer" in broken.stderr
    sound = run_sanitised(source, tmp_path, FLAGS if platform.machine() == "x86_64" else [128])
    assert sound.returncode == 0, sound.stderr[-3000:]
