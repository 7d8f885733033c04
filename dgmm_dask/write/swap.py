"""Put one Zarr store in the place of another, so that a whole one exists at every moment.

A swap is two moves: the earlier store into a workspace beside it, then the new store into its
place. On a local disk a move is a rename. An object store has none, so there a move is a copy and
a removal. The copy is marked as unfinished until it is whole, and taking that mark off is the one
step at which a write happens.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from dgmm_dask.data.address.places import ROOT_METADATA, UNFINISHED, Place

# A request to an object store is mostly waiting; botocore keeps ten connections open.
CONCURRENT_REQUESTS = 10


def put(place: Place, content: bytes = b"") -> None:
    if place.is_local:
        os.makedirs(os.path.dirname(place.path), exist_ok=True)
    place.fs.pipe_file(place.path, content)


def unlink(place: Place) -> None:
    if place.kind() == "file":
        place.fs.rm_file(place.path)


def clear(place: Place) -> None:
    """Empty a folder on an object store, and leave it marked as unfinished."""
    put(place / UNFINISHED)
    names = set(place.files()) - {UNFINISHED}
    for batch in (names & set(ROOT_METADATA), names - set(ROOT_METADATA)):
        _for_each(batch, lambda name: place.fs.rm_file((place / name).path))


def finish(place: Place) -> None:
    """Take the mark off. If this raises, the mark is still there."""
    try:
        place.fs.rm_file((place / UNFINISHED).path)
    except Exception:
        if place.is_unfinished():  # or else only the answer was lost
            raise


def remove(place: Place) -> None:
    """Delete a folder. If interrupted, what is left of it is not a store."""
    if not place.exists():
        return
    if place.is_local:
        for name in ROOT_METADATA:
            unlink(place / name)
        place.fs.rm(place.path, recursive=True)
    else:
        clear(place)
        finish(place)


def move(source: Place, target: Place) -> None:
    """Move a whole store to a vacant place. At every moment one of the two is whole."""
    _bring(source, target)
    remove(source)


def swap(new: Place, place: Place) -> None:
    """Put `new` at `place`, or raise. In either case, follow with `settle` and remove `new`."""
    if place.is_whole():
        move(place, place.earlier)
    _bring(new, place)


def settle(place: Place) -> None:
    """Finish a swap that got the new store in place, or undo one that did not."""
    if place.earlier.is_whole() and place.is_vacant():
        _bring(place.earlier, place)
    remove(place.earlier)


def _bring(source: Place, target: Place) -> None:
    if source.is_local:
        remove(target)
        os.rename(source.path, target.path)
        return
    clear(target)
    names = set(source.files())
    if not names & set(ROOT_METADATA):
        raise FileNotFoundError("a store vanished while it was being moved; write it again")
    for batch in (names - set(ROOT_METADATA), names & set(ROOT_METADATA)):
        _for_each(batch, lambda name: source.fs.cp_file((source / name).path, (target / name).path))
    finish(target)


def _for_each(names: set[str], request: Callable[[str], object]) -> None:
    """Make many requests at once. The bulk methods of fsspec would read names as patterns."""
    with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
        list(pool.map(request, sorted(names)))
