"""A Zarr array as a field: read by the workers themselves, checked each time it is opened."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore, MemoryStore, ZipStore

from dgmm_dask.blocks import Array
from dgmm_dask.data import layout as layouts
from dgmm_dask.data.address.retries import UnreachableError
from dgmm_dask.data.address.stores import Address, finished
from dgmm_dask.data.fields.ahead import read_ahead
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.chunk_files import ChunkFiles, grids
from dgmm_dask.data.fields.packing import Packing
from dgmm_dask.data.layout import Chunks, Layout, Region, Tiling, chunks_in, spelt_out
from dgmm_dask.errors import DataError, DataWarning, warn

# Decoding every chunk more often than this in each pass costs more than rewriting the store once.
TOLERABLE_REREADS = 4


def _largest(chunks: Chunks) -> tuple[int, ...]:
    return tuple(int(np.max(sizes)) for sizes in chunks)


def _form(array: zarr.Array) -> str:
    chunks, files = map(_largest, grids(array))
    shards = f", shards {files}" * (files != chunks)
    return f"shape {array.shape}, type {array.dtype}, chunks {chunks}{shards}"


def _metadata(array: zarr.Array) -> dict[str, Any]:
    """All that it takes to decode its chunks."""
    files = array.metadata.update_attributes({}).to_buffer_dict(default_buffer_prototype())
    return json.loads(files["zarr.json" if "zarr.json" in files else ".zarray"].to_bytes())


@dataclass(frozen=True)
class _Reopen:
    """Opens the array anew. Without this, a store that is out of sight would read as all fill."""

    address: Address
    form: str

    def __call__(self) -> zarr.Array:
        array = self.address.find()
        if not isinstance(array, zarr.Array):
            raise DataError(
                f"the Zarr array {self.address} has vanished or cannot be seen from here; it must "
                "stay in place, on storage that every worker reaches by this same path"
            )
        if _form(array) != self.form:
            raise DataError(
                f"{self.address} has changed since it was opened, from {self.form} to "
                f"{_form(array)}; open it again once nothing writes to it"
            )
        return array

    def probe(self) -> None:
        self()


@dataclass(frozen=True)
class _StoredRegions:
    reopen: _Reopen
    packing: Packing
    regions: Sequence[Region]

    def __iter__(self) -> Iterator[Array]:
        array = self.reopen()
        files = ChunkFiles.of(array)
        read = files.read if files else array.__getitem__
        for region in self.regions:
            yield self.packing.decode(self._read(array, read, region))

    def _read(self, array: zarr.Array, read: Callable[[Region], Any], region: Region) -> Array:
        """Read a region. If that fails, go chunk by chunk to find the one at fault."""
        address = self.reopen.address
        try:
            return address.patiently(partial(read, region))
        except (MemoryError, UnreachableError):
            raise
        except Exception as error:  # Each codec has its own errors.
            chunks = list(chunks_in(region, grids(array)[1]))
            if len(chunks) > 1:
                for _, shared in chunks:
                    self._read(array, read, shared)
                raise
            key = array.metadata.encode_chunk_key(chunks[0][0])
            remedy = "it is corrupt or truncated: restore it, or write the store again"
            failure = address.failure(f"read chunk {key} of {address}", error, remedy)
        raise failure


@dataclass(frozen=True)
class _RemoteRegions(_StoredRegions):
    """Asks for its first chunks while it reopens the array, and uses them if that is as it was."""

    metadata: dict[str, Any]
    ahead: int

    def __iter__(self) -> Iterator[Array]:
        if (array := self.reopen.address.assumed(self.metadata)) is None:
            array = self.reopen()
        read = partial(self._read, array, array.__getitem__)
        with read_ahead(read, self.regions, self.ahead) as stored:
            if _metadata(self.reopen()) == _metadata(array):
                yield from map(self.packing.decode, stored)
                return
        yield from super().__iter__()


def _is_chunk_file(folder: str, key: str) -> bool:
    try:
        size = os.stat(f"{folder}/{key}").st_size
    except FileNotFoundError:
        return False
    if size == 0:
        # A crash leaves such files, and Zarr would take an empty shard for fill values.
        raise DataError(f"chunk {key} of {folder} is empty; restore it, or write the store again")
    return True


class ZarrField(Field):
    """A Zarr array, with CF packing undone."""

    def __init__(self, address: Address, array: zarr.Array) -> None:
        self.address = replace(address, zarr_format=array.metadata.zarr_format)
        self.array, self.origin = array, str(address)
        self.decoded, self.files = grids(array)
        self.packing = Packing.of(array, f"the values of {address}")
        self.shape, self.dtype = array.shape, self.packing.dtype
        self.reopen = _Reopen(self.address, _form(array))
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
                    f"each chunk {_largest(chunks)} of {self.address} holds few features of "
                    f"many rows, so that to bound memory every pass decodes it about {rereads:.0f} "
                    "times; for speed, rewrite the store with chunks that span all features"
                )
            )
        return tiling

    def read_bytes(self, n_values: int) -> int:
        stored, chunk = self.array.dtype, prod(_largest(self.decoded))
        floats = 0 if stored == self.dtype else n_values * self.dtype.itemsize
        masks = n_values * len(self.packing.sentinels)
        # A chunk in flight is there packed and decoded. Zarr has several in flight, and its codecs
        # may copy each once more.
        scratch = 2 * chunk
        if ChunkFiles.of(self.array) is None:
            at_once = zarr.config.get("async.concurrency") or 1
            scratch = 3 * max(chunk, min(n_values, at_once * prod(_largest(self.files))))
        return (n_values + scratch) * stored.itemsize + floats + masks

    def check_unchanged(self) -> None:
        self.reopen()

    def select(self, regions: Sequence[Region]) -> _StoredRegions:
        reopen = self.reopen
        if self.in_memory:
            reopen = replace(reopen, address=replace(self.address, root=self._excerpt(regions)))
        return _StoredRegions(reopen, self.packing, regions)

    def fetch(self, regions: Sequence[Region], ahead: int) -> _StoredRegions:
        if not self.remote:
            return self.select(regions)
        return _RemoteRegions(self.reopen, self.packing, regions, self.metadata, ahead)

    @cached_property
    def metadata(self) -> dict[str, Any]:
        return _metadata(self.array)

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

    def warn_of_absent_chunks(self) -> None:
        """Zarr reads a lost chunk as fill values, just like one that was all fill and left out."""
        array = self.array
        is_stored = self._key_test()
        if is_stored is None:
            return
        counts = list(map(len, map(spelt_out, self.files, array.shape)))
        keys = map(array.metadata.encode_chunk_key, product(*map(range, counts)))
        absent = (key for key in keys if not is_stored(key))
        if (first := next(absent, None)) is not None:
            fill = self.packing.decode(np.full(1, array.fill_value or 0, array.dtype))[0]
            warn(
                DataWarning(
                    f"{1 + sum(1 for _ in absent):,} of the {prod(counts):,} chunks of "
                    f"{self.address} are absent (the first is {first}) and read as {fill}; that is "
                    "right if they hold nothing else, but if a write or a copy was cut short, "
                    "repeat it"
                )
            )

    def _key_test(self) -> Callable[[str], bool] | None:
        """Tells whether a key is stored, at no request per key. None if there is no way to know."""
        store, path = self.array.store, self.array.path
        if type(store) is LocalStore:
            # Several times faster than a listing, which opens a folder for every row of chunks.
            return partial(_is_chunk_file, os.path.join(store.root, path))
        keys = self.address.listing(deep=True) or set()
        return keys.__contains__ if keys & {"zarr.json", ".zarray"} else None
