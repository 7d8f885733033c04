"""Arrow's own formats: the file, which is also called Feather, and the stream."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from dgmm_dask.data.address.faults import UnreachableError
from dgmm_dask.data.address.files import ARROW_FILE, File
from dgmm_dask.data.address.locations import is_url
from dgmm_dask.data.tables.arrow import arrow_columns, pa
from dgmm_dask.data.tables.messages import Range, runs
from dgmm_dask.data.tables.records import RecordSegment, RecordTable
from dgmm_dask.data.tables.table import HEAD_ROWS, Column, NoRowsError, Stamp
from dgmm_dask.data.tables.text import decompressor, unpacked
from dgmm_dask.errors import DataError

SEGMENT_BYTES = 2**23  # smaller record batches are read together


class IpcTable(RecordTable):
    def __init__(self, file: File) -> None:
        self.file, self.name = file, str(file)
        self._unpack = decompressor(file)
        with _opened(file, self._unpack) as source:
            self._has_footer = source.read(len(ARROW_FILE)) == ARROW_FILE
        with _opened(file, self._unpack) as source:
            stored = self._reader(source).schema
        if len(set(stored.names)) < len(stored):
            raise DataError(f"{file} has several columns of one name; give each a name of its own")
        fields = [own.with_type(_without_views(own.type)) for own in stored]
        self._schema = pa.schema(fields, stored.metadata)
        self._found: list[RecordSegment] = []
        if fields and not self._unpack:
            self._found = list(self._of_file() if self._has_footer else self._of_stream())
            self.n_rows = sum(segment.n_rows for segment in self._found)
        if not fields or next(self.sweep(), None) is None:
            raise NoRowsError(f"{file} has no rows of data; export it again")
        self.columns = _judged_columns(self._schema, self.sweep())

    def sweep(self) -> Iterator[RecordSegment]:
        return self._held() if self._unpack else iter(self._found)

    def _reader(self, source: Any) -> Any:
        return pa.ipc.open_file(source) if self._has_footer else pa.ipc.open_stream(source)

    def _of_file(self) -> Iterator[RecordSegment]:
        """The footer does not count the rows, so one column of each batch is read."""
        stamp = Stamp.of(self.file)
        with _opened(self.file) as source:
            reader = pa.ipc.open_file(source, options=_only([0]))
            sizes = [len(reader.get_batch(i)) for i in range(reader.num_record_batches)]
        step = max(1, SEGMENT_BYTES * len(sizes) // stamp.size)
        segment = partial(_Numbered, self.file, name=self.name, schema=self._schema, stamp=stamp)
        row = 0
        for first in range(0, len(sizes), step):
            own = sizes[first : first + step]
            if n_rows := sum(own):
                yield segment(range(first, first + len(own)), first_row=row, n_rows=n_rows)
            row += n_rows

    def _of_stream(self) -> Iterator[RecordSegment]:
        stamp = Stamp.of(self.file)
        segment = partial(_Spliced, self.file, name=self.name, schema=self._schema, stamp=stamp)
        row = 0
        with _opened(self.file) as source:
            for run in runs(source, SEGMENT_BYTES):
                yield segment((*run.needs, run.own), first_row=row, n_rows=run.n_rows)
                row += run.n_rows

    def _held(self) -> Iterator[RecordSegment]:
        segment = partial(_Held, name=self.name, schema=self._schema)
        row = 0
        with _opened(self.file, self._unpack) as source:
            batches = reader = self._reader(source)
            if self._has_footer:
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in filter(len, batches):
                yield segment(batch, first_row=row, n_rows=len(batch), held_bytes=batch.nbytes)
                row += len(batch)


@dataclass(frozen=True)
class _Numbered(RecordSegment):
    """Batches that the footer of a file finds."""

    file: File
    numbers: range

    def decoded(self, names: list[str]) -> Iterator[Any]:
        options = _only(list(map(self.schema.get_field_index, names)))
        if is_url(self.file.location) and 2 * len(names) > len(self.schema):
            options = _only([])  # A whole batch takes one request, and a column takes its own.
        with _opened(self.file) as source:
            yield from map(pa.ipc.open_file(source, options=options).get_batch, self.numbers)


@dataclass(frozen=True)
class _Spliced(RecordSegment):
    """Parts of a stream that make a stream by themselves."""

    file: File
    ranges: tuple[Range, ...]

    def decoded(self, names: list[str]) -> Iterator[Any]:
        data = b"".join(self.file.read(*own) for own in self.ranges)
        options = _only(list(map(self.schema.get_field_index, names)))
        with _faults_named(self.file):
            yield from pa.ipc.open_stream(data, options=options)


@dataclass(frozen=True)
class _Held(RecordSegment):
    batch: Any

    def decoded(self, names: list[str]) -> Iterator[Any]:
        yield self.batch


def _judged_columns(schema: Any, segments: Iterable[RecordSegment]) -> list[Column]:
    """From the first rows."""
    head = [list[Any]() for _ in schema]
    wanted = HEAD_ROWS
    for segment in segments:
        first = segment.cut(0, min(wanted, segment.n_rows))
        for _, arrays in first.arrays(schema.names, wanted):
            for seen, own in zip(head, arrays, strict=True):
                seen.extend(own.to_pylist())
        wanted -= first.n_rows
        if not wanted:
            break
    return arrow_columns(schema, head)


def _only(positions: list[int]) -> Any:
    """The options to decode these columns, or all if none is given."""
    return pa.ipc.IpcReadOptions(included_fields=sorted(positions), use_threads=False)


def _without_views(kind: Any) -> Any:
    """polars writes text as views, which many of Arrow's functions do not take."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    return pa.large_string() if pa.types.is_string_view(kind) else kind


@contextmanager
def _opened(file: File, unpack: Any = None) -> Iterator[Any]:
    """A local file is mapped, so that only the rows that are used of a large batch are loaded."""
    with _faults_named(file):
        if unpack:
            with unpacked(file, unpack) as raw:
                yield pa.PythonFile(raw, "r")
        elif is_url(file.location):
            with file.open(cache_type="none") as raw:
                yield pa.PythonFile(raw, "r")
        else:
            with pa.memory_map(file.location) as mapped:
                yield mapped


@contextmanager
def _faults_named(file: File) -> Iterator[None]:
    try:
        yield
    except (DataError, UnreachableError, MemoryError):
        raise
    except (pa.ArrowException, OSError) as error:
        raise file.failure(error, "it is damaged or cut short: copy it again") from None
