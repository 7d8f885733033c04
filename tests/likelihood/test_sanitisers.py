"""The kernel under the address and undefined-behaviour sanitisers, which GCC brings."""

import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from dgmm_dask import compiled
from dgmm_dask.compiled import build

SANITISE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-fPIC", "-shared"]


def run_sanitised(folder, widths, removed=None):
    for file in build.SOURCES.glob("*.[ch]"):
        source = file.read_text()
        (folder / file.name).write_text(source.replace(removed, "0") if removed else source)
    for bits, width in product((32, 64), widths):
        build.compile_one(folder / "kernel.c", folder, bits, width, SANITISE)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    environment["PYTHONPATH"] = str(folder)
    command = [sys.executable, "-W", "ignore", Path(__file__).with_name("sanitised.py"), folder]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="preloads GCC's runtime")
def test_the_kernel_stays_in_its_buffers_and_an_overflow_would_show(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "gcc")
    broken = run_sanitised(tmp_path, [128], removed="listed >= pairs.room")
    assert "AddressSanitizer" in broken.stderr
    widest = compiled.library(np.dtype(float), 128).widest_vector()
    sound = run_sanitised(tmp_path, [width for width in (128, 256, 512) if width <= widest])
    assert sound.returncode == 0, sound.stderr[-3000:]
