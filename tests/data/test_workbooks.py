"""Workbooks as people keep them."""

import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.styles import Font

from dgmm_dask import DataError, DataWarning
from dgmm_dask.data.tables import sheets
from tests.data.reading import X, read

pytestmark = pytest.mark.usefixtures("small_pieces_in_a_scratch_folder")
ROWS = X[:40]
TABLE = [["a", "b", "c"], *ROWS.tolist()]


def saved(styled=(), **pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    for cell in styled:
        page[cell].font = Font(bold=True)
    book.save("t.xlsx")
    return "t.xlsx"


def test_a_sheet_is_chosen_and_padded():
    first = [["Survey"], [], ["x", "y", "ok"], [1.5, 2, True], [2.5], [3, 4, False]]
    _, rows, notes = read(saved(first=first, other=[["z"], [7], [8]]))
    assert_array_equal(rows, [[1.5, 2, 1], [2.5, np.nan, np.nan], [3, 4, 0]])
    assert "'other'" in notes
    assert read("t.xlsx", variable="other")[1].tolist() == [[7], [8]]


def test_a_cover_sheet_is_passed_over():
    cover = [["Annual survey"], [], ["Made", datetime.date(2024, 1, 31)], ["Version", 2]]
    _, rows, notes = read(saved(cover=cover, data=TABLE))
    assert_array_equal(rows, ROWS)
    assert "Read the sheet 'data'" in notes


def test_styled_empty_cells_far_out_add_nothing_to_read(monkeypatch):
    blocks, text = sheets._blocks, []
    monkeypatch.setattr(sheets, "_blocks", lambda *a: (text.append(b) or b for b in blocks(*a)))
    assert_array_equal(read(saved(data=TABLE))[1], ROWS)
    plain, text[:] = b"".join(text), []
    assert_array_equal(read(saved(["XFD1", "XFD20", "A1048576"], data=TABLE))[1], ROWS)
    assert b"".join(text) == plain


def test_decimal_commas_as_text_may_stand_beside_numbers():
    rows = [[str(a).replace(".", ","), b, str(c).replace(".", ",")] for a, b, c in TABLE]
    for how in ({}, {"decimal": ","}):
        assert_array_equal(read(saved(data=rows), **how)[1], ROWS)


def test_the_advice_on_an_ambiguous_comma_works():
    path = saved(data=[["a", "b"], ["1,250", 0.5], ["2,500", 1.5]])
    with pytest.raises(DataError, match="give the decimal mark"):
        read(path)
    assert read(path, decimal=",")[1].tolist() == [[1.25, 0.5], [2.5, 1.5]]
    assert read(path, decimal=".")[1].tolist() == [[1250, 0.5], [2500, 1.5]]


def with_column(name, values):
    return saved(data=[[*row, x] for row, x in zip(TABLE, [name, *values.tolist()], strict=True)])


DAYS = np.random.default_rng(0).integers(45_000, 45_700, len(ROWS))


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("order_date", DAYS),
        ("createdAt", DAYS + 0.25),
        ("DOB", DAYS - 20_000),
        ("t", np.sort(DAYS)),
    ],
)
def test_dates_as_day_numbers_are_left_out(name, days):
    _, rows, notes = read(with_column(name, days))
    assert_array_equal(rows, ROWS)
    assert f"{name!r} (dates as day numbers" in notes
    assert_array_equal(read("t.xlsx", columns=[name])[1][:, 0], days)


def test_numbers_that_only_might_be_days_stay_with_a_warning():
    with pytest.warns(DataWarning, match="'salary' looks like an identifier or a date"):
        assert_array_equal(read(with_column("salary", DAYS))[1][:, 3], DAYS)
