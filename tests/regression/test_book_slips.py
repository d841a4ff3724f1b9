"""The slips that people make in a book, its extract and its stresses, and what they are told of each."""

import json

import pytest
from support import ROOT, contract, run

import thiele
from thiele.check.books import compile_book
from thiele.portfolio.run import Request, Run
from thiele.regression.books import summed
from thiele.report.book import book_data, book_text
from thiele.report.folder import write_reports

OFFICE = """
input born_on = date("1980-01-01")
input start = date("2020-01-01")
basis best {
  interest: 0%
  mortality: rate 10%
}
"""
PRODUCT = """
import "office.contract"
input units = 0
issued start
life x born born_on
term 10 years
account fund yearly now units {
  opening: 0
  closing: opening
}
benefits { maturity: fund at maturity }
"""
BOOK = """
book "Office"
policies from "extract.csv"
valued at date("2026-12-31")
skip where status == "Lapsed"
columns {
  born_on: dob
  start: began
  units: value
}
product a from "product.contract" where plan == "A"
product b from "product.contract" where plan == "B"
"""
EXTRACT = """plan,status,dob,began,value,count
B,Live,1970-01-01,2018-01-01,100,1000
A,Live,1971-01-01,2018-01-01,200,1000
A,Lapsed,1972-01-01,2018-01-01,300,1
"""
SICKNESS = """
states active, disabled, dead
status not dead
term 2 years
benefits { income: 100 yearly in arrears while disabled }
basis best {
  interest: 0%
  active -> disabled: force 0.1
  active -> dead: force 0.01
}
"""
ILLNESS = """
life x aged 40
decrements lapse, critical_illness
term 2 years
benefits { claim: 100 on critical_illness immediately }
basis best {
  interest: 0%
  mortality: rate 1%
  lapse: rate 5%
  critical_illness: rate 1%
}
"""
SOLVENCY = (ROOT / "src/thiele/starters/solvency2.contract").read_text()


@pytest.fixture
def office(tmp_path):
    def write(book=BOOK, extract=EXTRACT, library=OFFICE):
        files = {"office.contract": library, "product.contract": PRODUCT, "extract.csv": extract, "office.book": book}
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        return tmp_path / "office.book"

    return write


def valued(book):
    return summed(Run(compile_book(book), Request()))


def warnings(book):
    return [each.message for each in valued(book).warnings()]


def errors(book):
    with pytest.raises(thiele.ThieleError) as caught:
        valued(book)
    return caught.value.diagnostics


def capital_book(folder, spec, library=SOLVENCY):
    book = 'import "solvency.contract"\npolicies from "one.csv"\nproduct cover from "cover.contract"\n'
    files = {"cover.contract": spec, "solvency.contract": library, "one.csv": "policy_id,count\nA,1\n", "c.book": book}
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "c.book"


def test_a_sound_book_has_no_warning_and_marks_the_thousands_of_its_count(office):
    done = valued(office())
    assert done.warnings() == []
    assert "count 1,000 1,000 2,000" in " ".join(book_text(done).split())


def test_a_rule_that_skips_nothing(office):
    (message,) = warnings(office(BOOK.replace("Lapsed", "Lapse")))
    assert message.startswith("this rule skips no row of")


@pytest.mark.parametrize(
    ("line", "meaning"),
    [("born_on: dob", "date of birth"), ("start: began", "date of issue"), ("units: value", "balance today")],
)
def test_a_column_that_was_forgotten(office, line, meaning):
    said = "nothing sets `{}`, so every policy of product `{}` has the default for its {}"
    assert warnings(office(BOOK.replace(line, ""))) == [said.format(line.split(":")[0], each, meaning) for each in "ab"]


def test_a_row_of_broken_references_is_one_error(office):
    fault, _ = errors(office(extract=EXTRACT.replace("1970-01-01,2018-01-01,100", "#REF!,#REF!,#REF!")))
    assert fault.message == "row 2, columns `dob`, `began` and `value`: `#REF!` is a spreadsheet's error"
    assert fault.place.endswith(":2:3")


def test_broken_references_in_different_rows_are_told_apart(office):
    found = errors(office(extract=EXTRACT.replace("1970-01-01", "#REF!").replace(",200,", ",#REF!,")))
    assert [each.message.partition(":")[0] for each in found[:-1]] == ["row 2, column `dob`", "row 3, column `value`"]


def test_a_fault_is_shown_at_its_first_row_whatever_the_product(office):
    fault, _ = errors(office(extract=EXTRACT.replace(",100,", ",one,").replace(",200,", ",two,")))
    assert fault.message == "row 2, column `value`: `one` is not a number (2 rows have this fault: rows 2, 3)"


def test_a_mistake_in_a_shared_library_is_told_once(office):
    (fault,) = errors(office(library=OFFICE.replace("0%", "curve", 1) + "table curve {\n term rate\n 1 2%\n}\n"))
    assert "write `spot curve` for a yield curve" in fault.remedy


def test_a_shared_line_that_fails_in_two_products_is_told_once(office):
    fault, _ = errors(office(library=OFFICE.replace("10%", "ln(-age)")))
    assert fault.message.startswith("rows 2, 3 of")


def test_a_book_given_to_a_command_for_specs(office):
    done = run("value", office())
    assert done.returncode == 2
    assert "is a book, and this command takes one spec" in done.stderr


def test_a_folders_reports_include_its_books(office, tmp_path):
    office()
    (tmp_path / "shared.book").write_text(BOOK.replace('policies from "extract.csv"', ""))
    (tmp_path / "broken.book").write_text(BOOK.replace("extract.csv", "missing.csv"))
    entries = {entry.spec: entry for entry in write_reports(tmp_path, tmp_path / "out", None)}
    links = {name: entry.link for name, entry in entries.items()}
    assert links == {"broken.book": "", "office.book": "office.book.html", "product.contract": "product.html"}
    assert entries["office.book"].figures[0] == ("Reserve", "270,000")  # 300,000 with one year of 10% mortality to go.
    assert "Checked by" in (tmp_path / "out/office.book.html").read_text()


def test_disability_under_other_names(tmp_path):
    done = run("portfolio", capital_book(tmp_path, SICKNESS), "--json", "--report", tmp_path / "c.html")
    reach = json.loads(done.stdout)["stress_reach"]
    assert (reach["more_disability"], reach["more_deaths"]) == ({"cover": []}, {"cover": ["active -> dead"]})
    assert "no stress changes `active -> disabled` in product `cover`" in done.stderr
    assert "Products left unchanged" in (tmp_path / "c.html").read_text()


def test_disability_under_the_names_that_the_library_was_given(tmp_path):
    done = valued(capital_book(tmp_path, SICKNESS, SOLVENCY.replace("healthy -> sick", "active -> disabled")))
    assert done.warnings() == []
    text = " ".join(book_text(done).split())
    assert "more_disability none active -> disabled in cover" in text
    assert "revised cover nothing" in text


def test_an_illness_that_is_taken_for_a_lapse(tmp_path):
    said = "stress `mass_lapse` takes `critical_illness` in product `cover` for a lapse"
    assert warnings(capital_book(tmp_path, ILLNESS)) == [said]
    done = valued(capital_book(tmp_path, ILLNESS.replace("critical_illness", "diagnosis")))
    reach = book_data(done)["stress_reach"]
    assert done.warnings() == []
    assert reach["mass_lapse"] == reach["more_lapses"] == {"cover": ["lapse"]}


@pytest.mark.parametrize("line", ["mortality: 115%", "mortality: 80%", "lapse: 150%", "claim: 110%", "benefits: 3%"])
def test_a_stress_that_forgets_its_base(line):
    with pytest.raises(thiele.ThieleError, match=r"% \* base` to scale it"):
        contract(f"{ILLNESS}stress slip {{ {line} }}").eval("epv(loss, stress: slip)")


@pytest.mark.parametrize(("line", "staying"), [("mortality: 0.8", 0.2 * 0.95), ("lapse: 60%", 0.99 * 0.4)])
def test_a_stress_that_sets_a_rate(line, staying):
    found = contract(f"{ILLNESS}stress set {{ {line} }}").eval("probability(x, at: 1, stress: set)")
    assert found == pytest.approx(staying * 0.99)


def test_an_empty_workbook_is_not_blamed_on_its_sheet(office, tmp_path):
    (tmp_path / "basis.xlsx").touch()
    (fault,) = errors(office(library=OFFICE + 'table rates from "basis.xlsx" sheet "Rates"\n'))
    assert fault.message.endswith("it is empty")
