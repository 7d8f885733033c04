"""Compile the kernel, for each precision and width of vector. Only the standard library is used.

    CC=clang python dgmm_dask/compiled/build.py FOLDER

builds it for a process that has FOLDER on its path. An installation does so by itself.
"""

import hashlib
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path

SOURCES = Path(__file__).parent
# Beside the package, and not in it: an editable installation then leaves the source tree alone.
PACKAGE = "_dgmm_dask_kernel"
FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared")
X86 = {256: ("-mavx2", "-mfma"), 512: ("-mavx512f", "-mfma")}


@cache
def stamp() -> str:
    """Of the package's version and the kernel's source. No other build is ever loaded."""
    files = [SOURCES.parent / "_version.py", *sorted(SOURCES.glob("*.[ch]"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def file_name(bits: int, width: int) -> str:
    return f"libkernel-{bits}-{width}-{stamp()}.so"


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CC", "cc"))


def processor() -> str:
    """That the compiler builds for, such as x86_64."""
    return subprocess.check_output([*compiler(), "-dumpmachine"], text=True).split("-")[0]


def compile_one(source: Path, folder: Path, bits: int, width: int, flags: Sequence[str]) -> Path:
    target = folder / PACKAGE / file_name(bits, width)
    target.parent.mkdir(parents=True, exist_ok=True)
    sizes = (f"-DBITS={bits}", f"-DVECTOR_BITS={width}", *X86.get(width, ()))
    subprocess.run([*compiler(), *flags, *sizes, "-o", target, source, "-lm"], check=True)
    return target


def compile_all(folder: Path) -> list[Path]:
    """The libraries. Those for wide vectors are left out if the compiler cannot make them."""

    def attempt(sizes: tuple[int, int]) -> Path | None:
        try:
            return compile_one(SOURCES / "kernel.c", folder, *sizes, FLAGS)
        except subprocess.CalledProcessError:
            if sizes[1] not in X86:
                raise
            return None

    widths = (128, *X86) if processor() in ("x86_64", "amd64") else (128,)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return [path for path in pool.map(attempt, product((32, 64), widths)) if path]


if __name__ == "__main__":
    compile_all(Path(sys.argv[1]))
