"""A Zarr array as a field: read by the workers themselves, checked each time it is opened."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore, ZipStore

from dgmm_dask.data import layout as layouts
from dgmm_dask.data.address.stores import Address, finished
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.chunk_files import ChunkFiles, grids, plain_compressor
from dgmm_dask.data.fields.packing import Packing
from dgmm_dask.data.fields.regions import (
    Regions,
    RemoteRegions,
    Reopen,
    form_of,
    largest,
    metadata_of,
)
from dgmm_dask.data.layout import Layout, Region, Tiling, chunks_in
from dgmm_dask.errors import DataWarning, warn

# Decoding every chunk more often than this in each pass costs more than rewriting the store once.
TOLERABLE_REREADS = 4


class ZarrField(Field):
    """A Zarr array, with CF packing undone."""

    def __init__(self, address: Address, array: zarr.Array) -> None:
        self.address = replace(address, zarr_format=array.metadata.zarr_format)
        self.array, self.origin = array, str(address)
        self.decoded, self.files = grids(array)
        self.packing = Packing.of(array, f"the values of {address}")
        self.shape, self.dtype = array.shape, self.packing.dtype
        self.reopen = Reopen(self.address, form_of(array))
        self.in_memory = isinstance(array.store, MemoryStore)
        self.remote = not isinstance(array.store, LocalStore | MemoryStore | ZipStore)
        self.probe = None if self.in_memory else self.reopen.probe

    def tiling(self, layout: Layout) -> Tiling:
        # A whole shard is one request, where its chunks would be one each.
        chunks, itemsize = self.files, self.dtype.itemsize
        if layout.gathered_bytes(chunks, itemsize) > layouts.GATHER_BYTES:
            chunks = self.decoded
        tiling = layout.tiling(chunks, itemsize)
        tile_bytes = prod(map(max, tiling)) * layout.n_features * itemsize
        rereads = layout.gathered_bytes(chunks, itemsize) / tile_bytes
        if rereads > TOLERABLE_REREADS:
            warn(
                DataWarning(
                    f"each chunk {largest(chunks)} of {self.address} holds few features of "
                    f"many rows, so that to bound memory every pass decodes it about {rereads:.0f} "
                    "times; for speed, rewrite the store with chunks that span all features"
                )
            )
        return tiling

    def read_bytes(self, n_values: int) -> int:
        stored, chunk = self.array.dtype, prod(largest(self.decoded))
        floats = 0 if stored == self.dtype else n_values * self.dtype.itemsize
        masks = n_values * len(self.packing.sentinels)
        # A chunk in flight is there packed and decoded. Zarr has several in flight, and its codecs
        # may copy each once more. Those that read a stream, as gzip does, copy both forms.
        scratch = 2 * chunk
        if ChunkFiles.of(self.array) is None:
            at_once = zarr.config.get("async.concurrency") or 1
            copies = 4 if plain_compressor(self.array) is None else 3
            scratch = copies * max(chunk, min(n_values, at_once * prod(largest(self.files))))
        return (n_values + scratch) * stored.itemsize + floats + masks

    def check_unchanged(self) -> None:
        self.reopen()

    def select(self, regions: Sequence[Region]) -> Regions:
        reopen = self.reopen
        if self.in_memory:
            reopen = replace(reopen, address=replace(self.address, root=self._excerpt(regions)))
        return Regions(reopen, self.packing, regions)

    def fetch(self, regions: Sequence[Region], ahead: int) -> Regions:
        if not self.remote:
            return self.select(regions)
        return RemoteRegions(self.reopen, self.packing, regions, self.metadata, ahead)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return metadata_of(self.array)

    def _excerpt(self, regions: Sequence[Region]) -> MemoryStore:
        """A store that shares just these regions' chunks, so that no part carries them all."""
        array, prototype = self.array, default_buffer_prototype()
        contents = array.metadata.to_buffer_dict(prototype)
        for region in regions:
            for position, _ in chunks_in(region, self.files):
                key = array.metadata.encode_chunk_key(position)
                if (chunk := finished((array.store_path / key).get(prototype))) is not None:
                    contents[key] = chunk
        named = {(array.store_path / key).path: value for key, value in contents.items()}
        return MemoryStore(named, read_only=True)
