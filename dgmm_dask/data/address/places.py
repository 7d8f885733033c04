"""Where a store of ours is or may be, and whether it is whole. See `write.swap`."""

import os
from dataclasses import dataclass

from fsspec import AbstractFileSystem, url_to_fs
from fsspec.implementations.local import LocalFileSystem

from dgmm_dask.data.address.locations import absolute, redacted
from dgmm_dask.errors import DataError

# The files that make a folder a Zarr store, in format 3 and in format 2.
ROOT_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
# Marks a folder as the remains of one of our writes, which the next write may clear away.
UNFINISHED = "dgmm-dask-unfinished"
WORKSPACE_SUFFIX = ".dgmm-dask-work"


@dataclass(frozen=True)
class Place:
    """Where a store is or may be: `url` as Zarr takes it, `path` as `fs` does."""

    url: str
    fs: AbstractFileSystem
    path: str

    @classmethod
    def at(cls, url: str) -> "Place":
        # Zarr and the workers write through other connections, so a cached listing would be stale.
        fs, path = url_to_fs(url, use_listings_cache=False)
        if isinstance(fs, LocalFileSystem):
            url = path = os.path.realpath(path)  # replace what a link points to, not the link
        return cls(url.rstrip("/"), fs, path.rstrip("/"))

    def __truediv__(self, name: str) -> "Place":
        return Place(f"{self.url}/{name}", self.fs, f"{self.path}/{name}")

    @property
    def workspace(self) -> "Place":
        return Place(self.url + WORKSPACE_SUFFIX, self.fs, self.path + WORKSPACE_SUFFIX)

    @property
    def earlier(self) -> "Place":
        """Where the store that was here waits during a swap."""
        return self.workspace / "earlier"

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def exists(self) -> bool:
        return self.fs.exists(self.path)

    def is_unfinished(self) -> bool:
        return (self / UNFINISHED).exists()

    def is_whole(self) -> bool:
        return any((self / name).exists() for name in ROOT_METADATA) and not self.is_unfinished()

    def is_vacant(self) -> bool:
        """Whether nothing of value is here: no file, an empty folder, or an unfinished write."""
        if self.fs.isfile(self.path):
            return False
        if not self.exists() or self.is_unfinished():
            return True
        # Some S3 tools stand for an empty folder with an object that has the folder's own name.
        return all(entry.rstrip("/") == self.path for entry in self.fs.ls(self.path, detail=False))

    def files(self) -> list[str]:
        """The names of all files below here, relative to here."""
        prefix = f"{self.path}/"
        found = self.fs.find(self.path)
        return [name.removeprefix(prefix) for name in found if not name.endswith("/")]

    def touch(self) -> None:
        if self.is_local:
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
        self.fs.pipe_file(self.path, b"")

    def unlink(self) -> None:
        if self.fs.isfile(self.path):
            self.fs.rm_file(self.path)


def readable(path: str | os.PathLike[str]) -> str:
    """The location to open for `path`: itself, or the earlier store if a swap was cut short."""
    place = Place.at(absolute(path))
    if not place.is_whole():
        if place.earlier.is_whole() and place.is_vacant():
            return place.earlier.url
        if place.is_unfinished():
            raise DataError(
                f"{redacted(path)} is incomplete: it is being written, or its writer was stopped; "
                "wait for it, or write it again"
            )
    return absolute(path)
