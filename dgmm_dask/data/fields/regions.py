"""What a worker gets of a Zarr array: the means to open it again, and to read some regions."""

import json
import posixpath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, ZipStore

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.faults import UnreachableError
from dgmm_dask.data.address.stores import Address, lists_by_prefix
from dgmm_dask.data.address.wrappers import Watched, in_store
from dgmm_dask.data.fields import absent
from dgmm_dask.data.fields.ahead import read_ahead
from dgmm_dask.data.fields.chunk_files import ChunkFiles, grids
from dgmm_dask.data.fields.packing import Packing
from dgmm_dask.data.layout import Chunks, Region, chunks_in, spelt_out
from dgmm_dask.errors import DataError


def largest(chunks: Chunks) -> tuple[int, ...]:
    return tuple(int(np.max(sizes)) for sizes in chunks)


def form_of(array: zarr.Array) -> str:
    chunks, files = map(largest, grids(array))
    shards = f", shards {files}" * (files != chunks)
    return f"shape {array.shape}, type {array.dtype}, chunks {chunks}{shards}"


def metadata_of(array: zarr.Array) -> dict[str, Any]:
    """All that it takes to decode its chunks."""
    files = array.metadata.update_attributes({}).to_buffer_dict(default_buffer_prototype())
    return json.loads(files["zarr.json" if "zarr.json" in files else ".zarray"].to_bytes())


@dataclass(frozen=True)
class Reopen:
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
        if form_of(array) != self.form:
            raise DataError(
                f"{self.address} has changed since it was opened, from {self.form} to "
                f"{form_of(array)}; open it again once nothing writes to it"
            )
        return array

    def probe(self) -> None:
        self()


class Stored(NamedTuple):
    """A region as it is stored."""

    values: Array
    absent: list[tuple[int, ...]]  # the positions of the absent chunks that begin in it


class Reader:
    """Of one array, for one task. It refuses a damaged chunk by name, and tells of absent ones."""

    def __init__(self, address: Address, array: zarr.Array) -> None:
        self.address, self.array, self.files = address, array, grids(array)[1]
        watched, local = Watched(array.store), ChunkFiles.of(array)
        self._values = local.read if local else in_store(array, watched).__getitem__
        self._absent = local.absent if local else watched.absent
        self._listing = cache(lambda folder, wanted: address.child(folder).listing(wanted) or ())

    def read(self, region: Region) -> Stored:
        values = self._read(region)
        return Stored(values, list(self._absent_in(region)) if self._absent else [])

    def decoded(self, decode: Callable[[Array], Array], stored: Stored) -> Array:
        """On the task's own thread, which is where absent chunks are noted."""
        if stored.absent:
            array, first = self.array, stored.absent[0]
            key = array.metadata.encode_chunk_key(first)
            total = prod(map(len, map(spelt_out, self.files, array.shape)))
            fill = str(decode(np.full(1, array.fill_value or 0, array.dtype))[0])
            absent.note(
                absent.Absent(str(self.address), first, key, len(stored.absent), total, fill)
            )
        return decode(stored.values)

    def _read(self, region: Region) -> Any:
        """If it fails, go chunk by chunk to find the one at fault."""
        try:
            return self.address.patiently(partial(self._values, region))
        except (MemoryError, UnreachableError):
            raise
        except Exception as error:  # Each codec has its own errors.
            chunks = list(chunks_in(region, self.files))
            if len(chunks) > 1:
                for _, shared in chunks:
                    self._read(shared)
                raise
            key = self.array.metadata.encode_chunk_key(chunks[0][0])
            remedy = "it is corrupt or truncated: restore it, or write the store again"
            failure = self.address.failure(f"read chunk {key} of {self.address}", error, remedy)
        raise failure

    def _absent_in(self, region: Region) -> Iterator[tuple[int, ...]]:
        for position, shared in chunks_in(region, self.files):
            key = self.array.metadata.encode_chunk_key(position)
            if posixpath.join(self.array.path, key) in self._absent:
                self._refuse_if_listed(key)
                if all(map(_is_start, shared, position, self.files)):
                    yield position

    def _refuse_if_listed(self, key: str) -> None:
        """Such a chunk was written, and the storage has lost it."""
        folder, name = posixpath.split(key)
        can_lose = not isinstance(self.array.store, MemoryStore | ZipStore)
        wanted = name if lists_by_prefix(self.array.store) else ""
        if can_lose and name in self._listing(folder, wanted):
            raise DataError(
                f"chunk {key} of {self.address} is listed, but is not there when it is read; "
                "restore it, or write the store again"
            )


def _is_start(cut: slice, position: int, sizes: Any) -> bool:
    """Whether the `cut` begins where the chunk at this `position` does, along one axis."""
    return bool(
        cut.start == (position * sizes if isinstance(sizes, int) else sum(sizes[:position]))
    )


@dataclass(frozen=True)
class Regions:
    reopen: Reopen
    packing: Packing
    regions: Sequence[Region]

    def __iter__(self) -> Iterator[Array]:
        reader = Reader(self.reopen.address, self.reopen())
        for region in self.regions:
            yield reader.decoded(self.packing.decode, reader.read(region))


@dataclass(frozen=True)
class RemoteRegions(Regions):
    """Asks for its first chunks while it reopens the array, and uses them if that is as it was."""

    metadata: dict[str, Any]
    ahead: int

    def __iter__(self) -> Iterator[Array]:
        address = self.reopen.address
        if (array := address.assumed(self.metadata)) is None:
            array = self.reopen()
        reader = Reader(address, array)
        with read_ahead(reader.read, self.regions, self.ahead) as stored:
            if metadata_of(self.reopen()) == metadata_of(array):
                yield from map(partial(reader.decoded, self.packing.decode), stored)
                return
        yield from super().__iter__()
