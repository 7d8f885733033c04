"""Arguments and output that several commands share."""

import csv
import json
import math
from enum import IntEnum, StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dgmm_dask.cli.wording import as_flags, printable

if TYPE_CHECKING:
    from dgmm_dask import FitResult, Samples


class ExitCode(IntEnum):
    FAULT = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3


Missing = StrEnum("Missing", ["raise", "drop", "marginalize"])

Store = Annotated[
    str,
    typer.Argument(
        help="A Zarr store, a CSV, Parquet or .xlsx file, or a folder of Parquet: "
        "its path, URL or pattern."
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


def open_store(store: str, flags: dict[str, Any], model: "FitResult | None" = None) -> "Samples":
    """As a command's `flags` say, and with the columns of a `model` if the rows are for one."""
    from dataclasses import replace

    from dgmm_dask.data.opened.base import Request
    from dgmm_dask.data.rows.samples import Samples, open_rows
    from dgmm_dask.data.tables.dialect import Hints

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
    )
    missing = flags.get("missing") and str(flags["missing"])
    rows = open_rows(store, request, missing, like=model._features if model else None)
    # An empty cell says that a value is missing. A NaN in an array may be an accident.
    return Samples(replace(rows, asked="marginalize") if rows.data.tables and not missing else rows)


def names_in(options: list[str] | None) -> list[str] | None:
    """Split each option as a line of CSV, so that quotes can protect a comma in a name."""
    if not options:
        return None
    return [name for names in csv.reader(options, skipinitialspace=True) for name in names]


def delimiter_of(option: str | None) -> str | None:
    return "\t" if option == r"\t" else option


def refuse_overlap(output: str, *inputs: str | None) -> None:
    """An output must not replace, hold or lie inside an input."""
    import os

    from dgmm_dask.data.address.locations import absolute, is_url, redacted

    def folder(path: str) -> str:
        path = absolute(path)
        return (path if is_url(path) else os.path.realpath(path)).rstrip("/") + "/"

    for path in filter(None, inputs):
        if folder(path).startswith(folder(output)) or folder(output).startswith(folder(path)):
            raise ValueError(
                f"the output {redacted(output)} overlaps {redacted(path)}; choose another path"
            )


def facts_of(result: "FitResult") -> dict[str, Any]:
    """A fit, without its large arrays, as plain values."""
    model = result.model
    return {
        "method": result.method,
        "reason": result._reason,
        "converged": result.converged,
        "stop_reason": as_flags(result.stop_reason),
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
        "means": model.means.tolist(),
        "notes": result._readings,
        "warnings": list(map(as_flags, result._warnings)),
    }


def summary_of(result: "FitResult", remarks: bool = True) -> str:
    """With its advice in terms of flags. `remarks` are what a fit has said on standard error."""
    from dataclasses import replace

    from dgmm_dask.result.summary import as_text

    advice = tuple(map(as_flags, result._warnings))
    return as_text(
        replace(result, stop_reason=as_flags(result.stop_reason), _warnings=advice), None, remarks
    )


def say(as_json: bool, facts: dict[str, Any], text: str) -> None:
    """A command's outcome, and the only thing on standard output."""
    typer.echo(json.dumps(facts) if as_json else printable(text))
