"""The `dgmm-dask` command. Each command imports what it needs when run, so that help is instant."""

import logging
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from dgmm_dask._version import __version__
from dgmm_dask.arguments import as_flags
from dgmm_dask.cli import convert, fit, info, monitor, predict, report, rows, simulate
from dgmm_dask.cli.common import ExitCode
from dgmm_dask.cli.wording import printable
from dgmm_dask.errors import ClusterError
from dgmm_dask.interrupts import ending_in_order

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # nothing that a user wrote is ever read as markup
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    simulate.simulate,
    convert.convert,
    info.info,
    fit.fit,
    predict.predict,
    report.report,
    monitor.drift,
    monitor.update,
    rows.impute,
    rows.sample,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"dgmm-dask {__version__}")
        raise typer.Exit


@app.callback()
def options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fit Gaussian mixtures to data larger than memory.

    \b
    Examples:
      dgmm-dask fit table.csv --output model.zarr --kinds auto
      dgmm-dask predict model.zarr table.csv --output labels.csv --keep id
      dgmm-dask report model.zarr --data table.csv

    \b
    Exit codes: 0 done; 1 a fault of the cluster, disk or network; 2 unusable
    arguments or data; 3 a fit that was saved but did not converge; 130 or 143
    interrupted by Ctrl-C or SIGTERM.
    Set DGMM_DASK_TRACEBACK=1 to see where an error came from.
    """
    context.with_resource(as_flags())


def main() -> None:
    """Run a command, and turn a mistake or a fault into one message and an exit code."""
    logger = logging.getLogger("dgmm_dask")
    logger.addHandler(handler := logging.StreamHandler())
    handler.setFormatter(_ForTerminal())
    logger.setLevel(logging.INFO)
    warnings.showwarning = _show_warning
    try:
        with ending_in_order():
            app(prog_name="dgmm-dask")
    except Exception as error:
        code = _exit_code(error)
        if code is None or os.environ.get("DGMM_DASK_TRACEBACK"):
            raise
        typer.echo(f"error: {printable(error)}", err=True)
        sys.exit(code)


class _ForTerminal(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(record.getMessage())


def _exit_code(error: Exception) -> ExitCode | None:
    """None for what can only be a bug, which keeps its traceback."""
    if isinstance(error, ValueError | ImportError | FileNotFoundError | FileExistsError):
        return ExitCode.BAD_INPUT
    from_s3 = type(error).__module__.startswith(("botocore", "aiobotocore"))
    if from_s3 or isinstance(error, OSError | MemoryError | ClusterError):
        return ExitCode.FAULT
    return None


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    typer.echo(f"{category.__name__}: {printable(message)}", err=True)
