"""The CF conventions for packed and missing values, read from Zarr as xarray reads them.

Not by xarray itself, which takes each worker a second to import. The tests hold the two together.
"""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from dgmm_dask.blocks import Array
from dgmm_dask.data.numbers import float_type
from dgmm_dask.errors import DataError


def dimension_names(array: zarr.Array) -> tuple[str, ...] | None:
    """The names that xarray would give the dimensions, if all have one."""
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names is not None and len(names) == array.ndim and all(names) else None


def cf_attributes(array: zarr.Array) -> dict[str, Any]:
    """The attributes, with `_FillValue` taken from where xarray keeps it."""
    attributes: dict[str, Any] = dict(array.attrs)
    attributes.pop("_ARRAY_DIMENSIONS", None)
    fill = attributes.get("_FillValue")
    if array.metadata.zarr_format == 2:
        # A plain array's fill value, often 0, only stands in for absent chunks.
        if dimension_names(array) is not None and array.fill_value is not None:
            attributes["_FillValue"] = array.fill_value
    elif isinstance(fill, str) and array.dtype.kind == "f" and fill.endswith("="):
        attributes["_FillValue"] = struct.unpack("<d", base64.standard_b64decode(fill))[0]
    return attributes


@dataclass(frozen=True)
class Packing:
    """value = stored * scale + offset, or NaN where the stored value is one of `sentinels`."""

    dtype: np.dtype
    sentinels: tuple[Any, ...]
    scale: float
    offset: float
    signedness: np.dtype | None  # netCDF 3 has no unsigned types, and marks them with `_Unsigned`

    @classmethod
    def of(cls, array: zarr.Array, what: str) -> "Packing":
        attributes = cf_attributes(array)
        if " since " in str(attributes.get("units")):
            raise DataError(
                f"{what} must be real numbers, but units of {attributes['units']!r} mean dates; "
                "choose another variable"
            )
        return cls.described(array.dtype, attributes, what)

    @classmethod
    def described(cls, stored: np.dtype, attributes: Mapping[Any, Any], what: str) -> "Packing":
        dtype = float_type(stored, what)
        kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")))
        signedness = np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else None
        try:
            scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
            offset = float(np.asarray(attributes.get("add_offset", 0)).item())
            fills, others = (
                # A float is matched as stored: 1e20 in the attributes is not 1e20 in float32.
                [
                    stored.type(value) if stored.kind == "f" else _whole_or_float(value)
                    for value in np.ravel(attributes.get(name, [])).tolist()
                    if value is not None and value == value
                ]
                for name in ("_FillValue", "missing_value")
            )
        except (TypeError, ValueError) as error:
            raise DataError(
                f"scale_factor and add_offset of {what} must each be one number, and _FillValue "
                f"and missing_value numbers ({error}); correct the array's attributes"
            ) from error
        if signedness is not None:  # a fill value is of the stored type, a missing value is not
            others = [value for value in others if value not in fills]
            fills = np.array(fills).astype(stored).astype(signedness).tolist()
        if attributes.keys() & {"scale_factor", "add_offset"}:
            dtype = np.dtype(np.float64)
        sentinels = tuple({value for value in fills + others if value == value})
        return cls(dtype, sentinels, scale, offset, signedness)

    def decoded(self, stored: Array) -> Array:
        """The values as floats, in a new array."""
        return self.decode(np.ma.filled(stored, self.sentinels[0]).copy())

    def decode(self, stored: Array) -> Array:
        """The values as floats. May overwrite `stored`."""
        if self.signedness is not None:
            stored = stored.astype(self.signedness)
        masks = [stored == sentinel for sentinel in self.sentinels]
        values = stored.astype(self.dtype, copy=False)
        for mask in masks:
            values[mask] = np.nan
        if self.scale != 1:
            values *= self.scale
        if self.offset != 0:
            values += self.offset
        return values


def _whole_or_float(value: Any) -> int | float:
    """Large integers would lose digits as floats."""
    return value if isinstance(value, int) else float(value)
