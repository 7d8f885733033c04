"""Arrays of any number of dimensions: netCDF and HDF5 variables, and .npy beyond two."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from dgmm_dask.arguments import both
from dgmm_dask.conversion import npy
from dgmm_dask.data.address.files import CLASSIC_NETCDF, File, Format
from dgmm_dask.data.numbers import NUMERIC_KINDS
from dgmm_dask.errors import DataError, listed, require
from dgmm_dask.write import arrays
from dgmm_dask.write.storage import Target


@contextmanager
def opened(paths: list[File], found: Format, variable: str | None) -> Iterator[xr.DataArray]:
    """The decoded values of all files, lazy, and joined along their first dimension."""
    with ExitStack() as stack:
        if found is Format.NPY:
            parts = [_open_npy(path) for path in paths]
        else:
            # Each file may count time from its own origin. One file's times can stay as they are.
            parts = [_open_variable(path, variable, len(paths) > 1, stack) for path in paths]
        yield _joined(parts, paths)


def write(cube: xr.DataArray, target: Target) -> None:
    """Store the values unpacked, with NaN for fill values."""
    cube = cube.astype(npy.storable(cube.dtype)).chunk(_chunks(cube))
    dataset = cube.to_dataset(name="samples").drop_encoding()
    for array in dataset.variables.values():
        # Numeric attributes, such as valid_range, may describe the packed values.
        array.attrs = {key: value for key, value in array.attrs.items() if isinstance(value, str)}
    target.check(cube.nbytes)
    with target.staged(root_last=True) as draft:
        arrays.write_dataset(dataset, draft)


def _open_variable(
    path: File, variable: str | None, decode_times: bool, stack: ExitStack
) -> xr.DataArray:
    found: dict[str, xr.DataArray] = {}
    for group, dataset in _open_groups(path, decode_times).items():
        stack.enter_context(dataset)
        found |= {f"{group}/{name}".lstrip("/"): dataset[name] for name in dataset.data_vars}
    if variable is None:
        numeric = [name for name, array in found.items() if array.dtype.kind in NUMERIC_KINDS]
        likely = [name for name in numeric if found[name].ndim > 1] or numeric
        variable = likely[0] if len(likely) == 1 else None
    if variable is None or (array := found.get(variable.lstrip("/"))) is None:
        choices = listed(list(found), lambda name: f"{name!r} {found[name].shape}") or "none"
        problem = "no single variable to convert" if variable is None else f"no {variable!r}"
        raise DataError(
            f"{path} has {problem}; choose with {both('variable')} among these: {choices}"
        )
    _check(array, f"{variable!r} in {path}")
    return array.chunk(_chunks(array))


def _open_groups(path: File, decode_times: bool) -> dict[str, xr.Dataset]:
    decoding: dict[str, Any] = {
        "decode_times": decode_times,
        "decode_timedelta": False,
        "decode_coords": "all",  # so that cell bounds are not taken for data
    }
    try:
        if path.first_bytes().startswith(CLASSIC_NETCDF):
            return {"": xr.open_dataset(path.location, engine="scipy", **decoding)}
        require("h5netcdf", "tables")
        require("h5py", "tables")
        return xr.open_groups(path.location, engine="h5netcdf", phony_dims="sort", **decoding)
    except (OSError, ValueError, IndexError) as error:
        raise DataError(f"{path} cannot be read as netCDF or HDF5: {error}") from error


def _open_npy(path: File) -> xr.DataArray:
    # Dask's from_array would copy a memory map into memory.
    mapped = xr.DataArray(npy.load(path.location))
    _check(mapped, str(path))
    chunks = normalize_chunks(tuple(_chunks(mapped).values()), mapped.shape)
    meta = np.empty((0,) * mapped.ndim, mapped.dtype)
    values = da.map_blocks(_read_block, path.location, chunks=chunks, meta=meta)
    return xr.DataArray(values, name="samples")


def _read_block(path: str, block_info: dict[Any, Any]) -> np.ndarray:
    bounds = block_info[None]["array-location"]
    return np.array(npy.load(path)[tuple(slice(*pair) for pair in bounds)])


def _check(array: xr.DataArray, subject: str) -> None:
    npy.check_numeric(array.dtype, subject)
    if array.ndim == 0 or array.size == 0:
        raise DataError(f"{subject} has the shape {array.shape}, and so no rows")


def _joined(parts: list[xr.DataArray], paths: list[File]) -> xr.DataArray:
    first = parts[0]
    for part, path in zip(parts[1:], paths[1:], strict=True):
        same = (part.name, part.dims, part.shape[1:]) == (first.name, first.dims, first.shape[1:])
        if not (
            same and all(part[dim].variable.equals(first[dim].variable) for dim in first.dims[1:])
        ):
            raise DataError(
                f"{path}, of sizes {dict(part.sizes)}, cannot follow {paths[0]}, of sizes "
                f"{dict(first.sizes)}: files are joined along {first.dims[0]!r}, and must agree in "
                "the variable's name and in all other dimensions and their coordinates"
            )
    if len(parts) == 1:
        return first
    return xr.concat(parts, first.dims[0], coords="different", compat="equals", join="exact")


def _chunks(array: xr.DataArray) -> dict[Any, int]:
    """Chunks of the usual size that keep whole the shortest dimension, likely the features."""
    wanted: list[int | str] = ["auto"] * array.ndim
    if array.ndim > 1:
        wanted[int(np.argmin(array.shape))] = -1
    chunks = normalize_chunks(
        tuple(wanted), array.shape, limit=arrays.CHUNK_BYTES, dtype=array.dtype
    )
    return {dim: sizes[0] for dim, sizes in zip(array.dims, chunks, strict=True)}
