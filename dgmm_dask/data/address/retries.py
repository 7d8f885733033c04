"""Which read errors pass by themselves, and how long to wait for that."""

import errno
import random
import time
from collections.abc import Callable
from typing import TypeVar

from dgmm_dask.data.address.locations import described, redacted, safe_cause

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
_HTTP_STATUSES = {408, 429, 500, 502, 503, 504}


class UnreachableError(OSError):
    """A passing error did not pass."""


def is_passing(error: BaseException) -> bool:
    """Whether the fault lies on the way to the data, so that another attempt may succeed."""
    return (
        any(kind.__name__ in _CLASS_NAMES for kind in type(error).__mro__)
        or errno.errorcode.get(getattr(error, "errno", 0)) in _ERRNO_NAMES
        or getattr(error, "status", None) in _HTTP_STATUSES
    )


def patiently(read: Callable[[], T], location: str) -> T:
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
                    f"({described(error, location)}); check the storage and the network"
                ) from safe_cause(error, location)
        # Workers that failed together should not come back together.
        time.sleep(pauses.pop(0) * random.uniform(0.5, 1.0))
