"""What a storage's errors mean, which of them pass by themselves, and how long to wait for that.

s3fs, gcsfs and obstore retry a request themselves, but plain HTTP and network disks do not, and
none repeats a transfer that broke off.
"""

import errno
import random
import re
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from dgmm_dask.data.address.locations import StorageOptions, described, redacted, safe_cause

T = TypeVar("T")

# Seconds between attempts: enough to outlast throttling, yet a dead store is reported promptly.
PAUSES = (0.25, 1.0, 3.0, 8.0)

# s3fs reports a 5xx status as EIO, EBUSY or EREMOTEIO; network file systems give the others.
_ERRNO_NAMES = {"EAGAIN", "EBUSY", "EHOSTUNREACH", "EIO", "ENETUNREACH", "EREMOTEIO", "ESTALE"}

# By name, since botocore and aiohttp are optional, and their errors do not derive from Python's.
_CLASS_NAMES = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "TimeoutError",
}
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_STATUSES = {status.value: status for status in HTTPStatus if status >= 400}


class UnreachableError(OSError):
    """A passing error did not pass."""


def status_of(error: BaseException | None) -> HTTPStatus | None:
    """The HTTP status behind an error. Each library has its own place for it."""
    if error is None:
        return None
    found = [getattr(error, "status", None) or getattr(error, "code", None)]
    if isinstance(response := getattr(error, "response", None), dict):  # botocore's
        found.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
    if "obstore" in type(error).__module__ + type(error).__qualname__ or "Generic" in repr(error):
        found += map(int, re.findall(r"status(?: code)?:? (\d{3})\b", str(error)))
    known = (_STATUSES.get(code) for code in found if isinstance(code, int))
    return next(filter(None, known), None) or status_of(error.__cause__)


def is_passing(error: BaseException) -> bool:
    """Whether the fault lies on the way to the data, so that another attempt may succeed."""
    return (
        any(kind.__name__ in _CLASS_NAMES for kind in type(error).__mro__)
        or errno.errorcode.get(getattr(error, "errno", 0)) in _ERRNO_NAMES
        or status_of(error) in _PASSING_STATUSES
    )


def storage_fault(error: BaseException) -> str | None:
    """What went wrong and what to do, if the storage is at fault and not what it holds."""
    status = status_of(error)
    answer = f"the server answered {status.value} {status.phrase}: " if status else ""
    refused = isinstance(error, PermissionError) or "Permission" in type(error).__name__
    if refused or status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return f"{answer}access is refused; check its permissions, and every worker's credentials"
    if status or is_passing(error) or getattr(error, "errno", None):
        return f"{answer}it is unavailable; check the storage and the network"
    return None


def patiently(read: Callable[[], T], location: str, options: StorageOptions = None) -> T:
    """Call `read`, again after each pause if it fails with a passing error."""
    pauses = list(PAUSES)
    while True:
        try:
            return read()
        except Exception as error:
            if not is_passing(error):
                raise
            if not pauses:
                raise UnreachableError(
                    f"reading {redacted(location)} failed {len(PAUSES) + 1} times in a row "
                    f"({described(error, location, options)}); {storage_fault(error)}"
                ) from safe_cause(error, location, options)
        # Workers that failed together should not come back together.
        time.sleep(pauses.pop(0) * random.uniform(0.5, 1.0))
