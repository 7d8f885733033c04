"""The road into Zarr: tables and cubes in other formats become stores that `fit` reads.

`files` finds the inputs and their format. A table (`delimited`, `parquet`, `npy`) is streamed row
by row through `tables`. An array with named dimensions goes through `cubes`.
"""

import os
from collections.abc import Iterable
from typing import Any

from dgmm_dask.conversion import cubes, delimited, files, npy, parquet, tables
from dgmm_dask.conversion.files import Format
from dgmm_dask.write import storage

__all__ = ["convert"]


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
) -> None:
    """Write CSV, Parquet, .npy, netCDF or HDF5 files to one Zarr store, in bounded memory.

    The store holds the array `samples`. A table keeps its column names as the coordinate
    `feature`; a netCDF or HDF5 variable keeps its dimensions and coordinates.

    Parameters
    ----------
    inputs : a local file, a pattern such as ``"parts/*.csv"``, or a list of these, all in one
        format. Rows follow the order of the list; a pattern's matches are in natural order.
    path : where to write, a local path or a URL such as ``s3://bucket/samples.zarr``.
    columns : the columns of a table to keep, in this order. Unnamed ones are "0", "1", ...
    exclude : the columns of a table to leave out.
    variable : which variable of a netCDF or HDF5 file, as "name" or "group/name".
    header : CSV: the line that holds the column names, counted from 1; 0 if there is none.
    delimiter : CSV: the character between fields; " " for any run of spaces.
    decimal : CSV: the decimal mark, "." or ",".
    encoding : CSV: the text encoding, such as "cp1252".
    overwrite : whether to replace a Zarr store at `path`.

    The four CSV settings are found from each file. Where a file can be read in two ways, a
    `DataError` names the line and the setting to give.
    """
    if columns is not None and exclude is not None:
        raise ValueError("give columns, to keep, or exclude, to leave out; not both")
    paths = files.expand(inputs)
    found = files.common_format(paths)
    is_cube = found is Format.NETCDF or (found is Format.NPY and npy.load(paths[0]).ndim > 2)
    csv = {"header": header, "delimiter": delimiter, "decimal": decimal, "encoding": encoding}
    if found is not Format.CSV:
        _refuse(csv, "CSV files", f"{paths[0]} is {found.value}")
    if found is not Format.NETCDF:
        _refuse({"variable": variable}, "netCDF and HDF5 files", f"{paths[0]} is {found.value}")
    storage.check_writable(path, kind="samples", overwrite=overwrite)

    if is_cube:
        _refuse({"columns": columns, "exclude": exclude}, "tables", f"{paths[0]} holds an array")
        with cubes.opened(paths, found, variable) as cube:
            cubes.write(cube, path, overwrite)
        return
    if found is Format.CSV:
        settings = delimited.Settings(header, delimiter, decimal, encoding)
        parts = [delimited.open_table(file, settings) for file in paths]
    else:
        open_table = parquet.open_table if found is Format.PARQUET else npy.open_table
        parts = [open_table(file) for file in paths]
    tables.write(parts, path, _names(columns), _names(exclude) or [], overwrite)


def _refuse(settings: dict[str, Any], purpose: str, fact: str) -> None:
    for name, value in settings.items():
        if value is not None:
            raise ValueError(f"{name} is a setting for {purpose}, and {fact}; leave it out")


def _names(names: str | Iterable[str] | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]
