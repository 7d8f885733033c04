"""Where a Zarr array or group is, in a form that can travel to a worker and be opened afresh."""

import os
import posixpath
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.errors import NodeTypeValidationError
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dgmm_dask.data.address.locations import absolute, described, is_url, redacted, safe_cause
from dgmm_dask.data.address.places import readable
from dgmm_dask.data.address.retries import UnreachableError, patiently
from dgmm_dask.errors import DataError, require

Node = zarr.Array | zarr.Group

_FORMATS: tuple[Literal[2, 3], ...] = (3, 2)
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
# A wrong path is answered with this many of the stores next to it.
_NEIGHBOURS_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Address:
    """A store and a path inside it. Never opens anything for writing."""

    root: str | Store  # an absolute path or URL; a store object only if there is no such thing
    path: str = ""
    zarr_format: Literal[2, 3] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, source: Any) -> "Address":
        """The address of a path, URL, store, array or group."""
        if isinstance(source, Node):
            root = cls.of(source.store).root
            return cls(root, source.path, source.metadata.zarr_format)
        if type(source) is LocalStore:
            return cls(absolute(source.root))
        if isinstance(source, ZipStore):
            # Pickled as it is, a zip store in mode "w" would be emptied by the worker.
            if source._is_open and not zipfile.is_zipfile(source.path):
                raise DataError(f"{source.path} is still being written; close the ZipStore first")
            return cls(absolute(source.path))
        if isinstance(source, Store):
            return cls(source)
        location = absolute(source)
        if is_url(location) and "?" in location:
            raise DataError(
                f"the URL of {redacted(location)} has a query string, which cannot be carried over "
                "to the files of a store; give credentials through the environment instead"
            )
        inside = re.fullmatch(r"(.*?\.zip)/(.+)", location)
        if inside and (is_url(location) or os.path.isfile(inside[1])):
            return cls(inside[1], inside[2].strip("/"))
        return cls(location.rstrip("/") or location)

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
        return replace(self, path=posixpath.join(self.path, name))

    def parent(self) -> "Address | None":
        """Where the group that holds this node would be."""
        if self.path:
            return replace(self, path=posixpath.dirname(self.path))
        if not isinstance(self.root, str) or self.root.endswith(".zip"):
            return None
        above = posixpath.dirname(self.root)
        return replace(self, root=above) if is_url(above) == is_url(self.root) else None

    def find(self) -> Node | None:
        """Read the metadata as it is now, not as it was consolidated. None if nothing is there."""
        try:
            return patiently(self._open, self.location)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (DataError, ImportError, UnreachableError):
            raise
        except Exception as error:  # Zarr, its codecs and each file system have their own errors.
            cause = described(error, self.location)
            raise DataError(f"cannot open {self} as Zarr ({cause}); {_remedy(cause)}") from (
                safe_cause(error, self.location)
            )

    def settled(self) -> "Address":
        """Itself, unless a write of ours was cut short here: see `swap.readable`."""
        if isinstance(self.root, str) and not self.path and self.find() is None:
            with suppress(OSError):  # a server that cannot list holds no write of ours
                return Address(readable(self.root))
        return self

    def open(self) -> Node:
        """As `find`, but there must be something."""
        node = self.find()
        if node is None:
            raise DataError(f"there is no Zarr array or group at {self}; {self._choices()}")
        return node

    def _open(self) -> Node | None:
        store = self._store()
        # One format at a time: if Zarr finds both, it warns with the whole URL.
        for zarr_format in (self.zarr_format,) if self.zarr_format else _FORMATS:
            where: dict[str, Any] = {"path": self.path, "zarr_format": zarr_format, "mode": "r"}
            with suppress(FileNotFoundError, NodeTypeValidationError):
                return _without_pickle(zarr.open_array(store, **where), str(self))
            with suppress(FileNotFoundError):
                return zarr.open_group(store, use_consolidated=False, **where)
        return None

    def _store(self) -> Store:
        store = self.root
        if isinstance(store, str) and is_url(store):
            if store.startswith("s3://"):
                require("s3fs", "s3")
            url = f"zip::{store}" if store.endswith(".zip") and "::" not in store else store
            store = FsspecStore.from_url(url, read_only=True)
        if isinstance(store, FsspecStore):
            store.fs.invalidate_cache()
        if isinstance(store, Store):
            return store
        if not os.path.isfile(store):
            return LocalStore(store, read_only=True)
        if not zipfile.is_zipfile(store):
            raise DataError(
                f"{store} is a file, not a Zarr store or a whole zip of one; to read .npy, CSV, "
                f"Parquet, netCDF or HDF5, first run: dgmm-dask convert {store} samples.zarr"
            )
        return sync(ZipStore.open(store, mode="r"))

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
            while not os.path.isdir(folder):
                folder = os.path.dirname(folder)
            found = [
                entry.path
                for entry in os.scandir(folder)
                if any(os.path.isfile(os.path.join(entry, name)) for name in _METADATA_FILES)
            ]
        nearby = ", ".join(sorted(found)[:_NEIGHBOURS_SHOWN])
        return f"these are nearby: {nearby}" if found else "check the path"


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
    codec = re.search(r"(?:codec not available|Unknown codec)\W+([\w.-]+)", cause)
    if codec is None:
        return "check its metadata, and that it may be read"
    name = codec[1].removeprefix("numcodecs.")
    package = f'"numcodecs[{name}]"' if name in ("pcodec", "zfpy") else None
    if name.startswith("imagecodecs"):
        package = "imagecodecs"
    advice = f"pip install {package}" if package else "install the package that provides it"
    return f"the codec {name!r} is needed here and on every worker: {advice}"
