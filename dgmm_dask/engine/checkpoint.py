"""A journal of finished passes, from which a fit resumes.

The driver is deterministic given the results of its passes. So a resumed fit simply starts over,
and is handed the recorded results for as long as it asks for the same statistics. That serves every
solver, SciPy's too, and ends at the very answer of an unbroken run.

Format 1 is a folder. `checkpoint.json` holds the version and the settings. `pass-000001.npz` and
so on hold a pass's sums under "sums/", the `fingerprint` of its statistic, and the `digest` of the
rows. Each file appears whole or not at all, and none is ever unpickled.
"""

import io
import json
import logging
import os
import zipfile
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array, Statistic, Sums
from dgmm_dask.data.address.locations import StorageOptions, described, redacted, safe_cause
from dgmm_dask.data.address.places import Place
from dgmm_dask.engine.tasks import Tally
from dgmm_dask.errors import DataError

logger = logging.getLogger("dgmm_dask")

FORMAT_VERSION = 1
HEADER = "checkpoint.json"
PARTIAL = ".partial"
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
        self._digest: int | None = None  # of the rows that the recorded passes read
        self._replaying = self._open()

    def recall(self, statistic: Statistic[Any]) -> Sums | None:
        """The sums of the next pass, if that is on record."""
        entry = self._read(self._done + 1) if self._replaying else None
        # A pass of other rows is left over from before the first pass was deleted.
        if entry is not None and self._digest in (None, int(entry["digest"])):
            self._digest = int(entry["digest"])
            if _is_of(entry, statistic):
                self._done += 1
                logger.info("pass %d comes from the checkpoint", self._done)
                return {k[5:]: part[()] for k, part in entry.items() if k.startswith("sums/")}
            logger.warning("the fit leaves its checkpoint's path at pass %d", self._done + 1)
        self._replaying = False
        return None

    def began_with(self, statistic: Statistic[Any]) -> bool:
        return self._replaying and _is_of(self._read(1), statistic)

    def check_rows(self, digest: int) -> None:
        if self._digest not in (None, digest):
            raise DataError(self._refusal("was made from other data, or the data have changed"))

    def record(self, statistic: Statistic[Any], tally: Tally) -> None:
        entry = {f"sums/{name}": part for name, part in tally.sums.items()}
        entry |= {"fingerprint": fingerprint(statistic), "digest": np.uint64(tally.digest)}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **entry)
        self._done += 1
        self._write(_entry_name(self._done), buffer.getvalue())

    def _open(self) -> bool:
        """Whether there are passes to replay."""
        if (kind := self._place.kind()) == "file":
            raise ValueError(self._refusal("is a file, not a checkpoint folder"))
        names = {
            name for name in (self._place.names() if kind else ()) if not name.endswith(PARTIAL)
        }
        if names:
            self._check_header(resumes := _entry_name(1) in names)
            if resumes:
                return True
        header = {"kind": "dgmm-dask checkpoint", "format_version": FORMAT_VERSION}
        self._write(HEADER, json.dumps(header | {"settings": self._settings}).encode())
        return False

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

    def _read(self, number: int) -> dict[str, Array] | None:
        try:
            content = (self._place / _entry_name(number)).read()
        except FileNotFoundError:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                if archive.zip.testzip():  # NumPy may stop reading short of a checksum
                    raise zipfile.BadZipFile("a checksum differs")
                return {name: archive[name] for name in {"fingerprint", "digest", *archive.files}}
        except Exception as error:  # A flipped bit can raise nearly anything in zipfile.
            raise ValueError(
                f"{_entry_name(number)} in the checkpoint {self._shown} is damaged; delete that "
                "file to resume from the pass before it"
            ) from error

    def _write(self, name: str, content: bytes) -> None:
        target = self._place / name
        try:
            if target.is_local:
                _replace(target.path, content)
            else:
                target.fs.pipe_file(target.path, content)  # an object store's writes are atomic
        except OSError as error:
            cause = error.strerror or described(error, target.url, target.options)
            raise type(error)(
                f"cannot write the checkpoint {self._shown}: {cause}. Passes "
                "saved so far are kept; make room, or choose a place that you can write to"
            ) from safe_cause(error, target.url, target.options)

    def _refusal(self, cause: str) -> str:
        return (
            f"the checkpoint {self._shown} {cause}. It is left untouched; give another checkpoint "
            "path, or delete this one to start over"
        )


def fingerprint(value: Any) -> Array:
    """For each number or array inside a statistic, its norm and one projection: shape (n, 2).

    Fields that are left out of comparisons are left out here.
    """
    if is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in fields(value) if field.compare)
    if isinstance(value, tuple):
        return np.concatenate([np.empty((0, 2)), *map(fingerprint, value)])
    if value is None or isinstance(value, str):
        return np.empty((0, 2))
    numbers = np.ravel(value).astype(np.float64)
    return np.array([[np.linalg.norm(numbers), numbers @ np.cos(np.arange(len(numbers)))]])


def _is_of(entry: dict[str, Array] | None, statistic: Statistic[Any]) -> bool:
    asked = fingerprint(statistic)
    if entry is None or entry["fingerprint"].shape != asked.shape:
        return False
    return bool(np.all(np.abs(entry["fingerprint"] - asked) <= SAME_STATISTIC * asked[:, :1]))


def _entry_name(number: int) -> str:
    return f"pass-{number:06d}.npz"


def _replace(target: str, content: bytes) -> None:
    os.makedirs(os.path.dirname(target), exist_ok=True)
    try:
        with open(target + PARTIAL, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(target + PARTIAL, target)
    finally:
        with suppress(OSError):
            os.unlink(target + PARTIAL)  # on a full disk, it holds the last free bytes
