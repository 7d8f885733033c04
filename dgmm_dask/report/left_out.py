"""How the columns that are not features divide among the groups."""

import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from dgmm_dask.blocks import Array
from dgmm_dask.data.tables.cells import MISSING
from dgmm_dask.result.traits import printable

MOST_VALUES, RANGES = 8, 5
ID_SHARE = 0.5  # a column with more distinct values than this share of its rows only names them


def shares(texts: pd.Series, labels: Array, weights: Array) -> pd.DataFrame | None:
    """The share of each value among the rows of each group, and last among all rows.

    For a sample (n,) of a column, with each row's group and weight. None if it is like an id.
    """
    if (values := _classes(texts.reset_index(drop=True), weights)) is None:
        return None
    totals = np.zeros((labels.max() + 1, len(values.categories) + 1))
    np.add.at(totals, (labels, values.codes), weights)  # a gap has the code -1
    table = pd.DataFrame(totals, columns=[*map(printable, values.categories), "(missing)"])
    table.loc["all"] = totals.sum(axis=0)
    table = table.loc[table.any(axis=1), table.any()]
    return table.div(table.sum(axis=1), axis=0)


def _classes(texts: pd.Series, weights: Array) -> pd.Categorical | None:
    """The values themselves; or for many dates or numbers, ranges that hold equal shares."""
    seen = texts[~texts.fillna("").str.strip().str.lower().isin(MISSING)]
    if seen.empty:
        return None
    distinct, keys = seen.nunique() > ID_SHARE * len(seen), pd.to_numeric(seen, errors="coerce")
    if keys.isna().any():
        keys = _dates(seen)
    elif distinct and (keys % 1 == 0).all():
        return None
    if keys is None:
        return None if distinct else pd.Categorical(texts)  # here "NA" may be a value
    seen = seen[keys.sort_values(kind="stable").index]
    if (days := seen.str.replace(r"[ T]\d+:.*", "", regex=True)).nunique() > MOST_VALUES:
        seen = days
    if seen.nunique() > MOST_VALUES:
        own = pd.Series(weights)[seen.index]
        before = (own.cumsum() - own).groupby(seen).transform("first")
        ranges = seen.groupby(before * RANGES // own.sum())
        first, last = ranges.transform("first"), ranges.transform("last")
        seen = first.where(first == last, first + " to " + last)
    return pd.Categorical(seen.reindex(texts.index), seen.unique())


def _dates(texts: pd.Series) -> pd.Series | None:
    """If one format reads them all. Where day and month could be either way, the month is first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that the text contradicts `dayfirst`
        forms = [guess_datetime_format(texts.iloc[0], dayfirst) for dayfirst in (False, True)]
    for form in filter(None, ["ISO8601", *forms]):
        if (dates := pd.to_datetime(texts, format=form, errors="coerce", utc=True)).notna().all():
            return dates
    return None
