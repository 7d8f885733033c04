"""Chunks that a store lacks, as they are noticed in reading, and the warning of them.

Zarr reads a lost chunk as fill values, just like one that was all fill and was left out. A pass
counts them and warns once. A lazy output has no end to wait for, and so warns as it meets them.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import distributed

from dgmm_dask.errors import DataWarning, warn

ADVICE = (
    "that is right if they hold nothing else, but if a write or a copy was cut short, repeat it"
)


class Absent(NamedTuple):
    """Some chunks of one array."""

    array: str
    position: tuple[int, ...]  # of the first, in the grid of chunks
    key: str  # of the first
    number: int
    total: int  # of all the array's chunks
    fill: str


_noted: ContextVar[list[Absent] | None] = ContextVar("absent chunks", default=None)


@contextmanager
def noting() -> Iterator[list[Absent]]:
    """Gives the list of those that this thread meets meanwhile."""
    found: list[Absent] = []
    token = _noted.set(found)
    try:
        yield found
    finally:
        _noted.reset(token)


def note(absent: Absent) -> None:
    if (found := _noted.get()) is not None:
        found.append(absent)
        return
    # From a worker, this reaches the client. Its words never vary, so Python shows it once.
    message = f"some chunks of {absent.array} are absent and read as {absent.fill}; {ADVICE}"
    distributed.warn(DataWarning(message))


def merged(several: Iterable[Absent]) -> tuple[Absent, ...]:
    """One for each array."""
    totals: dict[str, Absent] = {}
    for each in sorted(several):
        first = totals.get(each.array, each._replace(number=0))
        totals[each.array] = first._replace(number=first.number + each.number)
    return tuple(totals.values())


def warn_of(absent: Absent) -> None:
    warn(
        DataWarning(
            f"{absent.number:,} of the {absent.total:,} chunks of {absent.array} are absent (the "
            f"first is {absent.key}) and read as {absent.fill}; {ADVICE}"
        )
    )
