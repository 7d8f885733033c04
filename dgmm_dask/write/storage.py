"""Write a Zarr store entirely or not at all, on a local disk or at a URL such as S3's."""

import errno
import json
import logging
import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import zarr
from dask.utils import format_bytes

from dgmm_dask.arguments import argument, flag_too
from dgmm_dask.data.address.faults import UnreachableError, refusal
from dgmm_dask.data.address.locations import (
    StorageOptions,
    absolute,
    described,
    redacted,
    safe_cause,
)
from dgmm_dask.data.address.places import PROBE, ROOT_METADATA, Place
from dgmm_dask.errors import DataError, check_choice
from dgmm_dask.write import swap

logger = logging.getLogger("dgmm_dask")

# The root attribute that says what a store of ours holds, and in which version of its layout.
STAMP = "dgmm_dask"
FORMAT_VERSION = 1
# A store with such a name would be taken for a file that it is not.
FILE_ENDING = re.compile(
    r"\.([ct]sv|parquet|parq|pq|xls[xmb]?|ods|txt|tab|(nd)?jsonl?|xml|html?|np[yz]|nc4?|h5(ad)?"
    r"|hdf5?|mat|rds|tiff?|png|arrow|feather|ipc|orc|avro|db|sqlite3?|pkl|pickle|joblib"
    r"|zip|tar|gz|bz2|xz|zstd?|lz4)$",
    re.IGNORECASE,
)

Kind = Literal["model", "labels", "samples"]
Overwrite = bool | Literal["same kind"]
StorePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Target:
    """Where a store of some `kind` is to go.

    `overwrite=False` replaces nothing, True any Zarr store, and "same kind" only a store that this
    package wrote with the same `kind`. Other files and folders are never replaced, and those that
    were put inside a store of ours are kept.
    """

    path: StorePath = field(repr=False)
    kind: Kind
    overwrite: Overwrite
    options: StorageOptions = field(default=None, repr=False)

    def check(self, n_bytes: int = 0) -> None:
        """Raise now what would stop a write of `n_bytes`. Leaves nothing behind."""
        check_choice("overwrite", self.overwrite, (False, True, "same kind"))
        if (shown := redacted(self.path)) != os.fspath(self.path):
            raise ValueError(
                f"the output URL {shown} was given with a password or a query; leave that out, and "
                "put credentials in storage_options or each machine's environment"
            )
        place = Place.at(self.path, self.options)
        with explained(self.path, self.options):
            _check_replaceable(place, shown, self.kind, self.overwrite)
            if os.path.ismount(place.path) if place.is_local else "/" not in place.path:
                raise OSError(
                    f"{shown} is the top of a volume or bucket, which cannot be replaced as a "
                    f"whole; name a store inside it, such as {shown.rstrip('/')}/{self.kind}.zarr"
                )
        check_room(place, shown, n_bytes)

    @contextmanager
    def staged(self, *, root_last: bool = False) -> Iterator[Place]:
        """Give a place at which to write a Zarr group, which then takes that of the target.

        If this returns, the new store is there. If it raises, an earlier one is still whole. The
        group's `STAMP` attribute gets "kind" and "format_version" if the writer leaves them out.

        With `root_last`, the writer promises only to add to the place, and to keep root metadata
        away from it until the data are there. A new store at a URL is then written in place, which
        saves copying it.
        """
        self.check()
        place, shown = Place.at(self.path, self.options), redacted(self.path)
        draft = place.workspace / uuid.uuid4().hex
        ticket = place.workspace / f"{uuid.uuid4().hex}.claim"
        with explained(self.path, self.options):
            swap.settle(place)
            swap.remove(place.workspace)  # what a killed writer left
            try:
                swap.put(ticket)
                if in_place := root_last and not place.is_local and place.is_vacant():
                    swap.claim(place)
                    draft = place
                yield draft
                if not ticket.is_file():
                    raise FileExistsError(
                        f"another process began to write {shown} while this one was at it; give "
                        "each its own output path"
                    )
                _seal(draft, self.kind)
                if in_place:
                    swap.finish(place)
                else:
                    _check_replaceable(place, shown, self.kind, self.overwrite)  # hours may be gone
                    _keep_other_files(place, draft)
                    swap.swap(draft, place)
            finally:
                # A failure to tidy changes neither outcome, and the next write tidies again.
                with suppress(Exception):
                    _tidy(place, draft, ticket)
        if FILE_ENDING.search(shown):
            logger.warning("%s is a Zarr store, whatever its name says.", shown)


@contextmanager
def explained(path: StorePath, options: StorageOptions) -> Iterator[None]:
    """Say why a write to `path` was refused."""
    try:
        yield
    except Exception as error:  # Each file system has its own errors.
        if isinstance(error, DataError) or not (reason := refusal(error)):
            raise
        location = absolute(path)
        raise PermissionError(
            f"cannot write {redacted(path)} ({described(error, location, options)}); {reason}. "
            "Any earlier output there is whole"
        ) from safe_cause(error, location, options)


def check_room(place: Place, shown: str, n_bytes: int = 0, *, deletes: bool = True) -> None:
    """By writing a file and deleting it. That may fail, unless the write itself `deletes`."""
    if place.is_local:
        folder = next(parent for parent in Path(place.path).parents if parent.exists())
        probe = Place.at(folder) / f".{uuid.uuid4().hex}.probe"
    else:
        probe = place.workspace / PROBE
    try:
        probe.ask("pipe_file", b"probe")
    except OSError as error:
        with suppress(OSError):
            probe.fs.rm_file(probe.path)  # a full disk may have taken the name
        raise _unwritable(error, place, f"cannot write {shown}", "write to") from None
    try:
        swap.unlink(probe)
    except OSError as error:
        if deletes:
            doing = f"cannot write {shown}, as {redacted(probe.url)} cannot be deleted"
            raise _unwritable(error, place, doing, "write to and delete from") from None
    if not place.is_local:
        with suppress(PermissionError):
            swap.remove_if_empty(place.workspace)
    elif (free := shutil.disk_usage(folder).free) < n_bytes:
        raise OSError(
            errno.ENOSPC,
            f"{shown} needs about {format_bytes(n_bytes)}, and its disk has {format_bytes(free)} "
            "free; make room, or choose another disk",
        )


def _unwritable(error: OSError, place: Place, doing: str, needed: str) -> OSError:
    if isinstance(error, UnreachableError):
        return error
    reason = None if place.is_local else refusal(error)
    remedy = f"choose an output path in a folder or bucket that you can {needed}"
    cause = described(error, place.url, place.options)
    return type(error)(f"{doing} ({cause}); {f'{reason}, or ' if reason else ''}{remedy}")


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
            f"{shown} already exists; choose another path, or replace it with "
            f"{argument('overwrite', True)}{flag_too('overwrite')}"
        )
    if overwrite == "same kind" and (found := _kind_of(place)) != kind:
        raise FileExistsError(
            f"{shown} is a Zarr store that holds {found or 'other data'}, not a dgmm-dask {kind} "
            "store; choose another path, or remove it yourself"
        )


def _metadata(place: Place) -> dict[str, Any]:
    """Of a Zarr 3 group or array. Empty for anything else."""
    try:
        return dict(json.loads((place / "zarr.json").read()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _kind_of(place: Place) -> str | None:
    try:
        return _metadata(place)["attributes"][STAMP]["kind"]
    except (KeyError, TypeError):  # another tool's store
        return None


def _keep_other_files(place: Place, draft: Place) -> None:
    """Copy into the `draft` the files and groups that someone has put in a store of ours."""
    if not place.is_whole() or _kind_of(place) is None:
        return
    sealed = _metadata(place).get("consolidated_metadata") or {}
    own = {*sealed.get("metadata", ()), *ROOT_METADATA}
    for name in sorted(place.names() - draft.names() - own):
        other = place / name
        if other.is_file() or (other.is_local and os.path.islink(other.path)):
            swap.copy(other, draft / name)
        elif _metadata(other).get("node_type") != "array":
            for inner in other.files():
                swap.copy(other / inner, draft / name / inner)


def _seal(draft: Place, kind: Kind) -> None:
    """Stamp the group, and consolidate its metadata, without which xarray warns on opening it."""
    group = zarr.open_group(draft.store, mode="a", zarr_format=3, use_consolidated=False)
    written: Any = group.attrs.get(STAMP, {})
    group.attrs[STAMP] = {"kind": kind, "format_version": FORMAT_VERSION, **written}
    with expected_warnings():
        zarr.consolidate_metadata(group.store)


@contextmanager
def expected_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        # Readers that do not know consolidated metadata ignore it.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", f"Object at {swap.UNFINISHED} is not recognized")
        yield


def _tidy(place: Place, draft: Place, ticket: Place) -> None:
    if draft != place:
        swap.remove(draft)
    if ticket.is_file():  # otherwise the place is another writer's by now
        if draft == place and place.is_unfinished():
            swap.claim(place)  # the mark stays, for chunks that workers may still be sending
        swap.settle(place)
        swap.unlink(ticket)
    swap.remove_if_empty(place.workspace)
