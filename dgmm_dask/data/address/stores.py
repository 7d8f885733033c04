"""Where a Zarr array or group is, in a form that can travel to a worker and be opened afresh."""

import asyncio
import os
import posixpath
import re
import zipfile
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import zarr
from fsspec import AbstractFileSystem
from zarr.abc.store import Store
from zarr.errors import NodeTypeValidationError
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from dgmm_dask.data.address.faults import UnreachableError, storage_fault
from dgmm_dask.data.address.locations import (
    StorageOptions,
    absolute,
    described,
    is_url,
    redacted,
    safe_cause,
)
from dgmm_dask.data.address.places import readable
from dgmm_dask.data.address.retries import patiently
from dgmm_dask.data.address.wrappers import Unlisted, in_store
from dgmm_dask.errors import DataError, require
from dgmm_dask.forking import Lock, check_runtime

T = TypeVar("T")
Node = zarr.Array | zarr.Group

_FORMATS: tuple[Literal[2, 3], ...] = (3, 2)
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
# A wrong path is answered with this many of the stores next to it.
_NEIGHBOURS_SHOWN = 8
_RECTILINEAR, _configuring = "array.rectilinear_chunks", Lock()


@dataclass(frozen=True, repr=False)
class Address:
    """A store and a path inside it. Never opens anything for writing."""

    root: str | Store  # an absolute path or URL; a store object only if there is no such thing
    path: str = ""
    zarr_format: Literal[2, 3] | None = field(default=None, compare=False)
    options: StorageOptions = field(default=None, compare=False)

    @classmethod
    def at(cls, path: str | os.PathLike[str], options: StorageOptions = None) -> "Address":
        location = absolute(path)
        if is_url(location) and "?" in location:
            raise DataError(
                f"the URL of {redacted(location)} has a query string, which cannot be carried over "
                "to the files of a store; give credentials in storage_options or the environment"
            )
        inside = re.fullmatch(rf"(.*?\.zip)[/{re.escape(os.sep)}](.+)", location)
        if inside and (is_url(location) or os.path.isfile(inside[1])):
            return cls(inside[1], inside[2].replace(os.sep, "/").strip("/"), options=options)
        return cls(location.rstrip("/") or location, options=options)

    @classmethod
    def of_store(cls, store: Store) -> "Address":
        if type(store) is LocalStore:
            return cls(absolute(store.root))
        # Pickled as it is, a zip store in mode "w" would be emptied by the worker.
        return cls(absolute(store.path) if isinstance(store, ZipStore) else store)

    @classmethod
    def of_node(cls, node: Node) -> "Address":
        return cls(cls.of_store(node.store).root, node.path, node.metadata.zarr_format)

    @property
    def location(self) -> str:
        """The address as text, which may hold credentials."""
        root = self.root
        if isinstance(root, FsspecStore):
            root = root.fs.unstrip_protocol(root.path)
        elif isinstance(root, Store):
            root = f"<{type(root).__name__}>"
        return f"{root}/{self.path}" if self.path else root

    def __repr__(self) -> str:
        return redacted(self.location)

    def child(self, name: str) -> "Address":
        return replace(self, path=posixpath.join(self.path, name).rstrip("/"))

    def parent(self) -> "Address | None":
        """Where the group that holds this node would be."""
        if self.path:
            return replace(self, path=posixpath.dirname(self.path))
        if not isinstance(self.root, str) or self.root.endswith(".zip"):
            return None
        above = (posixpath if is_url(self.root) else os.path).dirname(self.root)
        return replace(self, root=above) if is_url(above) == is_url(self.root) else None

    def patiently(self, read: Callable[[], T]) -> T:
        return patiently(read, self.location, self.options)

    def failure(self, doing: str, error: Exception, remedy: str) -> DataError:
        """To raise from None. The `remedy` is for when the storage itself is not at fault."""
        cause = described(error, self.location, self.options)
        failure = DataError(f"cannot {doing} ({cause}); {storage_fault(error) or remedy}")
        failure.__cause__ = safe_cause(error, self.location, self.options)
        return failure

    def find(self) -> Node | None:
        """Read the metadata as it is now, not as it was consolidated. None if nothing is there."""
        try:
            return self.patiently(self._open)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (DataError, ImportError, UnreachableError):
            raise
        except Exception as error:  # Zarr, its codecs and each file system have their own errors.
            failure = self.failure(f"open {self} as Zarr", error, _remedy(str(error)))
        raise failure

    def assumed(self, metadata: dict[str, Any]) -> zarr.Array | None:
        """The array, if it still has this metadata, at no request. None if it takes `find`."""
        with suppress(Exception):  # such as a missing codec, which `find` explains
            return zarr.Array.from_dict(StorePath(self.store(), self.path), metadata)
        return None

    def settled(self) -> "Address":
        """Itself, unless a write of ours was cut short here: see `places.readable`."""
        if isinstance(self.root, str) and not self.path and self.find() is None:
            with suppress(OSError):  # a server that cannot list holds no write of ours
                return replace(self, root=readable(self.root, self.options))
        return self

    def listing(self, wanted: str = "") -> set[str] | None:
        """The names just below here. None if the storage will not say.

        S3 is asked only for those that begin as a `wanted` one does.
        """
        store = self.store()
        try:
            names = self.patiently(lambda: _listed(store, self.path, wanted))
        except Exception:  # Web servers and public buckets often allow reading but not listing.
            return None
        return {name.strip("/") for name in names}

    def open(self) -> Node:
        """As `find`, but there must be something."""
        node = self.find()
        if node is None:
            raise DataError(f"there is no Zarr array or group at {self}; {self._choices()}")
        return node

    def _open(self) -> Node | None:
        store = self.store()
        unlisted = Unlisted(store)
        # One format at a time: if Zarr finds both, it warns with the whole URL.
        for zarr_format in (self.zarr_format,) if self.zarr_format else _FORMATS:
            where: dict[str, Any] = {"path": self.path, "zarr_format": zarr_format, "mode": "r"}
            with suppress(FileNotFoundError, NodeTypeValidationError):
                return in_store(_without_pickle(_open_array(unlisted, where), str(self)), store)
            with suppress(FileNotFoundError):
                return zarr.open_group(unlisted, use_consolidated=False, **where)
        if unlisted.refusals:
            raise unlisted.refusals[0]
        return None

    def store(self) -> Store:
        store = self.root
        if isinstance(store, str) and is_url(store):
            options = dict(self.options or {})
            if store.startswith("s3://"):
                require("s3fs", "s3")
                options.setdefault("max_concurrency", 1)  # or a HEAD goes before each chunk's GET
            if store.endswith(".zip") and "::" not in store:
                store, options = f"zip::{store}", {store.split("://")[0]: options}
            store = FsspecStore.from_url(store, options, read_only=True)
        if isinstance(store, FsspecStore):
            store.fs.invalidate_cache()
        if isinstance(store, Store):
            check_runtime(store)
            return store
        if not os.path.isfile(store):
            return LocalStore(store, read_only=True)
        if not zipfile.is_zipfile(store):
            raise DataError(
                f"{store} is not a whole zip of a Zarr store; if it is still being written, "
                "close the ZipStore first"
            )
        return ZipStore(store, mode="r")

    def _choices(self) -> str:
        if not isinstance(self.root, str) or is_url(self.root):
            return "check the path, and for a URL the bucket and the credentials"
        if os.path.isfile(self.root):
            with zipfile.ZipFile(self.root) as archive:
                entries = map(posixpath.split, archive.namelist())
            inside = {folder for folder, name in entries if name in _METADATA_FILES}
            found = [f"{self.root}/{path}" for path in inside if path.count("/") == 0]
        else:
            folder = self.location
            while not os.path.isdir(folder) and folder != os.path.dirname(folder):
                folder = os.path.dirname(folder)
            found = [
                entry.path
                for entry in (os.scandir(folder) if os.path.isdir(folder) else ())
                if any(os.path.isfile(os.path.join(entry, name)) for name in _METADATA_FILES)
            ]
        nearby = ", ".join(sorted(found)[:_NEIGHBOURS_SHOWN])
        advice = "check the path, or for a folder of text files give a pattern: 'folder/*.csv'"
        return f"these are nearby: {nearby}" if found else advice


def finished(request: Coroutine[Any, Any, T]) -> T:
    """The result of a store's own method. On another thread, as a notebook's has a loop running."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, request).result()


def lists_by_prefix(store: Store) -> bool:
    return isinstance(store, FsspecStore) and "s3" in store.fs.protocol


def _listed(store: Store, path: str, wanted: str) -> list[str]:
    async def names() -> list[str]:
        source = await ZipStore.open(store.path, mode="r") if isinstance(store, ZipStore) else store
        return [name async for name in source.list_dir(path)]

    if not isinstance(store, FsspecStore):
        return finished(names())
    # Its connections belong to Zarr's own event loop.
    fs, folder = _blocking(store.fs), f"{store.path}/{path}".rstrip("/")
    found = (
        fs.find(folder, prefix=wanted)
        if wanted and lists_by_prefix(store)
        else fs.ls(folder, detail=False)
    )
    return [name.lstrip("/").removeprefix(f"{folder.lstrip('/')}/") for name in found]


def _blocking(fs: AbstractFileSystem) -> AbstractFileSystem:
    options = fs.storage_options | {"asynchronous": False, "use_listings_cache": False}
    return getattr(fs, "sync_fs", None) or type(fs)(*fs.storage_args, **options)


def _open_array(store: Store, where: dict[str, Any]) -> zarr.Array:
    """Whatever this process's Zarr is set to: a worker's may differ from the driver's."""
    try:
        return zarr.open_array(store, **where)
    except ValueError as error:
        if _RECTILINEAR not in str(error):
            raise
    with _configuring, zarr.config.set({_RECTILINEAR: True}):
        return zarr.open_array(store, **where)


def _without_pickle(array: zarr.Array, name: str) -> zarr.Array:
    """Refuse an array whose chunks could run code when they are decoded."""
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise DataError(
            f"{name} uses the pickle codec, which can run any code on reading; "
            "if you trust it, rewrite it with another codec"
        )
    return array


def _remedy(cause: str) -> str:
    codec = re.search(r"(?:codec not available|Unknown codec|for codec)\W+([\w.-]+)", cause)
    if codec is None:
        return "check its metadata, and that it may be read"
    name = codec[1].removeprefix("numcodecs.")
    package = f'"numcodecs[{name}]"' if name in ("pcodec", "zfpy") else None
    if name.startswith("imagecodecs"):
        package = "imagecodecs"
    advice = f"pip install {package}" if package else "install the package that provides it"
    return f"the codec {name!r} is needed here and on every worker: {advice}"
