"""Passes over some of the features only."""

from dataclasses import dataclass
from typing import Any, Generic

from dgmm_dask.blocks import Array, Block, Result, Statistic, Sums, Wrapper
from dgmm_dask.solvers.start.glimpse import Reader


@dataclass(frozen=True)
class Narrowed:
    """A `Reader` that hands its statistics only the `kept` columns."""

    run: Reader
    kept: Array

    @property
    def count(self) -> int:
        return self.run.count

    def make_room(self, sums_bytes: int) -> None:
        self.run.make_room(sums_bytes)

    def glimpse(self, index: Array, instead_of: Statistic[Any]) -> None:
        """None, as the first pass has been made."""

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        return self.run(_OfSome(statistic, self.kept))


@dataclass(frozen=True)
class _OfSome(Wrapper[Result], Generic[Result]):
    kept: Array

    def block(self, block: Block) -> Sums:
        return self.statistic.block(
            Block(block.index, block.rows.take(self.kept, 1), block.weights)
        )
