"""The kernel under the address and undefined-behaviour sanitisers, which GCC brings."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from dgmm_dask import compiled

FLAGS = {128: [], 256: ["-mavx2", "-mfma"], 512: ["-mavx512f", "-mfma"]}
SANITISE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fPIC", "-shared"]


def run_sanitised(folder, widths, removed=None):
    for file in compiled.FOLDER.glob("*.[ch]"):
        source = file.read_text()
        (folder / file.name).write_text(source.replace(removed, "0") if removed else source)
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
    broken = run_sanitised(tmp_path, [128], removed="listed + n > room")
    assert "AddressSanitizer" in broken.stderr
    sound = run_sanitised(tmp_path, FLAGS if platform.machine() == "x86_64" else [128])
    assert sound.returncode == 0, sound.stderr[-3000:]
