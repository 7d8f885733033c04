"""NumPy's .npy files, read through a memory map."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dgmm_dask.conversion.tables import Column, Table
from dgmm_dask.errors import DataError
from dgmm_dask.write import storage

NUMERIC_KINDS = "biuf"


def load(path: Path) -> np.ndarray:
    """Map the file. Pages count as the process's memory until the map is dropped."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise DataError(
            f"{path} is cut short, or holds Python objects, which are never unpickled ({error}); "
            "save an array of numbers with numpy.save"
        ) from error


def open_table(path: Path) -> Table:
    """An array (N,) or (N, d) of numbers, or (N,) of records."""
    array = load(path)
    fields = array.dtype.names
    if array.ndim not in ((1,) if fields else (1, 2)):
        raise DataError(f"{path} has the shape {array.shape}, which is not rows by columns")
    if fields:
        columns = [_column(name, array.dtype[name]) for name in fields]
    else:
        check_numeric(array.dtype, str(path))
        width = array.shape[1] if array.ndim == 2 else 1
        columns = [_column(str(i), array.dtype) for i in range(width)]
    n_rows = len(array)

    def read(positions: list[int]) -> Iterator[np.ndarray]:
        step = storage.rows_per_chunk(load(path)[:1].nbytes or 1)
        for start in range(0, n_rows, step):
            rows = load(path)[start : start + step]
            if fields:
                yield np.column_stack([rows[fields[i]] for i in positions])
            else:
                yield rows.reshape(len(rows), -1).take(positions, axis=1)

    return Table(path, columns, read, has_names=bool(fields), n_rows=n_rows)


def check_numeric(dtype: np.dtype, subject: str) -> None:
    """Refuse text, dates, complex numbers and the like."""
    if dtype.kind not in NUMERIC_KINDS:
        raise DataError(f"{subject} holds values of type {dtype}; only real numbers can be fitted")


def storable(dtype: np.dtype) -> np.dtype:
    """The type in which to store these numbers: Zarr has none wider than 64 bits."""
    return dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.dtype(np.float64)


def _column(name: str, dtype: np.dtype) -> Column:
    if dtype.kind in NUMERIC_KINDS:
        return Column(name, storable(dtype))
    return Column(name, None, f"values of type {dtype}")
