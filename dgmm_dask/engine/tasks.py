"""The task graph of one pass, and what runs inside its tasks."""

from collections.abc import Iterable
from itertools import chain, count
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import xxhash
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from dgmm_dask.blocks import Block, Statistic, Sums
from dgmm_dask.data.fields.absent import Absent, merged, noting
from dgmm_dask.data.fields.base import Each
from dgmm_dask.engine.tuning import tuned

FAN_IN = 8  # of the reduction tree: few levels, yet few results in a worker's memory at once
GATHERED_BYTES = 2**25  # large results are combined fewer at a time, to stay near this


class Tally(NamedTuple):
    """A statistic's sums over some blocks, and a digest of those blocks as they were read."""

    sums: Sums
    digest: int
    absent: tuple[Absent, ...] = ()  # chunks that those blocks lacked


class Read(NamedTuple):
    block: Block
    digest: int
    absent: tuple[Absent, ...] = ()  # of a whole part, if this is its first block in the cache


@sizeof.register(Read)
def _sizeof_read(read: Read) -> int:
    """So that workers know what their cache weighs."""
    return read.block.rows.nbytes + 2 * read.block.index.nbytes


def read(part: Iterable[Block]) -> Iterable[Read]:
    """Blocks one at a time. Their digests add up, so it does not matter which task reads which."""
    # Not an iterator, which a failed task's traceback would keep alive, with its threads.
    return Each(_digested, part)


def _digested(block: Block) -> Read:
    digest = xxhash.xxh3_64(np.ascontiguousarray(block.rows).data, seed=int(block.index[0]))
    if block.weights is not None:
        digest.update(np.ascontiguousarray(block.weights).data)
    return Read(block, digest.intdigest())


def load(part: Iterable[Block]) -> list[Read]:
    with noting() as absent:
        first, *others = read(part)
    return [first._replace(absent=merged(absent)), *others]


def tally(statistic: Statistic[Any], reads: Iterable[Read]) -> Tally:
    total = Tally({}, 0)
    with tuned(), noting() as absent:
        for block, digest, cached in reads:
            total = combine(statistic, total, Tally(statistic.block(block), digest, cached))
            del block  # or it would live on while the next is read
    return total._replace(absent=merged([*total.absent, *absent]))


def combine(statistic: Statistic[Any], *tallies: Tally) -> Tally:
    sums, digests, absent = zip(*tallies, strict=True)
    return Tally(statistic.merge(sums), sum(digests) % 2**64, merged(chain(*absent)))


def reading(part: Any) -> Task:
    """What stands for a part's blocks in a graph, when they are read inside the task itself."""
    return Task(None, read, part)


def pass_graph(
    statistic: Statistic[Any], reads: list[Any], *, copied: bool = False
) -> tuple[dict[Any, Any], list[Any], Any]:
    """A task for each of `reads`, then a tree. Returns the graph, its leaves' keys and its root's.

    Keys are new each time, so no pass is ever answered from another's results. If the statistic
    is `copied` into each task, even a few tasks spread over the workers.
    """
    token = uuid4().hex
    shared = TaskRef(f"statistic-{token}")
    graph: dict[Any, Any] = {shared.key: DataNode(shared.key, statistic)}
    level = leaves = [(f"tally-{token}", i) for i in range(len(reads))]
    for key, part in zip(leaves, reads, strict=True):
        graph[key] = Task(key, tally, statistic if copied else shared, part)
    numbers = count()
    fan_in = int(np.clip(GATHERED_BYTES // max(statistic.result_bytes(), 1), 2, FAN_IN))
    while len(level) > 1:
        groups = [level[i : i + fan_in] for i in range(0, len(level), fan_in)]
        level = [(f"combine-{token}", next(numbers)) for _ in groups]
        for key, group in zip(level, groups, strict=True):
            graph[key] = Task(key, combine, shared, *map(TaskRef, group))
    return graph, leaves, level[0]
