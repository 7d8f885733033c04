"""The road into Zarr: tables and cubes in other formats become stores that `fit` reads.

A table is streamed row by row. An array with named dimensions goes through `cubes`.
"""

import logging
import os
from collections.abc import Iterable, Mapping
from typing import Any

from dgmm_dask.conversion import cubes, npy
from dgmm_dask.data.address.files import File, Format, NothingThereError, common_format, expand
from dgmm_dask.data.address.locations import is_url
from dgmm_dask.data.opened.base import Request, name_list
from dgmm_dask.data.opened.tables import CHOOSING, chosen, open_tables
from dgmm_dask.data.tables.dialect import Hints
from dgmm_dask.errors import DataError
from dgmm_dask.write import storage
from dgmm_dask.write.tables import write_samples

__all__ = ["convert"]

logger = logging.getLogger("dgmm_dask")


def convert(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    path: storage.StorePath,
    *,
    columns: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    variable: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write tables, .npy, netCDF or HDF5 files to one Zarr store, in bounded memory.

    A table is CSV, Parquet, Feather, an Arrow stream, JSON Lines or .xlsx.

    The store holds the array `samples`. A table keeps its column names as the coordinate
    `feature`; a netCDF or HDF5 variable keeps its dimensions and coordinates.

    Parameters
    ----------
    inputs : a file, a folder of Parquet, a pattern such as ``"parts/*.csv"``, or a list of these,
        all in one format. Rows follow the order of the list, and in a pattern 2 comes before 10.
    path : where to write, a local path or a URL such as ``s3://bucket/samples.zarr``.
    columns : the columns of a table to keep, in this order. Unnamed ones are "0", "1", ...
    exclude : the columns of a table to leave out.
    variable : which variable of a netCDF or HDF5 file, as "name" or "group/name"; or which sheet.
    header : CSV: the line that holds the column names, counted from 1; 0 if there is none.
    delimiter : CSV: the character between fields; " " for any run of spaces.
    decimal : CSV, and text in a workbook: the decimal mark, "." or ",".
    encoding : CSV and JSON Lines: the text encoding, such as "cp1252".
    overwrite : whether to replace a Zarr store at `path`.
    storage_options : for fsspec, to reach any URL among `inputs` and `path`.

    The four CSV settings are found from each file. Where a file can be read in two ways, a
    `DataError` names the line and the setting to give.
    """
    request = Request(
        variable,
        columns=name_list(columns),
        exclude=name_list(exclude),
        hints=Hints(header, delimiter, decimal, encoding),
    )
    files = expand([inputs] if isinstance(inputs, str | os.PathLike) else inputs, storage_options)
    found = _format_of(files)
    target = storage.Target(path, "samples", overwrite, storage_options)
    target.check()
    if found is Format.NETCDF or (found is Format.NPY and npy.load(files[0].location).ndim > 2):
        request.allow(*["variable"] * (found is Format.NETCDF), of=f"an array ({files[0]})")
        with cubes.opened(files, found, variable) as cube:
            cubes.write(cube, target)
        return
    if found is Format.NPY:
        request.allow(*CHOOSING, of=f"{found.value} ({files[0]})")
        choice, _ = chosen(list(map(npy.NpyTable, files)), request)
    else:
        choice, _ = chosen(open_tables(files, found, request), request)
    write_samples(choice, target)
    for note in choice.notes:
        logger.warning("%s", note)


def _format_of(files: list[File]) -> Format:
    if not files:
        raise ValueError("there is nothing to convert; give at least one file")
    found, first = common_format(files), files[0]
    if is_url(first.location) and found in (Format.ZARR, Format.NETCDF, Format.NPY):
        raise ValueError(f"{first} is a URL, and not named as a table; convert a local copy")
    if found is Format.ZARR and not os.path.exists(first.location):
        raise NothingThereError(f"no file matches {first}; check the path")
    if found is Format.ZARR:
        raise DataError(
            f"{first} is a stream, a store, or a folder without Parquet; name files, with a "
            "pattern such as 'parts/*.csv' for many (a Zarr store needs no converting)"
        )
    return found
