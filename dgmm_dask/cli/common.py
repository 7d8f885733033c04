"""Arguments and output that several commands share."""

import json
from enum import IntEnum, StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from dgmm_dask import FitResult, Samples


class ExitCode(IntEnum):
    FAULT = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3


class Missing(StrEnum):
    RAISE = "raise"
    DROP = "drop"


Store = Annotated[str, typer.Argument(help="Path or URL of a Zarr store of samples.")]
Model = Annotated[str, typer.Argument(help="Path or URL of a model that `fit` saved.")]
Variable = Annotated[str | None, typer.Option(help="The array to read, if the store has several.")]
FeatureDims = Annotated[
    list[str] | None,
    typer.Option(help="The dimension of a cube that holds the features, by name or number."),
]
MissingOption = Annotated[Missing, typer.Option(help="What to do with rows with NaN or infinity.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace any Zarr store at the output.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")]


def open_store(
    store: str,
    variable: str | None,
    feature_dims: list[str] | None,
    missing: Missing = Missing.RAISE,
    sample_weight: str | None = None,
) -> "Samples":
    from dgmm_dask import open_samples

    dims = [int(dim) if dim.lstrip("-").isdigit() else dim for dim in feature_dims or ()]
    return open_samples(
        store,
        variable=variable,
        feature_dims=dims or None,
        missing=missing.value,
        sample_weight=sample_weight,
    )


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
        "stop_reason": result.stop_reason,
        "n_samples": result.n_samples,
        "n_passes": result.n_passes,
        "n_components": len(model.weights),
        "n_features": model.means.shape[1],
        "weights": model.weights.tolist(),
        "ranks": model.ranks.tolist(),
        "noise": model.noise.tolist(),
        "eigenvalues": model.eigenvalues.tolist(),
        "moment_weights": result.moment_weights.tolist(),
        "feature_names": result.feature_names,
        "warnings": result._warnings,
    }


def say(as_json: bool, facts: dict[str, Any], text: str) -> None:
    """A command's outcome, and the only thing on standard output."""
    typer.echo(json.dumps(facts) if as_json else printable(text))


def printable(text: object) -> str:
    """With control characters spelt out, so that a name from the data cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
