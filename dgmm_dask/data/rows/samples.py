"""`open_samples`: the one way in for data of every kind."""

import logging
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da

from dgmm_dask.arguments import argument, either
from dgmm_dask.data.layout import choose_layout
from dgmm_dask.data.open import open_source
from dgmm_dask.data.opened.base import Request, name_list
from dgmm_dask.data.rows.codes import MissingCodes, check_named, missing_codes
from dgmm_dask.data.rows.features import Features
from dgmm_dask.data.rows.kinds import named_kinds
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.rows.weights import open_weights
from dgmm_dask.data.tables.dialect import Hints
from dgmm_dask.errors import check_choice

logger = logging.getLogger("dgmm_dask")

MISSING = ("raise", "drop", "marginalize")


class _Default(str):
    """A default that can be told from the same word given on purpose."""


_RAISE = _Default("raise")


class Samples:
    """Rows of features, opened and ready to be read. Made by `open_samples`."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def n_features(self) -> int:
        """The number of features, d."""
        return self._source.n_features

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The name of each feature, if the source has names."""
        return self._source.features.names

    def to_dask(self) -> da.Array:
        """The decoded rows, shape (N, d), in C order of the sample dimensions; NaN if missing."""
        return self._source.to_dask()

    def __repr__(self) -> str:
        source, origin = self._source, self._source.data.field.origin
        facts = [f"{source.n_rows:,} rows x {source.n_features:,} features", str(source.dtype)]
        facts.append(f"from {origin}" if origin else "in memory" if source.in_memory else "lazy")
        if source.weighted:
            facts.append("weighted")
        return f"<Samples: {', '.join(facts)}, missing={source.missing!r}>"


def open_samples(
    source: Any,
    *,
    variable: Hashable | None = None,
    feature_dims: Hashable | Sequence[Hashable] | None = None,
    missing: str = _RAISE,
    missing_values: Any = (),
    kinds: str | Mapping[Any, Any] | None = None,
    sample_weight: Any = None,
    columns: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Samples:
    """Say how to read a source as rows of features.

    No rows are read, except to count those of a text file, or of a Dask collection whose chunk
    sizes are unknown.

    Parameters
    ----------
    source
        A Zarr path, URL, store, group or array; a CSV, Parquet, Feather, JSON Lines or .xlsx file,
        or a folder of Parquet; an xarray DataArray or Dataset; a NumPy, sparse or Dask array; a
        pandas, polars, Arrow or Dask frame; a list or a pattern of such, whose rows are joined; or
        `Samples`, of which only `missing` can change.
    variable
        The array to take from a group or Dataset, or the sheet of a workbook. Not needed if only
        one has two or more dimensions.
    feature_dims
        The dimension or dimensions that hold the features, by name or axis number. All others
        count samples. Not needed for a matrix with features in its columns.
    missing : {"raise", "drop", "marginalize"}
        What to do with a row that holds an infinity or some NaN: refuse it, skip it, or use the
        values that it has (an infinity is still refused). A row that is all NaN is always skipped.
        With `kinds` or `missing_values` the default is "marginalize".
    missing_values
        Codes that stand for a gap, such as ``[-9]``; or a dict of such lists by column.
    kinds
        "auto" takes every column that is no id, date or free text, each as what it seems to be. A
        dict names some columns' kinds, and leaves the rest to "auto". A kind is "number",
        "category", "skewed", "count" or ``("angle", period)``. None: numbers alone, as they are.
    sample_weight
        How many times each row counts: an array of any kind above in the shape of the sample
        dimensions, or the name of a variable, coordinate or column of `source`.
    columns, exclude
        The columns of a table to take, in this order; or some to leave out. Dates are left out
        in any case, and so is text unless there are `kinds`.
    header, delimiter, decimal, encoding
        As for `convert`, where a CSV file leaves them in doubt.
    storage_options
        For fsspec, to reach a URL. They go to the workers, and into no log or file.

    Raises
    ------
    DataError
        If the source cannot be read as rows of real numbers.
    """
    chosen = name_list(columns), name_list(exclude), Hints(header, delimiter, decimal, encoding)
    request = Request(variable, feature_dims, sample_weight, *chosen, storage_options)
    request, codes = replace(request, kinds=named_kinds(kinds)), missing_codes(missing_values)
    rows = open_rows(source, request, None if missing is _RAISE else missing, codes=codes)
    return source if isinstance(source, Samples) and rows is source._source else Samples(rows)


def open_rows(
    source: Any,
    request: Request,
    missing: str | None = None,
    like: Features | None = None,
    codes: MissingCodes = (),
) -> Source:
    """The inside of `open_samples`. A model's features, `like`, settle what is not asked."""
    check_choice("missing", missing or "raise", MISSING)
    if isinstance(source, Samples):
        _check_nothing_asked(request, codes)
        rows = source._source
        if not (
            rows.origin and rows.data.column_names and set(request.categories) - set(rows.names)
        ):
            return replace(rows, asked=missing) if missing else rows
        # These few rows did not show that a column is one of the model's categories.
        source, first = rows.origin
        request = replace(
            first,
            categories=request.categories,
            labels=request.labels,
            codes=request.codes,
            columns=None,
            exclude=None,
        )
        missing, codes = missing or rows.asked, rows.missing_codes
    wanted = (like.axes[0].labels or (), like.names) if like and like.names else ()
    data = open_source(source, replace(request, wanted=wanted, codes=(*request.codes, *codes)))
    dims = request.feature_dims
    if dims is None and like and all(like.dims) and set(like.dims) <= set(data.dims or ()):
        dims = like.dims
    layout = choose_layout(data.field.shape, data.dims, dims)
    for note in data.notes:
        logger.warning("%s", note)
    weights = request.weights if data.weights is None else data.weights
    if request.kinds is not None or codes:
        missing = missing or "marginalize"
    rows = Source(
        data,
        layout,
        data.field.tiling(layout),
        Features.of(data, layout),
        missing,
        None if weights is None else open_weights(weights, data, layout, request.options),
        kinds=request.kinds,
        missing_codes=codes,
        origin=(source, request),
    )
    if (request.kinds or codes) and not like:
        check_named(request.kinds or (), rows.names, either("kinds", "--kind"))
        check_named((name for name, _ in codes), rows.names, argument("missing_values"))
    return rows


def source_of(samples: Samples) -> Source:
    """The inside of `samples`, for the other layers of this package."""
    return samples._source


def _check_nothing_asked(request: Request, codes: MissingCodes) -> None:
    others = {"feature_dims": request.feature_dims, "sample_weight": request.weights}
    others |= {"kinds": request.kinds, "missing_values": codes or None}
    if given := request.given() + [name for name, value in others.items() if value is not None]:
        raise ValueError(
            f"{' and '.join(given)} cannot be changed on Samples that are already open; "
            "call open_samples on the original source"
        )
