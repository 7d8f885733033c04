"""A Zarr array, or the group that holds it."""

import os
from functools import partial

import zarr
from fsspec import FSMap
from zarr.abc.store import Store
from zarr.storage import FsspecStore

from dgmm_dask.data.address.stores import Address, Node
from dgmm_dask.data.fields import groups
from dgmm_dask.data.fields.packing import dimension_names
from dgmm_dask.data.fields.sparse import sparse_field
from dgmm_dask.data.fields.stored import ZarrField
from dgmm_dask.data.opened.base import Opened, Request


def from_address(address: Address, request: Request) -> Opened:
    request.allow("variable", of="a Zarr store")
    address, node = groups.find_data(address, request.variable)
    if isinstance(node, zarr.Group):
        return Opened(sparse_field(address, node))
    field = ZarrField(address, node)
    dims, coordinates = dimension_names(node), partial(groups.coordinates, field.address, node)
    # Named dimensions make outputs DataArrays, so an image gets them only if they are asked for.
    asked = request.feature_dims
    names = asked if isinstance(asked, list | tuple) else [asked]
    if dims is None and any(isinstance(name, str) for name in names):
        dims = groups.image_axes(address, node)
    weights = _sibling(address, request.weights) if isinstance(request.weights, str) else None
    return Opened(field, dims, coordinates, node.attrs.get("feature_names"), weights)


def from_store(store: Store, request: Request) -> Opened:
    return from_address(Address.of_store(store), request)


def from_node(node: Node, request: Request) -> Opened:
    return from_address(Address.of_node(node), request)


def from_mapper(mapper: FSMap, request: Request) -> Opened:
    if "file" in mapper.fs.protocol:
        return from_address(Address.at(mapper.root), request)
    return from_store(FsspecStore.from_mapper(mapper, read_only=True), request)


def _sibling(address: Address, name: str) -> Opened | None:
    """The array of that name next to the data; failing that, the name is a path."""
    plain = "://" not in name and not os.path.isabs(name) and not name.startswith(".")
    found = groups.sibling(address, name) if plain else None
    return from_address(found[0], Request(what="the weights")) if found else None
