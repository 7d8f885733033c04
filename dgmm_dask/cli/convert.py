"""The command `dgmm-dask convert`."""

import json
from typing import Annotated, Any

import typer

from dgmm_dask.cli import common
from dgmm_dask.errors import listed


def convert(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files or patterns, all in one format.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="STORE", help="The Zarr store to write.")
    ],
    columns: common.Columns = None,
    exclude: common.Exclude = None,
    variable: common.Variable = None,
    header: common.Header = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Convert CSV, Parquet, Feather, JSON Lines, .xlsx, .npy, netCDF or HDF5 files to a Zarr store.

    \b
    Examples:
      dgmm-dask convert table.csv --output samples.zarr --exclude id,date
      dgmm-dask convert 'parts/*.parquet' --output s3://bucket/samples.zarr
      dgmm-dask convert scene.nc --output scene.zarr --variable radiance
    """
    from dgmm_dask.conversion import convert as convert_files
    from dgmm_dask.data.address.locations import redacted

    convert_files(
        inputs,
        output,
        columns=common.names_in(columns),
        exclude=common.names_in(exclude),
        variable=variable,
        header=header,
        delimiter=common.delimiter_of(delimiter),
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
