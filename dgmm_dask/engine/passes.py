"""The passes of one fit: counted, cached, checked against each other, and checkpointed."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Self
from uuid import uuid4

import numpy as np
from dask.task_spec import Task
from distributed import Client

from dgmm_dask.blocks import Array, Block, Result, Statistic, Sums
from dgmm_dask.data.fields.absent import warn_of
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine import plan
from dgmm_dask.engine.checkpoint import Checkpoint
from dgmm_dask.engine.cluster import Cluster, RowsLostError
from dgmm_dask.engine.executors import Executor, Threads
from dgmm_dask.engine.progress import reporting, wants_bars
from dgmm_dask.engine.tasks import Tally, load, pass_graph, reading
from dgmm_dask.errors import DataError, check_choice
from dgmm_dask.options import Options
from dgmm_dask.workers import current_client

RESENDS = 3  # of rows in memory, in one pass: as many deaths as Dask forgives a task


class Passes:
    """A `blocks.Run` over a source. Leaving it as a context frees what the cluster holds."""

    def __init__(
        self,
        source: Source,
        options: Options,
        *,
        client: Client | None = None,
        progress: bool | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        check_choice("progress", progress, (None, True, False))
        if not isinstance(client, Client | None):
            raise TypeError(f"client must be a dask.distributed.Client; got {type(client)}")
        client = client or current_client()
        self._executor: Executor = (
            Cluster(client, source.probe, options.worker_timeout) if client else Threads()
        )
        self._workers = self._executor.workers()
        plan.check_memory(source, self._workers)
        fits = plan.cache_fits(source, self._workers) if options.cache == "auto" else options.cache
        self._cache, self._cache_asked = fits and not source.in_memory, options.cache is True
        self._source, self._checkpoint, self._bars = source, checkpoint, wants_bars(progress)
        self._ahead = plan.blocks_ahead(source, self._workers, self._cache)
        self._inputs: tuple[dict[Any, Any], list[Any]] | None = None
        self._digest: int | None = None  # of the rows, as the first pass in this process read them
        self.count = source.sizing_passes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._inputs = None
        self._executor.release()

    def __call__(self, statistic: Statistic[Result], /) -> Result:
        self.count += 1
        if self._checkpoint and (sums := self._checkpoint.recall(statistic)) is not None:
            return statistic.finish(sums)
        tally = self._sweep(statistic)
        result = statistic.finish(tally.sums)  # first, so that bad data leave no checkpoint
        if self._checkpoint:
            self._checkpoint.record(statistic, tally)
        return result

    def rows_at(self, index: Array, instead_of: Statistic[Any]) -> Block | None:
        """The rows at some rising places, from only their blocks. That is not a pass.

        None if the checkpoint holds the pass that it would spare.
        """
        if self._checkpoint and self._checkpoint.holds(instead_of):
            return None
        source = replace(self._source, ahead=self._ahead)
        below, parts = source.parts(source.flight_bytes, self._executor.place, holding=index)
        graph, leaves, root = pass_graph(_RowsAt(index), list(map(reading, parts)), copied=True)
        try:
            found = self._executor.compute(below | graph, root, leaves, lambda: None)
        finally:
            self._executor.release()
        return _RowsAt(index).finish(found.sums)

    def confirm(self) -> None:
        """If every pass came from the checkpoint, read the rows once to see that they are its."""
        if self._digest is None:
            self._sweep(_Nothing())

    def make_room(self, sums_bytes: int, work_bytes: int = 0) -> None:
        """For passes with sums this large, or refuse them."""
        model_bytes = plan.SUMS_HELD * sums_bytes + work_bytes
        plan.check_memory(self._source, self._workers, model_bytes)
        if self._cache and not self._cache_asked and sums_bytes > plan.HEAVY_BYTES:
            self._cache, self._inputs = False, None
            self._executor.release()
        ahead = plan.blocks_ahead(self._source, self._workers, self._cache, model_bytes)
        if ahead < self._ahead:
            self._ahead, self._inputs = ahead, self._inputs if self._cache else None

    def _sweep(self, statistic: Statistic[Any]) -> Tally:
        self._source.check_unchanged()
        self.make_room(statistic.result_bytes(), statistic.work_bytes())
        tally = self._compute(statistic, RESENDS)
        if self._digest is None and self._checkpoint:
            self._checkpoint.check_rows(tally.digest)
        if self._digest not in (None, tally.digest):
            raise DataError(
                f"the data changed during the fit: pass {self.count} read other values than the "
                "first. Fit a copy that nothing writes to; give a random Dask array a fixed seed"
            )
        for absent in tally.absent if self._digest is None else ():
            warn_of(absent)
        self._digest = tally.digest
        return tally

    def _compute(self, statistic: Statistic[Any], resends: int) -> Tally:
        try:
            with reporting(self.count, self._bars) as show:
                below, reads = self._inputs = self._inputs or self._prepare()
                graph, leaves, root = pass_graph(statistic, reads)
                shares = (done / len(leaves) for done in count(1))
                return self._executor.compute(
                    below | graph, root, leaves, lambda: show(next(shares))
                )
        except RowsLostError:
            if not resends:
                raise
        self._inputs = None
        self._executor.release()
        return self._compute(statistic, resends - 1)

    def _prepare(self) -> tuple[dict[Any, Any], list[Any]]:
        """The graph that the rows come from, and for each task what gives it its blocks."""
        source = replace(self._source, ahead=self._ahead)
        graph, parts = source.parts(plan.task_bytes(source, self._workers), self._executor.place)
        if not self._cache:
            return graph, list(map(reading, parts))
        name = f"cache-{uuid4().hex}"
        loads = {(name, i): Task((name, i), load, part) for i, part in enumerate(parts)}
        return {}, self._executor.keep(graph | loads, list(loads))


@dataclass(frozen=True)
class _RowsAt(Statistic[Block]):
    index: Array

    def block(self, block: Block) -> Sums:
        places = block.index.searchsorted(self.index).clip(max=len(block) - 1)
        found = block[places[block.index[places] == self.index]]
        return {name: part for name, part in vars(found).items() if part is not None}

    def combine(self, a: Sums, b: Sums) -> Sums:
        return {name: np.concatenate([a[name], b[name]]) for name in a}

    def finish(self, total: Sums) -> Block:
        return Block(**total)[np.argsort(total["index"])]


@dataclass(frozen=True)
class _Nothing(Statistic[None]):
    def block(self, block: Block) -> Sums:
        return {}

    def finish(self, total: Sums) -> None:
        return None
