"""`dgmm-dask info`."""

from contextlib import suppress
from typing import Annotated

import typer

from dgmm_dask.cli import common
from dgmm_dask.errors import listed


def info(
    context: typer.Context,
    path: Annotated[str, typer.Argument(help="Path or URL of a store, a table or a model.")],
    variable: common.Variable = None,
    feature_dims: common.FeatureDims = None,
    columns: common.Columns = None,
    exclude: common.Exclude = None,
    header: common.Header = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    as_json: common.Json = False,
) -> None:
    """Describe a store or a table as `fit` would read it, or a saved model.

    \b
    Examples:
      dgmm-dask info samples.zarr
      dgmm-dask info model.zarr --json
    """
    import xarray as xr
    from dask.utils import format_bytes

    from dgmm_dask import compiled, load
    from dgmm_dask.data.address.places import readable
    from dgmm_dask.data.address.stores import Address
    from dgmm_dask.data.rows.samples import source_of
    from dgmm_dask.engine.plan import task_memory
    from dgmm_dask.result.saved import stamp_of

    kind = None
    with suppress(OSError, ValueError):  # the reader knows more kinds of store, and explains better
        kind = stamp_of(Address.at(path).settled()).get("kind")
    if kind == "model":
        result = load(path)
        return common.say(
            as_json, {"kind": kind} | common.facts_of(result), common.summary_of(result)
        )
    if kind == "labels":
        sizes = dict(xr.open_zarr(readable(path))["labels"].sizes)
        return common.say(as_json, {"kind": kind, "sizes": sizes}, f"Labels of shape {sizes}")

    samples = common.open_store(path, context.params)
    rows, names = source_of(samples), samples.feature_names
    size = rows.n_rows * rows.n_features * rows.dtype.itemsize
    facts = {
        "kind": "samples",
        "n_samples": rows.n_rows,
        "n_features": rows.n_features,
        "dtype": rows.dtype.name,
        "bytes": size,
        "task_bytes": task_memory(rows),
        "feature_names": names,
        "kernel": compiled.is_built(),
    }
    lines = [
        f"{rows.n_rows:,} rows of {rows.n_features:,} features",
        f"{format_bytes(size)} as {rows.dtype}; a task needs {format_bytes(task_memory(rows))}",
    ]
    if names:
        lines.append(f"Features: {listed(names)}")
    if not compiled.is_built():
        lines.append(f"Note: {compiled.NOT_BUILT}")
    return common.say(as_json, facts, "\n".join(lines))
