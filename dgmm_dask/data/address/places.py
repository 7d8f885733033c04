"""Where a store of ours is or may be, and whether it is whole. See `write.swap`."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

from fsspec import AbstractFileSystem, url_to_fs
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore

from dgmm_dask.data.address.locations import StorageOptions, absolute, is_url, redacted
from dgmm_dask.errors import DataError, require

# The files that make a folder a Zarr store, in format 3 and in format 2.
ROOT_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
# Marks a folder as the remains of one of our writes, which the next write may clear away.
UNFINISHED = "dgmm-dask-unfinished"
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
        return FsspecStore.from_url(self.url, dict(self.options)) if self.options else self.url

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

    def kind(self) -> str | None:
        """ "file" or "directory"; None if nothing is here."""
        try:
            return self.fs.info(self.path)["type"]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        return self.kind() is not None

    def is_unfinished(self) -> bool:
        return (self / UNFINISHED).exists()

    def is_whole(self) -> bool:
        return any((self / name).exists() for name in ROOT_METADATA) and not self.is_unfinished()

    def is_vacant(self) -> bool:
        """Whether nothing of value is here: no file, an empty folder, or an unfinished write."""
        kind = self.kind()
        return kind is None or (kind == "directory" and (self.is_unfinished() or not self.names()))

    def names(self) -> set[str]:
        """Of what is directly in this folder."""
        # Some S3 tools stand for an empty folder with an object that has the folder's own name.
        entries = {entry.rstrip("/") for entry in self.fs.ls(self.path, detail=False)}
        return {entry.rsplit("/", 1)[-1] for entry in entries - {self.path}}

    def files(self) -> list[str]:
        """The names of all files below here, relative to here."""
        # Object stores list in their own way, and raise. The others would skip a faulty folder.
        strictly = {} if self.fs.async_impl else {"on_error": "raise"}
        try:
            found = self.fs.find(self.path, **strictly)
        except FileNotFoundError:
            return []
        return [name.removeprefix(f"{self.path}/") for name in found if not name.endswith("/")]

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)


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
