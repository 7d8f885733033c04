"""Renames on a local disk that a power cut cannot leave pointing at unwritten data."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

SYNCS_AT_ONCE = 8  # a journal commits those that wait together


def sync(path: str) -> None:
    """Wait until a file, or all of a folder, is on the disk."""
    below = [
        os.path.join(folder, name)
        for folder, folders, files in os.walk(path)
        for name in (*folders, *files)
    ]
    with ThreadPoolExecutor(SYNCS_AT_ONCE) as pool:
        list(pool.map(_sync, [path, *below]))


def rename(source: str, target: str) -> None:
    """Of what is on the disk already. It replaces a file, and waits until the disk has the name."""
    os.replace(source, target)
    for folder in {os.path.dirname(source), os.path.dirname(target)}:
        with suppress(PermissionError):  # a folder may be open for writing, but not for reading
            _sync(folder or os.curdir)


def _sync(path: str) -> None:
    on_windows = os.name == "nt"  # which syncs only files, and only those open for writing
    if os.path.islink(path) or (on_windows and os.path.isdir(path)):
        return
    descriptor = os.open(path, os.O_RDWR if on_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync
            raise
    finally:
        os.close(descriptor)
