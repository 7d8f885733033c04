"""The command `dgmm-dask convert`."""

import csv
import json
from typing import Annotated, Any

import typer

CSV_PANEL = "CSV (found from the file unless given)"


def convert(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files or patterns, all in one format.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="STORE", help="The Zarr store to write.")
    ],
    columns: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Keep only these columns.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Leave these columns out.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which netCDF or HDF5 variable.")
    ] = None,
    header: Annotated[
        int | None,
        typer.Option(
            metavar="LINE", help="The line of the names; 0 for none.", rich_help_panel=CSV_PANEL
        ),
    ] = None,
    delimiter: Annotated[
        str | None,
        typer.Option(help=r"The character between fields; \t for tab.", rich_help_panel=CSV_PANEL),
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, '.' or ','.", rich_help_panel=CSV_PANEL)
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The encoding, such as cp1252.", rich_help_panel=CSV_PANEL)
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a Zarr store at the output.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")] = False,
) -> None:
    """Convert CSV, Parquet, .npy, netCDF or HDF5 files to a Zarr store.

    \b
    Examples:
      dgmm-dask convert table.csv --output samples.zarr --exclude id,date
      dgmm-dask convert 'parts/*.parquet' --output s3://bucket/samples.zarr
      dgmm-dask convert scene.nc --output scene.zarr --variable radiance
    """
    from dgmm_dask.conversion import convert as convert_files
    from dgmm_dask.conversion.tables import listed
    from dgmm_dask.data.address.locations import redacted

    convert_files(
        inputs,
        output,
        columns=_names(columns),
        exclude=_names(exclude),
        variable=variable,
        header=header,
        delimiter="\t" if delimiter == r"\t" else delimiter,
        decimal=decimal,
        encoding=encoding,
        overwrite=overwrite,
    )
    outcome = {"output": redacted(output), **_contents(output)}
    if as_json:
        typer.echo(json.dumps(outcome))
        return
    sizes = ", ".join(f"{dim}: {size:,}" for dim, size in outcome["sizes"].items())
    typer.echo(f"Wrote {outcome['output']} ({sizes}; {outcome['dtype']})")
    if outcome["features"]:
        typer.echo(f"Features: {listed(outcome['features'])}")
    if outcome["left_out"]:
        typer.echo(f"Columns left out: {listed(outcome['left_out'])}")


def _names(options: list[str] | None) -> list[str] | None:
    """Split each option as a line of CSV, so that quotes can protect a comma in a name."""
    if not options:
        return None
    return [name for names in csv.reader(options, skipinitialspace=True) for name in names]


def _contents(store: str) -> dict[str, Any]:
    import xarray as xr

    from dgmm_dask.data.address.places import readable
    from dgmm_dask.write.storage import STAMP

    dataset = xr.open_zarr(readable(store), chunks=None, decode_times=False)
    return {
        "sizes": dict(dataset["samples"].sizes),
        "dtype": str(dataset["samples"].dtype),
        "features": dataset["feature"].values.tolist() if "feature" in dataset.coords else None,
        "left_out": dataset.attrs[STAMP].get("left_out", []),
    }
