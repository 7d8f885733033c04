"""CSV files and their kin, as programs and spreadsheets save them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.data.tables.dialect import Hints, find_dialect
from dgmm_dask.data.tables.levels import TEXT_KEYS
from dgmm_dask.data.tables.parsing import Parser
from dgmm_dask.data.tables.pieces import Piece, pieces
from dgmm_dask.data.tables.table import Batch, Segment, Table, too_large
from dgmm_dask.data.tables.text import Text

HELD_BYTES = 2**30  # of text in which one cannot seek


class DelimitedTable(Table):
    def __init__(self, text: Text, hints: Hints, gaps: Collection[float] = ()) -> None:
        self.text, self.name = text, text.name
        self.dialect, self._notes = find_dialect(text, hints, gaps)
        self.columns, self.has_names = self.dialect.columns, self.dialect.has_names
        self.parser = Parser(self.dialect, hints.decimal)

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return [*self.text.notes, *self._notes, *self.parser.choices.values()]

    def segments(self, positions: list[int]) -> list[Segment]:
        found: list[Segment] = []
        whole, worded = np.ones(len(positions), bool), np.zeros(len(positions), bool)
        for piece, rows in self._sweep(positions):
            own_rows = rows[:, whole]
            unfit = (np.floor(own_rows) < own_rows) | (np.abs(own_rows) >= -TEXT_KEYS)
            whole[whole] = ~unfit.any(axis=0)
            worded |= (rows <= TEXT_KEYS).any(axis=0)
            size, n_rows = len(piece.data), len(rows)
            if self.text.stamp:
                piece = piece._replace(data=b"")
            elif piece.offset - self.dialect.offset > HELD_BYTES:
                raise too_large(self.text.file)
            own = _Span(self.parser, piece, size, n_rows, n_rows=n_rows, columns=self.columns)
            found.append(replace(own, stamp=self.text.stamp))
        self.columns = list(self.columns)
        for i, all_whole, has_words in zip(positions, whole.tolist(), worded.tolist(), strict=True):
            column = self.columns[i]
            is_text = column.is_text or (column.as_levels and has_words)
            self.columns[i] = replace(column, all_whole=all_whole, is_text=is_text)
        return found

    def numbers(self, positions: list[int], dtype: np.dtype) -> Iterator[Array]:
        return (rows for _, rows in self._sweep(positions))

    def _sweep(self, positions: list[int]) -> Iterator[tuple[Piece, Array]]:
        self.parser.read_as(self.columns)
        for piece in pieces(self.text, self.dialect, self._notes):
            yield piece, self.parser.read(piece, positions, threads=True).rows


@dataclass(frozen=True)
class _Span(Segment):
    """Some rows of a piece, whose bytes are in the file if there is a stamp."""

    parser: Parser
    piece: Piece
    size: int
    all_rows: int

    def read(self, positions: list[int], dtype: np.dtype, keep: list[str]) -> Iterator[Batch]:
        piece = self.piece
        if self.stamp:
            self.stamp.check()
            piece = piece._replace(data=self.stamp.file.read(piece.offset, self.size))
        rows, kept = self.parser.read(piece, positions, self.places(keep))
        if self.stamp and len(rows) != self.all_rows:
            raise self.stamp.changed()
        own = slice(self.start, self.start + self.n_rows)
        yield Batch(rows[own], [column[own] for column in kept])
