"""The contract between data and mathematics: blocks of rows, and statistics of them.

A *pass* maps a `Statistic` over every `Block` and reduces the results. Solvers see only a `Run`,
so the same solver works on a cluster and on a sample held in memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from dgmm_dask.arguments import flag_too, opening
from dgmm_dask.compiled.rows import hashes
from dgmm_dask.errors import DataError

Array: TypeAlias = NDArray[Any]

Sums: TypeAlias = dict[str, Any]
"""Named numbers and numeric arrays, of a size that does not grow with the number of rows.

Nothing else may go in, because a checkpoint stores them without pickling.
"""

Result = TypeVar("Result")

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""`map`, perhaps on several threads."""

# A tile and its temporaries stay in cache, yet NumPy's cost per call is spread over many rows.
TILE_BYTES = 2**21
TILE_ROWS = (256, 8192)  # least and most
SWEPT_VALUES = 2**21  # in a tile that only the C kernel sweeps, since it minds the cache itself
DRIVER_ROWS = 2048  # the least on the driver, where BLAS's threads share each product


def tile_rows(row_bytes: int) -> int:
    """How many rows make a cache-sized piece, given the working memory that one row takes."""
    return min(long_tile_rows(row_bytes), TILE_ROWS[1])


def long_tile_rows(row_bytes: int) -> int:
    """The same, with no bound but that memory: the kernel is through a short tile in no time."""
    return max(TILE_ROWS[0], TILE_BYTES // row_bytes)


@dataclass(frozen=True)
class Block:
    """Some rows, which may be read-only, with their places in the whole data set."""

    index: Array  # (n,) int64, rising
    rows: Array  # (n, d)
    weights: Array | None = None  # (n,) float64 sample weights; None stands for ones
    codes: Array | None = None  # (n, m) int32, of any category columns; see `mixture.product`

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: slice | Array) -> "Block":
        weights = None if self.weights is None else self.weights[which]
        codes = None if self.codes is None else self.codes[which]
        return Block(self.index[which], self.rows[which], weights, codes)

    @classmethod
    def of(cls, rows: "Block | Array") -> "Block":
        """Bare numbers (n, d) are rows in which no category is seen."""
        return rows if isinstance(rows, Block) else cls(np.arange(len(rows)), rows)

    def with_rows(self, rows: Array) -> "Block":
        return Block(self.index, rows, self.weights, self.codes)

    @property
    def counts(self) -> Array:
        """How many times each row counts, shape (n,)."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        if len(blocks) == 1:
            return blocks[0]
        parts = zip(*((block.index, block.rows, block.counts) for block in blocks), strict=True)
        codes = [block.codes for block in blocks if block.codes is not None]
        index, rows, weights = map(np.concatenate, parts)
        return cls(index, rows, weights, np.concatenate(codes) if codes else None)

    def tiles(self, row_bytes: int) -> Iterator["Block"]:
        """Cut into cache-sized pieces; see `tile_rows`."""
        return self.pieces(tile_rows(row_bytes))

    def pieces(self, step: int) -> Iterator["Block"]:
        return (self[start : start + step] for start in range(0, len(self), step))


class Units(Protocol):
    """A map of rows to (row - centre) / scale, in the type `dtype`."""

    @property
    def centre(self) -> Array: ...
    @property
    def scale(self) -> float | Array: ...
    @property
    def dtype(self) -> np.dtype: ...
    def block(self, block: Block) -> Block: ...


def added(a: Sums, b: Sums) -> Sums:
    return a | {name: a[name] + part if name in a else part for name, part in b.items()}


class Statistic(ABC, Generic[Result]):
    """What one pass computes. Subclasses are small frozen dataclasses, sent to every worker.

    All that shapes the sums must be among the fields, since a checkpoint knows a pass by those and
    by its class.
    """

    version: ClassVar[int] = 1
    """Raise it whenever the sums change their meaning, so that older checkpoints are not used."""

    predates_tags: ClassVar[bool] = False
    """Whether its sums can be taken from a checkpoint that records no classes or versions."""

    @abstractmethod
    def block(self, block: Block) -> Sums:
        """Reduce a non-empty block."""

    def in_units(self, block: Block, units: Units) -> Sums:
        """The same for its rows in other units, which a statistic may convert as it reads them."""
        return self.block(units.block(block))

    def combine(self, a: Sums, b: Sums) -> Sums:
        """Merge two partial results without changing either. A missing name counts as zero."""
        return added(a, b)

    @abstractmethod
    def finish(self, total: Sums) -> Result:
        """Turn the total over all rows into the answer, on the driver."""

    def result_bytes(self) -> int:
        """About how large the sums are, if that is megabytes and workers must allow for it."""
        return 0

    def work_bytes(self) -> int:
        """About how much more a task holds: the statistic itself, and a large tile's arrays."""
        return 0

    def tile_rows(self) -> int | None:
        """How many rows `block` works best on. None: as many as stay in cache."""
        return None

    def merge(self, parts: Iterable[Sums]) -> Sums:
        """Combine partial results in order. An empty one stands for no rows."""
        return reduce(lambda a, b: self.combine(a, b) if a and b else a or b, parts, {})


class Screening(Statistic[Result]):
    """A statistic of the usable rows, taken a tile at a time. `missing` is as for `screened`."""

    missing: str

    def block(self, block: Block) -> Sums:
        tiles = (screened(tile, self.missing) for tile in block.tiles(block.rows[0].nbytes))
        return self.merge(map(self.tile, filter(len, tiles)))

    @abstractmethod
    def tile(self, tile: Block) -> Sums:
        """Reduce some usable rows."""


@dataclass(frozen=True)
class Wrapper(Statistic[Result], Generic[Result]):
    """A statistic that is another one, of rows that its `block` has prepared."""

    statistic: Statistic[Result]

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.statistic.combine(a, b)

    def merge(self, parts: Iterable[Sums]) -> Sums:
        return self.statistic.merge(parts)

    def result_bytes(self) -> int:
        return self.statistic.result_bytes()

    def work_bytes(self) -> int:
        return self.statistic.work_bytes()

    def finish(self, total: Sums) -> Result:
        return self.statistic.finish(total)


@dataclass(frozen=True)
class Fused(Statistic[tuple[Result, Any]], Generic[Result]):
    """Two statistics in one read."""

    first: Statistic[Result]
    second: Statistic[Any]

    def block(self, block: Block) -> Sums:
        return self._joined(self.first.block(block), self.second.block(block))

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.merge([a, b])

    def merge(self, parts: Iterable[Sums]) -> Sums:
        pairs = list(map(self._parted, parts))
        firsts, seconds = (pair[0] for pair in pairs), (pair[1] for pair in pairs)
        return self._joined(self.first.merge(firsts), self.second.merge(seconds))

    def result_bytes(self) -> int:
        return self.first.result_bytes() + self.second.result_bytes()

    def work_bytes(self) -> int:
        return self.first.work_bytes() + self.second.work_bytes()

    def finish(self, total: Sums) -> tuple[Result, Any]:
        first, second = self._parted(total)
        return self.first.finish(first), self.second.finish(second)

    def _joined(self, *both: Sums) -> Sums:
        return {f"{i}/{name}": part for i, sums in enumerate(both) for name, part in sums.items()}

    def _parted(self, sums: Sums) -> list[Sums]:
        return [{name[2:]: part for name, part in sums.items() if name[0] == i} for i in "01"]


class Run(Protocol):
    def __call__(self, statistic: Statistic[Result], /) -> Result:
        """Make one pass over the rows, and give the statistic's answer for all of them."""


def run_on(block: Block, each: Map = map) -> Run:
    """Passes over rows that are already in memory, with `each` to share out the tiles."""

    def run(statistic: Statistic[Result], /) -> Result:
        row_bytes = block.rows.shape[1] * block.rows.itemsize
        tiles = block.pieces(statistic.tile_rows() or max(tile_rows(row_bytes), DRIVER_ROWS))
        return statistic.finish(statistic.merge(each(statistic.block, tiles)))

    return run


def usable(block: Block, missing: str = "raise") -> tuple[Block, Block]:
    """The rows to use, and the damaged ones: those with an infinity, or with only some NaN.

    If `missing` is "marginalize", NaN is no damage. Rows that are all NaN and have no codes, or
    have zero weight, are in neither.
    """
    if np.isfinite(block.rows).all() and (block.weights is None or block.weights.all()):
        return block, block[:0]  # far quicker on narrow rows than a look at each
    sound, counted = np.isfinite(block.rows).all(axis=1), block.counts > 0
    if not sound.all():
        counted &= ~np.isnan(block.rows).all(axis=1) | (block.codes is not None)
        sound = ~np.isinf(block.rows).any(axis=1) if missing == "marginalize" else sound
    if sound.all() and counted.all():
        return block, block[:0]
    return block[sound & counted], block[~sound & counted]


def damage_error(count: str, index: int, row: Array) -> DataError:
    """The refusal of `count` damaged rows, of which `row` (d,) is the first."""
    kinds = {"NaN": np.isnan(row).sum(), "infinity": np.isinf(row).sum()}
    found = " and ".join(f"{kind} in {n}" for kind, n in kinds.items() if n)
    marginalize, drop = (
        opening("missing", how) + flag_too("missing", how) for how in ("marginalize", "drop")
    )
    use = "" if kinds["infinity"] else f"To use what such rows have, pass {marginalize}. "
    return DataError(
        f"{count} cannot be used: the first, row {index:,}, has {found} of {len(row)} features. "
        f"{use}To skip them, pass {drop}"
    )


def screened(block: Block, missing: str) -> Block:
    """The rows to use. Damaged ones are skipped if `missing` is "drop", and else refused."""
    clean, damaged = usable(block, missing)
    if len(damaged) and missing != "drop":
        raise damage_error("some rows", damaged.index[0], damaged.rows[0])
    return clean


def row_hash(index: Array, seed: int) -> Array:
    """A number in [0, 1) for each row that depends on nothing but its index and the seed.

    Choosing rows by it gives the same rows on any chunking and any cluster.
    """
    return hashes(index, _scrambled(seed))


@cache
def _scrambled(seed: int) -> Array:
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)
