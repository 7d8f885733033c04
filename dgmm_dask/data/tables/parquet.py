"""A Parquet file or a folder of them, read in batches by Arrow."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgmm_dask.arguments import both
from dgmm_dask.data.address.faults import UnreachableError
from dgmm_dask.data.address.files import File
from dgmm_dask.data.address.locations import is_url
from dgmm_dask.data.names import positions_of
from dgmm_dask.data.tables.arrow import arrow_columns, arrow_numbers, common_type, pa
from dgmm_dask.data.tables.dataset import find_parts
from dgmm_dask.data.tables.table import HEAD_ROWS, Batch, NoRowsError, Segment, Stamp, Table
from dgmm_dask.errors import DataError, listed, require

# Unbuffered, Arrow loads a whole row group, which may be the whole file. From a server a request
# costs more than memory does, so there it may load this much.
BUFFER_BYTES, FETCHED_BYTES = 2**16, 2**26  # for each column, and for all
BATCH_BYTES, FOOTERS_AT_ONCE = 2**22, 8


class ParquetTable(Table):
    """The columns are those of all files that have rows, and then those of the partitions."""

    def __init__(self, file: File) -> None:
        parts, self.notes = find_parts(file) if file.is_folder() else ({file: {}}, [])
        with ThreadPoolExecutor(FOOTERS_AT_ONCE) as pool:
            footers = [found for found in pool.map(_footer, parts, parts.values()) if found[1]]
        if not footers:
            raise NoRowsError(f"{file} has no rows of data; export it again")
        self.name, self.groups = str(file), [group for _, own in footers for group in own]
        self.n_rows, types = sum(group.n_rows for group in self.groups), dict[str, list[Any]]()
        for schema, _ in footers:
            known = list(types)
            for own, i in zip(schema, positions_of(schema.names, known), strict=True):
                types.setdefault(own.name if i is None else known[i], []).append(own.type)
        if rare := [name for name, own in types.items() if len(own) < len(footers)]:
            self.notes.append(f"Some files of {file} lack {listed(rare)}, which has gaps there.")
        fields = {name: common_type(each) for name, each in types.items()}
        schema = pa.schema(fields, footers[0][0].metadata)
        head = [list[Any]() for _ in types]
        for group in self.groups:
            if wanted := min(HEAD_ROWS - len(head[0]), group.n_rows):
                for _, arrays in group.cut(0, wanted).arrays(list(types), wanted):
                    head = [seen + own.to_pylist() for seen, own in zip(head, arrays, strict=True)]
        keys = {key for own in parts.values() for key in own}
        why = f"a partition; to add it, give {both('columns')}"
        self.columns = [
            replace(own, aside=True, holds=why, repeats=True)
            if own.name in keys and own.dtype
            else own
            for own in arrow_columns(schema, head)
        ]

    def segments(self, positions: list[int]) -> list[Segment]:
        return [replace(group, columns=self.columns) for group in self.groups]


@dataclass(frozen=True)
class _Group(Segment):
    """Rows of one row group."""

    stamp: Stamp = field(kw_only=True)
    keys: dict[str, Any]  # the partitions that its file is in
    number: int
    first_row: int  # of the group, in the file
    n_bytes: int

    def read(self, positions: list[int], dtype: np.dtype, keep: list[str]) -> Iterator[Batch]:
        self.stamp.check()
        columns, n = [self.columns[i] for i in positions + self.places(keep)], len(positions)
        size = max(1, BATCH_BYTES // (8 * sum(column.width or 1 for column in columns)))
        for row, arrays in self.arrays([column.name for column in columns], size):
            rows = arrow_numbers(arrays[:n], columns[:n], dtype, str(self.stamp.file), row)
            yield Batch(rows, arrays[n:])

    def arrays(self, names: list[str], size: int) -> Iterator[tuple[int, list[Any]]]:
        """Batches of these columns, each with the number in the file of its first row."""
        at, stop = 0, self.start + self.n_rows
        levels = [column.name for column in self.columns if column.as_levels]
        with _opened(self.stamp.file, len(names), self.n_bytes, levels) as parquet:
            present, unique = parquet.schema_arrow.names, list(dict.fromkeys(names))
            found = zip(unique, positions_of(unique, present), strict=True)
            stored = {name: present[i] for name, i in found if i is not None}
            absent = set(names) - set(stored)  # partitions, or columns of other files
            taken = list(stored.values())
            for batch in parquet.iter_batches(size, [self.number], taken, use_threads=False):
                first, at = max(at, self.start), at + len(batch)
                if first < at:
                    own = batch.slice(len(batch) - (at - first), stop - first)
                    arrays = {name: pa.repeat(self.keys.get(name), len(own)) for name in absent}
                    arrays |= {name: own[there] for name, there in stored.items()}
                    yield self.first_row + first, [arrays[name] for name in names]
                if at >= stop:
                    return


def _footer(file: File, keys: dict[str, Any]) -> tuple[Any, list[_Group]]:
    """A file's schema with its partitions, and its row groups that have rows."""
    with _opened(file) as parquet:
        schema, metadata, stamp = parquet.schema_arrow, parquet.metadata, Stamp.of(file)
    if len(set(schema.names)) < len(schema):
        raise DataError(f"{file} has several columns of one name; give each a name of its own")
    added = [(key, pa.scalar(value).type) for key, value in keys.items() if key not in schema.names]
    groups, row = [], 0
    for i, own in enumerate(map(metadata.row_group, range(metadata.num_row_groups))):
        if n := own.num_rows:
            groups.append(_Group(keys, i, row, own.total_byte_size, stamp=stamp, n_rows=n))
        row += n
    return pa.schema([*schema, *added], schema.metadata), groups


@contextmanager
def _opened(
    file: File, n_columns: int = 1, n_bytes: int = 0, levels: Sequence[str] = ()
) -> Iterator[Any]:
    """To read that many columns of a row group of that size, with the `levels` as dictionaries."""
    parquet, most = require("pyarrow.parquet", "tables"), is_url(file.location) * FETCHED_BYTES
    how: dict[str, Any] = {
        "buffer_size": max(BUFFER_BYTES, most // n_columns),
        "pre_buffer": n_bytes < most,
    }
    with file.open(cache_type="none") as raw:
        try:
            if levels:
                how["metadata"] = metadata = parquet.read_metadata(raw)
                how["read_dictionary"] = [name for name in levels if name in metadata.schema.names]
            yield parquet.ParquetFile(raw, page_checksum_verification=True, **how)
        except (DataError, UnreachableError):
            raise
        except (pa.ArrowException, OSError) as error:
            raise file.failure(error, "it is damaged or cut short: copy it again") from None
