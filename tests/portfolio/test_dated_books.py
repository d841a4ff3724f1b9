"""Books and dated portfolios, against the expected files of the cases and against sums written out here."""

import calendar
import datetime
import logging
import math
import shutil

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster
from polars.testing import assert_frame_equal
from python_calamine import CalamineWorkbook
from support import CASES, SHARED, SPECS

import thiele
from thiele.check.books import compile_book
from thiele.cli import portfolio
from thiele.limits import guarded
from thiele.portfolio.run import Request, Run
from thiele.regression.runner import check_spec

BOOKS = CASES / "books"
YEAR_END = BOOKS / "year_end.book"
LIFELIB = SHARED / "formats/lifelib_dated_model_points.xlsx"


@pytest.fixture(scope="module")
def year_end():
    return thiele.load_book(YEAR_END).run()


def assert_same(found, wanted):
    assert_frame_equal(found.policies, wanted.policies, rel_tol=1e-9, abs_tol=1e-7)
    assert_frame_equal(found.cashflows, wanted.cashflows, rel_tol=1e-9, abs_tol=1e-7)


@pytest.mark.parametrize("name", ["protection", "pensions", "savings", "sickness"])
def test_policy_by_policy_and_year_by_year(name):
    found = thiele.load(BOOKS / f"{name}.contract").portfolio(BOOKS / f"{name}.csv", date="2026-12-31")
    policies, years = (pl.read_csv(BOOKS / f"{name}.{kind}.csv") for kind in ("expected", "expected_cashflows"))
    assert found.policies["policy_id"].cast(pl.Int64).to_list() == policies["policy_id"].to_list()
    for column in policies.columns[1:]:
        np.testing.assert_allclose(found.policies[column], policies[column], rtol=1e-7, atol=1e-5, err_msg=column)
    for column in years.columns[1:]:
        amounts = np.pad(found.cashflows[column].to_numpy(), (0, 60))[:60]
        wanted = np.pad(years[column].to_numpy(), (0, 60))[:60]
        np.testing.assert_allclose(amounts, wanted, rtol=1e-7, atol=1e-5, err_msg=column)
    assert found.cashflows["date"][:2].to_list() == [datetime.date(2027, 12, 31), datetime.date(2028, 12, 31)]


def test_the_year_end_reconciles(year_end):
    assert (year_end.rows.read, sum(year_end.rows.skipped.values()), len(year_end.policies)) == (141, 7, 134)
    assert year_end.totals["epv_loss"] == pytest.approx(10_510_954.23, abs=0.02)
    assert year_end.policies["policy_id"][0] == "0001000"
    assert dict(year_end.policies["product"].value_counts().iter_rows()) == year_end.rows.valued


def test_the_book_in_specs():
    checked = check_spec(SPECS / "year_end/year_end.book", {})
    assert [str(found) for found in checked.errors + checked.failures + checked.warnings] == []
    assert "baseline" in [check.name for check in checked.checks]


@pytest.mark.parametrize("kind", ["polars", "pandas"])
def test_from_a_frame(kind, year_end):
    text = (BOOKS / "extract.csv").read_text(encoding="cp1252").encode()
    frame = pl.read_csv(text, skip_rows=2, infer_schema=False)
    frame = frame.with_columns(pl.col("DOB", "Spouse DOB", "Commenced", "Expires").str.to_date("%d/%m/%Y"))
    assert_same(thiele.load_book(YEAR_END).run(frame if kind == "polars" else frame.to_pandas()), year_end)


def test_in_small_batches(year_end):
    with guarded():
        found = Run(compile_book(YEAR_END), Request(step="yearly", batch_size=23)).collected_book()
    assert_same(found, year_end)
    assert found.rows == year_end.rows


@pytest.mark.filterwarnings("ignore")
def test_on_a_cluster_with_the_files_of_the_book_gone(year_end, tmp_path):
    book = thiele.load_book(shutil.copytree(BOOKS, tmp_path / "books") / YEAR_END.name)
    shutil.rmtree(tmp_path / "books")
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster:
        assert_same(book.run(BOOKS / "extract.csv", scheduler=cluster.scheduler_address), year_end)


SPEC = """contract "Pure endowment"
input face = 100
input dob = date("1980-01-01")
input start = date("2020-01-01")
issued start
life x born dob
term 10 years
benefits { repaid: face at maturity }
premiums { single: P at issue }
solve P by equivalence
basis pricing {
  interest: 4%
  mortality: force 0
}
basis low extends pricing { interest: 1% }
"""
POLICIES = 'policies from "policies.csv"\n'
VALUED = 'valued at date("2026-12-31")\n'
PRODUCT = 'product bonds from "bond.contract"\n'
BOOK = POLICIES + VALUED + PRODUCT


def book_of(folder, rows, book=BOOK, header="policy_id,dob,start"):
    (folder / "bond.contract").write_text(SPEC)
    (folder / "policies.csv").write_text("\n".join([header, *rows, ""]))
    (folder / "a.book").write_text(book)
    return folder / "a.book"


TWO_PRODUCTS = (
    POLICIES
    + VALUED
    + "".join(
        f'product {name} from "bond.contract" where start {test} date("2020-06-01")\n'
        for name, test in (("early", "<="), ("late", "=="))
    )
)


@pytest.mark.parametrize(
    ("rows", "book", "told"),
    [
        (["1,1980-01-01,2020-01-01", "2,1981-02-29,2020-01-01"], BOOK, r"row 3.*`dob`.*1981-02-29"),
        (["1,31/01/1980,01/01/2020", "2,31/04/1980,01/01/2020"], BOOK, r"row 3.*`dob`.*31/04/1980"),
        (["1,03/04/1980,2020-01-01"], BOOK, r"(?s)row 2.*`dob`.*day first"),
        (["1,1980-01-01,25/12/20"], BOOK, r"(?s)row 2.*`start`.*(century|year)"),
        (["1,1980-01-01,2020-01-01", "2,2021-01-01,2020-01-01"], BOOK, r"row 3.*`dob`.*born after the date of issue"),
        (["1,1980-01-01,2020-01-01", "2,1980-01-01,2021-01-01"], TWO_PRODUCTS, r"row 3.*`start`.*meets no product"),
        (["1,1980-01-01,2020-06-01"], TWO_PRODUCTS, r"row 2.*`start`.*both `early` and `late`"),
        (["1,1980-01-01,2020-01-01"], POLICIES + PRODUCT, r"bond.contract:5:8: .*needs a valuation date"),
        (["1,1980-01-01,"], BOOK, r"row 2.*`start`"),
    ],
)
def test_bad_input_is_told_and_nothing_is_written(rows, book, told, tmp_path):
    path = book_of(tmp_path, rows, book)
    with guarded(), pytest.raises(thiele.ThieleError, match=told):
        portfolio.portfolio(path, output=tmp_path / "out.csv", cashflows=tmp_path / "flows.csv")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.book", "bond.contract", "policies.csv"]


def test_ended_and_future_policies_are_counted_in_warnings(tmp_path):
    starts = ["2010-01-01", "2016-12-31", "2017-01-01", "2026-12-31", "2027-01-01", "2028-01-01"]
    found = thiele.load_book(book_of(tmp_path, [f"{n},1980-01-01,{day}" for n, day in enumerate(starts)])).run()
    told = "\n".join(found.warnings)
    assert "2 policies are past the end of their term" in told
    assert "2 policies are issued after the valuation date" in told
    one_day = 1 / 31 / 12
    wanted = [0, 0, 100, 100 / 1.04 ** (10 - one_day), 100 / 1.04**10, 100 / 1.04**11]
    assert found.policies["epv_repaid"].to_list() == pytest.approx(wanted)


@pytest.mark.parametrize("how", ["argument", "book"])
def test_another_basis_keeps_the_unknowns_as_priced(how, tmp_path):
    book = BOOK.replace('")\n', '") on low\n') if how == "book" else BOOK
    loaded = thiele.load_book(book_of(tmp_path, ["1,1980-01-01,2020-01-01"], book))
    row = loaded.run(basis="low" if how == "argument" else None).policies.row(0, named=True)
    assert (row["P"], row["epv_loss"]) == pytest.approx((100 / 1.04**10, 100 / 1.01**3))


def test_a_book_that_imports_a_book(tmp_path):
    first = 'book "First"\n' + BOOK + "total face as insured\nshow insured / policies as mean\nexpect policies = 99\n"
    book_of(tmp_path, ["1,1980-01-01,2020-01-01", "2,1980-01-01,2021-01-01"], first)
    (other := tmp_path / "later").mkdir()
    (other / "totals.contract").write_text("let share = 50%\ntotal share * insured as ceded\n")
    (other / "b.book").write_text(
        'book "Second"\nvalued at date("2027-12-31")\nimport "../a.book"\nimport "totals.contract"\n'
        'skip where start > date("2020-06-01")\nexpect ceded = 50\n'
    )
    book = thiele.load_book(other / "b.book")
    found = book.run()
    assert (book.title, found.date, found.shows) == ("Second", datetime.date(2027, 12, 31), {"mean": 100})
    assert found.totals["epv_loss"] == pytest.approx(100 / 1.04**2)
    checked = check_spec(other / "b.book", {})
    assert (checked.status, len(checked.checks)) == ("passed", 1)


def months_after(start, months):
    year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
    return datetime.date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))


def years_since(start, end):
    if end < start:
        return -years_since(end, start)
    months = next(count for count in range(999) if months_after(start, count + 1) > end)
    opens, closes = months_after(start, months), months_after(start, months + 1)
    return (months + (end - opens).days / (closes - opens).days) / 12


@pytest.mark.skipif(not LIFELIB.exists(), reason="lifelib's model points are not here")
def test_lifelibs_dated_model_points_as_they_are_published(tmp_path):
    (tmp_path / "term.contract").write_text("""contract "Term"
        input issue_date = date("2020-01-01")
        input age_at_entry = 40
        input policy_term = 10
        input payment_term = 10
        input sum_assured = 1
        input months_apart = 1
        issued issue_date
        life x aged age_at_entry
        term policy_term years
        benefits { claim: sum_assured on death immediately }
        premiums { regular: 1 every months_apart months in advance for payment_term years }
        basis b {
          interest: force 0.03
          mortality: force 0.01
        }
    """)
    (tmp_path / "a.book").write_text(f"""policies from "{LIFELIB.as_posix()}"
        valued at date("2021-12-31")
        product term from "term.contract" {{
          count: policy_count
          months_apart: 12 / payment_freq
        }}
    """)
    found = thiele.load_book(tmp_path / "a.book").run().policies
    rows = CalamineWorkbook.from_path(LIFELIB).get_sheet_by_index(0).to_python()[1:]
    assert len(found) == len(rows) == 10_000
    for place in range(0, 10_000, 37):
        _, _, _, term, count, sum_assured, issued, frequency, paying = rows[place]
        now = years_since(issued, datetime.date(2022, 1, 1))
        start, lead = max(now, 0), math.exp(0.03 * min(now, 0))
        claim = sum_assured / 4 * -math.expm1(-0.04 * max(term - start, 0))
        dues = [due / frequency for due in range(int(paying * frequency)) if due / frequency > start - 1e-9]
        wanted = count * lead * np.array([claim, sum(math.exp(-0.04 * (due - start)) for due in dues)])
        assert found.select("epv_claim", "epv_regular").row(place) == pytest.approx(wanted, rel=1e-9, abs=1e-9)
