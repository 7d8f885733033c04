"""Every kind of input as a field, with whatever names and coordinates come with it."""

import os
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store

from dgmm_dask.data.address.stores import Address
from dgmm_dask.data.fields import groups
from dgmm_dask.data.fields.arrays import (
    DaskField,
    Field,
    FrameField,
    as_floats,
    float_type,
    frame_type,
    numpy_field,
)
from dgmm_dask.data.fields.packing import dimension_names
from dgmm_dask.data.fields.stored import ZarrField
from dgmm_dask.data.layout import Layout
from dgmm_dask.errors import DataError

ZARR_TYPES = (str, os.PathLike, Store, zarr.Array, zarr.Group)


@dataclass(frozen=True)
class Input:
    """A field and its labels."""

    field: Field | DaskField
    dims: tuple[Hashable, ...] | None = None
    # Given some dimensions, the coordinates along them. A function, since few callers need them.
    coordinates: Callable[[Sequence[Hashable]], xr.Coordinates] | None = None
    column_names: Any = None  # of the last axis

    def sample_dims(self, layout: Layout) -> tuple[Hashable, ...] | None:
        return tuple(self.dims[axis] for axis in layout.sample_axes) if self.dims else None

    def feature_names(self, layout: Layout) -> tuple[str, ...] | None:
        """From the coordinate of a single feature dimension, or else from the column names."""
        axis, *more = layout.feature_axes
        if more:
            return None
        if self.dims and self.coordinates:
            dim = self.dims[axis]
            if dim in (found := self.coordinates([dim])):
                return _as_names(found[dim].values)
        if self.column_names is None or axis != len(layout.shape) - 1:
            return None
        if not isinstance(self.column_names, list) or len(self.column_names) != layout.n_features:
            raise DataError(
                f"the attribute 'feature_names' must be a list of {layout.n_features} names, one "
                f"for each feature, but is {self.column_names!r:.80}; correct or remove it"
            )
        return _as_names(self.column_names)


def _as_names(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels)


def open_input(source: Any, variable: Any, weights: Any) -> tuple[Input, Any]:
    """The data, and the weights: as they were given, or looked up if they name part of `source`."""
    if isinstance(source, ZARR_TYPES):
        address, array = groups.find_array(Address.of(source), variable)
        if isinstance(weights, str):
            weights = _zarr_weights(address, weights)
        return _from_zarr(address, array), weights
    if isinstance(source, xr.Dataset):
        return _from_dataset(source, variable, weights)
    if variable is not None:
        raise DataError(
            f"variable={variable!r} chooses from a Zarr group or an xarray Dataset, but the source "
            f"is a {type(source).__name__}; leave it out, and index the source to choose columns"
        )
    if isinstance(source, xr.DataArray) and isinstance(weights, str) and weights in source.coords:
        weights = source.coords[weights]
    if isinstance(source, pd.DataFrame) or _is_dask(source, "DataFrame"):
        return _from_frame(source, weights)
    return open_array(source, "the data"), weights


def open_array(source: Any, what: str) -> Input:
    """Anything that is a single array."""
    if isinstance(source, Input):
        return source
    if isinstance(source, ZARR_TYPES):
        return _from_zarr(*groups.find_array(Address.of(source), None))
    if isinstance(source, xr.DataArray):
        return _from_xarray(source, what)
    if isinstance(source, pd.Series):
        source = as_floats(source.to_frame(), frame_type(source.to_frame().dtypes))[:, 0]
    elif _is_dask(source, "Series"):
        source = source.astype(frame_type(source.to_frame().dtypes)).to_dask_array()
    elif isinstance(source, list | tuple):
        source = _from_lists(source, what)
    if isinstance(source, da.Array):
        return Input(DaskField(source, what))
    if isinstance(source, np.ndarray):
        return Input(numpy_field(source, what))
    if hasattr(source, "todense"):
        raise DataError(
            f"{what} must be dense, but came as a sparse {type(source).__name__}; "
            "convert with .todense(), or write it to Zarr a piece at a time"
        )
    raise DataError(
        f"cannot read {what} from a {type(source).__name__}; give a Zarr path, URL or array, an "
        "xarray object, a NumPy or Dask array (see dask.array.from_array), or a data frame"
    )


def _is_dask(source: Any, kind: str) -> bool:
    # Importing dask.dataframe is slow and needs pyarrow; whoever has a frame has imported it.
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(source, getattr(module, kind))


def _from_lists(rows: Sequence[Any], what: str) -> np.ndarray:
    try:
        return np.asarray(rows)
    except ValueError as error:
        raise DataError(f"the rows of {what} must all have the same length ({error})") from error


def _from_zarr(address: Address, array: zarr.Array) -> Input:
    field = ZarrField(address, array)
    field.warn_of_absent_chunks()
    coordinates = partial(groups.coordinates, field.address, array)
    return Input(field, dimension_names(array), coordinates, array.attrs.get("feature_names"))


def _zarr_weights(address: Address, name: str) -> Any:
    """The array of that name next to the data; failing that, the name is a path."""
    plain = "://" not in name and not os.path.isabs(name) and not name.startswith(".")
    found = groups.sibling(address, name) if plain else None
    return _from_zarr(*found) if found else name


def _from_dataset(dataset: xr.Dataset, variable: Any, weights: Any) -> tuple[Input, Any]:
    if isinstance(weights, str) and weights in dataset.variables:
        dataset = dataset.set_coords(weights)
    if variable is None:
        bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
        shapes = {name: a.shape for name, a in dataset.data_vars.items() if name not in bounds}
        variable = groups.only_variable(shapes, "the Dataset")
    if not isinstance(variable, Hashable) or variable not in dataset.data_vars:
        raise DataError(
            f"variable={variable!r} is not in the Dataset, which holds {list(dataset.data_vars)}; "
            "to use several as features, pass dataset.to_dataarray() with feature_dims='variable'"
        )
    if isinstance(weights, str) and weights in dataset.variables:
        weights = dataset[weights]
    return _from_xarray(dataset[variable], "the data"), weights


def _from_xarray(array: xr.DataArray, what: str) -> Input:
    float_type(array.dtype, what)
    if array.chunks is None and not array.variable._in_memory:
        # Opened from a file without Dask: asking for the values would load them all.
        preferred = array.encoding.get("preferred_chunks", {})
        sizes = {dim: preferred.get(dim) for dim in array.dims}
        array = array.chunk({dim: n if isinstance(n, int) else "auto" for dim, n in sizes.items()})
    field = open_array(array.data, what).field
    coordinates = partial(_coordinates_along, array.coords.to_dataset())
    return Input(field, array.dims, coordinates, array.attrs.get("feature_names"))


def _coordinates_along(coordinates: xr.Dataset, dims: Sequence[Hashable]) -> xr.Coordinates:
    return coordinates.drop_dims([dim for dim in coordinates.dims if dim not in dims]).coords


def _from_frame(frame: Any, weights: Any) -> tuple[Input, Any]:
    in_memory = isinstance(frame, pd.DataFrame)
    if in_memory and isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise DataError(
            "sample_weight and the frame have different indexes; match them by label with "
            "weights.reindex(frame.index), or by position with weights.to_numpy()"
        )
    in_frame = isinstance(weights, str) and weights in frame.columns
    features = frame.drop(columns=weights) if in_frame else frame
    # Columns that were never named are numbered from 0.
    columns = list(features.columns)
    names = None if columns == list(range(len(columns))) else columns
    if in_memory:
        field: Field | DaskField = FrameField(features)
        weights = frame[weights] if in_frame else weights
    elif in_frame:
        # One array for both, so that they stay together even if the order of rows is not fixed.
        both = _frame_as_array(frame[[*columns, weights]])
        field = DaskField(both[:, :-1].astype(frame_type(features.dtypes)), sized=True)
        weights = both[:, -1]
    else:
        field = DaskField(_frame_as_array(frame), sized=True)
    return Input(field, column_names=names), weights


def _frame_as_array(frame: Any) -> da.Array:
    return frame.astype(frame_type(frame.dtypes)).to_dask_array(lengths=True)
