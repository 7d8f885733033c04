"""Put one Zarr store in the place of another, so that a whole one exists at every moment.

A swap is two moves: the earlier store into a workspace beside it, then the new store into its
place. On a local disk a move is a rename. An object store has none, so there a move is a copy and
a removal. The copy is marked as unfinished until it is whole, and taking that mark off is the one
step at which a write happens.

Only three things are ever deleted: what is in the workspace, what is in a folder that `claim` has
marked, and a store of which the workspace holds a whole copy.
"""

import os
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from dgmm_dask.data.address.locations import redacted
from dgmm_dask.data.address.places import PROBE, ROOT_METADATA, UNFINISHED, Place
from dgmm_dask.write import durable

# A request to an object store is mostly waiting; botocore keeps ten connections open.
CONCURRENT_REQUESTS = 10
# Their servers answer a request to copy once the copy is whole. Azure's only begins it.
COPYING_PROTOCOLS = {"s3", "gs", "memory"}


def put(place: Place, content: bytes = b"") -> None:
    """A file that appears whole or not at all, if it is on an object store."""
    if place.is_local:
        os.makedirs(os.path.dirname(place.path), exist_ok=True)
    place.ask("pipe_file", content)


def unlink(place: Place) -> None:
    # A request that is made again finds nothing, if only the first one's answer was lost.
    with suppress(FileNotFoundError, NotADirectoryError):
        place.ask("rm_file")


def copy(source: Place, target: Place) -> None:
    """Of one file. It is whole when this returns."""
    if source.is_local:
        os.makedirs(os.path.dirname(target.path), exist_ok=True)
        shutil.copy2(source.path, target.path, follow_symlinks=False)
    elif COPYING_PROTOCOLS & source.protocols:
        source.ask("cp_file", target.path)
    else:
        put(target, source.read())


def claim(place: Place) -> None:
    """Leave a remote folder empty and marked as ours, or raise if it holds another's files.

    An empty listing proves nothing. One that shows a file that we have just put there, and no
    other, does.
    """
    if place.is_unfinished():
        _clear(place)
        return
    put(place / PROBE)
    try:
        found = set(place.files())
    finally:
        unlink(place / PROBE)
    if found - {PROBE}:
        raise FileExistsError(
            f"{redacted(place.url)} holds other files, so it is never replaced; choose another "
            "path, or remove them yourself"
        )
    if not found:
        raise OSError(
            f"the listing of {redacted(place.url)} lacks a file that was just written, so it "
            "cannot show what else is there; write to other storage, and copy the store over"
        )
    put(place / UNFINISHED)


def finish(place: Place) -> None:
    """Take the mark off. If this raises, the mark is still there."""
    try:
        unlink(place / UNFINISHED)
    except Exception:
        if place.is_unfinished():  # or else only the answer was lost
            raise


def remove(place: Place) -> None:
    """Delete a folder that is ours. If interrupted, what is left of it is not a store."""
    if not place.exists():
        return
    if place.is_local:
        for name in ROOT_METADATA:
            unlink(place / name)
        shutil.rmtree(place.path)
    else:
        _clear(place)
        finish(place)


def remove_if_empty(place: Place) -> None:
    """Some remote file systems have folders that outlive their files, as a disk has."""
    if place.is_local:
        os.rmdir(place.path)
    elif place.exists() and not place.holds_files():
        for name in place.names():
            remove_if_empty(place / name)
        with suppress(Exception):  # an empty folder does no harm
            place.fs.rmdir(place.path)


def swap(new: Place, place: Place) -> None:
    """Put `new` at `place`, or raise. In either case, follow with `settle` and remove `new`."""
    if new.is_local:
        durable.sync(new.path)
    if place.is_whole():
        _bring(place, place.earlier)
        if not place.is_local:  # there it was renamed, and whatever is here now is another's
            remove(place)
    _bring(new, place)


def settle(place: Place) -> None:
    """Finish a swap that got the new store in place, or undo one that did not."""
    if place.earlier.is_whole() and not place.is_whole():
        _bring(place.earlier, place)
    remove(place.earlier)


def _bring(source: Place, target: Place) -> None:
    """Of a whole store, to a vacant place."""
    if source.is_local:
        if target.is_unfinished():
            remove(target)
        elif target.exists():
            os.rmdir(target.path)  # which fails unless it is empty
        durable.rename(source.path, target.path)
        return
    claim(target)
    names = set(source.files()) - {PROBE}
    if not names & set(ROOT_METADATA):
        raise FileNotFoundError("a store vanished while it was being moved; write it again")
    for batch in (names - set(ROOT_METADATA), names & set(ROOT_METADATA)):
        _for_each(batch, lambda name: copy(source / name, target / name))
    if not names | {UNFINISHED} <= set(target.files()):
        raise FileExistsError("another process began the same write; give each its own output path")
    finish(target)


def _clear(place: Place) -> None:
    """Empty a remote folder that is ours, and leave it marked as unfinished."""
    put(place / UNFINISHED)
    names = set(place.files()) - {UNFINISHED}
    for batch in (names & set(ROOT_METADATA), names - set(ROOT_METADATA)):
        _for_each(batch, lambda name: unlink(place / name))
    for name in place.names() - {UNFINISHED}:
        remove_if_empty(place / name)


def _for_each(names: Iterable[str], request: Callable[[str], object]) -> None:
    """Make many requests at once. The bulk methods of fsspec would read names as patterns."""
    with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
        list(pool.map(request, sorted(names)))
