"""Sample weights, brought to the shape of the data's sample dimensions."""

from collections.abc import Hashable
from math import prod
from typing import Any

import xarray as xr

from dgmm_dask.arguments import argument
from dgmm_dask.data.address.locations import StorageOptions
from dgmm_dask.data.fields.arrays import HeldField
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.lazy import DaskField, as_array, usual
from dgmm_dask.data.layout import Layout
from dgmm_dask.data.numbers import as_floats
from dgmm_dask.data.open import open_source
from dgmm_dask.data.opened.base import Opened, Request
from dgmm_dask.errors import DataError


def open_weights(
    weights: Any, data: Opened, layout: Layout, options: StorageOptions
) -> Field | DaskField:
    """One weight for each row: matched by dimension names if both have them, else by position."""
    request = Request(options=options, what="the weights")
    try:
        given = open_source(weights, request)
    except DataError as error:
        if not isinstance(weights, str):
            raise
        raise DataError(
            f"{argument('sample_weight')} names no variable or column of the source, and as a "
            f"path: {error}"
        ) from error
    field, shape, dims = given.field, layout.sample_shape, data.sample_dims(layout)
    if dims and given.dims and set(given.dims) & set(data.dims or ()):
        _check_labels(given, data, dict(zip(dims, shape, strict=True)))
        if given.dims != dims:
            spread = xr.Variable(given.dims, _whole(field)).set_dims(
                dict(zip(dims, shape, strict=True))
            )
            field = open_source(spread.data, request).field
    elif field.shape != shape:
        if field.shape != (prod(shape),):
            raise DataError(
                f"{argument('sample_weight')} has shape {field.shape}, but the samples have shape "
                f"{shape}; give one weight for each row"
            )
        field = open_source(_whole(field).reshape(shape), request).field
    if data.field.in_memory and isinstance(field, DaskField):
        # They are smaller than the data, which would otherwise have to go into a graph.
        return HeldField(field.array.compute())
    return field


def _check_labels(given: Opened, data: Opened, sizes: dict[Hashable, int]) -> None:
    dims = given.dims or ()
    its_sizes = dict(zip(dims, given.field.shape, strict=True))
    if not its_sizes.items() <= sizes.items():
        raise DataError(
            f"{argument('sample_weight')} has dimensions {its_sizes}, but the samples have "
            f"{sizes}; it may lack some of these, but can have no others"
        )
    if given.coordinates and data.coordinates:
        ours, theirs = data.coordinates(dims).indexes, given.coordinates(dims).indexes
        for dim in dims:
            if dim in ours and dim in theirs and not ours[dim].equals(theirs[dim]):
                raise DataError(
                    f"{argument('sample_weight')} and the data have different coordinates along "
                    f"{dim!r}; match them with weights.reindex_like(data)"
                )


def _whole(field: Field | DaskField) -> Any:
    """The field as one array that can be reshaped: lazy unless it is in memory already."""
    if isinstance(field, HeldField):
        return as_floats(field.values, field.dtype)
    return usual(as_array(field))
