"""What is asked of a source, and what comes of opening it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dgmm_dask.arguments import argument
from dgmm_dask.data.address.locations import StorageOptions
from dgmm_dask.data.fields.base import Field
from dgmm_dask.data.fields.lazy import DaskField
from dgmm_dask.data.layout import Layout
from dgmm_dask.data.tables.dialect import Hints
from dgmm_dask.data.tables.table import Table
from dgmm_dask.errors import DataError

if TYPE_CHECKING:
    import xarray as xr

_PURPOSES = {
    "variable": "chooses from a Zarr group, an xarray Dataset or a workbook",
    "columns": "is a setting for tables",
    "exclude": "is a setting for tables",
} | dict.fromkeys(vars(Hints()), "is a setting for CSV files")


@dataclass(frozen=True)
class Request:
    """The arguments of `open_samples` that bear on opening."""

    variable: Any = None
    feature_dims: Any = None
    weights: Any = None
    columns: list[str] | None = None
    exclude: list[str] | None = None
    hints: Hints = field(default_factory=Hints)
    options: StorageOptions = field(default=None, repr=False)
    # If the rows are for a model: the features that it was given, and those that it kept of them.
    wanted: Sequence[Sequence[str]] = ()
    what: str = "the data"
    kinds: Mapping[str, Any] | None = None  # of the columns that are named; the others are "auto"
    categories: Sequence[str] = ()  # a model's, whose cells are read as levels
    labels: Mapping[str, Sequence[Any]] | None = None  # of those levels, by category
    codes: Sequence[tuple[str | None, float]] = ()  # for gaps, as `missing_codes` gives them

    def __post_init__(self) -> None:
        if self.columns is not None and self.exclude is not None:
            raise ValueError(
                f"give {argument('columns')}, to keep, or {argument('exclude')}, to leave out; "
                "not both"
            )

    def allow(self, *names: str, of: str) -> None:
        """Refuse any other setting, which would mean nothing for this kind of source."""
        for name in self.given():
            if name not in names:
                raise DataError(
                    f"{argument(name)} {_PURPOSES[name]}, but the source is {of}; leave it out"
                )

    def given(self) -> list[str]:
        """The settings that were given, of those that only some sources have."""
        return [name for name in _PURPOSES if (vars(self) | vars(self.hints))[name] is not None]


@dataclass(frozen=True)
class Opened:
    """A field and its labels."""

    field: Field | DaskField
    dims: tuple[Hashable, ...] | None = None
    # Given some dimensions, the coordinates along them. A function, since few callers need them.
    coordinates: Callable[[Sequence[Hashable]], "xr.Coordinates"] | None = None
    column_names: Any = None  # of the last axis
    weights: Any = None  # if the request named a part of the source
    notes: Sequence[str] = ()  # on the readings that were chosen
    tables: Sequence[Table] = ()  # that the rows come from
    partitions: tuple[int, ...] | None = None  # the lengths that lazy outputs must be cut to
    as_levels: Sequence[str] = ()  # the features whose cells are read as keys
    # A Dask frame, with the function from one of its partitions to the field's rows.
    lazy_frame: tuple[Any, Callable[[Any], Any]] | None = None

    def sample_dims(self, layout: Layout) -> tuple[Hashable, ...] | None:
        return tuple(self.dims[axis] for axis in layout.sample_axes) if self.dims else None


def name_list(names: str | Iterable[Any] | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]
