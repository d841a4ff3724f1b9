"""`portfolio`, `explain`, `new` and `report` on a book whose values can be worked by hand.

Interest is zero and the force of mortality is constant, so every expected value here is a closed form.
"""

import datetime
import hashlib
import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
from support import SPECS

from thiele import cli
from thiele.cli.books import RunOptions, open_run
from thiele.dates import day_after, day_number, years_between
from thiele.portfolio import one_policy
from thiele.portfolio.profile import Profile
from thiele.portfolio.run import Request
from thiele.report.book import book_data, book_text

BASES = """
input birth_date = date("1980-01-01")
input start_date = date("2020-01-01")
issued start_date
life x born birth_date
basis best { interest: 0%
  mortality: force 0.01 }
basis heavy { interest: 0%
  mortality: force 0.02 }
"""
COVER = """contract "Cover"
input sum_assured = 1_000
term 10 years
benefits { claim: sum_assured on death immediately }
premiums { regular: P quarterly in advance }
solve P by equivalence
"""
PENSION = """contract "Pension"
input pension = 100
input rise = 0%
term 5 years
benefits { income: pension * (1 + rise)^(year - 1) monthly in arrears }
premiums { single: price at issue }
solve price by equivalence
"""
BOOK = """book "Year <end>"
policies from "extract.csv" dates "day first"
valued at date("2026-12-31")
skip where status == "Lapsed"
skip where status == "Dead"
columns {
  policy_id: policy_no
  birth_date: dob
  start_date: commenced
  count: lives
}
product cover from "cover.contract" where plan == "T" { sum_assured: benefit
  P: premium }
product pension from "pension.contract" where plan == "A" { pension: benefit / 12 }
total max(epv(loss), 0) as floored
show floored - epv_loss as cost_of_floor
expect skipped = 2
"""
EXTRACT = """In force,,,,,,,,
Policy No.,Plan,Status,DOB,Commenced,Benefit,Premium,Lives,Office
007,T,Live,01/01/1985,01/01/2025,100000,200,1,<b>
008,T,Live,01/07/1960,01/01/2018,50000,400,3,north
009,T,Lapsed,01/01/1985,01/01/2025,900000,,1,north
010,A,Live,01/01/1950,01/01/2025,12000,,1,north
011,A,Dead,,,,,,north
012,T,Live,01/01/1970,01/01/2010,70000,100,1,north
013,T,Live,01/01/1990,01/07/2027,20000,10,1,north
"""


def cover(sum_assured, premium, years, force=0.01):
    premiums = sum(premium * math.exp(-force * quarter / 4) for quarter in range(4 * years))
    return sum_assured * (1 - math.exp(-force * years)) - premiums


def reserves(force=0.01):
    return {
        "007": cover(100_000, 200, 8, force),
        "008": 3 * cover(50_000, 400, 1, force),
        "010": sum(1_000 * math.exp(-force * month / 12) for month in range(1, 37)),
        "012": 0.0,  # Its term has ended.
        "013": cover(20_000, 10, 10, force),  # It is still to be written.
    }


@pytest.fixture
def thiele(tmp_path, monkeypatch, capsys):
    """The command, run in this process, in a folder that holds the book."""
    files = {
        "cover.contract": COVER + BASES,
        "pension.contract": PENSION + BASES,
        "a.book": BOOK,
        "extract.csv": EXTRACT,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GITHUB_ACTIONS", raising=False)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def command(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["thiele", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as leaving:
            cli.run()
        done = subprocess.CompletedProcess(line, leaving.value.code or 0, *capsys.readouterr())
        assert done.returncode == status, done.stderr
        return done

    return command


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


def words(text):
    return " ".join(text.split())


def sheets(name):
    """The rows under each sheet's header."""
    return {sheet.title: list(sheet.iter_rows(min_row=4, values_only=True)) for sheet in openpyxl.load_workbook(name)}


# thiele portfolio


def test_the_summary_reconciles_the_rows_and_names_the_unknowns(thiele):
    done = thiele("portfolio a.book")
    floor = -sum(value for value in reserves().values() if value < 0)
    for said in (
        'Read 7 Skipped where status == "Lapsed" 1 Skipped where status == "Dead" 1',
        "Valued as cover 4 Valued as pension 1 Valued 5",
        "Unknowns read, in cover P",
        "Unknowns solved, in pension price",
        "Totals at 2026-12-31, on basis best",
        f"{sum(reserves().values()):,.2f}",
        f"cost_of_floor {floor:,.2f}",
    ):
        assert said in words(done.stdout)
    assert "1 policy is past the end of its term" in done.stderr


def test_json_is_all_that_is_printed(thiele):
    found = json.loads(thiele("portfolio a.book --json --basis heavy --by product --by office -o out.csv").stdout)
    wanted = reserves(0.02)
    assert found["totals"]["epv_loss"] == pytest.approx(sum(wanted.values()))
    assert found["by_product"]["pension"]["epv_loss"] == pytest.approx(wanted["010"])
    assert found["shows"] == {"cost_of_floor": pytest.approx(-wanted["008"])}
    assert (found["date"], found["rows"]["read"], found["rows"]["valued"]) == (
        "2026-12-31",
        7,
        {"cover": 4, "pension": 1},
    )
    groups = [(row["product"], row["Office"], row["policies"]) for row in found["subtotals"]]
    assert groups == [("cover", "<b>", 1), ("cover", "north", 3), ("pension", "north", 1)]
    assert len(found["warnings"]) == 2
    assert pl.read_csv("out.csv")["epv_loss"].to_list() == pytest.approx(list(wanted.values()))


def test_the_date_and_inputs_can_be_set(thiele):
    found = json.loads(thiele("portfolio a.book --json --date 2028-12-31 --set rise=10%").stdout)
    last_year = sum(1_000 * 1.1**4 * math.exp(-0.01 * month / 12) for month in range(1, 13))
    assert found["by_product"]["pension"]["epv_loss"] == pytest.approx(last_year)


def test_a_spec_is_valued_at_a_date(thiele):
    Path("own.csv").write_text("start_date,P\n2025-01-01,2\n")
    found = json.loads(thiele("portfolio cover.contract own.csv --json --date 2026-12-31").stdout)
    assert found["totals"]["epv_loss"] == pytest.approx(cover(1_000, 2, 8))
    assert "birth_date = 1980-01-01" in thiele("portfolio cover.contract own.csv --date 2026-12-31").stdout


def test_cashflows_are_split_and_have_real_dates(thiele):
    for name in ("flows.csv", "flows.parquet", "flows.xlsx"):
        thiele("portfolio a.book --cashflows-by office --cashflows", name)
    first = pl.read_parquet("flows.parquet").row(0, named=True)
    assert (first["date"], first["product"], first["office"]) == (datetime.date(2027, 12, 31), "cover", "<b>")
    assert first["claim"] == pytest.approx(100_000 * (1 - math.exp(-0.01)))
    assert Path("flows.csv").read_text().splitlines()[1].startswith("1,2027-12-31,cover,<b>,")
    assert openpyxl.load_workbook("flows.xlsx").active["B2"].value == datetime.datetime(2027, 12, 31)


def test_policies_that_left_the_kernel_are_counted(thiele):
    run = open_run(Path("a.book"), RunOptions(), Request(), [])
    run.collected()
    run.outputs.tallies["general path: a steep hazard"] += 3
    assert "a steep hazard 3" in words(book_text(run))
    assert book_data(run)["general_path"]["a steep hazard"] == 3


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("portfolio a.book -o extract.csv", "one of the files"),
        ("portfolio a.book other.csv -o extract.csv", "one of the files"),
        ("portfolio a.book other.csv --cashflows other.csv", "one of the files"),
        ("portfolio a.book -o rates.csv", "one of the files"),
        ("portfolio a.book --report a.book", "one of the files"),
        ("portfolio a.book -o out.csv --date 31/12/2026", "write a date such as"),
        ("portfolio a.book -o out.csv --basis hevy", "did you mean `heavy`"),
        ("portfolio a.book -o out.csv --set rose=1%", "not an input or an unknown of any product"),
        ("portfolio a.book --cashflows-by office", "add `--cashflows FILE`"),
        ("portfolio a.book bad.csv -o out.csv --report out.html", "row 4, column `DOB`"),
        ("portfolio cover.contract", "needs a valuation date"),
        ("portfolio cover.contract --date 2026-12-31", "no policy file"),
        ("report a.book -o rates.csv", "one of the files"),
        ("report a.book -o out.pdf", "cannot be written as"),
        ("report a.book --template a.html", "leave out --template"),
        ("report cover.contract --date 2026-12-31", "for a file of policies"),
        ("report . -o site --basis heavy", "for one spec or book"),
        ("explain a.book", "add `--policy ID`"),
        ("explain a.book --policy 7", "did you mean `007`"),
        ("explain a.book --policy 99", "there is no policy `99` in extract.csv"),
        ("explain a.book --policy 007 -o extract.csv", "one of the files"),
        ("explain a.book --policy 009 -o out.csv", "is skipped"),
        ("explain a.book --policy 008 --policies bad.csv", "row 4, column `DOB`"),
        ("explain cover.contract --policy 1", "add `--policies FILE`"),
        ("explain cover.contract", "nothing to explain"),
        ("new book", "drafted from a policy file"),
        ("new book extract.csv -o a.book", "already exists"),
        ("new book extract.csv -o extract.txt", "ends in .book"),
        ("new term extract.csv", "only a book"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, cause, thiele, tmp_path):
    Path("other.csv").write_text(EXTRACT)
    Path("bad.csv").write_text(EXTRACT.replace("01/07/1960", "31/06/1960"))
    Path("rates.csv").write_text("age,rate\n30,0.1\n31,0.1\n")
    edit("a.book", "expect", 'table rates from "rates.csv"\nexpect')
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in thiele(command, status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


# thiele explain


@pytest.mark.parametrize("policy", reserves())
def test_a_policys_working_sums_to_its_figure_in_the_run(policy, thiele, monkeypatch):
    monkeypatch.setattr(one_policy, "_PIECE", 2)
    found = json.loads(thiele("explain a.book --json -o working.parquet --policy", policy).stdout)
    totals = found["result"], found["results"]["epv_loss"], pl.read_parquet("working.parquet")["value"].sum()
    assert totals == pytest.approx([reserves()[policy]] * 3, abs=1e-6)


def test_a_trace_shows_where_each_input_came_from(thiele):
    said = words(thiele("explain a.book --policy 010").stdout)
    for part in (
        "Row 6 of extract.csv",
        "Office north",
        "birth_date 1950-01-01 column DOB",
        "pension 1000 benefit / 12",
        "rise 0 its default",
        "Duration in years 2.000000 Policy year 3",
        "Age of x at issue 75.000000 Age of x now 77.000000",
        f"2027-02-01 2.0833 income alive 1,000.00 {math.exp(-0.01 / 12):.8f} 1.00000000",
        f"3 {sum(1_000 * math.exp(-0.01 * month / 12) for month in range(1, 13)):,.2f}",
    ):
        assert part in said


def test_any_present_value_of_a_specs_policy_can_be_traced(thiele):
    Path("own.csv").write_text("start_date,P\n2020-01-01,1\n2025-01-01,2\n")
    command = "explain cover.contract epv(claim) --policies own.csv --policy 2 --date 2026-12-31 --basis heavy --json"
    assert json.loads(thiele(command).stdout)["result"] == pytest.approx(cover(1_000, 0, 8, 0.02))


@pytest.mark.parametrize("command", ["a.book --policy 007", "cover.contract epv(loss)"])
def test_a_terminal_gets_the_years_unless_detail_is_asked_for(command, thiele, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    brief, whole = (thiele(f"explain {command} {more}").stdout.splitlines() for more in ("", "--detail"))
    assert len(whole) > len(brief) + 30
    assert max(map(len, brief + whole)) <= 80


def test_an_id_may_come_from_a_formula(thiele):
    edit("a.book", "policy_id: policy_no", "policy_id: if blank(policy_no) then office else policy_no")
    assert json.loads(thiele("explain a.book --json --policy 010").stdout)["row"] == 6


def test_a_skipped_policy_names_its_rule(thiele):
    assert 'skipped at a.book:5, where status == "Dead"' in thiele("explain a.book --policy 011").stdout


def test_a_repeated_id_needs_its_row_unless_the_others_are_skipped(thiele):
    edit("extract.csv", "009,", "010,")
    edit("extract.csv", "008,", "007,")
    assert json.loads(thiele("explain a.book --json --policy 010").stdout)["row"] == 6
    assert "rows 3, 4 of" in thiele("explain a.book --policy 007", status=2).stderr
    found = json.loads(thiele("explain a.book --json --policy 007 --row 4").stdout)
    assert found["result"] == pytest.approx(reserves()["008"])


@pytest.mark.parametrize("start", [datetime.date(2024, 1, 31), datetime.date(2020, 2, 29), datetime.date(2023, 6, 15)])
def test_the_date_of_a_time_undoes_years_between(start):
    days = day_number(start) + np.arange(800.0)
    assert [day_after(days[0], years) for years in years_between(days[0], days)] == days.tolist()


# thiele new book


def test_a_draft_is_formatted_and_values_nothing_until_it_is_filled_in(thiele):
    thiele("new book extract.csv -o books/draft.book")
    thiele("fmt --check books/draft.book")
    text = Path("books/draft.book").read_text()
    assert [line for line in text.splitlines() if line and not line.startswith("#")] == [
        'book "extract"',
        'policies from "../extract.csv"',
        "columns {",
        "  policy_id: policy_no",
        "}",
        'product a from "TODO.contract" where plan == "A"',
        'product t from "TODO.contract" where plan == "T"',
    ]
    assert 'TODO: add dates "day first" or dates "month first"' in text
    assert "TODO: add `count: lives`" in text
    assert "there is no file books/TODO.contract" in thiele("portfolio books/draft.book", status=2).stderr


def test_awkward_headers_still_give_a_book_that_parses(thiele):
    Path("odd.csv").write_text(
        'if,2nd life,"a ""b""\nc",Sum (£),Sum ($),Product\n1,2,Ann Lee,4,5,1-A\n1,2,Bo Ng,4,5,1 a\n'
    )
    thiele("new book odd.csv -o odd.book")
    thiele("fmt --check odd.book")
    text = Path("odd.book").read_text()
    for part in ('column("2nd life")', 'column("Sum ($)")', "product plan_1_a ", "product plan_1_a_ "):
        assert part in text
    assert "Ann Lee" not in text


# thiele report


def test_the_workbook_has_the_figures_as_numbers(thiele):
    thiele("report a.book -o report.xlsx")
    found, wanted = sheets("report.xlsx"), reserves()
    summary = dict(found["Summary"])
    assert summary["Reserve"] == pytest.approx(sum(wanted.values()))
    # Neither the policy that has ended nor the one still to be written is in force.
    assert summary["Sums assured"] == 100_000 + 3 * 50_000
    assert summary["Premiums a year"] == 4 * 200 + 3 * 4 * 400
    assert summary["Regular benefits a year"] == 12_000
    assert (summary["Valuation date"], summary["Checks"]) == ("The end of 31 December 2026", "The one check passed.")
    assert [row[1] for row in found["Largest policies"]] == sorted(wanted, key=wanted.get, reverse=True)
    assert ("cover", "Oldest life", "008", 4, 66.5) in [row[:5] for row in found["Oddest policies"]]
    assert dict(found["Files"])["extract.csv"] == hashlib.sha256(EXTRACT.encode()).hexdigest()
    assert set(dict(found["Files"])) == {"extract.csv", "a.book", "cover.contract", "pension.contract"}
    # With no interest, the cashflows sum to the reserve.
    assert sum(row[-1] for row in found["Run-off"]) == pytest.approx(sum(wanted.values()))


def test_monthly_steps_give_the_same_yearly_run_off(thiele):
    thiele("portfolio a.book --report yearly.xlsx")
    thiele("portfolio a.book --report monthly.xlsx --step monthly")
    yearly, monthly = ([row[2:] for row in sheets(name)["Run-off"]] for name in ("yearly.xlsx", "monthly.xlsx"))
    assert np.array(monthly) == pytest.approx(np.array(yearly))


def test_the_page_can_be_signed_and_keeps_text_as_text(thiele):
    Path("curve.csv").write_text("term,rate\n1,2%\n10,3%\n")
    edit(
        "pension.contract",
        "basis best { interest: 0%",
        'table curve from "curve.csv"\nbasis best { interest: spot curve',
    )
    thiele("portfolio a.book --by office --report a.html")
    page = Path("a.html").read_text()
    for part in (
        "31 December 2026",
        "Year &lt;end&gt;",
        "&lt;b&gt;",
        "Approved by",
        'aria-label="The yield curve"',
        "3.00%",
    ):
        assert part in page
    assert not any(part in page for part in ("<b>", "<end>", "EPV of loss", "Stresses and capital"))


def test_the_report_holds_the_run_to_the_books_checks(thiele):
    def summary(options=""):
        thiele(f"report a.book -o report.xlsx {options}")
        return dict(sheets("report.xlsx")["Summary"])["Checks"]

    thiele("check --update a.book")
    assert summary() == summary("--date 2026-12-31 --basis best") == "All 2 checks passed."
    assert summary("--basis heavy") == "The book's own checks were not run, since this valuation has another basis."
    edit("extract.csv", "Lapsed,01/01/1985,01/01/2025,900000,", "Live,01/01/1985,01/01/2025,900000,1")
    assert summary() == "2 of 2 checks FAILED."


def profile_of(path, policies=None, **request):
    run = open_run(Path(path), RunOptions(policies), Request(**request), [])
    profile = Profile(run.programs)
    run.outputs.watchers.append(profile.take)
    run.collected()
    return profile


def test_the_profile_does_not_depend_on_the_pieces(thiele):
    whole, pieces = profile_of("a.book"), profile_of("a.book", batch_size=1)
    assert [each.id for each in pieces.largest] == [each.id for each in whole.largest]
    assert pieces.products["cover"].amounts == whole.products["cover"].amounts
    ages = pieces.products["cover"].spreads["age"]
    assert (ages.lowest.policy.id, ages.highest.policy.id, ages.mean) == ("013", "008", (42 + 66.5 + 57 + 37) / 4)


def test_amounts_in_force_follow_windows_and_states(thiele):
    Path("joint.contract").write_text("""
        life x aged 40
        life y aged 40
        status x or y
        term 30 years
        benefits {
          early: 500 on death immediately in years 1..2
          late: 2_000 on death immediately in years 3..
          bonus: 10 * year on death immediately in years 3..
          widow: 30 monthly in advance while y and not x in years 10..
        }
        premiums { regular: 7 monthly in advance while x and y in years 1..5 }
        basis b { interest: 0%
          mortality: force 0.01 }
    """)
    Path("own.csv").write_text("duration_months,state\n48,x and y\n60,x and y\n48,x and not y\n360,x and y\n")
    amounts = profile_of("joint.contract", Path("own.csv")).products[""].amounts
    assert amounts == {"sum_assured": 2_050 + 2_060 + 2_050, "income": 2 * 360, "premium": 84}


def test_a_contracts_report_can_be_on_another_basis(thiele):
    edit("cover.contract", "P quarterly", "P / 4 quarterly")
    thiele("report cover.contract --basis heavy -o heavy.html")
    annuity = -cover(0, 1, 10)
    assert f"{cover(1_000, cover(1_000, 0, 10) / annuity, 10, 0.02):,.2f}" in Path("heavy.html").read_text()


@pytest.mark.parametrize("name", ["../benchmarks/markov_income", "unit_linked", "with_profits", "spouse_pension"])
def test_each_kind_of_product_is_reported_and_traced(name, thiele):
    Path("own.csv").write_text("duration_months,count\n0,1\n31,2\n")
    spec = SPECS / f"{name}.contract"
    thiele("portfolio", spec, "own.csv", "-o", "out.csv", "--report", "out.xlsx")
    assert dict(sheets("out.xlsx")["Summary"])["Checks"].endswith("passed.")
    for policy, reserve in pl.read_csv("out.csv")["policy_id", "epv_loss"].rows():
        found = json.loads(thiele("explain --json --policies own.csv --policy", policy, spec).stdout)
        assert sum(row["value"] for row in found["rows"]) == pytest.approx(reserve, abs=1e-5)


def test_stresses_and_capital_have_a_section(thiele):
    Path("risks.contract").write_text("stress doubled {\n  mortality: force 2 * base\n  lapse: 2 * base\n}\n")
    lines = (
        'import "risks.contract"\ntotal epv(loss, stress: doubled) as stressed\nshow stressed - epv_loss as capital\n'
    )
    edit("a.book", "expect", lines + "expect")
    assert "not used lapse: 2 * base" in words(thiele("portfolio a.book --report report.xlsx").stdout)
    found, stressed = sheets("report.xlsx"), sum(reserves(0.02).values())
    rise = pytest.approx(stressed - sum(reserves().values()))
    assert found["Stresses"][0][:3] == ("stressed", pytest.approx(stressed), rise)
    assert found["Capital"] == [("capital", "stressed - epv_loss", rise)]
    assert [row[2] for row in found["Stress definitions"]] == ["cover, pension", "nothing, so it is not used"]
    assert [row[0] for row in found["Results"]] == ["floored", "cost_of_floor"]
    traced = json.loads(thiele("explain a.book --json --policy 007", "epv(loss, stress: doubled)").stdout)
    assert sum(row["value"] for row in traced["rows"]) == pytest.approx(reserves(0.02)["007"])
