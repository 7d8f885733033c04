"""Storing a model, and reading back what this package has stored."""

import os
from typing import Any

import xarray as xr

from dgmm_dask.data.address.faults import UnreachableError
from dgmm_dask.data.address.locations import StorageOptions
from dgmm_dask.data.address.stores import Address
from dgmm_dask.errors import DataError
from dgmm_dask.result import record
from dgmm_dask.write.arrays import write_dataset
from dgmm_dask.write.storage import STAMP, Target


def stamp_of(address: Address) -> dict[str, Any]:
    """What kind of store this package wrote there, in which format; empty for others'."""
    if (node := address.find()) is None:
        raise FileNotFoundError(f"there is no Zarr store at {address}")
    stamp = node.attrs.get(STAMP)
    return stamp if isinstance(stamp, dict) else {}


def write_model(
    dataset: xr.Dataset, path: str | os.PathLike[str], overwrite: bool, options: StorageOptions
) -> None:
    with Target(path, "model", overwrite or "same kind", options).staged() as draft:
        write_dataset(dataset, draft)


def read_model(
    path: str | os.PathLike[str], options: StorageOptions
) -> tuple[dict[str, Any], xr.Dataset]:
    """The fields of a `Record`, and all that was saved."""
    address = Address.at(path, options).settled()
    if (stamp := stamp_of(address)).get("kind") != "model":
        raise DataError(f"{address} is a Zarr store, but not a model that dgmm-dask saved")
    if stamp["format_version"] > record.FORMAT_VERSION:
        raise DataError(
            f"{address} has model format {stamp['format_version']}, and this release reads up to "
            f"{record.FORMAT_VERSION}; upgrade dgmm-dask"
        )

    def read() -> tuple[dict[str, Any], xr.Dataset]:
        # A web server lists no arrays, but the consolidated metadata does.
        listed = "weights" in (address.listing() or ())
        where: dict[str, Any] = {"group": address.path or None, "consolidated": not listed}
        with xr.open_zarr(address.store(), chunks=None, zarr_format=3, **where) as dataset:
            return record.fields_of(dataset.load()), dataset

    try:
        return address.patiently(read)
    except UnreachableError:
        raise
    except Exception as error:  # Zarr, its codecs and each file system have their own errors.
        failure = address.failure(f"load {address}", error, "it is damaged: restore or refit it")
    raise failure
