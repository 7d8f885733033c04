"""Several sources, whose rows follow one another."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from dgmm_dask.blocks import Array
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.joined import JoinedField
from dgmm_dask.data.fields.lazy import DaskField, as_array
from dgmm_dask.data.names import as_names, positions_of
from dgmm_dask.data.opened.base import Opened
from dgmm_dask.errors import DataError


def joined(parts: Sequence[Opened]) -> Opened:
    """Along the first dimension. Named features are put in the order of the first."""
    first, *others = parts
    if not others:
        return first
    orders = [_order(part, first, f"source {i + 1}") for i, part in enumerate(parts)]
    weights = [part.weights for part in parts if isinstance(part.weights, Opened)]
    return replace(
        first,
        field=_field([part.field for part in parts], orders),
        coordinates=first.coordinates and partial(_coordinates, parts),
        weights=joined(weights) if len(weights) == len(parts) else None,
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        tables=[table for part in parts for table in part.tables],
        partitions=None,
        lazy_frame=None,
    )


def _field(fields: list[Field | DaskField], orders: list[Array | None]) -> Field | DaskField:
    if len(eager := [field for field in fields if isinstance(field, Field)]) == len(fields):
        return JoinedField(eager, orders)
    arrays = [
        array if order is None else array[..., order]
        for array, order in zip(map(as_array, fields), orders, strict=True)
    ]
    return DaskField(da.concatenate(arrays), sized=any(field.sized for field in fields))


def _order(part: Opened, first: Opened, name: str) -> Array | None:
    """The order to put its last axis in, if not its own."""
    shape, like = part.field.shape, first.field.shape
    name, leader = part.field.origin or name, first.field.origin or "the first"
    if shape[1:] != like[1:] or (part.dims and first.dims and part.dims[1:] != first.dims[1:]):
        raise DataError(
            f"{name}, of shape {shape}, cannot follow {leader}, of shape {like}: sources are "
            "joined along their first dimension, and must agree in the others' sizes and names"
        )
    order = None
    for axis in range(1, len(shape)):
        own, wanted = _labels(part, axis), _labels(first, axis)
        if own and wanted and own != wanted:
            found = positions_of(wanted, own)
            if axis < len(shape) - 1 or None in found or len(set(found)) < len(found):
                raise DataError(
                    f"{name} and {leader} differ in the names or coordinates along dimension "
                    f"{first.dims[axis] if first.dims else axis!r}; make them agree"
                )
            order = np.array(found)
    return order


def _labels(part: Opened, axis: int) -> tuple[str, ...] | None:
    if part.dims and part.coordinates and (dim := part.dims[axis]) in part.coordinates([dim]):
        return as_names(part.coordinates([dim])[dim].values)
    last = axis == len(part.field.shape) - 1
    return as_names(part.column_names) if last and isinstance(part.column_names, list) else None


def _coordinates(parts: Sequence[Opened], dims: Sequence[Hashable]) -> xr.Coordinates:
    """The first's; but those along the first dimension joined, if every part has them."""
    along = (parts[0].dims or (None,))[0]
    found = [part.coordinates(dims) if part.coordinates else xr.Coordinates() for part in parts]
    variables = {}
    for name, variable in found[0].variables.items():
        if along not in variable.dims:
            variables[name] = variable
        elif all(name in each and each[name].dims == variable.dims for each in found):
            own = [each[name].variable.to_base_variable() for each in found]
            variables[name] = xr.Variable.concat(own, along)
    return xr.Dataset(coords=variables).coords
