"""xarray's arrays and datasets."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dgmm_dask.arguments import argument, either
from dgmm_dask.data.fields.arrays import HeldField, MaskingField, numpy_field
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.groups import only_variable
from dgmm_dask.data.fields.lazy import DaskField
from dgmm_dask.data.fields.packing import Packing
from dgmm_dask.data.numbers import float_type
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.errors import DataError


def from_dataset(dataset: xr.Dataset, request: Request) -> Opened:
    request.allow("variable", of="a Dataset")
    variable, weights = request.variable, request.weights
    if named := isinstance(weights, str) and weights in dataset.variables:
        dataset = dataset.set_coords(weights)
    if variable is None:
        bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
        shapes = {name: a.shape for name, a in dataset.data_vars.items() if name not in bounds}
        variable = only_variable(shapes, "the Dataset")
    if not isinstance(variable, Hashable) or variable not in dataset.data_vars:
        several = (
            "; to use several as features, pass dataset.to_dataarray() with feature_dims='variable'"
        )
        raise DataError(
            f"{argument('variable', variable)} is not in the Dataset, which holds "
            f"{list(dataset.data_vars)}{either(several, '')}"
        )
    opened = from_data_array(dataset[variable], Request())
    return replace(opened, weights=dataset[weights] if named else None)


def from_data_array(array: xr.DataArray, request: Request) -> Opened:
    request.allow(of="a DataArray")
    named = isinstance(request.weights, str) and request.weights in array.coords
    return Opened(
        _field(array, request.what),
        array.dims,
        partial(_coordinates_along, array.coords.to_dataset()),
        array.attrs.get("feature_names"),
        array.coords[request.weights] if named else None,
    )


def _field(array: xr.DataArray, what: str) -> Field | DaskField:
    float_type(array.dtype, what)
    if array.chunks is None and not _is_loaded(array.variable):
        # Opened from a file without Dask: asking for the values would load them all.
        preferred = array.encoding.get("preferred_chunks", {})
        sizes = {dim: preferred.get(dim) for dim in array.dims}
        array = array.chunk({dim: n if isinstance(n, int) else "auto" for dim, n in sizes.items()})
    # Once xarray has decoded these, they are no longer among the attributes.
    marks = {
        name: array.attrs[name] for name in ("_FillValue", "missing_value") & array.attrs.keys()
    }
    packing, values = Packing.described(array.dtype, marks, what), array.data
    if array.chunks is not None:
        if packing.sentinels:
            values = values.map_blocks(packing.decoded, meta=np.empty(0, packing.dtype))
        return DaskField(values, what)
    field = numpy_field(values, what) if isinstance(values, np.ndarray) else HeldField(values, what)
    return MaskingField(field, packing) if packing.sentinels else field


def _is_loaded(variable: xr.Variable) -> bool:
    """Two looks at one corner share their memory, unless each was read from a file."""
    corner: Any = (slice(0, 1),) * variable.ndim
    return not variable.size or np.shares_memory(variable[corner].data, variable[corner].data)


def _coordinates_along(coordinates: xr.Dataset, dims: Sequence[Hashable]) -> xr.Coordinates:
    return coordinates.drop_dims([dim for dim in coordinates.dims if dim not in dims]).coords
