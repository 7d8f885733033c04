"""How to cut a pass into tasks, and whether the workers' memory allows it."""

from math import ceil

from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from dgmm_dask.arguments import argument
from dgmm_dask.data.fields.ahead import MOST_AHEAD
from dgmm_dask.data.fields.lazy import DaskField
from dgmm_dask.data.rows.source import Source
from dgmm_dask.engine.executors import Worker
from dgmm_dask.errors import DataError

TASKS_PER_THREAD = 8  # so that no thread idles long at the end of a pass
# On a server's rows each task begins with a wait that nothing hides. With fewer than these, Dask
# would give them all to the worker that has the statistic.
REMOTE_TASKS_PER_THREAD = 3
# Below the first, scheduling shows. Above the second, a lost task costs more than a second or two,
# and bars and Ctrl-C lag.
TASK_BYTES = (4 * 2**20, 512 * 2**20)
# The scheduler takes milliseconds for each task, on one core. Past this many, tasks grow instead.
MOST_TASKS = 2048
CACHE_SHARE = 0.3  # of the workers' memory: Dask starts to spill at 0.6
AHEAD_SHARE = 0.3  # of a worker's memory, at most, for blocks that are read ahead
UNSPILT_SHARE = 0.7  # of a worker's memory: Dask spills when the whole process has more
IDLE_BYTES = 200 * 10**6  # of a worker, with the libraries loaded
TILE_WORK_BYTES = 32 * 2**20  # a task's tiles, temporaries and sums
# A pass with larger sums than this spends far longer on arithmetic than on reading, and has a
# better use for the memory than a cache.
HEAVY_BYTES = 16 * 2**20
SUMS_HELD = 4  # by a task at once: its total, a block's, a tile's, and the next
USABLE_SHARE = 0.8  # of a worker's memory: Dask pauses it there


def data_bytes(source: Source) -> int:
    """Of the decoded rows, with an index and a weight for each."""
    return source.n_rows * (source.n_features * source.dtype.itemsize + 16)


def task_bytes(source: Source, workers: list[Worker]) -> int:
    """How many bytes of values one task should cover, so that each thread gets as many tasks.

    A task on a Dask collection holds all of them at once.
    """
    threads = sum(worker.threads for worker in workers)
    each = source.n_rows * source.n_features * source.dtype.itemsize / threads
    fewest = REMOTE_TASKS_PER_THREAD if source.remote else TASKS_PER_THREAD
    tasks = min(max(fewest, ceil(each / TASK_BYTES[1])), max(1, MOST_TASKS // threads))
    size = max(TASK_BYTES[0], ceil(each / tasks))
    return min(size, TILE_WORK_BYTES) if isinstance(source.data.field, DaskField) else size


def cache_fits(source: Source, workers: list[Worker]) -> bool:
    return data_bytes(source) < CACHE_SHARE * sum(worker.memory for worker in workers)


def task_memory(source: Source) -> int:
    """The most that one running task is expected to hold."""
    return source.block_bytes + source.ahead * source.ahead_bytes + TILE_WORK_BYTES


def blocks_ahead(source: Source, workers: list[Worker], cached: bool, model_bytes: int = 0) -> int:
    """How many blocks a task may read ahead, in memory that no worker needs for anything else."""
    most = MOST_AHEAD if source.remote else 0
    cache_share = cached * data_bytes(source) / sum(worker.memory for worker in workers)
    for _, threads, memory in workers:
        free = ((UNSPILT_SHARE - cache_share) * memory - IDLE_BYTES) / threads
        spare = min(AHEAD_SHARE * memory / threads, free - task_memory(source) - model_bytes)
        most = min(most, max(0, int(spare / source.ahead_bytes)))
    return most


def check_driver(needed: int) -> None:
    """Refuse a fit that this process cannot hold."""
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"this fit would hold about {format_bytes(needed)} in this process, which may use "
            f"{format_bytes(MEMORY_LIMIT)}; ask for fewer components or a lower rank, perhaps "
            f"with {argument('noise', 'diagonal')}"
        )


def check_memory(source: Source, workers: list[Worker], model_bytes: int = 0) -> None:
    """Refuse, before a pass, chunks or a model that some worker cannot hold."""
    for name, threads, memory in workers:
        at_once = min(threads, -(-data_bytes(source) // max(source.block_bytes // 4, 1)))
        if at_once * task_memory(source) > USABLE_SHARE * memory:
            raise DataError(
                f"a task needs about {format_bytes(task_memory(source))} to read the largest "
                f"chunk, but {name} has {format_bytes(memory)} of memory for {threads} thread(s), "
                f"of which {USABLE_SHARE:.0%} is usable. Store the data in smaller chunks, or "
                "give workers more memory or fewer threads"
            )
        if at_once * (task_memory(source) + model_bytes) > USABLE_SHARE * memory:
            raise DataError(
                f"a task needs about {format_bytes(task_memory(source) + model_bytes)} "
                f"for this model and its sums, but {name} has {format_bytes(memory)} of memory for "
                f"{threads} thread(s). Give workers more memory or fewer threads, or ask for fewer "
                "components or a lower rank"
            )
