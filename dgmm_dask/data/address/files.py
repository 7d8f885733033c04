"""Which files some text names, and what is in them, judged by their first bytes."""

import glob
import os
import re
import shlex
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import IO, Any

from dgmm_dask.data.address.locations import StorageOptions, absolute, described, is_url, redacted
from dgmm_dask.data.address.places import ROOT_METADATA, WORKSPACE_SUFFIX, file_system
from dgmm_dask.data.address.retries import patiently, storage_fault
from dgmm_dask.errors import DataError


class Format(Enum):
    CSV = "text"
    NETCDF = "netCDF or HDF5"
    NPY = "a NumPy array"
    PARQUET = "Parquet"
    WORKBOOK = "a workbook"
    ZARR = "a Zarr store"


CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")
SIGNATURES = {
    Format.NETCDF: (*CLASSIC_NETCDF, b"\x89HDF"),
    Format.NPY: (b"\x93NUMPY",),
    Format.PARQUET: (b"PAR1\x15",),
    Format.ZARR: (b"PK\x03\x04", b"PK\x05\x06"),
}
UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx, or the sheet as CSV",
    b"CDF\x05": "netCDF in the CDF-5 format; rewrite it with: nccopy -k nc4",
    b"MATLAB ": "a MATLAB file; export the array as HDF5 or CSV",
    b"\x80": "a pickle or another binary file, which is never loaded; save it with numpy.save",
}
# A URL is taken for a file only by its name, which spares every store a request.
FILE_NAME = re.compile(r".*\.(csv|tsv|txt|parquet|pq|xlsx)(\.(gz|bz2|xz))?", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class File:
    """Can travel to a worker."""

    location: str  # an absolute path or a URL
    name: str  # as the user gave it, without credentials
    options: StorageOptions = field(default=None, compare=False)

    def __repr__(self) -> str:
        return self.name

    def open(self) -> IO[bytes]:
        if not is_url(self.location):
            return open(self.location, "rb")
        return self._request("open", mode="rb")

    def size(self) -> int:
        return self._request("size")

    def read(self, start: int, size: int) -> bytes:
        if is_url(self.location):
            return self._request("cat_file", start=start, end=start + size)
        with self.open() as file:
            file.seek(start)
            return file.read(size)

    def first_bytes(self) -> bytes:
        """Enough to hold any signature."""
        with self.open() as file:
            return file.read(8)

    def failure(self, error: Exception, remedy: str) -> DataError:
        """The `remedy` is for when the storage itself is not at fault."""
        cause = described(error, self.location, self.options)
        return DataError(f"cannot read {self} ({cause}); {storage_fault(error) or remedy}")

    def _request(self, method: str, **arguments: Any) -> Any:
        fs, path = file_system(self.location, self.options)
        request = partial(getattr(fs, method), path, **arguments)
        try:
            return patiently(request, self.location, self.options)
        except FileNotFoundError:
            raise NothingThereError(f"there is no file at {self}; check the path") from None
        except Exception as error:  # Each file system has its own errors.
            raise self.failure(error, "check the path") from None

    def format(self) -> Format:
        """Whatever is no file is taken for a store, whose opening says what is wrong with it."""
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
        return (
            Format.WORKBOOK if found is Format.ZARR and self._is_workbook() else found or Format.CSV
        )

    def conversion(self) -> str:
        """The command that makes a store of it."""
        return f"dgmm-dask convert {shlex.quote(self.name)} -o samples.zarr"

    def _is_workbook(self) -> bool:
        with self.open() as file:
            if not zipfile.is_zipfile(file):
                raise DataError(
                    f"{self} is a zip archive or a workbook that is cut short; copy it again, or "
                    "if it is still being written, close the ZipStore first"
                )
            return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()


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
        found = [fs.unstrip_protocol(name) for name in fs.glob(path)]
    elif os.path.isdir(location):  # a store, or the parts that Spark or Dask wrote
        is_store = any(os.path.exists(os.path.join(location, name)) for name in ROOT_METADATA)
        parts = [] if is_store else glob.glob(os.path.join(glob.escape(location), "*.parquet"))
        found = parts or [pattern]
    elif os.path.exists(location) or not re.search(r"[*?[]", pattern):
        return [pattern]
    else:
        found = glob.glob(os.path.expanduser(pattern), recursive=True)
        if not found and "*" not in pattern:
            return [pattern]
    if not found:
        raise NothingThereError(f"no file matches {redacted(pattern)}; check the path")
    return sorted((name for name in found if not name.endswith(WORKSPACE_SUFFIX)), key=_natural)


class NothingThereError(DataError, FileNotFoundError):
    """Callers of `fit` expect the first, and those of `convert` the second."""


def _natural(name: str) -> list[int | str]:
    """A sort key that puts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
