"""Columns are read as dates, and as any type in only the rows that need it."""

from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900
from policy_files import saved

from thiele.portfolio.reader import PolicyReader
from thiele.portfolio.remarks import Roles
from thiele.portfolio.sources import open_policies


def days(*dates):
    return [(each - date(1970, 1, 1)).days for each in dates]


def read(source, order=None, size=2, **options):
    """The days of the last column, and the faults as text."""
    policies = open_policies(pl.DataFrame({"born": source}) if isinstance(source, list) else source, ["born"])
    reader, last = PolicyReader(policies, Roles(), order), len(policies.headers) - 1
    found = [cells.column(last).dates(**options) for cells in reader.pieces([last], size)]
    return np.concatenate(found).tolist(), "\n".join(map(str, reader.faults.diagnostics()))


FORMS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d%m%Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y", "%d %m %Y"),
    *("%d-%b-%Y", "%d %B %Y", "%B %d, %Y", "%A, %d %B %Y", "%d%b%Y:%H:%M:%S", "%Y-%b-%d", "%Y年%m月%d日"),
    *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+01:00", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M%S"),
]


@pytest.mark.parametrize("form", FORMS)
def test_written_forms(form):
    moments = [datetime(1904, 1, 2, 23, 59) + timedelta(days=97 * n) for n in range(500)]
    assert read([each.strftime(form) for each in moments], size=200) == (days(*(each.date() for each in moments)), "")


@pytest.mark.parametrize(
    "cell",
    [19800401, 19800401.0, date(1980, 4, 1), datetime(1980, 4, 1, 23), "1st of April 1980", "1. Apr. 1980", "1980-4-1"],
)
def test_other_cells(cell):
    assert read([cell]) == (days(date(1980, 4, 1)), "")


def test_the_order_comes_from_the_whole_file():
    early = ["01/02/1980"] * 5
    assert read([*early, "13/02/1980"])[0][0] == days(date(1980, 2, 1))[0]
    assert read([*early, "02/13/1980"])[0][0] == days(date(1980, 1, 2))[0]
    assert read(early, "month first")[0][0] == days(date(1980, 1, 2))[0]
    assert read(["03/03/1980"]) == (days(date(1980, 3, 3)), "")


@pytest.mark.parametrize(
    ("cells", "order", "fault"),
    [
        (["1980-01-13", "01/02/1980"], None, "row 2, column `born`: `01/02/1980` is ambiguous"),
        (
            ["13/01/1980", "1/1/1980", "01/13/1980"],
            None,
            "`01/13/1980` does not exist when read day first, as in row 1",
        ),
        (["13/01/1980", "1/1/1980", "1/2/1980", "01/13/1980"], None, "row 4, column `born`: `01/13/1980` does not"),
        (["13/01/1980"], "month first", "does not exist when read month first"),
        (["1980-01-01", "2023-02-29"], None, "row 2, column `born`: `2023-02-29` is a date that does not exist"),
        (["31/04/1980"], None, "does not exist"),
        (["21/04/79"], "day first", "two-digit year"),
        (["1-Apr-30"], None, "two-digit year"),
        (["800401"], None, "two-digit year"),
        ([29312], None, "may count days"),
        (["1980-04"], None, "is not a date"),
        (["1 Jui 1980"], None, "is not a date"),
        (["0080-04-01"], None, "is not a date"),
        (["1980-04-01 25:00"], None, "is not a date"),
        ([date(1980, 4, 1), None], None, "row 2, column `born`: the cell is blank"),
    ],
)
@pytest.mark.parametrize("size", [2, 100])
def test_faults(cells, order, fault, size):
    assert fault in read(cells, order, size)[1]


def test_a_latest_day_can_settle_a_century():
    (latest,) = days(date(2026, 12, 31))
    assert read(["21/04/79", "01/02/27"], latest=latest) == (days(date(1979, 4, 21), date(1927, 2, 1)), "")
    assert "two-digit year" in read(["21/04/26"], latest=latest)[1]


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_a_workbooks_dates(epoch, tmp_path):
    book, day = openpyxl.Workbook(), date(1980, 4, 1)
    book.epoch = epoch
    for cell in ("born", day, datetime(1980, 4, 1, 18, 30), "1 April 1980", 19800401, (day - epoch.date()).days):
        book.active.append([cell])
    book.save(tmp_path / "book.xlsx")
    assert read(tmp_path / "book.xlsx") == (days(day) * 5, "")


def test_a_cell_is_a_fault_only_where_it_is_needed(tmp_path):
    policies = open_policies(saved(tmp_path, "id,mixed\n1,5\n2,\n3,1980-04-01\n4,NULL\n"), ["id"])
    reader = PolicyReader(policies, Roles(id_column=0))
    (cells,) = reader.pieces([1], 10)
    column, row = cells.column(1), np.arange(4)
    assert column.blank().tolist() == [False, True, False, True]
    assert column.numbers(row == 0)[0] == 5
    assert column.dates(row == 2)[2] == days(date(1980, 4, 1))[0]
    assert column.texts(row != 1).tolist() == ["5", "", "1980-04-01", "NULL"]
    assert not reader.faults
    column.numbers(row < 3)
    assert cells.bad.mask.tolist() == [False, True, True, False]
