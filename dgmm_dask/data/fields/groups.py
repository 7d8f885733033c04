"""What a Zarr group says about an array: which one holds the data, and its coordinates."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import zarr
from dask.array.core import from_array

from dgmm_dask.arguments import argument, either
from dgmm_dask.data.address.stores import Address, Node
from dgmm_dask.data.address.wrappers import Patient, Unlisted, in_store
from dgmm_dask.data.fields.chunk_files import grids
from dgmm_dask.data.fields.packing import cf_attributes, dimension_names
from dgmm_dask.errors import DataError

if TYPE_CHECKING:
    import xarray as xr


def only_variable(shapes: Mapping[Any, tuple[int, ...]], where: str, note: str = "") -> Any:
    """The name of the one data array that has rows and features."""
    names = [name for name, shape in shapes.items() if len(shape) >= 2]
    if len(names) == 1:
        return names[0]
    if names:
        choices = ", ".join(f"{name!r} {shapes[name]}" for name in names)
        raise DataError(
            f"{where} holds several arrays: {choices}; choose one, as in "
            f"{argument('variable', names[0])}"
        )
    found = ", ".join(f"{name!r} {shape}" for name, shape in shapes.items()) or "no data arrays"
    raise DataError(f"{where} has no array of two or more dimensions; it holds {found}{note}")


def find_data(address: Address, variable: Any) -> tuple[Address, Node]:
    """The array or sparse matrix at `address`, or the chosen or only one of the group there."""
    if (node := address.find()) is None:
        node = (address := address.settled()).open()
    if isinstance(node, zarr.Array) or is_sparse(node):
        if variable is not None:
            raise DataError(
                f"{argument('variable', variable)} chooses from a group, but {address} is a "
                "single array; leave it out"
            )
        return address, node
    if variable is None:
        variable = _finest_level(node) or _data_array_name(address)
    if not isinstance(variable, str) or address.child(variable).find() is None:
        choices = ", ".join(map(repr, _members(address))) or "nothing"
        raise DataError(
            f"{argument('variable', variable)} is not in {address}, which holds {choices}"
        )
    return find_data(address.child(variable), None)


def is_sparse(node: Node | None) -> bool:
    """Whether it is a matrix as anndata stores one."""
    return node is not None and node.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix")


def image_axes(address: Address, array: zarr.Array) -> tuple[str, ...] | None:
    """Those that OME-Zarr names in the group above an array."""
    group = _group_above(address)
    axes = _multiscale(group).get("axes", ()) if group is not None else ()
    names = tuple(axis["name"] if isinstance(axis, dict) else axis for axis in axes)
    return names if len(names) == array.ndim else None


def _multiscale(group: zarr.Group) -> dict[str, Any]:
    attributes: Any = group.attrs.get("ome", group.attrs)
    scales = attributes.get("multiscales")
    return scales[0] if isinstance(scales, list) and scales else {}


def _finest_level(group: zarr.Group) -> str | None:
    return next((level.get("path") for level in _multiscale(group).get("datasets", ())), None)


def _members(address: Address) -> dict[str, Node]:
    # Not group.members(), which fails as a whole, naming nothing, if one member cannot be opened.
    names = address.listing() or set()
    if not names & {"zarr.json", ".zgroup"}:  # a web server gives no listing, or one of links
        names = _consolidated_names(address) or names
    folders = {name for name in names if name[:1] not in ".?"} - {"zarr.json"}
    found = {name: address.child(name).find() for name in sorted(folders)}
    return {name: node for name, node in found.items() if node is not None}


def _consolidated_names(address: Address) -> set[str]:
    zarr_format = address.open().metadata.zarr_format
    where: dict[str, Any] = {"path": address.path, "zarr_format": zarr_format, "mode": "r"}
    try:
        store = Unlisted(address.store())
        group = address.patiently(partial(zarr.open_group, store, use_consolidated=True, **where))
    except ValueError:
        return set()
    return set(group.keys())


def _data_array_name(address: Address) -> str:
    members = _members(address)
    if is_sparse(members.get("X")):
        return "X"
    arrays = {name: node for name, node in members.items() if isinstance(node, zarr.Array)}
    auxiliary = {
        name
        for node in (address.open(), *arrays.values())
        for role in ("coordinates", "bounds")
        for name in str(node.attrs.get(role, "")).split()
    }
    shapes = {name: array.shape for name, array in arrays.items() if name not in auxiliary}
    subgroups = [name for name in members if name not in arrays]
    keyword = either("variable=", "--variable")
    note = f"; to look in a subgroup, pass one of {subgroups} as {keyword}" if subgroups else ""
    if not members:
        note = f", or its server lists none; name one with {keyword}"
    return only_variable(shapes, str(address), note)


def _group_above(address: Address) -> zarr.Group | None:
    parent = address.parent()
    try:
        found = parent and parent.find()
    except DataError:
        return None  # Leave to read an array need not extend to the folder above it.
    return found if isinstance(found, zarr.Group) else None


def sibling(address: Address, name: str) -> tuple[Address, zarr.Array] | None:
    """The array called `name` in the same group as the array at `address`, if there is one."""
    if (parent := address.parent()) is None:
        return None
    try:
        array = parent.child(name).find()
    except DataError as error:
        # Some servers refuse access to any absent file.
        if "access is refused" not in str(error) and _group_above(address) is not None:
            raise
        return None
    if isinstance(array, zarr.Array) and _group_above(address) is not None:
        return parent.child(name), array
    return None


def coordinates(address: Address, array: zarr.Array, dims: Sequence[Hashable]) -> "xr.Coordinates":
    """The coordinates of `array` that vary along no dimension but `dims`, decoded by xarray."""
    import xarray as xr

    sizes = dict(zip(dimension_names(array) or (), array.shape, strict=False))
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
        values = in_store(values, Patient(values.store, address.location, address.options))
        data = from_array(values, grids(values)[0], name=False) if lazy else values[...]
        variables[name] = xr.Variable(its_dims, data, cf_attributes(values))
    dataset = xr.Dataset(coords=dict(sorted(variables.items())))
    try:
        return xr.decode_cf(dataset).coords
    except ValueError:
        # Times that xarray cannot decode, such as "months since", still label the rows as numbers.
        return xr.decode_cf(dataset, decode_times=False).coords
