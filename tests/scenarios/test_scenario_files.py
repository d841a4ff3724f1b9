"""Scenario files give the same levels in every layout, and their faults are named by scenario and period."""

import io
import pickle

import numpy as np
import openpyxl
import polars as pl
import pytest

from thiele.scenarios import sources
from thiele.scenarios.reader import read_scenarios
from thiele.tables.life_table import BadTableError

LEVELS = "scenario,year,equity,cash\n1,0,100,1\n1,1,110,1.02\n1,2,99,1.0404\n2,0,100,1\n2,1,80,1.03\n2,2,100,1.0815\n"
RETURNS = "scenario,year,equity,cash\n1,1,0.1,0.02\n1,2,-0.1,0.02\n2,1,-0.2,0.03\n2,2,0.25,0.05\n"
ACROSS = (
    "scenario,index,year 0,year 1,year 2\n"
    "1,equity,100,110,99\n1,cash,1,1.02,1.0404\n2,equity,100,80,100\n2,cash,1,1.03,1.0815\n"
)
EQUITY = np.array([[100, 100], [110, 80], [99, 100]])
CASH = np.array([[1, 1], [1.02, 1.03], [1.0404, 1.0815]])
HEADER, *ROWS = LEVELS.splitlines(keepends=True)


def read(data, is_returns=False, sheet=None):
    return read_scenarios("file", data.encode() if isinstance(data, str) else data, is_returns, sheet)


def levels(paths, name):
    return np.exp(paths.logs(name, 1))


def assert_is_the_example(paths, start=100):
    assert (paths.count, paths.labels, paths.frequency, paths.last) == (2, ("1", "2"), 1, 2)
    assert paths.names == ("equity", "cash")
    assert levels(paths, "equity") == pytest.approx(EQUITY * start / 100, rel=1e-13)
    assert levels(paths, "cash") == pytest.approx(CASH, rel=1e-13)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append([float(cell) if cell[:1].isdigit() else cell for cell in line.split(",")])
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(text, **types):
    pl.read_csv(text.encode()).cast(types).write_parquet(file := io.BytesIO())
    return file.getvalue()


def stacked():
    frame = pl.read_csv(LEVELS.encode()).unpivot(index=["scenario", "year"])
    return frame.write_csv()


SAME_LEVELS = {
    "plain": LEVELS,
    "any order": HEADER + "".join(ROWS[at] for at in (5, 1, 3, 0, 4, 2)),
    "decimal commas": LEVELS.replace(",", ";").replace(".", ","),
    "spaces": LEVELS.replace(",", "   "),
    "padded": LEVELS.replace(",", " , "),
    "trailing commas": LEVELS.replace("\n", ",\n"),
    "utf-16": LEVELS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": LEVELS.replace("\n", "\r"),
    "titles and notes": f"Générateur; v2\nScenarios,2\nPaths,2,Years,2\n\n{LEVELS},,,\nSource: us\n".encode("cp1252"),
    "joined files": HEADER + "".join(ROWS[:3]) + HEADER + "".join(ROWS[3:]),
    "synonyms": LEVELS.replace(HEADER, "Scenario ID,Time step (years),Equity,CASH\n"),
    "camel case": LEVELS.replace(HEADER, "SimNo,ProjectionYear,Equity,Cash\n"),
    "stacked": stacked(),
    "across": ACROSS,
    "across, names in any case": ACROSS.replace("2,equity", "2,EQUITY"),
    "across, unit in the corner": ACROSS.replace("year ", "").replace("scenario", "Trial / Year"),
    "across, unit above": ",,Year\n" + ACROSS.replace("year ", ""),
    "across, letters": ACROSS.replace("year ", "Y"),
    "parquet": parquet(LEVELS),
    "parquet of other types": parquet(LEVELS, scenario=pl.Float64, year=pl.UInt8, cash=pl.String),
    "parquet across": parquet(ACROSS, index=pl.Categorical),
    "workbook": workbook(Notes="About this file", Data=LEVELS),
    "a sheet for each index": workbook(
        Equity="path,Y0,Y1,Y2\n2,100,80,100\n1,100,110,99", Cash="path,Y0,Y1,Y2\n1,1,1.02,1.0404\n2,1,1.03,1.0815"
    ),
}


@pytest.mark.parametrize("form", SAME_LEVELS)
def test_levels(form):
    assert_is_the_example(read(SAME_LEVELS[form]))


@pytest.mark.parametrize(
    "text",
    [
        RETURNS,
        RETURNS + "1,0,0,0\n2,0,,-\n",
        "sim;yr;equity;cash\n1;1;10%;2,0%\n1;2;−10 %;2%\n2;1;-20%;3%\n2;2;25%;5%\n",
        "sim,yr,equity (%),cash %\n1,1,10,2\n1,2,-10,2\n2,1,-20,3\n2,2,25,5%\n",
        "sim,asset,y1,y2\n1,equity (%),10,-10\n2,equity (%),-20,25\n1,cash,.02,.02\n2,cash,.03,.05\n",
    ],
)
def test_returns(text):
    assert_is_the_example(read(text, is_returns=True), start=1)


@pytest.mark.parametrize(
    ("unit", "times", "frequency"),
    [("year", "0 0.08 0.1667", 12), ("year", "0 0,25 0,5", 4), ("month", "0 6 12", 2), ("quarter", "0 1 2", 4)],
)
def test_frequency(unit, times, frequency):
    paths = read(f"path;{unit};fund\n" + "".join(f"a;{time};100\n" for time in times.split()))
    assert (paths.frequency, paths.last, paths.names) == (frequency, 2 / frequency, ("fund",))


@pytest.mark.parametrize(("labels", "ordered"), [("10 9 1", "1 9 10"), ("up 10 base", "up 10 base")])
def test_order_of_scenarios(labels, ordered):
    level = {label: 2 + at for at, label in enumerate(labels.split())}
    paths = read("scenario,m0,m1\n" + "".join(f"{label},1,{level[label]}\n" for label in level))
    assert paths.labels == tuple(ordered.split())
    assert levels(paths, "index")[1] == pytest.approx([level[label] for label in paths.labels])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_in_many_pieces(monkeypatch, encoding):
    monkeypatch.setattr(sources, "_CHUNK_BYTES", 1001)
    random = np.random.default_rng(1)
    wanted = np.exp(random.normal(0, 0.05, (25, 30)).cumsum(axis=0))
    rows = [f"{k + 1},{month},{level:.17g}\r\n" for (month, k), level in np.ndenumerate(wanted)]
    paths = read(("sim,month,equity\r\n" + "".join(random.permutation(rows))).encode(encoding))
    logs = pickle.loads(pickle.dumps(paths)).logs("equity", 2)
    assert logs == pytest.approx(np.log(wanted), abs=1e-15)
    assert logs.flags.c_contiguous and not logs.flags.writeable


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (LEVELS.replace(ROWS[4], ""), "scenario 2 has no year 1"),
        (LEVELS + ROWS[4], "scenario 2 has year 1 more than once"),
        (LEVELS.replace("2,2,", "2,1,"), "scenario 2 has year 1 more than once"),
        (LEVELS.replace(ROWS[2], ""), "scenario 1 ends at year 1, but scenario 2 runs to year 2"),
        (ACROSS.replace("2,cash,1,1.03,1.0815\n", ""), "scenario 2 of `cash` has no year 0"),
        (RETURNS, "scenario 1 has no year 0.*add `returns`"),
        (LEVELS.replace("year", "Time step"), "`Time step` count months or years"),
        (ACROSS.replace("year ", ""), "across the top months or years"),
        (LEVELS.replace("2,1,", "2,1.3,"), "year 1.3 in scenario 2 is not a whole number of months"),
        (LEVELS.replace("2,1,", "2,2026,"), "year 2026 in scenario 2 is not a time from the valuation date"),
        (LEVELS.replace("2,1,", "2,one,"), "scenario 2 has `one` for a year"),
        (LEVELS.replace("2,1,", ",1,"), "after scenario 2 has numbers but no scenario"),
        (LEVELS.replace("1.03", "1,03"), "row 6 has 5 values under 4 headers"),
        (ACROSS + "Mean,equity,100,95,99.5\n", "`Mean` looks like a summary"),
        ("sim,weight,y0,y1\n1,0.9,1,2\n2,0.1,1,3\n", "different weights"),
        ("sim,y0,y5\n1,1,2\n", "60 months apart"),
        (HEADER, "no rows"),
        ("", "no header"),
        (b"\x1f\x8b\x08\0\x81", "not CSV, Parquet or Excel"),
        (parquet(LEVELS)[:-20], "not a Parquet file"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_faults_of_the_file(data, message):
    with pytest.raises(BadTableError, match=message):
        read(data)


def growth_factors():
    factors = np.random.default_rng(2).normal(1.005, 0.04, (30, 24))
    header = "sim," + ",".join(f"m{month}" for month in range(25))
    return "\n".join([header, *(f"{k + 1},1," + ",".join(map(str, row)) for k, row in enumerate(factors))])


@pytest.mark.parametrize(
    ("text", "is_returns", "message"),
    [
        (LEVELS.replace("80", "0"), False, "is 0 in scenario 2, year 1, but a level must be positive"),
        (LEVELS.replace("80", ""), False, "blank in scenario 2, year 1"),
        (LEVELS.replace("80", "inf"), False, "`inf` in scenario 2, year 1"),
        (LEVELS.replace("80", "8000"), False, "scenario 2, year 1, which is over 50 times"),
        (ACROSS.replace("80", "#REF!"), False, "`#REF!` in scenario 2, year 1"),
        (RETURNS + "1,0,0,0\n2,0,0,0\n", False, "scenario 1, year 0, and its values look like returns"),
        ("sim,y0,y1,y2\n1,1,0.03,0.04\n", False, "scenario 1, year 1, and its later values look like returns"),
        pytest.param(growth_factors(), False, "scenario 1, month 1, and its values look like 1 plus", id="factors"),
        ('sim,y0,y1\n1,1,"1,035"\n', False, "`1,035` is ambiguous"),
        (LEVELS, True, "is 100 in scenario 1, year 0, so its values look like levels"),
        ("sim,y1,y2\n1,1.1,0.99\n", True, "scenario 1, year 1, and its values look like levels"),
        ("sim,y1,y2\n1,7.5,-3.2\n", True, "scenario 1, year 1, and its returns look like percentages"),
        ("sim,month,cash\n" + "".join(f"1,{m},0.2\n" for m in range(1, 25)), True, "look like percentages"),
        ("Returns in %\n" + RETURNS, True, "mentions a unit"),
        (RETURNS.replace("cash\n", "cash\n,,%,%\n"), True, "mentions a unit"),
        (RETURNS.replace("-0.2", "-1"), True, "scenario 2, year 1, which is a return of -100% or less"),
        (RETURNS.replace("-0.2", "n/a"), True, "blank in scenario 2, year 1"),
        (LEVELS.replace("cash", "Equity"), False, "more than one index called `equity`"),
    ],
)
def test_faults_of_an_index_wait_until_it_is_used(text, is_returns, message):
    paths = read(text, is_returns)
    with pytest.raises(BadTableError, match=message):
        paths.logs(paths.names[0], 1)


def test_other_columns_do_no_harm():
    paths = read("sim,year,model,Short rate,cash\n1,0,HW,-0.002,1\n1,1,HW,0.001,0.998\n")
    assert paths.names == ("model", "short_rate", "cash")
    assert levels(paths, "cash")[:, 0] == pytest.approx([1, 0.998])


def test_choosing_a_sheet():
    data = workbook(Base=LEVELS, Shocked=LEVELS.replace("80", "60"))
    assert_is_the_example(read(data, sheet="Base"))
    with pytest.raises(BadTableError, match="choose a sheet"):
        read(data).logs("equity", 1)
    with pytest.raises(BadTableError, match='did you mean "Shocked"'):
        read(data, sheet="Shoked")
