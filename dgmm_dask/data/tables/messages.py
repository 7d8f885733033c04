"""Where the messages of an Arrow stream are, so that a reader can start in the middle of it."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from dgmm_dask.data.tables.arrow import pa

# The places of fields in the tables Message, RecordBatch and DictionaryBatch of Message.fbs.
HEADER, LENGTH, DICTIONARY_ID, IS_DELTA = 2, 0, 0, 2

Range = tuple[int, int]  # the offset and the size of some bytes


class Run(NamedTuple):
    """Neighbouring messages."""

    needs: tuple[Range, ...]  # the schema and the dictionaries that are in force at its start
    own: Range
    n_rows: int


def runs(source: Any, least_bytes: int) -> Iterator[Run]:
    """Those that have rows. Each but the last has at least that many bytes."""
    reader = pa.ipc.MessageReader.open_stream(source)
    reader.read_next_message()
    start = end = source.tell()
    schema = (0, start)
    dictionaries: dict[int, list[Range]] = {}
    needs: tuple[Range, ...] = (schema,)
    n_rows = 0
    for message in reader:
        place = (end, source.tell() - end)
        end = source.tell()
        metadata = message.metadata.to_pybytes()
        header = _header(metadata)
        if message.type == "dictionary":
            key = _scalar(metadata, header, DICTIONARY_ID, "<q")
            earlier = dictionaries[key] if _scalar(metadata, header, IS_DELTA, "<b") else []
            dictionaries[key] = [*earlier, place]
            continue
        n_rows += _scalar(metadata, header, LENGTH, "<q")
        if n_rows and end - start >= least_bytes:
            yield Run(needs, (start, end - start), n_rows)
            needs = (schema, *sorted(own for each in dictionaries.values() for own in each))
            start, n_rows = end, 0
    if n_rows:
        yield Run(needs, (start, end - start), n_rows)


def _header(metadata: bytes) -> int:
    """Where the message's own table is. Arrow has verified the metadata, but does not show it."""
    (root,) = struct.unpack_from("<I", metadata)
    return root + _offset(metadata, root, HEADER) + _scalar(metadata, root, HEADER, "<I")


def _scalar(metadata: bytes, table: int, field: int, code: str) -> int:
    offset = _offset(metadata, table, field)
    return struct.unpack_from(code, metadata, table + offset)[0] if offset else 0


def _offset(metadata: bytes, table: int, field: int) -> int:
    """Of a field within a FlatBuffers table; zero if the field has its default."""
    layout = table - struct.unpack_from("<i", metadata, table)[0]
    (size,) = struct.unpack_from("<H", metadata, layout)
    entry = 4 + 2 * field
    return struct.unpack_from("<H", metadata, layout + entry)[0] if entry < size else 0
