"""Columns into a store, a batch of rows at a time, each value exact and each null marked.

Zarr has no null. A column that has one gets a second array, `NAME_is_null`, and holds a stand-in
there. If xarray can turn the stand-ins into NaN and change no other value, it is told to.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import zarr

from dgmm_dask.blocks import Array
from dgmm_dask.data.address.places import Place
from dgmm_dask.errors import listed
from dgmm_dask.write import arrays, swap
from dgmm_dask.write.batches import Columns, as_numpy

COLUMN_ROWS = 2**17
NULLS = "{}_is_null"
EXACT_IN_FLOATS = 2**53


def write_columns(batches: Iterable[Columns], place: Place, dim: str, n_rows: int) -> None:
    """Each column (n,) or (n, K) becomes an array below `place`."""
    writers, start = dict[str, _Writer](), 0
    for batch in batches:
        if not writers:
            _check_names(list(batch))
        for name, column in batch.items():
            values = as_numpy(column)
            if name not in writers:
                writers[name] = _Writer(place, name, (n_rows, *values.shape[1:]), values.dtype, dim)
            writers[name].write(values, start)
        start += len(values) if batch else 0
    for writer in writers.values():
        writer.finish()


def _check_names(names: list[str]) -> None:
    taken = {"zarr.json", *map(NULLS.format, names)}
    if unfit := [name for name in names if name in taken or not re.fullmatch(r"\w[\w .-]*", name)]:
        raise ValueError(
            f"{listed(unfit)} cannot name an array of this store; write a .csv or .parquet instead"
        )


class _Writer:
    def __init__(
        self, place: Place, name: str, shape: tuple[int, ...], dtype: np.dtype, dim: str
    ) -> None:
        self.place, self.name, self.dim, self.is_truth = place, name, dim, dtype.kind == "b"
        # Truth values have no third to stand in, so they are stored as bytes until the end.
        self.dtype = np.dtype(np.int8) if self.is_truth else dtype
        self.stand_in, self.xarray_may_mask = _stand_in(self.dtype), True
        rows = min(COLUMN_ROWS, arrays.rows_per_chunk(dtype.itemsize * int(np.prod(shape[1:]))))
        stored = str if dtype.kind == "O" else self.dtype
        self.array = arrays.create_array(place / name, shape, rows, stored, (dim, "component"))
        self.nulls: zarr.Array | None = None

    def write(self, values: np.ma.MaskedArray, start: int) -> None:
        rows, values = slice(start, start + len(values)), np.ma.asarray(values, self.dtype)
        self.array[rows] = values.filled(self.stand_in)
        self.xarray_may_mask &= self._survive_masking(values.compressed())
        if np.ma.is_masked(values):
            if self.nulls is None:
                where, shape = self.place / NULLS.format(self.name), self.array.shape
                self.nulls = arrays.create_array(where, shape, COLUMN_ROWS, bool, (self.dim,))
                self.nulls[:] = False
            self.nulls[rows] = values.mask

    def finish(self) -> None:
        if self.nulls is not None:
            self.array.attrs["nulls"] = NULLS.format(self.name)
            if self.xarray_may_mask:
                self.array.attrs["missing_value"] = self.stand_in
        elif self.is_truth:
            file = self.place / self.name / "zarr.json"
            truth = json.loads(file.read()) | {"data_type": "bool", "fill_value": False}
            swap.put(file, json.dumps(truth).encode())

    def _survive_masking(self, values: Array) -> bool:
        """xarray makes floats of whole numbers that it masks. A float's NaN needs no masking."""
        if self.dtype.kind == "f" or np.any(values == self.stand_in):
            return False
        return self.dtype.kind == "O" or bool(np.all(abs(values.astype(float)) < EXACT_IN_FLOATS))


def _stand_in(dtype: np.dtype) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min or np.iinfo(dtype).max
    return np.nan if dtype.kind == "f" else ""
