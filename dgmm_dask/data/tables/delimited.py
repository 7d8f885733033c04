"""CSV files and their kin, as programs and spreadsheets save them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.tables.dialect import Hints, find_dialect
from dgmm_dask.data.tables.parsing import Parser
from dgmm_dask.data.tables.pieces import Piece, pieces
from dgmm_dask.data.tables.table import Segment, Stamp, Table
from dgmm_dask.data.tables.text import Text
from dgmm_dask.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

HELD_BYTES = 2**30  # of text in which one cannot seek


class DelimitedTable(Table):
    def __init__(self, text: Text, hints: Hints, notes: Sequence[str] = ()) -> None:
        self.text, self.name = text, text.name
        self.dialect, found = find_dialect(text, hints)
        self.columns, self.has_names = self.dialect.columns, self.dialect.header is not None
        self.parser, self._notes = Parser(self.dialect, hints.decimal), [*notes, *found]

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return [*self._notes, *self.parser.choices.values()]

    def segments(self, positions: list[int]) -> list[Segment]:
        found: list[Segment] = []
        for piece in self._pieces():
            n_rows, size = len(self.parser.numbers(piece, positions, threads=True)), len(piece.data)
            if self.text.stamp:
                piece = piece._replace(data=b"")
            elif piece.offset > HELD_BYTES:
                raise DataError(
                    f"{self.name} can only be read from its start, and is too large to hold in "
                    f"memory; make a store of it first: {self.text.file.conversion()}"
                )
            rows = slice(0, n_rows)
            found.append(_Span(self.parser, self.text.stamp, piece, size, n_rows, rows))
        return found

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        return (self.parser.numbers(piece, positions, threads=True) for piece in self._pieces())

    def verbatim(self, positions: list[int]) -> Iterator["pd.DataFrame"]:
        import pandas as pd

        names = [self.columns[i].name for i in positions]
        for piece in pieces(self.text, self.dialect, []):
            texts = (pd.Series(own, dtype=object) for own in self.parser.texts(piece, positions))
            yield pd.DataFrame(dict(zip(names, texts, strict=True)))

    def _pieces(self) -> Iterator[Piece]:
        return pieces(self.text, self.dialect, self._notes)


@dataclass(frozen=True)
class _Span(Segment):
    """Some rows of a piece, whose bytes are in the file if there is a stamp."""

    parser: Parser
    stamp: Stamp | None
    piece: Piece
    size: int
    all_rows: int
    rows: slice

    @property
    def n_rows(self) -> int:  # type: ignore[override]
        return self.rows.stop - self.rows.start

    def cut(self, start: int, stop: int) -> "_Span":
        return replace(self, rows=slice(self.rows.start + start, self.rows.start + stop))

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        piece = self.piece
        if self.stamp:
            self.stamp.check()
            piece = piece._replace(data=self.stamp.file.read(piece.offset, self.size))
        values = self.parser.numbers(piece, positions)
        if self.stamp and len(values) != self.all_rows:
            raise self.stamp.changed()
        yield values[self.rows]
