"""What a Zarr group says about an array: which one holds the data, and its coordinates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import xarray as xr
import zarr
from zarr.core.sync import collect_aiterator

from dgmm_dask.data.address.retries import patiently
from dgmm_dask.data.address.stores import Address, Node
from dgmm_dask.data.fields.packing import cf_attributes, dimension_names
from dgmm_dask.errors import DataError


def only_variable(shapes: Mapping[Any, tuple[int, ...]], where: str, note: str = "") -> Any:
    """The name of the one data array that has rows and features."""
    names = [name for name, shape in shapes.items() if len(shape) >= 2]
    if len(names) == 1:
        return names[0]
    if names:
        choices = ", ".join(f"{name!r} {shapes[name]}" for name in names)
        raise DataError(
            f"{where} holds several arrays: {choices}; choose one, as in variable={names[0]!r}"
        )
    found = ", ".join(f"{name!r} {shape}" for name, shape in shapes.items()) or "no data arrays"
    raise DataError(f"{where} has no array of two or more dimensions; it holds {found}{note}")


def find_array(address: Address, variable: str | None) -> tuple[Address, zarr.Array]:
    """The array at `address`, or the chosen or only data array of the group there."""
    address = address.settled()
    node = address.open()
    if isinstance(node, zarr.Array):
        if variable is not None:
            raise DataError(
                f"variable={variable!r} chooses from a group, but {address} is a single array; "
                "leave it out"
            )
        return address, node
    _refuse_sparse(address, node)
    if variable is None:
        variable = _data_array_name(address, node)
    if not isinstance(variable, str) or address.child(variable).find() is None:
        choices = ", ".join(map(repr, _members(address, node))) or "nothing"
        raise DataError(f"variable={variable!r} is not in {address}, which holds {choices}")
    return find_array(address.child(variable), None)


def _members(address: Address, group: zarr.Group) -> dict[str, Node]:
    # Not group.members(), which fails as a whole, naming nothing, if one member cannot be opened.
    names = patiently(lambda: collect_aiterator(group.store.list_dir(group.path)), address.location)
    folders = {name.rstrip("/") for name in names if not name.startswith(".")} - {"zarr.json"}
    found = {name: address.child(name).find() for name in sorted(folders)}
    return {name: node for name, node in found.items() if node is not None}


def _data_array_name(address: Address, group: zarr.Group) -> str:
    members = _members(address, group)
    arrays = {name: node for name, node in members.items() if isinstance(node, zarr.Array)}
    if isinstance(matrix := members.get("X"), zarr.Group):
        _refuse_sparse(address.child("X"), matrix)
    auxiliary = {
        name
        for attributes in (group.attrs, *(array.attrs for array in arrays.values()))
        for role in ("coordinates", "bounds")
        for name in str(attributes.get(role, "")).split()
    }
    shapes = {name: array.shape for name, array in arrays.items() if name not in auxiliary}
    subgroups = [name for name in members if name not in arrays]
    note = f"; to look in a subgroup, pass one of {subgroups} as variable=" if subgroups else ""
    return only_variable(shapes, str(address), note)


def _refuse_sparse(address: Address, group: zarr.Group) -> None:
    encoding = group.attrs.get("encoding-type")
    if encoding in ("csr_matrix", "csc_matrix"):
        raise DataError(
            f"{address} is a sparse anndata matrix ({encoding}), and only dense arrays can be "
            "read; choose a dense one, such as variable='obsm/X_pca', or write it out dense"
        )


def sibling(address: Address, name: str) -> tuple[Address, zarr.Array] | None:
    """The array called `name` in the same group as the array at `address`, if there is one."""
    parent = address.parent()
    try:
        if parent is None or not isinstance(parent.find(), zarr.Group):
            return None
    except DataError:
        return None  # Leave to read an array need not extend to the folder above it.
    array = parent.child(name).find()
    return (parent.child(name), array) if isinstance(array, zarr.Array) else None


def coordinates(address: Address, array: zarr.Array, dims: Sequence[Hashable]) -> xr.Coordinates:
    """The coordinates of `array` that vary along no dimension but `dims`, decoded by xarray."""
    sizes = dict(zip(dimension_names(array) or (), array.shape, strict=True))
    variables = {}
    for name in {*map(str, dims), *str(array.attrs.get("coordinates", "")).split()}:
        if (found := sibling(address, name)) is None:
            continue
        _, values = found
        its_dims = dimension_names(values) if values.ndim else ()
        if its_dims is None or values.shape != tuple(sizes[d] for d in its_dims if d in dims):
            continue
        # xarray loads an index anyway. Other coordinates can be as large as a feature.
        lazy = values.ndim > 0 and name not in dims and values.dtype.kind in "biuf"
        data = da.from_array(values, values.chunks, name=False) if lazy else values[...]
        variables[name] = xr.Variable(its_dims, data, cf_attributes(values))
    dataset = xr.Dataset(coords=dict(sorted(variables.items())))
    try:
        return xr.decode_cf(dataset).coords
    except ValueError:
        # Times that xarray cannot decode, such as "months since", still label the rows as numbers.
        return xr.decode_cf(dataset, decode_times=False).coords
