"""The one policy for every request to a storage, read or write: outlast an outage of a minute.

s3fs, gcsfs and obstore retry for a few seconds themselves, but plain HTTP and network disks do not,
and not all repeat a transfer that broke off.
"""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dgmm_dask.data.address.faults import UnreachableError, is_outage, storage_fault
from dgmm_dask.data.address.locations import StorageOptions, described, redacted, safe_cause
from dgmm_dask.interrupts import interrupted

T = TypeVar("T")

logger = logging.getLogger("dgmm_dask")

LONGEST_OUTAGE = 60.0  # seconds: enough for a server to start again
PAUSES = (0.25, 1.0, 2.0, *[4.0] * 30)  # seconds between attempts, at most
SILENT_ATTEMPTS = 3  # then the user is told why nothing moves


def patiently(request: Callable[[], T], location: str, options: StorageOptions = None) -> T:
    """Make a `request`, which must do no harm if it is made twice."""
    attempts = _Attempts(location, options)
    while True:
        try:
            return request()
        except Exception as error:
            pause = attempts.pause_after(error)
        interrupted.wait(pause)


async def patiently_awaited(
    request: Callable[[], Awaitable[T]], location: str, options: StorageOptions = None
) -> T:
    attempts = _Attempts(location, options)
    while True:
        try:
            return await request()
        except Exception as error:
            pause = attempts.pause_after(error)
        await asyncio.sleep(pause)


class _Attempts:
    def __init__(self, location: str, options: StorageOptions) -> None:
        self.location, self.options = location, options
        self.count, self.deadline = 0, float("inf")

    def pause_after(self, error: Exception) -> float:
        """In seconds. Raises if there is to be no further attempt."""
        if not is_outage(error):
            raise error
        self.count += 1
        self.deadline = min(self.deadline, time.monotonic() + LONGEST_OUTAGE)
        shown, cause = redacted(self.location), described(error, self.location, self.options)
        if self.count > len(PAUSES) or time.monotonic() > self.deadline or interrupted.is_set():
            raise UnreachableError(
                f"a request for {shown} failed {self.count} times in a row ({cause}); "
                f"{storage_fault(error)}"
            ) from safe_cause(error, self.location, self.options)
        if self.count == SILENT_ATTEMPTS:
            logger.info("%s does not answer; trying for up to %g s", shown, LONGEST_OUTAGE)
        # Workers that failed together should not come back together.
        return PAUSES[self.count - 1] * random.uniform(0.5, 1.0)
