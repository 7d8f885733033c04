"""Choose the columns of one or more tables, and stream their rows into a store."""

import logging
import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr

from dgmm_dask.errors import DataError
from dgmm_dask.write import storage

logger = logging.getLogger(__name__)

# Names of columns that hold numbers but measure nothing. Fitting one would spoil the mixture.
ID_NAME = re.compile(r"(?i:(.*[_ .-])?id|#|index|date|timestamp|unnamed: \d+)|.*[a-z]I[dD]")
# A message lists this many names, so that it stays readable for a table of thousands.
NAMES_SHOWN = 12


@dataclass(frozen=True)
class Column:
    name: str
    dtype: np.dtype | None  # None unless it holds numbers
    holds: str = "numbers"  # for messages
    is_index: bool = False  # row labels, by the file's own account


@dataclass(frozen=True)
class Table:
    """One file. `read(positions)` yields those columns in batches, each (rows, len(positions))."""

    path: Path
    columns: list[Column]
    read: Callable[[list[int]], Iterator[np.ndarray]]
    has_names: bool = True
    n_rows: int = 0  # if known without reading


def write(
    parts: list[Table],
    path: storage.StorePath,
    columns: list[str] | None,
    exclude: list[str],
    overwrite: bool,
) -> None:
    """Write the rows of all `parts`, with their columns matched by name."""
    first = parts[0]
    _check_known(exclude, [column.name for part in parts for column in part.columns], first.path)
    chosen = [_choose(part, columns, exclude) for part in parts]
    names = list(chosen[0])
    for part, positions in zip(parts, chosen, strict=True):
        if differing := sorted(positions.keys() ^ set(names)):
            raise DataError(
                f"{first.path} and {part.path} differ in the columns {listed(differing)}; "
                "name those to keep with columns= (--columns), or convert the files apart"
            )
    sources = [(part, [at[name] for name in names]) for part, at in zip(parts, chosen, strict=True)]
    dtype = np.result_type(*{part.columns[i].dtype for part, at in sources for i in at})
    row_bytes = len(names) * dtype.itemsize
    n_bytes = row_bytes * sum(part.n_rows for part in parts)
    storage.check_writable(path, kind="samples", overwrite=overwrite, n_bytes=n_bytes)

    left_out = [column.name for i, column in enumerate(first.columns) if i not in sources[0][1]]
    if left_out:
        logger.info("leaving out the columns %s", listed(left_out))
    batches = (batch for part, positions in sources for batch in part.read(positions))
    chunks = _regrouped(batches, (storage.rows_per_chunk(row_bytes), len(names)), dtype)
    if (start := next(chunks, None)) is None:
        raise DataError(f"{first.path} has no rows of data")
    with storage.staged(path, kind="samples", overwrite=overwrite, root_last=True) as location:
        samples = storage.create_array(f"{location}/samples", start.shape, len(start), dtype)
        samples[:] = start
        for chunk in chunks:
            samples.append(chunk)
        if first.has_names:
            labels = zarr.create_array(
                f"{location}/feature",
                shape=(len(names),),
                dtype=str,
                dimension_names=["feature"],
                zarr_format=3,
            )
            labels[:] = np.array(names, dtype=object)
        stamp = {storage.STAMP: {"left_out": left_out}}
        zarr.create_group(location, zarr_format=3, attributes=stamp)


def listed(names: Sequence[str], show: Callable[[str], str] = repr) -> str:
    """Names for a message, cut short if there are many."""
    more = len(names) - NAMES_SHOWN
    return ", ".join(map(show, names[:NAMES_SHOWN])) + (f" and {more:,} more" if more > 0 else "")


def _choose(table: Table, columns: list[str] | None, exclude: list[str]) -> dict[str, int]:
    """The position of each column to keep, by name."""
    present = [column.name for column in table.columns]
    if columns is None:
        names = [c.name for c in table.columns if c.name not in exclude and not c.is_index]
    else:
        _check_known(columns, present, table.path)
        names = columns
    if not names:
        raise DataError(f"no column of {table.path} is left to convert; it has {listed(present)}")
    counts = Counter(present) | Counter(names)
    if repeated := sorted({name for name in names if counts[name] > 1}):
        raise DataError(
            f"{table.path}: more than one column would be named {listed(repeated)}; "
            "give each a name of its own, or leave them out with exclude= (--exclude)"
        )
    positions = {name: i for i, name in enumerate(present)}
    faults = {}
    for name in names:
        column = table.columns[positions[name]]
        if column.dtype is None:
            faults[name] = f"{name!r} holds {column.holds}"
        elif columns is None and ID_NAME.fullmatch(name):
            faults[name] = f"{name!r} is named like an id or a date"
    if faults:
        unfit = list(faults)
        raise DataError(
            f"{table.path} has columns that are not features: {listed(unfit, faults.__getitem__)}. "
            f"Leave them out with exclude={unfit[:NAMES_SHOWN]} (--exclude "
            f"{shlex.quote(','.join(unfit[:NAMES_SHOWN]))}), or name the numeric columns to keep "
            "with columns= (--columns)"
        )
    return {name: positions[name] for name in names}


def _check_known(names: list[str], present: list[str], path: Path) -> None:
    known = dict.fromkeys(present)
    if unknown := [name for name in names if name not in known]:
        raise DataError(f"{path} has no column {listed(unknown)}; it has {listed(list(known))}")


def _regrouped(
    batches: Iterable[np.ndarray], shape: tuple[int, int], dtype: np.dtype
) -> Iterator[np.ndarray]:
    """The same rows in arrays of `shape`, and a shorter last one."""
    chunk, filled = np.empty(shape, dtype), 0
    for batch in batches:
        while len(batch):
            taken = min(len(batch), len(chunk) - filled)
            chunk[filled : filled + taken], batch = batch[:taken], batch[taken:]
            filled += taken
            if filled == len(chunk):
                yield chunk
                chunk, filled = np.empty(shape, dtype), 0
    if filled:
        yield chunk[:filled]
