"""Arrays and datasets into a staged store, from this process or from a cluster's workers."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import xarray as xr
import zarr
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from distributed import Client

from dgmm_dask.data.address.places import Place
from dgmm_dask.data.fields.lazy import plain, usual
from dgmm_dask.errors import ClusterError
from dgmm_dask.options import Options
from dgmm_dask.workers import current_client, wait_for_workers
from dgmm_dask.write import swap
from dgmm_dask.write.storage import Target, expected_warnings

# Large enough that a request or a task is cheap beside it, small enough for many in memory.
CHUNK_BYTES = 20_000_000


def write_rows(
    outputs: dict[str, Any],
    target: Target,
    client: Client | None = None,
    add: Callable[[Place, str], None] | None = None,
) -> None:
    """Store per-row outputs, each (N,), (N, K) or labelled, as the variables of a new group.

    `add` may write further arrays there, along the dimension whose name it is given.
    """
    dataset = xr.Dataset({name: _labelled(array, name) for name, array in outputs.items()})
    with target.staged(root_last=True) as draft:
        if add:
            add(draft, str(next(iter(dataset.sizes), "sample")))
        write_dataset(dataset.drop_encoding(), draft, client)


def _labelled(array: Any, name: str) -> xr.DataArray:
    if math.isnan(array.size):
        array = usual(plain(array).copy().compute_chunk_sizes())  # Zarr needs the shape first
    if not isinstance(array, xr.DataArray):
        last = ["component"] * (name == "probabilities")
        inner = [f"dim_{i}" for i in range(1, array.ndim - len(last))]
        array = xr.DataArray(array, dims=["sample", *inner, *last])
    # Zarr cannot hold a stacked index, but it can hold its levels.
    stacked = [dim for dim in array.dims if dim in array.indexes and array.indexes[dim].nlevels > 1]
    return array.reset_index(stacked)


def write_dataset(dataset: xr.Dataset, place: Place, client: Client | None = None) -> None:
    """Write a dataset as the root group at `place`, keeping the promise of `root_last`."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "U":  # Zarr 3 specifies only text of variable length
            dataset[name] = variable = variable.astype(object)
        if variable.chunks:
            # Two tasks that write parts of one stored chunk would overwrite each other's rows.
            even = [max(1, *sizes) for sizes in variable.chunks]
            dataset[name] = variable.chunk(dict(zip(variable.dims, even, strict=True)))
    lazy = [str(name) for name, variable in dataset.variables.items() if variable.chunks]
    with expected_warnings():
        writes = dataset.to_zarr(  # type: ignore[call-overload]
            place.store,
            mode="a",
            zarr_format=3,
            consolidated=False,
            compute=not lazy,
            write_empty_chunks=True,
        )
    if lazy:
        metadata = (root := place / "zarr.json").read()
        swap.unlink(root)
        run([writes], client)
        for name in lazy:
            check_chunks(place / name)
        swap.put(root, metadata)


def create_array(
    place: Place,
    shape: tuple[int, ...],
    chunk_rows: int,
    dtype: Any,
    dims: tuple[str, ...] = ("sample", "feature"),
) -> zarr.Array:
    """An array (N,) or (N, d), chunked by rows. Its parent group is left to be made last."""
    return zarr.create_array(
        place.store,
        shape=shape,
        chunks=(chunk_rows, *shape[1:]),
        dtype=dtype,
        dimension_names=dims[: len(shape)],
        zarr_format=3,
        config={"write_empty_chunks": True},
    )


def run(writes: list[Any], client: Client | None) -> None:
    """Compute Dask collections on `client`, else on the current client, else on threads."""
    if cluster := client or current_client():
        wait_for_workers(cluster, Options().worker_timeout)
    # Dask's own pool would let tasks go on writing after a failure, behind the tidying up.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as threads:
        dask.compute(*writes, scheduler=get_scheduler(scheduler=client) or threads)


def check_chunks(place: Place) -> None:
    """Refuse an array with absent chunks, which Zarr would read as zeros."""
    expected = zarr.open_array(place.store, mode="r").nchunks
    found = len((place / "c").files())
    if found < expected:
        raise ClusterError(
            f"only {found:,} of the {expected:,} chunks that the workers wrote can be seen from "
            "here; write to a file system that all machines share, or to a URL such as s3://..."
        )


def rows_per_chunk(row_bytes: int) -> int:
    """How many rows of this size make a chunk of about `CHUNK_BYTES`."""
    return max(1, CHUNK_BYTES // row_bytes)
