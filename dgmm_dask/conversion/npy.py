"""NumPy's .npy files, read through a memory map."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.files import File
from dgmm_dask.data.numbers import NUMERIC_KINDS
from dgmm_dask.data.tables.table import HEAD_ROWS, Batch, Column, Segment, Stamp, Table
from dgmm_dask.errors import DataError

BATCH_BYTES = 2**22  # mapped at once


class NpyTable(Table):
    """An array (N,) or (N, d) of numbers, or (N,) of records."""

    def __init__(self, file: File) -> None:
        array = load(file.location)
        fields = array.dtype.names
        if array.ndim not in ((1,) if fields else (1, 2)):
            raise DataError(f"{file} has the shape {array.shape}, which is not rows by columns")
        if not fields:
            check_numeric(array.dtype, str(file))
        head = _columns_of(array[:HEAD_ROWS])
        self.columns = list(map(_column, fields or map(str, range(len(head))), head))
        self.name, self.has_names, self.n_rows = str(file), bool(fields), len(array)
        self.rows = _Rows(columns=self.columns, stamp=Stamp.of(file), n_rows=len(array))

    def segments(self, positions: list[int]) -> list[Segment]:
        return [self.rows]


@dataclass(frozen=True, kw_only=True)
class _Rows(Segment):
    stamp: Stamp

    def read(self, positions: list[int], dtype: np.dtype, keep: list[str]) -> Iterator[Batch]:
        path, stop = self.stamp.file.location, self.start + self.n_rows
        step = max(1, BATCH_BYTES // (load(path)[:1].nbytes or 1))
        for start in range(self.start, stop, step):
            columns = _columns_of(load(path)[start : min(start + step, stop)])
            yield Batch(np.array([columns[i] for i in positions], dtype).T)


def load(path: str) -> np.ndarray:
    """Map the file. Pages count as the process's memory until the map is dropped."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise DataError(
            f"{path} is cut short, or holds Python objects, which are never unpickled ({error}); "
            "save an array of numbers with numpy.save"
        ) from error


def check_numeric(dtype: np.dtype, subject: str) -> None:
    """Refuse text, dates, complex numbers and the like."""
    if dtype.kind not in NUMERIC_KINDS:
        raise DataError(f"{subject} holds values of type {dtype}; only real numbers can be fitted")


def storable(dtype: np.dtype) -> np.dtype:
    """The type in which to store these numbers: Zarr has none wider than 64 bits."""
    return dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.dtype(np.float64)


def _columns_of(rows: Array) -> list[Array]:
    if rows.dtype.names:
        return [rows[name] for name in rows.dtype.names]
    return list(np.atleast_2d(rows.T))


def _column(name: str, first: Array) -> Column:
    if first.dtype.kind in NUMERIC_KINDS and first.ndim == 1:
        return Column.starting(name, storable(first.dtype), first.astype(np.float64))
    return Column(name, None, f"values of type {first.dtype}")
