"""What summaries and reports say of stresses, tax, capital and a book's profits."""

import html
import json
import re

import numpy as np
import pytest
from support import CASES, contract, run

import thiele

TAXED = (CASES / "stress/tax_and_capital.contract").read_text()
LIBRARY = "stress heavy {\n  claim: 110% * base\n  lapse:   2 * base\n}\n"


def words(path):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", path.read_text())).split())


def test_a_profit_tests_rows_add_across_with_the_interest_that_is_earned():
    test = contract(TAXED).value().profit_test
    (lines,), (paid,) = test.by_state.values(), test.cashflows.values()
    invested = lines["opening_reserve"] + lines["opening_capital"] + paid["regular"] - paid["renewal"]
    assert lines["interest"] == pytest.approx(0.055 * invested, abs=1e-9)
    taxable = invested - lines["opening_capital"] + lines["interest"] - paid["claim"] - paid["acquisition"]
    taxable -= lines["closing_reserve"]
    assert lines["tax"] == pytest.approx(0.25 * taxable)
    assert lines["profit"] == pytest.approx(0.75 * taxable + lines["opening_capital"] - lines["closing_capital"])
    assert np.round(lines["profit"][[0, 1, 10]], 4).tolist() == [-825, 90.0114, 428.7078]


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "library.contract").write_text(LIBRARY)
    (tmp_path / "term.contract").write_text(TAXED + 'import "library.contract"\n')
    return tmp_path / "term.contract"


def test_a_contracts_report(spec, tmp_path):
    valued = thiele.load(spec)
    assert valued.value().unused_stress_lines == ("lapse: 2 * base",)
    valued.report(tmp_path / "report.html")
    page = words(tmp_path / "report.html")
    assert "Closing reserve Tax Closing capital Profit" in page
    assert f"Stress heavy claim: 110% * base – – {valued.eval('epv(claim)') / 10:,.2f}" in page
    assert "Stress lines that are not used: lapse: 2 * base." in page
    assert "± claim" not in page


def test_a_books_outputs(spec, tmp_path):
    (tmp_path / "plain.contract").write_text(TAXED.partition("profit_test")[0])
    (tmp_path / "policies.csv").write_text("policy_id,plan,duration_months,count\n1,A,48,10\n2,B,108,1\n")
    products = (
        'product term from "term.contract" where plan == "A"\nproduct plain from "plain.contract" where plan == "B"'
    )
    (tmp_path / "all.book").write_text(f'book "All"\npolicies from "policies.csv"\n{products}\n')
    done = run("portfolio", "all.book", "--json", "--report", "all.html", "--cashflows", "flows.csv", cwd=tmp_path)
    assert json.loads(done.stdout)["unused_stress_lines"] == ["lapse: 2 * base"]
    page, rows = words(tmp_path / "all.html"), (tmp_path / "flows.csv").read_text().splitlines()
    assert "term 6,915.42" in page
    assert "for want of a profit test: plain." in page
    assert float(rows[1].split(",")[-1]) == pytest.approx(6_915.416, abs=1e-3)
    assert rows[-1].endswith(",,")
