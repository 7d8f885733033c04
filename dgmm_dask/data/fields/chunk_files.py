"""The fast way to read Zarr: from a local chunk file straight into the array that is returned.

Zarr's own pipeline allocates each chunk three times and goes through an event loop and a thread
pool. Here the compressed bytes land in one reused buffer and are decoded in place, in half the CPU
time. Only plain layouts qualify. The files are not mapped, as a read error would then kill the
worker.
"""

import operator
import os
import posixpath
import struct
from typing import Any

import numpy as np
import zarr
from numcodecs import blosc, zstd
from zarr.storage import LocalStore

from dgmm_dask.blocks import Array
from dgmm_dask.data.layout import Chunks, Region, chunks_in, extent

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def grids(array: zarr.Array) -> tuple[Chunks, Chunks]:
    """The shapes of what is decoded at once, and of what is stored under one key."""
    try:
        return array.chunks, array.shards or array.chunks
    except NotImplementedError:  # they vary along an axis, which Zarr allows from 3.2 on
        return operator.attrgetter("read_chunk_sizes", "write_chunk_sizes")(array)


def plain_compressor(array: zarr.Array) -> str | None:
    """Its name, if it is Zstandard or Blosc, which decode in one call; empty if there is none."""
    codecs: Any = array.compressors
    if array.metadata.zarr_format == 2:
        names = [codec.codec_id for codec in codecs]
    else:
        names = [codec.to_dict()["name"] for codec in codecs]
    return "".join(names) if names in ([], ["zstd"], ["blosc"]) else None


class ChunkFiles:
    """Reads regions of one array. Holds a buffer, so it serves one thread."""

    def __init__(self, array: zarr.Array, folder: str, compressor: str, dtype: np.dtype) -> None:
        self.array, self.folder, self.compressor, self.dtype = array, folder, compressor, dtype
        self.chunks = array.chunks
        self.buffer = np.empty(0, np.uint8)
        self.absent: set[str] = set()  # the keys in the store that were found wanting

    @classmethod
    def of(cls, array: zarr.Array) -> "ChunkFiles | None":
        """A reader, if chunks are local files of values in C order: raw, Zstandard or Blosc."""
        if type(array.store) is not LocalStore or not isinstance(grids(array)[1][0], int):
            return None
        metadata: Any = array.metadata
        if metadata.zarr_format == 2:
            if metadata.filters or metadata.order != "C":
                return None
            dtype = array.dtype
        else:
            first = metadata.codecs[0].to_dict()
            if first["name"] != "bytes":
                return None
            big = first.get("configuration", {}).get("endian") == "big"
            dtype = array.dtype.newbyteorder(">" if big else "<")
        if (compressor := plain_compressor(array)) is None:
            return None
        return cls(array, os.path.join(array.store.root, array.path), compressor, dtype)

    def read(self, region: Region) -> Array:
        """The stored values of a region, in a new array."""
        values = np.empty(extent(region), self.dtype)
        for position, shared in chunks_in(region, self.chunks):
            target = values[_shifted(shared, [cut.start for cut in region])]
            if target.shape == self.chunks and target.flags.c_contiguous:
                self._load(position, target)
            else:
                chunk = np.empty(self.chunks, self.dtype)
                self._load(position, chunk)
                target[...] = chunk[_shifted(shared, np.multiply(position, self.chunks).tolist())]
        return values

    def _load(self, position: tuple[int, ...], chunk: Array) -> None:
        key = self.array.metadata.encode_chunk_key(position)
        try:
            with open(os.path.join(self.folder, key), "rb") as file:
                if not (size := os.fstat(file.fileno()).st_size):
                    raise ValueError("it is empty")
                if not self.compressor:
                    _check_size(size, chunk.nbytes)
                    _check_size(file.readinto(chunk.data), chunk.nbytes)
                    return
                if size > len(self.buffer):
                    self.buffer = np.empty(max(size, chunk.nbytes), np.uint8)
                packed = self.buffer.data[: file.readinto(self.buffer.data[:size])]
        except FileNotFoundError:
            chunk[...] = self.array.fill_value or 0
            self.absent.add(posixpath.join(self.array.path, key))
            return
        # Both decoders accept too large a target, and would leave the rest of it unwritten.
        if self.compressor == "blosc":
            decoded_size, packed_size = struct.unpack_from("<4xI4xI", packed)
            _check_size(len(packed), packed_size)
            _check_size(decoded_size, chunk.nbytes)
            blosc.decompress(packed, chunk)
        elif _zstd_content_size(packed) == chunk.nbytes:
            zstd.decompress(packed, chunk)
        else:
            decoded = zstd.decompress(packed)
            _check_size(len(decoded), chunk.nbytes)
            chunk[...] = np.frombuffer(decoded, self.dtype).reshape(self.chunks)


def _shifted(region: Region, origin: list[int]) -> Region:
    return tuple(slice(c.start - at, c.stop - at) for c, at in zip(region, origin, strict=True))


def _check_size(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"it has {found:,} bytes where {expected:,} are expected")


def _zstd_content_size(frame: memoryview) -> int | None:
    """The decoded size that a Zstandard frame declares, if any (RFC 8878, section 3.1.1.1)."""
    if len(frame) <= len(_ZSTD_MAGIC) or frame[:4] != _ZSTD_MAGIC:
        return None
    flags = frame[4]
    single_segment = flags >> 5 & 1
    width = (single_segment, 2, 4, 8)[flags >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    size = int.from_bytes(frame[start : start + width], "little")
    return size + 256 * (width == 2) if width else None
