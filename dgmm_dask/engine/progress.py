"""Progress: a bar for each pass in a terminal or notebook, and a log record in any case."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

logger = logging.getLogger("dgmm_dask")

Show = Callable[[float], None]


def wants_bars(progress: bool | None) -> bool:
    if progress is None:
        console = Console(stderr=True)
        return console.is_terminal or console.is_jupyter
    return progress


@contextmanager
def reporting(number: int, bars: bool) -> Iterator[Show]:
    """Report on one pass. Gives the function to call with the share of it that is done."""
    began = time.perf_counter()
    if bars:
        bar = _notebook_bar if Console().is_jupyter else _terminal_bar
        with bar(f"pass {number}") as show:
            yield show
    else:
        yield lambda share: None
    logger.info("pass %d took %.2f s", number, time.perf_counter() - began)


@contextmanager
def _terminal_bar(title: str) -> Iterator[Show]:
    columns = (title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda share: bar.update(task, total=1, completed=share)


@contextmanager
def _notebook_bar(title: str) -> Iterator[Show]:
    """Rich needs ipywidgets in a notebook; a plain HTML bar needs nothing."""
    from IPython.display import HTML, display

    handle, shown = display(HTML(f"{title} <progress></progress>"), display_id=True), 0

    def show(share: float) -> None:
        nonlocal shown
        if (percent := int(100 * share)) > shown:
            shown = percent
            handle.update(HTML(f'{title} <progress value="{percent}" max="100"></progress>'))

    try:
        yield show
    finally:
        handle.update(HTML(""))
