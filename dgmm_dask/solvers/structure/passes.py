"""How evidence rides on a solver's passes, and how those pass over rows that are set aside."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np

from dgmm_dask.blocks import Array, Beside, Block, Result, Run, Statistic, Sums, screened, tile_rows
from dgmm_dask.likelihood.gaussians import Gaussians, at_home, posterior
from dgmm_dask.solvers.units import Frame


class Outgrown(Exception):
    """The rows hold more than the model that a solver is working on."""


@dataclass
class Watch:
    """A `Run` whose first pass also gathers a `rider`.

    It raises `Outgrown` if that is alarming, or when asked for more passes than its `patience`.
    """

    run: Run
    rider: Statistic[Any]
    alarming: Callable[[Any], bool]
    patience: float
    done: bool = False

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        self.patience -= 1
        if self.done and self.patience < 0:
            raise Outgrown
        if self.done:
            return self.run(statistic)
        result, evidence = self.run(Beside(statistic, self.rider))
        if evidence is not None:
            self._examine(evidence)
        return result

    def finish(self) -> None:
        """Make a pass of its own, if there was none to ride on."""
        if not self.done:
            self._examine(self.run(self.rider))

    def _examine(self, evidence: Any) -> None:
        self.done = True
        if self.alarming(evidence):
            raise Outgrown


class Sieve(NamedTuple):
    """Drops the rows past a `cut` of surprise, and the `held` components' share of the others.

    What is left is distributed as the mixture of the remaining components.
    """

    model: Gaussians
    frame: Frame  # the model's
    held: Array  # (K,) bool
    cut: float

    def passed(self, block: Block) -> Block:
        """Of usable rows, in the data's own units."""
        at = self.model.offsets(self.frame.rows(block.rows))
        shares = posterior(self.model.log_joint(at))[0]
        left = shares[~self.held].sum(axis=0) * (at_home(shares, at.distances) < self.cut)
        return Block(block.index, block.rows, left * block.counts)[left > np.finfo(float).eps]

    def over(self, run: Run) -> Run:
        return lambda statistic: run(Sieved(statistic, self))


@dataclass(frozen=True)
class Sieved(Statistic[Result], Generic[Result]):
    statistic: Statistic[Result]
    sieve: Sieve

    def block(self, block: Block) -> Sums:
        tiles = (
            screened(tile, "drop") for tile in block.pieces(tile_rows(8 * block.rows.shape[1]))
        )
        passed = (self.sieve.passed(tile) for tile in tiles if len(tile))
        return self.merge(self.statistic.block(tile) for tile in passed if len(tile))

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.statistic.combine(a, b)

    def result_bytes(self) -> int:
        return self.statistic.result_bytes()

    def finish(self, total: Sums) -> Result:
        return self.statistic.finish(total)
