"""Where a store of ours is or may be, and whether it is whole. See `write.swap`."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fsspec import AbstractFileSystem, url_to_fs
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore

from dgmm_dask.data.address.locations import StorageOptions, absolute, is_url, redacted
from dgmm_dask.data.address.retries import patiently
from dgmm_dask.data.address.wrappers import Patient
from dgmm_dask.errors import DataError, require

# The files that make a folder a Zarr store, in format 3 and in format 2.
ROOT_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
# Marks a folder as the remains of one of our writes, which the next write may clear away.
UNFINISHED = "dgmm-dask-unfinished"
# Is put in a folder for a moment, to see that it can be written, listed and deleted.
PROBE = "dgmm-dask-probe"
OBJECT_STORES = {"s3", "gs", "abfs"}  # they list all that is below a folder at once
WORKSPACE_SUFFIX = ".dgmm-dask-work"


def file_system(location: str, options: StorageOptions) -> tuple[AbstractFileSystem, str]:
    """For an absolute path or a URL, and the path in it."""
    if not is_url(location):
        return LocalFileSystem(), location
    if location.startswith("s3://"):
        require("s3fs", "s3")
    # Zarr and the workers write through other connections, so a cached listing would be stale.
    return url_to_fs(location, **{**(options or {}), "use_listings_cache": False})


@dataclass(frozen=True)
class Place:
    """`url` is as Zarr takes it, and `path` as `fs` does.

    Every question is answered truly, or raises. fsspec's own `exists` and `isfile` take any error
    for a no, and a write that believed them could undo itself.
    """

    url: str = field(repr=False)
    fs: AbstractFileSystem = field(repr=False)
    path: str
    options: StorageOptions = field(default=None, repr=False, compare=False)

    @classmethod
    def at(cls, path: str | os.PathLike[str], options: StorageOptions = None) -> "Place":
        fs, inside = file_system(url := absolute(path), options)
        if isinstance(fs, LocalFileSystem):  # replace what a link points to, not the link
            url = inside = os.path.realpath(inside).replace(os.sep, "/")
            options = None
        return cls(url.rstrip("/"), fs, inside.rstrip("/"), options)

    def __truediv__(self, name: str) -> "Place":
        return self._with(f"/{name}")

    def _with(self, ending: str) -> "Place":
        return replace(self, url=self.url + ending, path=self.path + ending)

    @property
    def store(self) -> Any:
        """For Zarr and xarray to open."""
        if self.is_local:
            return self.url
        store = FsspecStore.from_url(self.url, dict(self.options or {}))
        return Patient(store, self.url, self.options)

    @property
    def workspace(self) -> "Place":
        return self._with(WORKSPACE_SUFFIX)

    @property
    def earlier(self) -> "Place":
        """Where the store that was here waits during a swap."""
        return self.workspace / "earlier"

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def protocols(self) -> set[str]:
        names = self.fs.protocol
        return {names} if isinstance(names, str) else set(names)

    def ask(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        """Call a method of the file system on this path, and outlast an outage."""
        request = partial(getattr(self.fs, method), self.path, *arguments, **keywords)
        return patiently(request, self.url, self.options)

    def kind(self) -> str | None:
        """Either "file" or "directory"; None if nothing is here."""
        if kind := self._stated_kind():
            return kind
        # s3fs looks at only the first page of a listing, which may be empty though more follow.
        return "directory" if not self.is_local and self.files() else None

    def exists(self) -> bool:
        return self.kind() is not None

    def is_file(self) -> bool:
        return self._stated_kind() == "file"

    def is_unfinished(self) -> bool:
        return (self / UNFINISHED).is_file()

    def is_whole(self) -> bool:
        return any((self / name).is_file() for name in ROOT_METADATA) and not self.is_unfinished()

    def is_vacant(self) -> bool:
        """Whether nothing of value is here: no file, an empty folder, or an unfinished write.

        On some remote file systems folders outlive their files, so there only files count.
        """
        if (kind := self.kind()) != "directory":
            return kind is None
        return self.is_unfinished() or not (self.names() if self.is_local else self.holds_files())

    def holds_files(self) -> bool:
        """At any depth. It looks no further than the first."""
        return any(name != PROBE for name in self._walk())

    def names(self) -> set[str]:
        """Of what is directly in this folder."""
        return set(self._entries())

    def files(self) -> list[str]:
        """The names of all files below here, relative to here."""
        if not self.protocols & OBJECT_STORES:
            return list(self._walk())
        try:
            found = self.ask("find")
        except FileNotFoundError:
            return []
        return [name.removeprefix(f"{self.path}/") for name in found if not name.endswith("/")]

    def read(self) -> bytes:
        return self.ask("cat_file")

    def _stated_kind(self) -> str | None:
        try:
            return self.ask("info")["type"]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _walk(self) -> Iterator[str]:
        """As `files`. The walk of fsspec would skip a folder whose listing fails."""
        for name, kind in self._entries().items():
            if kind == "directory":
                yield from (f"{name}/{below}" for below in (self / name)._walk())
            else:
                yield name

    def _entries(self) -> dict[str, str]:
        """The kind of each thing that is directly in this folder."""
        try:
            listed = self.ask("ls", detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        # Some S3 tools stand for an empty folder with an object that has the folder's own name.
        kinds = {
            entry["name"].rstrip("/"): "link" if entry.get("islink") else entry["type"]
            for entry in listed
        }
        return {path.rsplit("/", 1)[-1]: kind for path, kind in kinds.items() if path != self.path}


def readable(path: str | os.PathLike[str], options: StorageOptions = None) -> str:
    """The location to open for `path`: itself, or the earlier store if a swap was cut short."""
    place = Place.at(path, options)
    try:
        if not place.is_whole():
            if place.earlier.is_whole() and place.is_vacant():
                return place.earlier.url
            if place.is_unfinished():
                raise DataError(
                    f"{redacted(path)} is incomplete: it is being written, or its writer was "
                    "stopped; wait for it, or write it again"
                )
    except PermissionError:
        pass  # what S3 says of any absent key to those who may not list; opening will tell
    return absolute(path)
