"""Arguments and output that several commands share."""

import csv
import inspect
import json
import math
import os
import re
from collections.abc import Callable
from enum import IntEnum, StrEnum
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dgmm_dask.cli import cluster
from dgmm_dask.cli.wording import printable

if TYPE_CHECKING:
    from dgmm_dask import Clustering, FitResult, Samples


class ExitCode(IntEnum):
    FAULT = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3


Missing = StrEnum("Missing", ["raise", "drop", "marginalize"])

Store = Annotated[
    str,
    typer.Argument(
        help="A Zarr store, a CSV, Parquet, Feather, JSON Lines or .xlsx file, or a folder of "
        "Parquet: its path, URL or pattern."
    ),
]
Model = Annotated[str, typer.Argument(help="Path or URL of a model that `fit` saved.")]
Variable = Annotated[
    str | None, typer.Option(help="The array or sheet to read, if there are several.")
]
FeatureDims = Annotated[
    list[str] | None,
    typer.Option(help="The dimension of a cube that holds the features, by name or number."),
]
MissingOption = Annotated[
    Missing | None,
    typer.Option(help="For rows with gaps. Default: marginalize in a table, and raise in a store."),
]
Columns = Annotated[
    list[str] | None, typer.Option(metavar="A,B", help="Take only these columns of a table.")
]
Exclude = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Leave these columns out.")]
Header = Annotated[
    int | None,
    typer.Option(metavar="LINE", help="The line or row of the column names; 0 for none."),
]
Delimiter = Annotated[
    str | None, typer.Option(help=r"CSV: the character between fields; \t for tab.")
]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark of numbers in text, '.' or ','.")
]
Encoding = Annotated[str | None, typer.Option(help="CSV: the encoding, such as cp1252.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace any Zarr store at the output.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")]
MissingValue = Annotated[
    list[str] | None,
    typer.Option(metavar="[COLUMN=]CODE", help="A code that stands for a gap, such as -9."),
]
Kinds = Annotated[
    str | None,
    typer.Option(metavar="auto", help="Take every column that is no id, date or free text."),
]
Kind = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=KIND",
        help="number, category, skewed, count, or angle:PERIOD. The other columns are then auto.",
    ),
]
SampleWeight = Annotated[str | None, typer.Option(help="A column or array of row weights.")]
Rows = Annotated[
    bool, typer.Option(help="--no-rows saves no id or value of any single row in the model.")
]


def _shared_flags(
    variable: Variable = None,
    feature_dims: FeatureDims = None,
    columns: Columns = None,
    exclude: Exclude = None,
    header: Header = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    missing: MissingOption = None,
    missing_value: MissingValue = None,
    scheduler: cluster.Scheduler = None,
    scheduler_file: cluster.SchedulerFile = None,
    workers: cluster.Workers = None,
    worker_timeout: cluster.WorkerTimeout = cluster.WAIT_SECONDS,
    as_json: Json = False,
) -> None:
    """Its signature is that of the flags which `reading_rows` adds."""


def reading_rows(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags that say how and where to read rows. The command has them in its context."""
    own, shared = inspect.signature(command), inspect.signature(_shared_flags)

    @wraps(command)
    def with_flags(**flags: Any) -> None:
        command(**{name: flags[name] for name in own.parameters})

    parameters = [*own.parameters.values(), *shared.parameters.values()]
    vars(with_flags)["__signature__"] = own.replace(parameters=parameters)
    with_flags.__annotations__ = command.__annotations__ | _shared_flags.__annotations__
    return with_flags


def open_store(
    store: str, flags: dict[str, Any], model: "FitResult | Clustering | None" = None
) -> "Samples":
    """As a command's `flags` say, and with the columns of a `model` if the rows are for one."""
    from dataclasses import replace

    from dgmm_dask.data.opened.base import Request
    from dgmm_dask.data.rows.codes import missing_codes
    from dgmm_dask.data.rows.samples import Samples, open_rows
    from dgmm_dask.data.tables.dialect import Hints
    from dgmm_dask.result.clustering import view_of

    dims = [int(dim) if dim.lstrip("-").isdigit() else dim for dim in flags["feature_dims"] or ()]
    request = Request(
        flags["variable"],
        dims or None,
        flags.get("sample_weight"),
        names_in(flags["columns"]),
        names_in(flags["exclude"]),
        Hints(
            flags["header"], delimiter_of(flags["delimiter"]), flags["decimal"], flags["encoding"]
        ),
        kinds=_kinds(flags.get("kinds"), flags.get("kind")),
    )
    pairs = (each.rpartition("=") for each in flags.get("missing_value") or ())
    codes = tuple(one for name, _, code in pairs for one in missing_codes({name or None: code}))
    missing = flags.get("missing") and str(flags["missing"])
    if model:
        rows = view_of(model).opened(store, request, missing, codes)
    else:
        rows = open_rows(store, request, missing, codes=codes)
    # An empty cell says that a value is missing. A NaN in an array may be an accident.
    return Samples(replace(rows, asked="marginalize") if rows.data.tables and not missing else rows)


def _kinds(kinds: str | None, named: list[str] | None) -> dict[str, Any] | None:
    from dgmm_dask.data.rows.kinds import KINDS, named_kinds

    if kinds not in (None, "auto"):
        raise ValueError(f"--kinds must be auto; got {kinds!r}. Name one column's with --kind")
    found: dict[str, Any] = {}
    for option in named or ():
        name, _, kind = option.rpartition("=")
        if angle := re.fullmatch(r"angle[:,](\d*\.?\d+)", kind):
            found[name] = "angle", float(angle[1]) if "." in angle[1] else int(angle[1])
        elif kind in KINDS:
            found[name] = kind
        if not name or name not in found:
            raise ValueError(
                f"--kind must be COLUMN=KIND, with one of {', '.join(KINDS)} or angle:PERIOD, such "
                f"as wind=angle:360; got {option!r}"
            )
    return named_kinds(found) if kinds or found else None


def names_in(options: list[str] | None) -> list[str] | None:
    """Split each option as a line of CSV, so that quotes can protect a comma in a name."""
    if not options:
        return None
    return [name for names in csv.reader(options, skipinitialspace=True) for name in names]


def delimiter_of(option: str | None) -> str | None:
    return "\t" if option == r"\t" else option


def refuse_overlap(output: str, *inputs: str | None) -> None:
    """An output must not replace, hold or lie inside an input."""
    from dgmm_dask.data.address.locations import redacted

    for path in filter(None, inputs):
        if _folder(path).startswith(_folder(output)) or _folder(output).startswith(_folder(path)):
            raise ValueError(
                f"the output {redacted(output)} overlaps {redacted(path)}; choose another path"
            )


def is_same_place(path: str, other: str) -> bool:
    return _folder(path) == _folder(other)


def _folder(path: str) -> str:
    from dgmm_dask.data.address.locations import absolute, is_url

    path = absolute(path)
    return (path if is_url(path) else os.path.realpath(path)).rstrip("/") + "/"


def save(found: "FitResult | Clustering", output: str, flags: dict[str, Any]) -> None:
    """And print its summary. The exit code says whether it converged."""
    from dgmm_dask.data.address.locations import redacted
    from dgmm_dask.result.clustering import fit_of

    found.save(output, overwrite=flags["overwrite"], rows=flags["rows"])
    facts, summary = (
        {"output": redacted(output)} | facts_of(found),
        summary_of(found, remarks=False),
    )
    say(flags["as_json"], facts, f"{summary}\n\nSaved the model to {redacted(output)}")
    if not fit_of(found).converged:
        raise typer.Exit(ExitCode.NOT_CONVERGED)


def facts_of(found: "FitResult | Clustering") -> dict[str, Any]:
    """A fit, without its large arrays, as plain values."""
    from dgmm_dask.result.clustering import Clustering, fit_of, view_of

    result, view, clusters = fit_of(found), view_of(found), {}
    if isinstance(found, Clustering):
        clusters = {
            "n_clusters": found.n_clusters,
            "component_labels": found.component_labels.tolist(),
        }
    model = result.model
    return clusters | {
        "method": result.method,
        "reason": view.reason,
        "converged": result.converged,
        "stop_reason": result.stop_reason,
        "n_samples": result.n_samples,
        "n_passes": result.n_passes,
        "n_components": len(model.weights),
        "n_features": model.means.shape[1],
        "weights": model.weights.tolist(),
        "ranks": model.ranks.tolist(),
        "noise": model.noise.tolist(),
        "dof": [dof if math.isfinite(dof) else None for dof in model.dof.tolist()],
        "eigenvalues": model.eigenvalues.tolist(),
        "moment_weights": result.moment_weights.tolist(),
        "feature_names": result.feature_names,
        "kinds": result.kinds if view.schema.has_kinds else None,
        "means": model.means.tolist(),
        "notes": view.readings,
        "warnings": view.warnings,
    }


def summary_of(found: "FitResult | Clustering", remarks: bool = True) -> str:
    """`remarks` are what a fit has said on standard error."""
    from dgmm_dask.result.clustering import view_of
    from dgmm_dask.result.summary import as_text

    return as_text(view_of(found), None, remarks)


def say(as_json: bool, facts: dict[str, Any], text: str) -> None:
    """A command's outcome, and the only thing on standard output."""
    typer.echo(json.dumps(facts) if as_json else printable(text))
