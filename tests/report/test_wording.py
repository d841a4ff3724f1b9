"""What a report says, on its page and in its workbook."""

import datetime
import html
import json
import re
import shutil

import openpyxl
import pytest
from support import SPECS, contract, run

import thiele
from thiele.report.phrases import formula_words, rate_words
from thiele.report.plain import as_json

DATED = """contract "Dated"
input start = date("2020-02-29")
input apart = 3
input balance = 0
input credited = 3%
issued start
life x born date("1980-08-29")
term 5 years
account fund monthly now balance {
  opening: 0
  paid_in: month
  closing: (opening + paid_in) * (1 + credited)^0
}
benefits {
  claim: 1_000 + fund on death at end of month
}
premiums {
  regular: P every apart months in advance
}
basis b {
  interest: 0.03
  mortality: am92.ultimate
}
solve P by equivalence
expect value(fund, year: 1) = 78
"""


def words_of(loaded, folder, **options):
    """The page's text, without the listing of its source."""
    loaded.report(folder / "a.html", **options)
    page = (folder / "a.html").read_text().partition("<body>")[2].partition('<section id="source">')[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.replace("<wbr>", ""))).split())


def sheets_of(loaded, folder):
    loaded.report(folder / "a.xlsx")
    return {sheet.title: list(sheet.values)[1:] for sheet in openpyxl.load_workbook(folder / "a.xlsx")}


def test_formulas_in_words():
    assert (
        formula_words("by year { 1: 10%, 2..3: 7%\n 4..: 4% }")
        == "10% in year 1, 7% in years 2 to 3 and 4% from year 4"
    )
    assert formula_words('by year { 1..: 2_000 } * f("a * 1_000")') == '(2,000 from year 1) × f("a * 1_000")'
    assert rate_words("0.035") == "3.5%"


def test_a_dated_contract(tmp_path):
    loaded = contract(DATED)
    words = words_of(loaded, tmp_path)
    for said in (
        "issued on 29 February 2020",
        "born on 29 August 1980, and is aged 39.50 at issue",
        "P, premium every 3 months",
        "At a later valuation date it starts from balance",
        "credited 3%",
        "3% a year, effective",
        "only its ultimate rates are used",
        "2 2021-02-28 40.50",
        "5 2024-02-29 43.50",
        "60 rows",
    ):
        assert said in words
    assert not re.search("not x|maturity|decrement|Approximations", words)
    data = json.loads(as_json(loaded.value()))
    assert data["issued"] == data["inputs"]["start"] == "2020-02-29"


def test_the_workbook_has_what_the_page_has(tmp_path):
    sheets = sheets_of(contract(DATED), tmp_path)
    assert {"Contract", "Rates used", "Premium split", "Account fund by month", "Sign-off", "Source"} <= set(sheets)
    assert sheets["Inputs"][2] == ("start", datetime.datetime(2020, 2, 29))
    assert sheets["Inputs"][5] == ("credited", 0.03)
    assert sheets["Checks"][2][1:] == (78, 78, "passed")
    assert sheets["Account fund"][3] == (2, 78, 18.5, 300)


def test_checks_run_on_the_spec_as_written(tmp_path):
    words = words_of(thiele.load(SPECS / "term.contract", issue_age=50), tmp_path, basis="valuation")
    assert "4 of 4 checks passed, at the spec's defaults" in words
    assert "It is a select table, with a select period of 2 years" in words
    assert "1 of 1 checks failed" in words_of(contract(DATED.replace("= 78", "= 79"), apart=1), tmp_path)


def test_a_retrospective_reserve_is_blank_where_few_survive(tmp_path):
    note, _, *rows = sheets_of(thiele.load(SPECS / "immediate_annuity.contract"), tmp_path)["Reserves"]
    past = [row[3] for row in rows]
    assert "left blank" in note[0]
    assert past[30] == pytest.approx(rows[30][1], rel=0.01)
    assert past[-1] is None
    assert min(filter(None, past)) > -1


def test_the_largest_sensitivity_is_first(tmp_path):
    rows = sheets_of(thiele.load(SPECS / "term.contract"), tmp_path)["Sensitivity of expected loss"][2:]
    sizes = [abs(down) + abs(up) for _, _, down, up in rows]
    assert rows[0][0] == "Mortality"
    assert sizes == sorted(sizes, reverse=True)


def test_the_index_does_not_replace_a_page_that_the_template_includes(tmp_path):
    for folder in ("in", "out"):
        (tmp_path / folder).mkdir()
    shutil.copy(SPECS / "endowment.contract", tmp_path / "in")
    (tmp_path / "out/index.html").write_text("Our own words")
    template = '{% extends "report.html" %}{% block footer %}{% include "index.html" %}{% endblock %}'
    (tmp_path / "out/firm.html").write_text(template)
    assert run("report", "in", "-o", "out", "--template", "out/firm.html", cwd=tmp_path).returncode == 2
    assert (tmp_path / "out/index.html").read_text() == "Our own words"
    assert run("report", "in", "-o", "other", "--template", "out/firm.html", cwd=tmp_path).returncode == 0
    assert "Our own words" in (tmp_path / "other/endowment.html").read_text()
    assert "P, premium each year" in (tmp_path / "other/index.html").read_text()
