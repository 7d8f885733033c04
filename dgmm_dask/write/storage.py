"""Write a Zarr store entirely or not at all, on a local disk or at a URL such as S3's."""

import errno
import json
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from dgmm_dask.data.address.locations import absolute, redacted
from dgmm_dask.data.address.places import Place
from dgmm_dask.errors import ClusterError, check_choice
from dgmm_dask.write import swap

if TYPE_CHECKING:
    from distributed import Client

# The root attribute that says what a store of ours holds, and in which version of its layout.
STAMP = "dgmm_dask"
FORMAT_VERSION = 1
# Large enough that a request or a task is cheap beside it, small enough for many in memory.
CHUNK_BYTES = 20_000_000

Kind = Literal["model", "labels", "samples"]
Overwrite = bool | Literal["same kind"]
StorePath = str | os.PathLike[str]


@contextmanager
def staged(
    path: StorePath, *, kind: Kind, overwrite: Overwrite, root_last: bool = False
) -> Iterator[str]:
    """Give a location at which to write a Zarr group, which then takes the place of `path`.

    If anything fails, an earlier store at `path` stays whole. The group's `STAMP` attribute is
    given "kind" and "format_version" if the writer leaves them out. See `check_writable` for
    `overwrite`.

    With `root_last`, the writer promises only to add to the location, and to keep root metadata
    away from it until the data are there. A new store at a URL is then written in place, which
    saves copying it.
    """
    check_writable(path, kind=kind, overwrite=overwrite)
    place = Place.at(absolute(path))
    swap.settle(place)
    swap.remove(place.workspace)  # what a killed writer left
    draft = place.workspace / uuid.uuid4().hex
    claim = place.workspace / f"{uuid.uuid4().hex}.claim"
    in_place = root_last and not place.is_local and place.is_vacant()
    try:
        claim.touch()
        if in_place:
            draft = place
            swap.clear(place)
        yield draft.url
        if not claim.exists():
            raise FileExistsError(
                f"another process began to write {redacted(path)} while this one was at it; "
                "give each its own output path"
            )
        _seal(draft, kind)
        if in_place:
            (place / swap.UNFINISHED).unlink()
        else:
            _check_replaceable(place, redacted(path), kind, overwrite)  # hours may have passed
            swap.swap(draft, place)
    finally:
        # A failure to tidy must not hide the cause of it, and the next write tidies again.
        with suppress(OSError):
            _tidy(place, draft, claim)


def check_writable(path: StorePath, *, kind: Kind, overwrite: Overwrite, n_bytes: int = 0) -> None:
    """Raise now what would stop `staged` from writing `n_bytes` at `path`. Leaves nothing behind.

    `overwrite=False` replaces nothing, True any Zarr store, and "same kind" only a store that this
    package wrote with the same `kind`. Other files and folders are never replaced.
    """
    check_choice("overwrite", overwrite, (False, True, "same kind"))
    if (shown := redacted(path)) != os.fspath(path):
        raise ValueError(
            f"the output URL {shown} was given with a password or a query, which would travel to "
            "the workers; leave that out, and put credentials in each machine's environment"
        )
    place = Place.at(absolute(path))
    _check_replaceable(place, shown, kind, overwrite)
    if os.path.ismount(place.path) if place.is_local else "/" not in place.path:
        raise OSError(
            f"{shown} is the top of a volume or bucket, which cannot be replaced as a whole; "
            f"name a store inside it, such as {shown.rstrip('/')}/{kind}.zarr"
        )
    if place.is_local:
        folder = next(parent for parent in Path(place.path).parents if parent.exists())
        probe = Place.at(str(folder)) / f".{uuid.uuid4().hex}.probe"
    else:
        probe = place.workspace / f"{uuid.uuid4().hex}.probe"
    try:
        probe.fs.pipe_file(probe.path, b"probe")
    except OSError as error:
        raise type(error)(
            f"cannot write {shown}: {error.strerror or error}; choose an output path in a folder "
            "or bucket that you can write to"
        ) from error
    finally:
        with suppress(OSError):
            probe.unlink()
    if place.is_local and (free := shutil.disk_usage(folder).free) < n_bytes:
        raise OSError(
            errno.ENOSPC,
            f"{shown} needs about {format_bytes(n_bytes)}, and its disk has {format_bytes(free)} "
            "free; make room, or choose another disk",
        )


def write_rows(
    array: np.ndarray | da.Array | xr.DataArray,
    path: StorePath,
    *,
    name: str,
    overwrite: Overwrite,
    client: "Client | None" = None,
) -> None:
    """Store a per-row output, (N,), (N, K) or labelled, as the variable `name` of a new group."""
    if isinstance(array, da.Array) and math.isnan(array.size):
        array = array.copy().compute_chunk_sizes()  # Zarr needs the shape first
    if not isinstance(array, xr.DataArray):
        array = xr.DataArray(array, dims=("sample", "component")[: array.ndim])
    # Zarr cannot hold a stacked index, but it can hold its levels.
    stacked = [dim for dim in array.dims if dim in array.indexes and array.indexes[dim].nlevels > 1]
    dataset = array.reset_index(stacked).to_dataset(name=name).drop_encoding()
    with staged(path, kind="labels", overwrite=overwrite, root_last=True) as location:
        write_dataset(dataset, location, client)


def write_dataset(dataset: xr.Dataset, location: str, client: "Client | None" = None) -> None:
    """Write a dataset as the root group at `location`, keeping the promise of `root_last`."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "U":  # Zarr 3 specifies only text of variable length
            dataset[name] = variable = variable.astype(object)
        if variable.chunks:
            # Two tasks that write parts of one stored chunk would overwrite each other's rows.
            even = [max(1, *sizes) for sizes in variable.chunks]
            dataset[name] = variable.chunk(dict(zip(variable.dims, even, strict=True)))
    with _expected_warnings():
        writes = dataset.to_zarr(
            location,
            mode="a",
            zarr_format=3,
            consolidated=False,
            compute=False,
            write_empty_chunks=True,
        )
    root = Place.at(location) / "zarr.json"
    metadata = root.fs.cat_file(root.path)
    root.unlink()
    run([writes], client)
    for name, variable in dataset.variables.items():
        if variable.chunks:
            check_chunks(f"{location}/{name}")
    root.fs.pipe_file(root.path, metadata)


def create_array(
    location: str, shape: tuple[int, ...], chunk_rows: int, dtype: np.dtype
) -> zarr.Array:
    """An array (N,) or (N, d), chunked by rows. Its parent group is left to be made last."""
    return zarr.create_array(
        location,
        shape=shape,
        chunks=(chunk_rows, *shape[1:]),
        dtype=dtype,
        dimension_names=("sample", "feature")[: len(shape)],
        zarr_format=3,
        config={"write_empty_chunks": True},
    )


def run(writes: list[Any], client: "Client | None") -> None:
    """Compute Dask collections on `client`, else on the current client, else on threads."""
    # Dask's own pool would let tasks go on writing after a failure, behind the tidying up.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as threads:
        dask.compute(*writes, scheduler=get_scheduler(scheduler=client) or threads)


def check_chunks(location: str) -> None:
    """Refuse an array with absent chunks, which Zarr would read as zeros."""
    expected = zarr.open_array(location, mode="r").nchunks
    found = len((Place.at(location) / "c").files())
    if found < expected:
        raise ClusterError(
            f"only {found:,} of the {expected:,} chunks that the workers wrote can be seen from "
            "here; write to a file system that all machines share, or to a URL such as s3://..."
        )


def rows_per_chunk(row_bytes: int) -> int:
    """How many rows of this size make a chunk of about `CHUNK_BYTES`."""
    return max(1, CHUNK_BYTES // row_bytes)


def _check_replaceable(place: Place, shown: str, kind: Kind, overwrite: Overwrite) -> None:
    if place.is_vacant():
        if not place.earlier.is_whole():
            return
        place = place.earlier
    if not place.is_whole():
        raise FileExistsError(
            f"{shown} exists and is not a Zarr store, so it is never replaced; "
            "choose another path, or remove it yourself"
        )
    if not overwrite:
        raise FileExistsError(
            f"{shown} already exists; choose another path, or replace it with overwrite=True "
            "(--overwrite on the command line)"
        )
    if overwrite == "same kind" and (found := _kind_of(place)) != kind:
        raise FileExistsError(
            f"{shown} is a Zarr store that holds {found or 'other data'}, not a dgmm-dask {kind} "
            "store; choose another path, or remove it yourself"
        )


def _kind_of(place: Place) -> str | None:
    try:
        return json.loads(place.fs.cat_file((place / "zarr.json").path))["attributes"][STAMP][
            "kind"
        ]
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # another tool's store
        return None


def _seal(draft: Place, kind: Kind) -> None:
    """Stamp the group, and consolidate its metadata, without which xarray warns on opening it."""
    group = zarr.open_group(draft.url, mode="a", zarr_format=3, use_consolidated=False)
    written: Any = group.attrs.get(STAMP, {})
    group.attrs[STAMP] = {"kind": kind, "format_version": FORMAT_VERSION, **written}
    with _expected_warnings():
        zarr.consolidate_metadata(group.store)


@contextmanager
def _expected_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        # Readers that do not know consolidated metadata ignore it.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", f"Object at {swap.UNFINISHED} is not recognized")
        yield


def _tidy(place: Place, draft: Place, claim: Place) -> None:
    if draft != place:
        swap.remove(draft)
    if claim.exists():  # otherwise the place is another writer's by now
        if draft == place and place.is_unfinished():
            swap.clear(place)  # the mark stays, for chunks that workers may still be sending
        swap.settle(place)
        claim.unlink()
    if place.is_local:
        os.rmdir(place.workspace.path)
