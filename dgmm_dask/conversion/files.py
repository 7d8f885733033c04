"""Which files the inputs name, and what is in them, judged by their first bytes."""

import glob
import os
import re
from collections.abc import Iterable
from enum import Enum
from pathlib import Path

from dgmm_dask.data.address.locations import redacted
from dgmm_dask.errors import DataError


class Format(Enum):
    CSV = "text"
    NETCDF = "netCDF or HDF5"
    NPY = "a NumPy array"
    PARQUET = "Parquet"


CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")
SIGNATURES = {
    Format.NETCDF: (*CLASSIC_NETCDF, b"\x89HDF"),
    Format.NPY: (b"\x93NUMPY",),
    Format.PARQUET: (b"PAR1\x15",),
}
UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook (.zip, .npz, .xlsx); unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"CDF\x05": "netCDF in the CDF-5 format; rewrite it with: nccopy -k nc4",
    b"MATLAB ": "a MATLAB file; export the array as HDF5 or CSV",
    b"\x80": "a pickle or another binary file, which is never loaded; save it with numpy.save",
}


def expand(inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files that `inputs` names, each once."""
    patterns = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths = [path for pattern in patterns for path in _matches(os.fspath(pattern))]
    if not paths:
        raise ValueError("there is nothing to convert; give at least one file")
    seen = set()
    for path in paths:
        if path.resolve() in seen:
            raise ValueError(f"{path} is among the inputs twice, which would repeat its rows")
        seen.add(path.resolve())
    return paths


def common_format(paths: list[Path]) -> Format:
    """The one format that all of `paths` have."""
    first = _format(paths[0])
    for path in paths[1:]:
        if (other := _format(path)) is not first:
            raise DataError(
                f"{paths[0]} is {first.value}, but {path} is {other.value}; "
                "convert files of one format at a time"
            )
    return first


def first_bytes(path: Path) -> bytes:
    """Enough of the file to hold any signature."""
    with path.open("rb") as file:
        return file.read(8)


def _matches(pattern: str) -> list[Path]:
    if "://" in pattern:
        raise ValueError(f"{redacted(pattern)} is a URL; download it, and convert the local file")
    path = Path(pattern).expanduser()
    names = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)
    if not names:
        raise FileNotFoundError(f"no file matches {pattern}; check the path")
    for name in names:
        if not os.path.isfile(name):
            raise DataError(
                f"{name} is a folder or a stream; name files, with a pattern such as "
                "'parts/*.parquet' for many (a Zarr store needs no converting)"
            )
    return [Path(name) for name in sorted(names, key=_natural)]


def _natural(name: str) -> list[int | str]:
    """A sort key that puts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _format(path: Path) -> Format:
    start = first_bytes(path)
    for signature, what in UNREADABLE.items():
        if start.startswith(signature):
            raise DataError(f"{path} is {what}")
    return next((kind for kind, marks in SIGNATURES.items() if start.startswith(marks)), Format.CSV)
