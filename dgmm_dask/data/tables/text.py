"""A text file as blocks of bytes in which ASCII is itself, and those as records of fields."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from dgmm_dask.arguments import both
from dgmm_dask.data.address.files import File
from dgmm_dask.data.tables.table import Stamp
from dgmm_dask.errors import DataError, listed

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
# Enough of a file to hold a few digits or line ends, whose zero bytes give UTF-16 away.
SNIFFED_BYTES = 1024
HEAD_BYTES = 2**18
# Limits that keep a small compressed file from filling the memory.
LONGEST_RECORD, MOST_COLUMNS = 2**24, 100_000
# A byte-order mark, also where files were joined, and the end-of-file mark of DOS.
STRAY_MARKS = "\ufeff\x1a"


class Record(NamedTuple):
    line: int  # where it starts, from 1
    fields: list[str]
    end: int  # the line after it

    @property
    def is_filled(self) -> bool:
        return any(map(str.strip, self.fields))


@dataclass(frozen=True)
class Text:
    name: str
    encoding: str  # of the blocks
    blocks: Callable[[int], Iterator[bytes]]  # from the start, each of about that many bytes
    file: File
    stamp: Stamp | None = None  # if the blocks are the file's own bytes, so that one can seek
    notes: Sequence[str] = ()  # on how a sheet became this text; more may come as it is read

    @classmethod
    def of(cls, file: File, encoding: str | None) -> "Text":
        unpack = decompressor(file)
        with unpacked(file, unpack) as raw:
            encoding = _encoding(raw.read(SNIFFED_BYTES), encoding)
        wide = encoding if not "0\n".encode(encoding).endswith(b"0\n") else None
        stamp = None if unpack or wide else Stamp.of(file)
        blocks = partial(_blocks, file, unpack, wide)
        return cls(str(file), "utf-8" if wide else encoding, blocks, file, stamp)

    def head(self, n_lines: int, offset: int = 0, line: int = 1) -> tuple[list[bytes], bool]:
        """That many lines or more, unless they are huge; and whether they are all.

        They begin at `offset`, with the one whose number is `line`.
        """
        data = b""
        for block in self.blocks(HEAD_BYTES):
            enough = len(data) > 2 * LONGEST_RECORD or count_lines(data) > n_lines
            if enough or b"\0" in data[:SNIFFED_BYTES]:
                return data.splitlines(keepends=True)[:-1] or [data], False
            data += block[offset:]
            offset = max(offset - len(block), 0)
            if len(data) - max(data.rfind(b"\n"), data.rfind(b"\r")) > LONGEST_RECORD:
                raise too_long(self.name, count_lines(data) + line)
        return data.splitlines(keepends=True), True


class Separator(NamedTuple):
    delimiter: str
    padded: bool  # whether spaces after it belong to it, and not to the field
    escaped: bool = False  # whether a quote within quotes follows a backslash, as R writes it

    def doubled(self, data: bytes) -> bytes:
        """As many bytes, with such quotes written as in any other CSV file."""
        return data.replace(b'\\"', b'""') if self.escaped else data


def records(
    lines: Iterable[bytes], encoding: str, separator: Separator, name: str, first: int = 1
) -> Iterator[Record]:
    """All but blank lines, which are numbered from `first`. A row of empty fields is a record.

    Bytes outside the encoding pass as surrogates, to matter only if they are used.
    """
    lines = map(separator.doubled, lines)
    text = (line.decode(encoding, "surrogateescape").lstrip(STRAY_MARKS) for line in lines)
    if separator.delimiter == " ":
        text = (line.strip() for line in text)
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_RECORD))
    reader = csv.reader(text, delimiter=separator.delimiter, skipinitialspace=separator.padded)
    line = first
    try:
        for fields in reader:
            if len(fields) > MOST_COLUMNS:
                raise too_long(name, line)
            if len(fields) > 1 or (fields and not fields[0].isspace()):
                yield Record(line, fields, first + reader.line_num)
            line = first + reader.line_num
    except csv.Error as error:
        raise too_long(name, line) from error


def decoded(cell: str, name: str, line: int) -> str:
    """The cell, unless some of its bytes were outside the encoding."""
    if not cell.isascii() and re.search("[\udc80-\udcff]", cell):
        raise DataError(
            f"{name}, line {line:,}: {cell[:40].encode(errors='surrogateescape')!r} is in an "
            "encoding that the file does not state; give it, such as "
            f"{both('encoding', 'cp1252')} for Western Windows, or save it as UTF-8"
        )
    return cell


def too_long(name: str, line: int) -> DataError:
    return DataError(
        f"{name}, line {line:,} is past the limit of {LONGEST_RECORD >> 20} MiB or "
        f"{MOST_COLUMNS:,} fields for a row; look for an open quote or lost line ends, or save "
        "the table as Parquet"
    )


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10)) or data.count(b"\r")


def _unzipped(raw: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(raw)
    names = [n for n in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX|$)", n)]
    if len(names) != 1:
        raise zipfile.BadZipFile(f"a zip must hold one table, but this holds [{listed(names)}]")
    return archive.open(names[0])


DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _unzipped,
}


def decompressor(file: File) -> Any:
    """What `unpacked` needs, or None if the file is not compressed."""
    start = file.first_bytes()
    return next((how for mark, how in DECOMPRESSORS.items() if start.startswith(mark)), None)


@contextmanager
def unpacked(file: File, unpack: Any) -> Iterator[IO[bytes]]:
    try:
        with file.open() as raw:
            yield unpack(raw) if unpack else raw
    except (zipfile.BadZipFile, RuntimeError) as error:  # the second, for a password
        raise DataError(f"cannot read {file} ({error}); unzip it, and name the tables") from error
    except (EOFError, UnicodeError, gzip.BadGzipFile, lzma.LZMAError, zlib.error) as error:
        raise DataError(
            f"{file} is damaged, cut short, or in another encoding ({error}); "
            f"copy it again, or give {both('encoding')}"
        ) from error


def _blocks(file: File, unpack: Any, recoded_from: str | None, size: int) -> Iterator[bytes]:
    with unpacked(file, unpack) as raw:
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
