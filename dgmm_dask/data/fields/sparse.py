"""A sparse matrix in Zarr, as anndata stores one, made dense a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from scipy.sparse import csc_array, csr_array

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.stores import Address
from dgmm_dask.data.fields.arrays import HeldField
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.regions import Reader
from dgmm_dask.data.layout import Region
from dgmm_dask.data.numbers import float_type
from dgmm_dask.errors import DataError


def sparse_field(address: Address, group: zarr.Group) -> Field:
    """One that is stored by columns has no rows to read, and so is held in memory, sparse."""
    shape: Any = group.attrs.get("shape")
    parts = _parts(address)
    if group.attrs["encoding-type"] == "csc_matrix":
        return HeldField(
            csc_array(
                tuple(_read(part, 0, part.array.shape[0]) for part in parts), tuple(shape)
            ).tocsr()
        )
    return _ByRows(address, tuple(shape), parts)


def _parts(address: Address) -> list[Reader]:
    addresses = [address.child(name) for name in ("data", "indices", "indptr")]
    parts: list[Any] = [each.find() for each in addresses]
    if not all(isinstance(part, zarr.Array) for part in parts):
        raise DataError(
            f"the sparse matrix {address} lacks its data, indices or indptr, or they cannot be "
            "seen from here; it must be whole, on storage that every worker reaches"
        )
    return list(map(Reader, addresses, parts))


def _read(part: Reader, start: int, stop: int) -> Array:
    if start == stop:
        return np.zeros(0, part.array.dtype)
    return part.decoded(np.asarray, part.read((slice(int(start), int(stop)),)))


class _ByRows(Field):
    def __init__(self, address: Address, shape: tuple[int, ...], parts: list[Reader]) -> None:
        self.shape, self.dtype, self.origin = shape, float_type(parts[0].array.dtype), str(address)
        self.address, self.probe = address, _Rows(address, shape[1], ()).check

    def select(self, regions: Sequence[Region]) -> "_Rows":
        return _Rows(self.address, self.shape[1], regions)


@dataclass(frozen=True)
class _Rows:
    address: Address
    width: int
    regions: Sequence[Region]

    def check(self) -> None:
        _parts(self.address)

    def __iter__(self) -> Iterator[csr_array]:
        parts = _parts(self.address)
        for region in self.regions:
            yield self._rows(parts, region[0])[:, region[1]]

    def _rows(self, parts: list[Reader], rows: slice) -> csr_array:
        starts = _read(parts[2], rows.start, rows.stop + 1)
        values, columns = (_read(part, starts[0], starts[-1]) for part in parts[:2])
        matrix = csr_array((values, columns, starts - starts[0]), (len(starts) - 1, self.width))
        matrix.check_format()  # or a damaged index would be written through
        return matrix
