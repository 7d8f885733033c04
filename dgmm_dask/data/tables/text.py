"""A text file as blocks of bytes in which ASCII is itself, and those as records of fields."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

from dgmm_dask.data.address.files import File
from dgmm_dask.data.tables.table import Stamp
from dgmm_dask.errors import DataError

DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
# Enough of a file to hold a few digits or line ends, whose zero bytes give UTF-16 away.
SNIFFED_BYTES = 1024
HEAD_BYTES = 2**16
# A byte-order mark, also where files were joined, and the end-of-file mark of DOS.
STRAY_MARKS = "\ufeff\x1a"


class Record(NamedTuple):
    line: int  # where it starts, from 1
    fields: list[str]


@dataclass(frozen=True)
class Text:
    name: str
    encoding: str  # of the blocks
    blocks: Callable[[int], Iterator[bytes]]  # from the start, each of about that many bytes
    file: File
    stamp: Stamp | None = None  # if the blocks are the file's own bytes, so that one can seek

    @classmethod
    def of(cls, file: File, encoding: str | None) -> "Text":
        start = file.first_bytes()
        unpack = next((how for mark, how in DECOMPRESSORS.items() if start.startswith(mark)), None)
        with _opened(file, unpack) as raw:
            encoding = _encoding(raw.read(SNIFFED_BYTES), encoding)
        wide = encoding if not "0\n".encode(encoding).endswith(b"0\n") else None
        stamp = None if unpack or wide else Stamp.of(file)
        blocks = partial(_blocks, file, unpack, wide)
        return cls(str(file), "utf-8" if wide else encoding, blocks, file, stamp)

    def head(self, n_lines: int) -> list[bytes]:
        """The first lines, with their ends."""
        data = b""
        for block in self.blocks(HEAD_BYTES):
            data += block
            if max(data.count(b"\n"), data.count(b"\r")) > n_lines or b"\0" in block:
                break
        return data.splitlines(keepends=True)[:n_lines]


def lines(data: bytes, encoding: str) -> Iterator[str]:
    """Bytes outside the encoding pass as surrogates, to matter only if they are used."""
    decoded = io.StringIO(data.decode(encoding, "surrogateescape"), newline="")
    return (line.lstrip(STRAY_MARKS) for line in decoded)


def records(text: Iterable[str], delimiter: str, name: str, first: int = 1) -> Iterator[Record]:
    """The records that are not empty, from lines that are numbered from `first`."""
    if delimiter == " ":
        text = (line.strip() for line in text)
    reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), first
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield Record(line, fields)
            line = first + reader.line_num
    except csv.Error as error:
        raise DataError(f"{name}, line {line:,}: {error}; is a quote left open?") from error


@contextmanager
def _opened(file: File, unpack: Any) -> Iterator[IO[bytes]]:
    try:
        with file.open() as raw:
            yield unpack(raw) if unpack else raw
    except (EOFError, UnicodeError, gzip.BadGzipFile, lzma.LZMAError, zlib.error) as error:
        raise DataError(
            f"{file} is damaged, cut short, or in another encoding ({error}); "
            "copy it again, or give encoding= (--encoding)"
        ) from error


def _blocks(file: File, unpack: Any, recoded_from: str | None, size: int) -> Iterator[bytes]:
    with _opened(file, unpack) as raw:
        blocks = iter(partial(raw.read, size), b"")
        if recoded_from:
            yield from map(str.encode, codecs.iterdecode(blocks, recoded_from))
        else:
            yield from blocks


def _encoding(start: bytes, given: str | None) -> str:
    for name, marks in BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return name
    if given:
        return given
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
