"""A file with one JSON object on each line, whose keys are the columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

from dgmm_dask.data.tables.arrow import arrow_columns, common_type, pa
from dgmm_dask.data.tables.json_rows import REMEDY, Lines, without_times
from dgmm_dask.data.tables.records import RecordSegment, RecordTable
from dgmm_dask.data.tables.table import HEAD_ROWS, NoRowsError, Stamp
from dgmm_dask.data.tables.text import LONGEST_RECORD, Text, count_lines
from dgmm_dask.errors import DataError

PIECE_BYTES = 2**23


class _Place(NamedTuple):
    offset: int
    size: int
    line: int
    n_rows: int


class JsonTable(RecordTable):
    """It is read through as it is opened, since any line may bring a new key or a wider type."""

    def __init__(self, text: Text) -> None:
        self.text, self.file, self.name = text, text.file, text.name
        self._places: list[_Place] = []
        types: dict[str, Any] = {}
        offset = 0
        first: list[dict[str, Any]] = []
        for lines in _pieces(text):
            first.extend(islice(lines.objects(), HEAD_ROWS - len(first)))
            table = lines.table()
            for own in table.schema:
                kind = without_times(own.type)
                types[own.name] = common_type([types.get(own.name, kind), kind])
            self._places.append(_Place(offset, len(lines.data), lines.first, len(table)))
            offset += len(lines.data)
        self.n_rows = sum(place.n_rows for place in self._places)
        if not types:
            raise NoRowsError(f"{self.name} has no rows of data; export it again")
        named = any(suffix in self.name.lower() for suffix in (".jsonl", ".ndjson"))
        if self.n_rows == 1 and not named and _holds_a_table(first[0]):
            raise DataError(f"{self.name} is one JSON document, and not JSON Lines; {REMEDY}")
        self._schema = pa.schema(types)
        head = ([row.get(key) for row in first] for key in types)
        self.columns = arrow_columns(self._schema, head)

    def sweep(self) -> Iterator[RecordSegment]:
        stamp, pieces, row = self.text.stamp, _pieces(self.text), 0
        for place in self._places:
            lines = Lines(b"", self.name, self.text.encoding, place.line)
            if not stamp:
                lines = next(pieces, lines)
                if len(lines.data) != place.size:
                    raise Stamp.of(self.file).changed()
            if place.n_rows:
                yield _Span(
                    lines,
                    place,
                    name=self.name,
                    schema=self._schema,
                    first_row=row,
                    n_rows=place.n_rows,
                    stamp=stamp,
                    held_bytes=len(lines.data),
                )
            row += place.n_rows


@dataclass(frozen=True)
class _Span(RecordSegment):
    """Some rows of a piece, whose bytes are in the file if there is a stamp."""

    lines: Lines
    place: _Place

    def decoded(self, names: list[str]) -> Iterator[Any]:
        lines = self.lines
        if self.stamp:
            lines = replace(lines, data=self.stamp.file.read(self.place.offset, self.place.size))
        yield from lines.table(pa.schema(map(self.schema.field, names))).to_batches()


def _pieces(text: Text) -> Iterator[Lines]:
    data, line = b"", 1
    for block in text.blocks(PIECE_BYTES):
        data += block
        end = data.rfind(b"\n") + 1
        if len(data) - end > LONGEST_RECORD:
            raise DataError(
                f"{text.name} has a line of more than {LONGEST_RECORD >> 20} MiB, so it is not "
                f"JSON Lines; {REMEDY}"
            )
        if end:
            yield Lines(data[:end], text.name, text.encoding, line)
            line += count_lines(data[:end])
            data = data[end:]
    if data:
        yield Lines(data, text.name, text.encoding, line)


def _holds_a_table(document: dict[str, Any]) -> bool:
    """Whether it has whole columns, or a list of rows."""
    nested = [value for value in document.values() if isinstance(value, list | dict)]
    lists = [value for value in nested if isinstance(value, list) and value]
    return len(nested) == len(document) or any(isinstance(own[0], list | dict) for own in lists)
