"""The one place that asks what kind of thing a source is."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from dask.array.core import Array as PlainArray
from fsspec import FSMap
from scipy.sparse import issparse
from zarr.abc.store import Store

from dgmm_dask.data.address.files import Format, common_format, expand
from dgmm_dask.data.address.stores import Address
from dgmm_dask.data.opened import arrays, tables, xarray
from dgmm_dask.data.opened import zarr as zarrs
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.data.opened.dask_frames import from_dask_frame
from dgmm_dask.data.opened.joined import joined
from dgmm_dask.errors import DataError

Opener = Callable[[Any, Request], Opened]
_PATH = str | os.PathLike


def open_source(source: Any, request: Request) -> Opened:
    if (opener := _opener(source)) is None:
        raise DataError(
            f"cannot read {request.what} from a {type(source).__name__}; give the path of a Zarr "
            "store or a table, an xarray object, a data frame, or a NumPy, sparse or Dask array "
            "(see dask.array.from_array)"
        )
    return opener(source, request)


def is_plain(source: Any) -> bool:
    """Whether `numpy.asarray` would lose nothing of it but column names, nor load anything."""
    if isinstance(source, list | tuple):
        return not any(isinstance(each, _PATH) or np.ndim(each) > 1 for each in source[:1])
    plain = (None, arrays.from_numpy, arrays.from_series, tables.from_pandas, tables.from_arrow)
    return _opener(source) in plain and not np.ma.isMaskedArray(source)


def _opener(source: Any) -> Opener | None:
    # Importing dask.dataframe is slow and needs pyarrow; whoever has a frame has imported it.
    frames = sys.modules.get("dask.dataframe")
    kinds: list[tuple[Any, Opener]] = [
        (Opened, lambda opened, _: opened),
        (_PATH, lambda path, request: _from_paths([path], request)),
        (list | tuple, _from_list),
        (np.ndarray, arrays.from_numpy),
        (da.Array | PlainArray, arrays.from_dask),
        (Store, zarrs.from_store),
        (zarr.Array | zarr.Group, zarrs.from_node),
        (FSMap, zarrs.from_mapper),
        (xr.DataArray, xarray.from_data_array),
        (xr.Dataset, xarray.from_dataset),
        (pd.DataFrame, tables.from_pandas),
        (pd.Series, arrays.from_series),
        (frames.DataFrame if frames else (), from_dask_frame),
        (frames.Series if frames else (), arrays.from_dask_series),
    ]
    if opener := next((opener for kind, opener in kinds if isinstance(source, kind)), None):
        return opener
    if issparse(source):
        return arrays.from_sparse
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__"):
        is_table = hasattr(source, "schema")
        return tables.from_arrow if is_table else arrays.from_lists
    return None


def _from_list(items: Sequence[Any], request: Request) -> Opened:
    """Paths, sources to join, or else the rows themselves."""
    if items and all(isinstance(item, _PATH) for item in items):
        return _from_paths(items, request)
    first = items[0] if items else None
    has_levels = request.kinds is not None or request.categories
    if has_levels and items and all(isinstance(item, pd.DataFrame) for item in items):
        return tables.from_pandas(pd.concat(items), request)
    rows = _opener(first) in (None, _from_list, arrays.from_series) or getattr(first, "ndim", 2) < 2
    if rows or (isinstance(first, np.ndarray) and request.feature_dims is not None):
        return arrays.from_lists(items, request)
    return joined([open_source(item, request) for item in items])


def _from_paths(patterns: Sequence[Any], request: Request) -> Opened:
    files = expand(patterns, request.options)
    found = common_format(files)
    if found is Format.ZARR:
        addresses = (Address.at(file.location, request.options) for file in files)
        return joined([zarrs.from_address(address, request) for address in addresses])
    if found in (Format.NETCDF, Format.NPY):
        raise DataError(
            f"{files[0]} is {found.value}; make a store of it first: {files[0].conversion()}"
        )
    return tables.from_tables(tables.open_tables(files, found, request), request)
