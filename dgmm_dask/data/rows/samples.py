"""`open_samples`: the one way in for data of every kind."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from dgmm_dask.data.fields.stored import ZarrField
from dgmm_dask.data.layout import choose_layout
from dgmm_dask.data.open import open_input
from dgmm_dask.data.rows.source import Source
from dgmm_dask.data.rows.weights import open_weights
from dgmm_dask.errors import DataError, check_choice

# Enough names to recognise a mistake, without burying the message.
NAMES_SHOWN = 10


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
        return self._source.feature_names

    def to_dask(self) -> da.Array:
        """The decoded rows, shape (N, d), in C order of the sample dimensions; NaN if missing."""
        return self._source.to_dask()

    def __repr__(self) -> str:
        source, field = self._source, self._source.data.field
        facts = [f"{source.n_rows:,} rows x {source.n_features:,} features", str(source.dtype)]
        if isinstance(field, ZarrField):
            facts.append(f"from {field.address}")
        else:
            facts.append("in memory" if source.in_memory else "lazy")
        if source.weighted:
            facts.append("weighted")
        return f"<Samples: {', '.join(facts)}, missing={source.missing!r}>"


def open_samples(
    source: Any,
    *,
    variable: Hashable | None = None,
    feature_dims: Hashable | Sequence[Hashable] | None = None,
    missing: str = _RAISE,
    sample_weight: Any = None,
) -> Samples:
    """Say how to read a source as rows of features.

    No rows are read, except to count those of a Dask collection whose chunk sizes are unknown.

    Parameters
    ----------
    source
        A Zarr path, URL, store, group or array; an xarray DataArray or Dataset; a NumPy array
        (also masked or memory-mapped); a Dask array; a pandas or Dask frame; or `Samples`, of
        which only `missing` can be changed.
    variable
        The array to take from a group or Dataset. Not needed if only one has two or more
        dimensions.
    feature_dims
        The dimension or dimensions that hold the features, by name or axis number. All others
        count samples. Not needed for a matrix with features in its columns.
    missing : {"raise", "drop"}
        What to do with a row that holds an infinity or some NaN. A row that is all NaN is always
        skipped.
    sample_weight
        How many times each row counts: an array of any kind above in the shape of the sample
        dimensions, or the name of a variable, coordinate or column of `source`.

    Raises
    ------
    DataError
        If the source cannot be read as rows of real numbers.
    """
    check_choice("missing", missing, ("raise", "drop"))
    if isinstance(source, Samples):
        fixed = {"variable": variable, "feature_dims": feature_dims, "sample_weight": sample_weight}
        if given := [name for name, value in fixed.items() if value is not None]:
            raise ValueError(
                f"{' and '.join(given)} cannot be changed on Samples that are already open; "
                "call open_samples on the original source"
            )
        return source if missing is _RAISE else Samples(replace(source._source, missing=missing))
    data, weights = open_input(source, variable, sample_weight)
    layout = choose_layout(data.field.shape, data.dims, feature_dims)
    return Samples(
        Source(
            data,
            layout,
            data.field.tiling(layout),
            data.feature_names(layout),
            str(missing),
            None if weights is None else open_weights(weights, data, layout),
        )
    )


def source_of(samples: Samples) -> Source:
    """The inside of `samples`, for the other layers of this package."""
    return samples._source


def aligned(samples: Samples, n_features: int, feature_names: Sequence[str] | None) -> Samples:
    """`samples` with a model's features in its order: by name if both have names."""
    source = source_of(samples)
    if source.n_features != n_features:
        raise DataError(
            f"the data have {source.n_features:,} features, but the model has {n_features:,}; "
            "give the features that it was fitted to"
        )
    names, wanted = source.feature_names, tuple(feature_names or ())
    if not names or not wanted or names == wanted:
        return samples
    position = {name: i for i, name in enumerate(names)}
    if position.keys() != set(wanted):
        raise DataError(
            f"the data have features {_some(set(names) - set(wanted))} where the model has "
            f"{_some(set(wanted) - set(names))}; rename them, or give an array without names"
        )
    if len(position) < n_features:
        raise DataError(
            "the features are not in the model's order, and cannot be matched since names repeat "
            f"({_some({name for name in names if names.count(name) > 1})}); put them in order"
        )
    columns = np.array([position[name] for name in wanted])
    if source.columns is not None:
        columns = source.columns[columns]
    return Samples(replace(source, feature_names=wanted, columns=columns))


def _some(names: set[str]) -> str:
    rest = len(names) - NAMES_SHOWN
    return str(sorted(names)[:NAMES_SHOWN]) + (f" and {rest:,} more" if rest > 0 else "")
