"""The columns of a model, and passes over the numbers and codes that they make of a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import count
from typing import Any, Generic, NamedTuple, Self

import numpy as np

from dgmm_dask.blocks import Array, Block, Result, Statistic, Sums, Wrapper, row_hash, screened
from dgmm_dask.kinds.columns import GAP, Column, Number, column_from
from dgmm_dask.mixture.product import Levels
from dgmm_dask.solvers.data import Rows
from dgmm_dask.solvers.pilot import Reader

# The solvers need a number. A table of categories alone gets this one, which is always zero.
PLACEHOLDER = "(no number)"
FIRST_NOISE_SEED = 1000  # past those that choose rows
ENCODED_VALUES, ENCODED_ROWS = 2**20, 2**15  # at once, at most


class Place(NamedTuple):
    """Where a column is in the table, and in what the solvers see."""

    column: Column
    position: int  # among the table's columns
    numbers: slice
    code: int | None  # among the columns of codes
    levels: slice  # among all levels


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    has_kinds: bool = True  # if not, the rows are the numbers, and have no codes
    missing_codes: tuple[tuple[str | None, float], ...] = field(default=(), compare=False)

    @classmethod
    def plain(cls, names: Sequence[str], missing_codes: Any = ()) -> Self:
        return cls(tuple(map(Number, names)), False, missing_codes)

    @classmethod
    def from_dict(cls, saved: dict[str, Any], names: Sequence[str]) -> Self:
        """The `names` are those of the columns if they have no kinds."""
        codes = tuple(map(tuple, saved.get("missing_codes", ())))
        if not saved.get("columns"):
            return cls.plain(names, codes)
        return cls(tuple(map(column_from, saved["columns"])), True, codes)

    def as_dict(self) -> dict[str, Any]:
        columns = [column.as_dict() for column in self.columns if self.has_kinds]
        return {"columns": columns, "missing_codes": self.missing_codes}

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def places(self) -> list[Place]:
        places, n_numbers, n_codes, n_levels = [], 0, 0, 0
        for position, column in enumerate(self.columns):
            numbers = slice(n_numbers, n_numbers := n_numbers + len(column.features))
            levels = slice(n_levels, n_levels := n_levels + len(column.overall))
            code = n_codes if column.overall else None
            n_codes += bool(column.overall)
            places.append(Place(column, position, numbers, code, levels))
        return places

    @cached_property
    def coded(self) -> list[Place]:
        return [place for place in self.places if place.code is not None] if self.has_kinds else []

    @property
    def has_numbers(self) -> bool:
        return self.places[-1].numbers.stop > 0

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(name for each in self.columns for name in each.features) or (PLACEHOLDER,)

    @cached_property
    def levels(self) -> Levels | None:
        if not self.coded:
            return None
        starts = [0, *(place.levels.stop for place in self.coded)]
        overall = np.concatenate([place.column.overall for place in self.coded])
        return Levels(np.array(starts), overall)

    def encoded(self, rows: Block | Array, dequantised: bool = False) -> Block:
        """From rows of the table. The noise of a fit depends only on each row's place."""
        block = Block.of(rows)
        if not self.has_kinds:
            return block
        table = np.ascontiguousarray(block.rows.T, float)
        numbers = np.zeros((max(self.places[-1].numbers.stop, 1), len(block)))
        codes = np.empty((len(self.coded), len(block)), np.int32)
        uniform = partial(_next_uniforms, block.index, count(FIRST_NOISE_SEED))
        for column, position, own_numbers, code, levels in self.places:
            if column.features:
                found = column.numbers(table[position], uniform if dequantised else None)
                for out, values in zip(numbers[own_numbers], found, strict=True):
                    out[:] = values
            if code is not None and self.levels:
                own = column.codes(table[position])
                np.add(own, levels.start, out=codes[code], casting="unsafe")
                codes[code, own == GAP] = self.levels.size
        in_rows = np.ascontiguousarray(codes.T) if self.levels else None
        return Block(block.index, np.ascontiguousarray(numbers.T), block.weights, in_rows)

    def decoded(self, numbers: Array, codes: Array | None) -> Array:
        """Rows of the table, from `numbers` (n, d) and `codes` (n, m)."""
        if not self.has_kinds:
            return numbers
        columns = []
        for column, _, own_numbers, code, levels in self.places:
            own = None
            if code is not None and codes is not None:
                own = np.where(codes[:, code] < levels.stop, codes[:, code] - levels.start, GAP)
            columns.append(column.values(numbers[:, own_numbers], own))
        return np.column_stack(columns)

    def beyond_bounds(self, numbers: Array) -> Array:
        """Which of the `numbers` (n, d) stand for values that the fitted rows did not reach."""
        found = np.zeros(numbers.shape, bool)
        for place in self.places if self.has_kinds else ():
            if isinstance(place.column, Number):
                found[:, place.numbers] = place.column.beyond_bounds(numbers[:, place.numbers])
        return found

    def for_solvers(self, rows: Rows) -> Rows:
        """From the `rows` of the table, which have these columns."""
        if not self.has_kinds:
            return rows
        reader = _EncodingReader(rows, self)
        shape = (rows.shape[0], len(self.feature_names))
        names = self.feature_names
        return Rows(reader, shape, "marginalize", names, has_kinds=True, levels=self.levels)


def _next_uniforms(index: Array, seeds: Iterator[int]) -> Array:
    return row_hash(index, next(seeds))


@dataclass(frozen=True)
class Encoded(Wrapper[Result], Generic[Result]):
    """A statistic of the usable rows of a table, as a fit sees them."""

    schema: Schema
    missing: str

    def block(self, block: Block) -> Sums:
        size = min(ENCODED_VALUES // block.rows.shape[1] + 1, ENCODED_ROWS)
        return self.merge(map(self._piece, block.pieces(size)))

    def _piece(self, piece: Block) -> Sums:
        piece = screened(piece, self.missing)
        return self.statistic.block(self.schema.encoded(piece, True)) if len(piece) else {}


@dataclass(frozen=True)
class _EncodingReader(Reader):
    table: Rows
    schema: Schema

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        return self.table.run(Encoded(statistic, self.schema, self.table.missing))

    @property
    def count(self) -> int:
        return self.table.reader.count

    def make_room(self, sums_bytes: int) -> None:
        self.table.reader.make_room(sums_bytes)

    def rows_at(self, index: Array, instead_of: Statistic[Any]) -> None:
        """There is no pilot sample, since the census has read all rows anyway."""
