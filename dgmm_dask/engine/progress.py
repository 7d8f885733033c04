"""Progress: a bar for each pass in a terminal or notebook, and a log record in any case."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

logger = logging.getLogger("dgmm_dask")


def wants_bars(progress: bool | None) -> bool:
    if progress is None:
        console = Console(stderr=True)
        return console.is_terminal or console.is_jupyter
    return progress


@contextmanager
def reporting(number: int, n_tasks: int, bars: bool) -> Iterator[Callable[[], None]]:
    """Report on one pass. Gives the function to call as each task is done."""
    began = time.perf_counter()
    if not bars:
        yield lambda: None
    elif (console := Console(stderr=True)).is_jupyter:
        with _notebook_bar(number, n_tasks) as tick:
            yield tick
    else:
        columns = (f"pass {number}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            yield partial(bar.advance, bar.add_task("", total=n_tasks))
    logger.info("pass %d took %.2f s in %d tasks", number, time.perf_counter() - began, n_tasks)


@contextmanager
def _notebook_bar(number: int, n_tasks: int) -> Iterator[Callable[[], None]]:
    """Rich needs ipywidgets in a notebook; a plain HTML bar needs nothing."""
    from IPython.display import HTML, display

    handle, done = display(HTML(""), display_id=True), 0

    def tick() -> None:
        nonlocal done
        done += 1
        if done % max(1, n_tasks // 50) == 0:
            handle.update(HTML(f'pass {number} <progress value="{done}" max="{n_tasks}"/>'))

    try:
        yield tick
    finally:
        handle.update(HTML(""))
