"""`check`, `eval`, `fmt` and pytest on books, and dates as inputs in the commands for one contract."""

import json
import shutil
import subprocess
import sys

import pytest
from support import CASES, run

from thiele.regression import baseline
from thiele.regression.finding import specs_under
from thiele.regression.inputs import files_read_by
from thiele.regression.runner import check_spec

SPEC = """contract "Bond"
input face = 100
input start = date("2020-01-01")
issued start
life x born date("1980-01-01")
term 10 years
benefits { repaid: face at maturity }
basis b {
  interest: 0%
  mortality: force 0
}
"""
BOOK = """book "Bonds"
policies from "bonds.csv"
valued at date("2026-12-31")
skip where face == 0
product small from "bond.contract" where face < 500
product large from "bond.contract" where face >= 500
total 2 * epv(loss) as doubled
show epv_loss / policies as mean
"""


@pytest.fixture
def book(tmp_path):
    (tmp_path / "bond.contract").write_text(SPEC)
    (tmp_path / "bonds.csv").write_text("policy_id,face\n1,100\n2,200\n3,900\n4,0\n")
    (tmp_path / "bonds.book").write_text(BOOK)
    return tmp_path / "bonds.book"


def test_a_baseline_records_the_sums_and_then_guards_them(book):
    assert "this book has nothing to check" in str(check_spec(book, {}).failures[0])
    assert check_spec(book, {}, update=True).is_updated
    recorded = baseline.read(book.with_name("bonds.book.baseline"))
    wanted = {"skipped": 1, "policies": 3, "doubled": 2400, "small.epv_repaid": 300, "show mean": 400}
    assert {name: recorded[name] for name in wanted} == wanted
    assert check_spec(book, {}).status == "passed"
    assert not check_spec(book, {}, update=True).is_updated

    book.with_name("bonds.csv").write_text("policy_id,face\n1,100\n2,200.01\n3,900\n4,0\n")
    changes = {change.name: change.difference for change in check_spec(book, {}).checks[0].changes}
    assert changes["small.epv_loss"] == pytest.approx(0.01)
    assert "large.epv_loss" not in changes


def test_an_expect_that_fails_and_a_row_that_is_bad(book):
    book.write_text(BOOK + "expect large.epv_loss = 900\nexpect mean = 401\n")
    assert [each.message for each in check_spec(book, {}).failures] == ["mean is 400.00, but 401 is expected"]
    book.with_name("bonds.csv").write_text("policy_id,face\n1,100\n2,lots\n")
    checked = check_spec(book, {}, update=True)
    assert checked.status == "broken"
    assert "row 3" in str(checked.errors[0])
    assert not book.with_name("bonds.book.baseline").exists()


def test_a_product_is_checked_by_its_book(book):
    spec = book.with_name("bond.contract")
    assert check_spec(spec, {}).status == "failed"
    book.write_text(BOOK + "expect policies = 3\n")
    assert [check.name for check in check_spec(spec, {}).checks] == ["a product of bonds.book"]


def test_a_book_with_no_policy_file_need_only_compile(book):
    book.write_text('product all from "bond.contract"\n')
    assert check_spec(book, {}).status == "passed"
    book.write_text('product all from "bond.contract"\nvalued at date("2026-12-31")\nexpect policies = 3\n')
    assert "no policy file" in str(check_spec(book, {}).errors[0])


def test_a_folder_gives_its_books_but_not_those_of_other_programs(book):
    book.with_name("openings.book").write_bytes(b"\x00\x01e2e4\xff")
    book.with_name("lost.book.baseline").write_text("format 1\nend\n")
    found = specs_under([book.parent], orphans=True)
    assert [path.name for path in found] == ["bond.contract", "bonds.book", "lost.book"]
    assert "there is no lost.book" in str(check_spec(found[-1], {}).errors[0])
    assert specs_under([book.with_name("bonds.book.baseline")]) == [book]
    assert book.with_name("bonds.csv") in files_read_by([book])


def test_the_commands_and_pytest(book):
    book.write_text(BOOK + "expect   policies=3\n")
    folder = book.parent
    done = run("eval", book, "large.epv_loss", "mean", "--json")
    assert json.loads(done.stdout) == {"large.epv_loss": 900, "mean": 400}
    assert run("fmt", folder).returncode == 0
    assert book.read_text().endswith("\nexpect policies = 3\n")
    assert run("check", folder, "--update").returncode == 0
    tested = subprocess.run([sys.executable, "-m", "pytest", "-v"], cwd=folder, capture_output=True, text=True)
    assert "bonds.book::expect policies = 3 PASSED" in tested.stdout
    assert "bonds.book::baseline PASSED" in tested.stdout


def test_dates_as_inputs_survive_the_commands(tmp_path):
    for name in ("protection.contract", "assumptions.contract", "male.csv", "female.csv", "curve.csv"):
        shutil.copy(CASES / "books" / name, tmp_path)
    spec = tmp_path / "protection.contract"
    valued = json.loads(run("value", spec, "--json", "--set", "start_date=2020-02-29").stdout)
    assert valued["inputs"]["start_date"] == "2020-02-29"
    grid = run("grid", spec, "x.age", "--over", "start_date=2020-02-29,2020-08-29").stdout
    assert grid.splitlines()[1:] == ["2020-02-29,36", "2020-08-29,36.5"]
    assert check_spec(spec, {}, update=True).status == check_spec(spec, {}).status == "passed"
    newer = tmp_path / "newer.contract"
    newer.write_text(spec.read_text().replace("issued start_date", 'issued date("2021-02-28")').replace("4 *", "5 *"))
    steps = json.loads(run("diff", spec, newer, "--json").stdout)["steps"]
    assert [step["changes"][0]["name"] for step in steps] == ["issued", "cashflow upkeep"]
