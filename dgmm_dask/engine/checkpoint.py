"""A journal of finished passes, from which a fit resumes.

The driver is deterministic given the results of its passes. So a resumed fit simply starts over,
and is handed the recorded result whenever it asks for a statistic that is on record. That serves
every solver, SciPy's too, and ends at the very answer of an unbroken run. A fit that takes another
path, as a later release may, makes the passes that are missing. No pass is ever overwritten.

Format 1 is a folder. `checkpoint.json` holds the version and the settings. `pass-000001.npz` and
so on hold a pass's sums under "sums/", the `fingerprint` of its statistic, and the `digest` of the
rows. Each file appears whole or not at all, and none is ever unpickled.
"""

import io
import json
import logging
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from itertools import count
from typing import Any

import numpy as np
import xxhash

from dgmm_dask.blocks import Array, Statistic, Sums
from dgmm_dask.data.address.faults import UnreachableError, refusal
from dgmm_dask.data.address.locations import StorageOptions, described, redacted, safe_cause
from dgmm_dask.data.address.places import Place
from dgmm_dask.engine.tasks import Tally
from dgmm_dask.errors import DataError
from dgmm_dask.write import durable

logger = logging.getLogger("dgmm_dask")

FORMAT_VERSION = 1
HEADER = "checkpoint.json"
PARTIAL = ".partial"
ENTRY = re.compile(r"pass-(\d{6,})\.npz")
# Another number of BLAS threads changes the driver's last digits, but not the fit that it is after.
SAME_STATISTIC = 1e-9


class Checkpoint:
    """The journal at `path`. It is refused, untouched, unless it is new or has these `settings`.

    A setting may also have its value in `former`, which earlier releases wrote for the same call.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: dict[str, Any],
        former: dict[str, Any],
        options: StorageOptions = None,
    ) -> None:
        self._former = former
        self._shown, self._place = redacted(path), Place.at(path, options)
        self._settings = json.loads(json.dumps(settings, default=lambda number: number.item()))
        self._done = 0  # passes recalled or recorded
        self._numbers = self._open()  # of the entries on record
        self._unused = sorted(self._numbers)
        self._fingerprints: dict[int, Array] = {}
        # Of the rows that the recorded passes read. Entries of other rows are left over from
        # before the first was deleted.
        self._digest = int(self._read(1)["digest"]) if 1 in self._numbers else None

    def recall(self, statistic: Statistic[Any]) -> Sums | None:
        """The sums of this pass, if it is on record."""
        if not (found := self._find(statistic)):
            return None
        self._unused.remove(found[0])
        self._done += 1
        logger.info("pass %d comes from the checkpoint", self._done)
        return {name[5:]: part[()] for name, part in found[1].items() if name.startswith("sums/")}

    def holds(self, statistic: Statistic[Any]) -> bool:
        return bool(self._find(statistic))

    def check_rows(self, digest: int) -> None:
        if self._digest not in (None, digest):
            raise DataError(self._refusal("was made from other data, or the data have changed"))

    def record(self, statistic: Statistic[Any], tally: Tally) -> None:
        entry = {f"sums/{name}": part for name, part in tally.sums.items()}
        entry |= {"fingerprint": fingerprint(statistic), "digest": np.uint64(tally.digest)}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **entry)
        number = next(number for number in count(1) if number not in self._numbers)
        self._write(_entry_name(number), buffer.getvalue())
        self._numbers.add(number)
        self._done, self._digest = self._done + 1, tally.digest

    def _find(self, statistic: Statistic[Any]) -> tuple[int, dict[str, Array]] | None:
        asked = fingerprint(statistic)
        forms = [asked, asked[1:]] if statistic.predates_tags else [asked]
        for number in self._unused if self._digest is not None else ():
            entry = None if number in self._fingerprints else self._read(number)
            if entry:
                ours = int(entry["digest"]) == self._digest
                self._fingerprints[number] = entry["fingerprint"] if ours else np.empty(0)
            if any(_same(self._fingerprints[number], form) for form in forms):
                return number, entry or self._read(number)
        return None

    def _open(self) -> set[int]:
        names = {name for name in self._names() if not name.endswith(PARTIAL)}
        if names:
            self._check_header(_entry_name(1) in names)
        numbers = {int(found[1]) for found in map(ENTRY.fullmatch, names) if found}
        if 1 in numbers:
            return numbers
        header = {"kind": "dgmm-dask checkpoint", "format_version": FORMAT_VERSION}
        self._write(HEADER, json.dumps(header | {"settings": self._settings}).encode())
        return numbers

    def _names(self) -> set[str]:
        try:
            if self._place.is_file():
                raise ValueError(self._refusal("is a file, not a checkpoint folder"))
            return self._place.names()
        except Exception as error:  # Each file system has its own errors.
            if not (reason := refusal(error)):
                raise
            raise PermissionError(f"cannot read the checkpoint {self._shown}: {reason}") from None

    def _check_header(self, with_settings: bool) -> None:
        try:
            header = json.loads((self._place / HEADER).read())
            version = header["format_version"]
            theirs = dict(header["settings"]) if version == FORMAT_VERSION else {}
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise ValueError(self._refusal(f"holds other files, or a damaged {HEADER}")) from error
        if version != FORMAT_VERSION:
            raise ValueError(self._refusal(f"has format {version}, which needs a newer dgmm-dask"))
        # A setting that the header lacks is newer than it, and is checked by the fingerprints.
        changed = [
            name
            for name, value in self._settings.items()
            if theirs.get(name, value) not in (value, self._former.get(name, value))
        ]
        if changed and with_settings:
            details = "; ".join(
                f"{name} was {theirs[name]!r:.60}, and is now {self._settings[name]!r:.60}"
                for name in changed
            )
            raise ValueError(self._refusal(f"was made with other data or settings ({details})"))

    def _read(self, number: int) -> dict[str, Array]:
        content = (self._place / _entry_name(number)).read()
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                if archive.zip.testzip():  # NumPy may stop reading short of a checksum
                    raise zipfile.BadZipFile("a checksum differs")
                return {name: archive[name] for name in {"fingerprint", "digest", *archive.files}}
        except Exception as error:  # A flipped bit can raise nearly anything in zipfile.
            raise ValueError(
                f"{_entry_name(number)} in the checkpoint {self._shown} is damaged; delete that "
                "file, and that pass will be made again"
            ) from error

    def _write(self, name: str, content: bytes) -> None:
        target = self._place / name
        try:
            if target.is_local:
                _replace(target.path, content)
            else:
                target.ask("pipe_file", content)  # an object store's writes are atomic
        except OSError as error:
            cause = error.strerror or described(error, target.url, target.options)
            remedy = "make room, or choose a place that you can write to"
            if isinstance(error, UnreachableError):
                remedy = "repeat the call to resume"
            elif not target.is_local:
                remedy = refusal(error) or remedy
            raise type(error)(
                f"cannot write the checkpoint {self._shown}: {cause}. Passes saved so far are "
                f"kept; {remedy}"
            ) from safe_cause(error, target.url, target.options)

    def _refusal(self, cause: str) -> str:
        return (
            f"the checkpoint {self._shown} {cause}. It is left untouched; give another checkpoint "
            "path, or delete this one to start over"
        )


def fingerprint(statistic: Statistic[Any]) -> Array:
    """A tag for all that is not a number, and then two figures for each array: shape (1 + n, 2).

    The tag covers classes, their versions and text. The figures are a norm and one projection.
    Fields that are left out of comparisons are left out here.
    """
    words, figures = [], []
    for leaf in _leaves(statistic):
        if leaf is None or isinstance(leaf, str):
            words.append(str(leaf))
        else:
            numbers = np.nan_to_num(np.ravel(leaf).astype(np.float64), posinf=-1)
            figures.append([np.linalg.norm(numbers), numbers @ np.cos(np.arange(len(numbers)))])
    tag = xxhash.xxh3_64_intdigest("/".join(words).encode())
    return np.array([[1 + tag % 2**24, (tag >> 24) % 2**24], *figures], float)


def _leaves(value: Any) -> Iterator[Any]:
    if is_dataclass(value):
        yield f"{type(value).__name__} {getattr(value, 'version', '')}"
        value = tuple(getattr(value, field.name) for field in fields(value) if field.compare)
    if isinstance(value, tuple):
        for part in value:
            yield from _leaves(part)
    else:
        yield value


def _same(recorded: Array, asked: Array) -> bool:
    close = (
        recorded.shape == asked.shape and np.abs(recorded - asked) <= SAME_STATISTIC * asked[:, :1]
    )
    return bool(np.all(close))


def _entry_name(number: int) -> str:
    return f"pass-{number:06d}.npz"


def _replace(target: str, content: bytes) -> None:
    os.makedirs(os.path.dirname(target), exist_ok=True)
    try:
        with open(target + PARTIAL, "wb") as file:
            file.write(content)
        durable.sync(target + PARTIAL)
        durable.rename(target + PARTIAL, target)
    finally:
        with suppress(OSError):
            os.unlink(target + PARTIAL)  # on a full disk, it holds the last free bytes
