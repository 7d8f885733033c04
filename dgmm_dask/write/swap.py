"""Put one Zarr store in the place of another, so that a whole one exists at every moment.

A swap is two moves: the earlier store into a workspace beside it, then the new store into its
place. On a local disk a move is a rename. An object store has none, so there a move is a copy and
a removal, ordered so that a store has its root metadata only while it has everything else.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from dgmm_dask.data.address.places import ROOT_METADATA, UNFINISHED, Place

# A request to an object store is mostly waiting; botocore keeps ten connections open.
CONCURRENT_REQUESTS = 10


def clear(place: Place) -> None:
    """Empty a folder on an object store, and leave it marked as unfinished."""
    (place / UNFINISHED).touch()
    for name in ROOT_METADATA:
        (place / name).unlink()
    contents = [name for name in place.files() if name != UNFINISHED]
    _for_each(contents, lambda name: place.fs.rm_file((place / name).path))


def remove(place: Place) -> None:
    """Delete a folder. If interrupted, what is left of it is not a store."""
    if not place.exists():
        return
    if place.is_local:
        for name in ROOT_METADATA:
            (place / name).unlink()
        place.fs.rm(place.path, recursive=True)
    else:
        clear(place)
        (place / UNFINISHED).unlink()


def move(source: Place, target: Place) -> None:
    """Move a whole store to a vacant place. At every moment one of the two is whole."""
    if source.is_local:
        remove(target)
        os.rename(source.path, target.path)
        return
    clear(target)
    names = source.files()
    for last in (False, True):
        batch = [name for name in names if (name in ROOT_METADATA) == last]
        _for_each(batch, lambda name: source.fs.cp_file((source / name).path, (target / name).path))
    (target / UNFINISHED).unlink()
    remove(source)


def swap(new: Place, place: Place) -> None:
    """Put `new` at `place`. Follow with `settle`, whether or not this succeeds."""
    if place.is_whole():
        move(place, place.earlier)
    move(new, place)


def settle(place: Place) -> None:
    """Finish a swap that got the new store in place, or undo one that did not."""
    if place.earlier.is_whole() and place.is_vacant():
        move(place.earlier, place)
    remove(place.earlier)


def _for_each(names: list[str], request: Callable[[str], object]) -> None:
    """Make many requests at once. The bulk methods of fsspec would read names as patterns."""
    with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
        list(pool.map(request, names))
