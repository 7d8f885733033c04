"""Two settings of the whole process that suit our tasks, in force only while one is running."""

import ctypes
import platform
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from dgmm_dask.blas import one_blas_thread
from dgmm_dask.forking import Lock

# From glibc's malloc.h, and mallopt(3).
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
DEFAULT_MMAP_THRESHOLD, LARGEST_MMAP_THRESHOLD = 2**17, 2**25

_lock = Lock()
_running: list[ExitStack] = []


@contextmanager
def tuned() -> Iterator[None]:
    """One BLAS thread, as Dask's threads already fill the cores, and a heap that keeps its pages.

    Tasks overlap, so the first in sets the heap and the last out restores it.
    """
    with _lock:
        _running.append(settings := ExitStack())
        if len(_running) == 1:
            settings.enter_context(_warm_heap())
    try:
        with one_blas_thread():
            yield
    finally:
        with _lock:
            _running.pop().close()


@contextmanager
def _warm_heap() -> Iterator[None]:
    """Let each tile reuse the last one's memory, instead of faulting in fresh pages.

    Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, which makes glibc hand every array past
    128 kB back to the kernel. The page faults can then cost more than the arithmetic.
    """
    if (trim := _trim_threshold()) is None:
        np.empty(LARGEST_MMAP_THRESHOLD - 2**20, np.uint8)  # left alone, glibc adapts to this
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_THRESHOLD, LARGEST_MMAP_THRESHOLD)
    libc.mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_MMAP_THRESHOLD)
    try:
        yield
    finally:
        libc.mallopt(M_MMAP_THRESHOLD, DEFAULT_MMAP_THRESHOLD)
        libc.mallopt(M_TRIM_THRESHOLD, trim)
        libc.malloc_trim(0)


def release_heap() -> None:
    """Give back the pages that are free in any thread's heap."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _trim_threshold() -> int | None:
    """As glibc read it when this process began. Dask also sets it in the driver, to no effect."""
    environment = Path("/proc/self/environ")
    if platform.libc_ver()[0] != "glibc" or not environment.exists():
        return None
    found = re.search(rb"(?:^|\0)MALLOC_TRIM_THRESHOLD_=(\d+)", environment.read_bytes())
    return int(found[1]) if found else None
