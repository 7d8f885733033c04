"""A text file as records of fields: decompressed, decoded and split by the csv module."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from dgmm_dask.conversion.files import first_bytes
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
# A byte-order mark, also where files were joined, and the end-of-file mark of DOS.
STRAY_MARKS = "\ufeff\x1a"


class Record(NamedTuple):
    line: int  # where it starts, from 1
    fields: list[str]


@contextmanager
def lines(path: Path, encoding: str | None) -> Iterator[Iterator[str]]:
    """The file's lines. Bytes outside the encoding pass as surrogates, to matter only if used."""
    start = first_bytes(path)
    opener = next((how for mark, how in DECOMPRESSORS.items() if start.startswith(mark)), open)
    try:
        with opener(path, "rb") as raw:
            text = io.TextIOWrapper(raw, _encoding(raw, encoding), "surrogateescape", newline="")
            yield (line.lstrip(STRAY_MARKS) for line in text)
    except (EOFError, UnicodeError, gzip.BadGzipFile, lzma.LZMAError, zlib.error) as error:
        raise DataError(
            f"{path} is damaged, cut short, or in another encoding ({error}); "
            "copy it again, or give encoding= (--encoding)"
        ) from error


def records(text: Iterable[str], delimiter: str, path: Path) -> Iterator[Record]:
    """The records that are not empty."""
    if delimiter == " ":
        text = (line.strip() for line in text)
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield Record(line, fields)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{path}, line {line:,}: {error}; is a quote left open?") from error


def _encoding(raw: IO[bytes], given: str | None) -> str:
    start = raw.read(SNIFFED_BYTES)
    raw.seek(0)
    for name, marks in BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return name
    if given:
        return given
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
