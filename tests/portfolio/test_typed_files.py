"""Workbooks, Parquet files and frames give the right values, or an error that names the cause."""

import uuid
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from policy_files import amounts, echo, refusal

from thiele.tables.life_table import BadTableError
from thiele.tables.workbooks import workbook_sheets


def workbook(folder, rows, corner=(0, 0)):
    """A pair is a formula and its stored value."""
    with xlsxwriter.Workbook(folder / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate(rows, corner[0]):
            for column, cell in enumerate(cells, corner[1]):
                if isinstance(cell, tuple):
                    sheet.write_formula(row, column, cell[0], None, cell[1])
                else:
                    sheet.write(row, column, cell)
    return folder / "book.xlsx"


def ids(source):
    return echo().portfolio(source).policies["policy_id"].to_list()


@pytest.mark.parametrize("corner", [(0, 0), (3, 2)])
def test_errors_and_uncalculated_formulas_are_named(corner, tmp_path):
    missing = ("=NA()", "#N/A")
    rows = [["policy_id", "amount"], [1, "=1000*2"], [2, ("=1/0", "#DIV/0!")], [missing, missing]]
    told, top = refusal(workbook(tmp_path, rows, corner)), corner[0]
    assert f"row {top + 2}, column `amount`: its formula was never calculated" in told
    assert f"row {top + 3}, column `amount`: `#DIV/0!` is a spreadsheet's error" in told
    assert f"row {top + 4}, column `policy_id`: `#N/A` is a spreadsheet's error" in told
    assert "3 of 3 rows" in told


def test_a_last_row_of_formulas_with_no_values_is_not_lost(tmp_path):
    book = openpyxl.Workbook()
    for row in (["amount"], [5], ["=A2*2"]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert "row 3, column `amount`: its formula was never calculated" in refusal(tmp_path / "book.xlsx")


def test_a_formula_matters_only_in_a_column_that_is_used(tmp_path):
    assert amounts(workbook(tmp_path, [["amount", "other"], [("=2*3", 6), "=A2*2"]])) == [6]


def test_a_tables_uncalculated_formula_is_not_zero(tmp_path):
    with pytest.raises(BadTableError, match=r"B2 .* never calculated"):
        workbook_sheets(workbook(tmp_path, [["age", "qx"], [30, "=1/80"]]).read_bytes())


def test_long_ids_keep_their_digits(tmp_path):
    numbers = [1234567890123456, 1234567890123457, 99999999999999991]
    written = workbook(tmp_path, [["policy_id"], [numbers[0]], [numbers[1]], [777]])
    # No float holds the last of them, so it is put into the XML.
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(tmp_path / "long.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v>777<", b"<v>%d<" % numbers[2]))
    assert ids(tmp_path / "long.xlsx") == list(map(str, numbers))
    assert ids(pl.DataFrame({"policy_id": list(map(float, numbers[:2]))})) == list(map(str, numbers[:2]))


def test_a_row_that_sums_its_column_is_a_total(tmp_path):
    rows = [["amount", "so far"], [100, ("=SUM(A$2:A2)", 100)], [200, ("=SUM(A$2:A3)", 300)], [("=SUM(A2:A3)", 300)]]
    assert amounts(workbook(tmp_path, rows)) == [100, 200]


def test_a_stored_number_has_no_decimal_mark(tmp_path):
    assert amounts(workbook(tmp_path, [["amount"], [1.125], ["1.500"], ["2,5"], [1 / 3]])) == [1.125, 1500, 2.5, 1 / 3]


def test_a_value_past_the_last_header(tmp_path):
    rows = [["amount"], [100, 0], [5], [None], [None, None, None, "a note beside the table"]]
    run = echo().portfolio(workbook(tmp_path, rows))
    assert run.policies["amounts"].to_list() == [100, 5]
    assert "past the last header is ignored in row 2:" in run.warnings[0]


def test_a_stray_cell_costs_nothing(tmp_path):
    book = openpyxl.Workbook()
    for place, value in {"B2": "amount", "D2": "policy_id", "B4": 30, "D4": "A", "XFD1048576": "x"}.items():
        book.active[place] = value
    book.save(path := tmp_path / "book.xlsx")
    assert (amounts(path), ids(path)) == ([30], ["A"])
    rows = workbook_sheets(path.read_bytes())[0].rows
    assert [(row.number, len(row.cells)) for row in rows] == [(2, 4), (4, 4), (1_048_576, 16_384)]


def test_ids_in_a_pandas_range_index(tmp_path):
    frame = pd.DataFrame({"amount": [1, 2, 3]}, pd.RangeIndex(1001, 1007, 2, name="policy_id"))
    frame.to_parquet(tmp_path / "book.parquet")
    assert ids(frame) == ids(tmp_path / "book.parquet") == [1001, 1003, 1005]


@pytest.mark.parametrize("kind", ["parquet", "pandas", "polars"])
def test_wide_decimals_uuids_and_booleans(kind, tmp_path):
    key, amount = uuid.UUID(int=2**100 + 7), Decimal("1.500")
    source = {"policy_id": [key], "amount": [amount], "smoker": [True]}
    if kind == "parquet":
        columns = {"policy_id": pa.array([key.bytes], pa.uuid()), "amount": pa.array([amount], pa.decimal256(50, 3))}
        pq.write_table(pa.table(source | columns), source := tmp_path / "book.parquet")
    else:
        source = pd.DataFrame(source) if kind == "pandas" else pl.DataFrame(source)
    found = echo().portfolio(source).policies
    assert found.select("policy_id", "amounts", "smokers").rows() == [(str(key), 1.5, 1)]


def test_a_folder_of_parts(tmp_path):
    for name, values in {"sex=F/part-10": [3.5], "sex=F/part-2": [1, 2], "sex=M/part-0": [4]}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pl.DataFrame({"amount": values}).write_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert echo().portfolio(tmp_path).policies.select("amounts", "males").rows() == [(1, 0), (2, 0), (3.5, 0), (4, 1)]
    pl.DataFrame({"amount": [5, None]}).write_parquet(last := tmp_path / "sex=M/part-1.parquet")
    assert "part-1.parquet:2:1: error: row 2, column `amount`: the cell is blank" in refusal(tmp_path)
    pl.DataFrame({"amount": [5], "count": [2]}).write_parquet(last)
    assert "only one of part-2.parquet and part-1.parquet has `count`" in refusal(tmp_path)
    last.write_text("amount\n5\n")
    assert "is not a Parquet file" in refusal(tmp_path)


def test_a_frames_repeated_ids_and_totals():
    (told,) = echo().portfolio(pl.DataFrame({"policy_id": [5, 7, 5, 5, 7]})).warnings
    assert "3 rows repeat an earlier policy id, and all are valued: `5` is in rows 1, 3, 4" in told
    assert amounts(pl.DataFrame({"policy_id": ["A", "B", "Total"], "amount": [1, 2, 3]})) == [1, 2]


def test_lists_and_periods_are_not_numbers():
    assert "`2020-01` is not a number" in refusal(pd.DataFrame({"amount": pd.PeriodIndex(["2020-01"], freq="M")}))
    assert "one number, text or date in each cell" in refusal(pl.DataFrame({"amount": [[1, 2]]}))
