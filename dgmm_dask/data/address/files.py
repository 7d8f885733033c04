"""Which files some text names, and what is in them, judged by their first bytes."""

import glob
import os
import re
import shlex
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from itertools import islice
from typing import IO, Any, TypeVar, cast

from dask.utils import natural_sort_key

from dgmm_dask.data.address.faults import UnreachableError, is_absence, storage_fault
from dgmm_dask.data.address.locations import StorageOptions, absolute, described, is_url, redacted
from dgmm_dask.data.address.places import ROOT_METADATA, WORKSPACE_SUFFIX, Place, file_system
from dgmm_dask.data.address.resumed import Resumed
from dgmm_dask.data.address.retries import patiently
from dgmm_dask.errors import DataError

T = TypeVar("T")


class Format(Enum):
    ARROW = "Feather or an Arrow stream"
    CSV = "text"
    JSON = "JSON"
    NETCDF = "netCDF or HDF5"
    NPY = "a NumPy array"
    PARQUET = "Parquet"
    WORKBOOK = "a workbook"
    ZARR = "a Zarr store"


CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")
ARROW_FILE, ARROW_STREAM = b"ARROW1\0\0", b"\xff\xff\xff\xff"
SIGNATURES = {
    Format.ARROW: (ARROW_FILE, ARROW_STREAM),
    Format.NETCDF: (*CLASSIC_NETCDF, b"\x89HDF"),
    Format.NPY: (b"\x93NUMPY",),
    Format.PARQUET: (b"PAR1\x15",),
    Format.ZARR: (b"PK\x03\x04", b"PK\x05\x06"),
}
UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx, or the sheet as CSV",
    b"CDF\x05": "netCDF in the CDF-5 format; rewrite it with: nccopy -k nc4",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it with: zstd -d",
    b"FEA1": "in version 1 of Feather; write it again with pyarrow or R's arrow package",
    b"MATLAB ": "a MATLAB file; export the array as HDF5 or CSV",
    b"\x80": "a pickle or another binary file, which is never loaded; save it with numpy.save",
}
# A URL is taken for a file only by its name, and one with a store's name is spared any request.
FILE_NAME = re.compile(
    r".*\.(?:csv|tsv|txt|parquet|parq|pq|xlsx"
    r"|(?P<ARROW>feather|ftr|arrows?|ipc)|(?P<JSON>jsonl?|ndjson))(?:\.(?:gz|bz2|xz|zip))?",
    re.IGNORECASE,
)
JSON_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*(?:"|$)')
NEVER_LISTED = re.compile(r"https?://.*|.*://.*\.zarr/?")
PARQUET_NAMES = (".parquet", ".parq", ".pq")
SEARCHED = 100  # folders and files, for any Parquet: a mistyped path may hold millions


@dataclass(frozen=True, repr=False)
class File:
    """Can travel to a worker."""

    location: str  # an absolute path or a URL
    name: str  # as the user gave it, without credentials
    options: StorageOptions = field(default=None, compare=False)

    def __repr__(self) -> str:
        return self.name

    def __truediv__(self, name: str) -> "File":
        location, shown = (f"{own.rstrip('/')}/{name}" for own in (self.location, self.name))
        return replace(self, location=location, name=shown)

    def open(self, **buffering: Any) -> IO[bytes]:
        if not is_url(self.location):
            return open(self.location, "rb")
        return cast(IO[bytes], Resumed(self._request("open", mode="rb", **buffering), self.ask))

    def size(self) -> int:
        return self.ask(self._request("size"))

    def read(self, start: int, size: int) -> bytes:
        if is_url(self.location):
            data = self.ask(self._request("cat_file", start=start, end=start + size))
            # A server that knows no ranges sends the whole file.
            return data[start : start + size] if len(data) > size else data
        with self.open() as file:
            file.seek(start)
            return file.read(size)

    def first_bytes(self) -> bytes:
        """Enough to hold any signature."""
        with self.open(cache_type="none") as file:
            return file.read(8)

    def is_parquet(self) -> bool:
        """By its name, so that a damaged file is refused; or else by its content."""
        return self.name.endswith(PARQUET_NAMES) or self.first_bytes().startswith(b"PAR1")

    def is_folder(self) -> bool:
        if NEVER_LISTED.fullmatch(self.name):
            return False
        try:
            return Place.at(self.location, self.options).kind() == "directory"
        except UnreachableError:
            raise
        except Exception:  # opening it will say what is wrong
            return False

    def _holds_parquet(self) -> bool:
        place = Place.at(self.location, self.options)

        def first_names() -> list[str]:
            walk = islice(place.fs.walk(place.path, on_error="raise"), SEARCHED)
            names = (f"{at}/{name}".removeprefix(place.path) for at, _, own in walk for name in own)
            shown = (name[1:] for name in names if not re.search("/[._]", name))
            return list(islice(shown, SEARCHED))

        names = []
        with suppress(PermissionError, DataError):  # as above
            names = [] if place.is_whole() else self.ask(first_names)
        return any((self / name).is_parquet() for name in names)

    def failure(self, error: Exception, remedy: str) -> DataError:
        """The `remedy` is for when the storage itself is not at fault."""
        cause = described(error, self.location, self.options)
        return DataError(f"cannot read {self} ({cause}); {storage_fault(error) or remedy}")

    def ask(self, request: Callable[[], T]) -> T:
        """Make a request about this file, and outlast an outage or say what is wrong."""
        try:
            return patiently(request, self.location, self.options)
        except (UnreachableError, MemoryError):
            raise
        except Exception as error:  # Each file system has its own errors.
            if is_absence(error):
                raise NothingThereError(f"there is no file at {self}; check the path") from None
            raise self.failure(error, "check the path") from None

    def _request(self, method: str, **arguments: Any) -> Callable[[], Any]:
        fs, path = file_system(self.location, self.options)
        return partial(getattr(fs, method), path, **arguments)

    def format(self) -> Format:
        """Whatever is no file is taken for a store, whose opening says what is wrong with it."""
        if self.is_folder():
            return Format.PARQUET if self._holds_parquet() else Format.ZARR
        remote = is_url(self.location)
        named = FILE_NAME.fullmatch(self.name)
        if not remote and named and not os.path.exists(self.location):
            raise NothingThereError(f"no file matches {self}; check the path")
        if not (named if remote else os.path.isfile(self.location)):
            return Format.ZARR
        start = self.first_bytes()
        for signature, what in UNREADABLE.items():
            if start.startswith(signature):
                raise DataError(f"{self} is {what}")
        found = next((kind for kind, marks in SIGNATURES.items() if start.startswith(marks)), None)
        if found is Format.ZARR:
            found = self._zipped_format()
        if found and found is not Format.CSV:
            return found
        if named and named.lastgroup:  # It may be compressed, or damaged.
            return Format[named.lastgroup]
        return Format.JSON if JSON_START.match(start) else Format.CSV

    def conversion(self) -> str:
        """The command that makes a store of it."""
        return f"dgmm-dask convert {shlex.quote(self.name)} -o samples.zarr"

    def _zipped_format(self) -> Format:
        with self.open() as file:
            if not zipfile.is_zipfile(file):
                raise DataError(
                    f"{self} is a zip archive or a workbook that is cut short; copy it again, or "
                    "if it is still being written, close the ZipStore first"
                )
            names = zipfile.ZipFile(file).namelist()
        if "xl/workbook.xml" in names:
            return Format.WORKBOOK
        is_store = not names or any(name.endswith(ROOT_METADATA) for name in names)
        return Format.ZARR if is_store else Format.CSV


def expand(patterns: Iterable[str | os.PathLike[str]], options: StorageOptions) -> list[File]:
    """The files and stores that the `patterns` name, each once."""
    names = [name for pattern in patterns for name in _matches(os.fspath(pattern), options)]
    files, seen = [File(absolute(name), redacted(name), options) for name in names], set()
    for file in files:
        if (real := os.path.realpath(file.location)) in seen:
            raise ValueError(f"{file} is among the inputs twice, which would repeat its rows")
        seen.add(real)
    return files


def common_format(files: list[File]) -> Format:
    """The one format that all of `files` have."""
    first = files[0].format()
    for file in files[1:]:
        if (other := file.format()) is not first:
            raise DataError(
                f"{files[0]} is {first.value}, but {file} is {other.value}; "
                "give files of one format at a time"
            )
    return first


def _matches(pattern: str, options: StorageOptions) -> list[str]:
    if is_url(location := absolute(pattern)):
        if "*" not in redacted(pattern):
            return [pattern]
        fs, path = file_system(pattern, options)
        names = File(pattern, redacted(pattern), options).ask(partial(fs.glob, path))
        found = list(map(fs.unstrip_protocol, names))
    elif os.path.exists(location) or not re.search(r"[*?[]", pattern):
        return [pattern]
    else:
        found = glob.glob(os.path.expanduser(pattern), recursive=True)
        if not found and "*" not in pattern:
            return [pattern]
    if not found:
        raise NothingThereError(f"no file matches {redacted(pattern)}; check the path")
    return sorted((n for n in found if not n.endswith(WORKSPACE_SUFFIX)), key=natural_sort_key)


class NothingThereError(DataError, FileNotFoundError):
    """Callers of `fit` expect the first, and those of `convert` the second."""
