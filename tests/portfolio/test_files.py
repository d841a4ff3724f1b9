import openpyxl
import pandas as pd
import polars as pl
import polars.testing
import pytest
from support import SPECS, contract, run

import thiele
from thiele.ir.book import OneProduct
from thiele.limits import guarded
from thiele.portfolio.run import Request, Run

SPEC = SPECS / "endowment.contract"
FORMS = {
    "plain": "policy_id,issue_age,sum_assured\n007,30,100000\né1,45,1500.5\n",
    "continental": "Policy ID;ISSUE_AGE;Sum assured\n007;30;100.000\né1;45;1.500,5\n",
    "tabs": "policy_id\tissue_age\tsum_assured\n007\t 30 \t£100,000.00\né1\t45\t1,500.50\n",
    "titled": 'In force, 2026\n\npolicy_id,issue_age,sum_assured,\n"007",30,1e5,\n\né1,45,"1,500.5",\n,,,\n',
    "notes in quotes": 'policy_id,issue_age,sum_assured,note\n007,30,100000,"two\nlines"\né1,45,1500.5,5" disk\n',
}


@pytest.fixture(scope="module")
def endowment():
    return thiele.load(SPEC)


def assert_read(found, endowment):
    assert found["policy_id"].to_list() == ["007", "é1"]
    expected = [endowment.eval("P"), endowment.eval("with(P, issue_age: 45, sum_assured: 1_500.5)")]
    assert found["P"].to_list() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(form, encoding, end, endowment, tmp_path):
    (tmp_path / "book.csv").write_bytes(FORMS[form].replace("\n", end).encode(encoding))
    assert_read(endowment.portfolio(tmp_path / "book.csv").policies, endowment)


@pytest.mark.parametrize("kind", ["pandas", "indexed pandas", "polars", "parquet", "xlsx"])
def test_other_sources(kind, endowment, tmp_path):
    source = pd.DataFrame({"policy_id": ["007", "é1"], "issue_age": [30, 45], "sum_assured": [100_000, 1_500.5]})
    if kind == "indexed pandas":
        source = source.set_index(["policy_id", "issue_age"])
    if kind in ("parquet", "xlsx"):
        (source.to_parquet if kind == "parquet" else source.to_excel)(source := tmp_path / f"book.{kind}", index=False)
    assert_read(endowment.portfolio(pl.from_pandas(source) if kind == "polars" else source).policies, endowment)


def test_bad_rows_are_listed_together_and_the_earlier_output_stays(tmp_path):
    rows = [
        "issue_age,sum_assured,count,state",
        "30,,1,x",
        "old,1,1,x",
        "30,1,1,x",
        "99,1,-1,y",
        "30,1,1,x,5",
        "30,1e308,1e9,x",
    ]
    (tmp_path / "book.csv").write_text("\n".join(rows))
    (tmp_path / "out.csv").write_text("earlier")
    done = run("portfolio", SPEC, "book.csv", "-o", "out.csv", "--cashflows", "flows.csv", cwd=tmp_path)
    assert done.returncode == 2
    for told in (
        "row 2, column `sum_assured`: the cell is blank",
        "row 3, column `issue_age`: `old` is not a number",
        "row 5, column `issue_age`: `99` is outside its range",
        "row 5, column `count`: `-1` is negative",
        "row 5, column `state`: `y` is not a life",
        "row 6: it has more values",
        "row 7 of book.csv: overflow",
        "5 of 6 rows cannot be valued",
    ):
        assert told in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "out.csv"]
    assert (tmp_path / "out.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("issue_age,sum_asured\n30,1\n", "near miss of `sum_assured`"),
        ("issue_age,duration\n30,1\n", "near miss of `duration_months`"),
        ("issue_age,Issue Age\n30,1\n", "2 columns are named"),
        ("issue_age;sum_assured\n30;100.000\n", "ambiguous"),
        ("issue_age\n30\n\n40\n", "row 3, column `issue_age`: the cell is blank"),
        ("a,b\n1,2\n", "none of its columns"),
        ("issue_age,sum_assured\n", "has no policies"),
        ('issue_age,note\n30,"open\n40,b\n', "check its quotes"),
    ],
)
def test_what_is_doubtful_is_refused(text, cause, endowment, tmp_path):
    (tmp_path / "book.csv").write_text(text)
    with pytest.raises(thiele.ThieleError, match=cause):
        endowment.portfolio(tmp_path / "book.csv")


def test_outputs_subtotals_and_the_report(tmp_path):
    (tmp_path / "book.csv").write_text("policy_id,issue_age,team\n=1+1,30,<b>\n007,40,a\n9,50,<b>\nTotal,120,\n")
    outputs = ["-o", "out.xlsx", "--cashflows", "flows.parquet", "--report", "book.html", "--by", "team"]
    done = run("portfolio", SPEC, "book.csv", *outputs, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "row 5 is taken for a note or a total" in done.stderr
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:3]] == [("=1+1", "s"), ("007", "s")]
    premiums = [cell.value for cell in sheet["B"][1:]]
    assert pl.read_parquet(tmp_path / "flows.parquet")["regular"][0] == pytest.approx(sum(premiums))
    page = (tmp_path / "book.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_batches_add_up(endowment):

    frame = pl.DataFrame({"issue_age": range(20, 60), "duration_months": range(0, 200, 5), "team": list("ab") * 20})
    with guarded():
        batched = Run(
            OneProduct.of(endowment._valuation.program),
            Request(policies=frame, step="monthly", by=["team"], batch_size=7),
        ).collected()
    whole = endowment.portfolio(frame, step="monthly", by="team")
    for part in ("policies", "cashflows", "subtotals"):
        polars.testing.assert_frame_equal(getattr(batched, part), getattr(whole, part), rel_tol=1e-11, abs_tol=1e-8)


def test_a_count_is_never_applied_twice():
    own = contract(SPEC.read_text().replace("sum_assured", "count").replace('import "', f'import "{SPECS}/'))
    with pytest.raises(thiele.ThieleError, match="`count` is reserved"):
        own.portfolio(pl.DataFrame({"count": [30_000]}))
