"""Cells whose spelling says more than their number: levels, codes and words for a gap."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dgmm_dask import DataError, fit, open_samples
from dgmm_dask.data.opened.base import Request
from dgmm_dask.data.rows.samples import open_rows, source_of
from dgmm_dask.data.tables.levels import key_of

pytestmark = pytest.mark.usefixtures("small_pieces_in_a_scratch_folder")

N = 300
X = np.random.default_rng(0).normal(size=N).round(3)


def table(**columns):
    return pd.DataFrame({"x": X} | {name: np.resize(own, N) for name, own in columns.items()})


def as_csv(frame):
    frame.to_csv("t.csv", index=False)
    return "t.csv"


def as_dask(frame):
    return dd.from_pandas(frame, npartitions=1)


def rows(source, **how):
    return open_samples(source, **how).to_dask().compute(scheduler="synchronous")


@pytest.mark.parametrize("form", [pd.DataFrame, as_csv])
def test_a_few_numbers_and_words_are_levels(form):
    source = form(table(k=["0", "1", "2", "3+"]))
    assert source_of(open_samples(source, kinds="auto")).as_levels
    with pytest.raises(DataError, match="--kind k=category"):
        rows(source, kinds={"k": "count"})


def test_a_named_category_may_have_its_first_word_late():
    source = as_csv(table(k=["0", "1"] * 140 + ["3+"] * 20))
    result = fit(open_samples(source, kinds={"k": "category"}), 1)
    assert set(result.sample(200, seed=0).k) == {"0", "1", "3+"}


def test_codes_and_whole_numbers_of_a_file_keep_their_spelling():
    frame = table(zip=["01234", "00501", "10001", ""], n=[*map(str, range(12)), ""])
    frame["late"] = [*np.arange(N - 1) % 17, 0.5]
    result = fit(open_samples(as_csv(frame), kinds="auto"), 1)
    filled = result.impute("t.csv").compute(scheduler="synchronous")
    assert set(filled.zip) == set(result.sample(99, seed=0).zip) == {"01234", "00501", "10001"}
    assert filled.n.dtype == "Int64"
    assert_array_equal(filled.late, frame.late)


@pytest.mark.parametrize("kinds", [None, "auto"])
@pytest.mark.parametrize("form", [pd.DataFrame, as_csv, as_dask])
def test_words_for_a_gap_in_a_column_of_numbers(form, kinds):
    refused = np.arange(N) % 10 == 0
    frame = pd.DataFrame({"x": np.where(refused, "refused", X.astype(str)), "c": ["a", "b"] * 150})
    found = rows(form(frame), kinds=kinds, missing_values=["refused"])
    assert_array_equal(found[:, 0], np.where(refused, np.nan, X))


def test_a_word_is_a_gap_only_in_its_own_column():
    frame = table(a=["1", "2", "refused"], b=[*X[1:].astype(str), "refused"])
    with pytest.raises(DataError, match="column 'b' is not a number"):
        rows(as_csv(frame), missing_values={"a": ["refused"]})


def test_kinds_need_distinct_names():
    with pytest.raises(DataError, match="more than one column would be named 'x'"):
        open_samples(table(y=X).set_axis(["x", "x"], axis=1), kinds="auto")


def test_a_label_that_spells_a_gap_is_a_level():
    request = Request(categories=["c"], labels={"c": ["EU", "NA"]})
    found = open_rows(as_csv(table(c=["EU", "NA", ""])), request).to_dask()[:3, 1]
    assert_array_equal(found, [key_of("EU"), key_of("NA"), np.nan])


def test_the_note_says_how_to_take_a_category_that_repeats_late(caplog):
    frame = table(state=[f"s{i}" for i in range(200)])
    open_samples(frame, kinds="auto")
    assert "kinds={'state': 'category'}" in caplog.text
    assert fit(open_samples(frame, kinds={"state": "category"}), 1).kinds["state"] == "category"
