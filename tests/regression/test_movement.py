"""The analysis of movement, against closed forms and against books that move just as expected."""

import datetime
import json
import math
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from support import CASES, run

import thiele
from thiele.limits import guarded
from thiele.regression.movement.analysis import Movement
from thiele.regression.movement.holdings import read_side
from thiele.regression.revisions import Version
from thiele.report.movement import movement_data, movement_html, movement_text

BOND = """contract "Pure endowment"
input face = 100
input start = date("2020-01-01")
input term = 10
issued start
life x born date("1980-01-01")
term term years
benefits { repaid: face at maturity }
expenses { setup: 7 before issue }
premiums { fee: 1 yearly in advance }
basis b {
  interest: force 0.05
  mortality: force 0.02
}
basis prudent extends b { interest: force 0.01 }
"""
BOOK = """book "Bonds"
policies from "policies.csv"
valued at date("{date}")
product bonds from "spec.contract"
total face as insured
"""
HEADER = "policy_id,face,start\n"


def write(folder, date, policies, spec=BOND, book=BOOK):
    folder.mkdir(exist_ok=True)
    (folder / "spec.contract").write_text(spec)
    (folder / "policies.csv").write_text(policies)
    (folder / "a.book").write_text(book.replace("{date}", date))
    return folder / "a.book"


def movement(old, new):
    with guarded():
        return Movement(read_side(Version(old), {}), read_side(Version(new), {}))


def moves(found, measure="epv_loss"):
    data = movement_data(found)
    assert found.is_all_explained, data["unexplained"]
    return {step["name"]: step["moves"][measure] for step in data["steps"]}


def loss(face, left, interest=0.05, mortality=0.02):
    """The value of a policy with a whole number of years left."""
    return face * math.exp(-(interest + mortality) * left) - sum(
        math.exp(-(interest + mortality) * year) for year in range(left)
    )


def test_each_step_against_its_closed_form(tmp_path):
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,100,2020-01-01\nB,200,2020-01-01\n")
    policies = HEADER + "C,50,2026-01-01\nA,110,2020-01-01\n"
    new = write(tmp_path / "new", "2026-12-31", policies, BOND.replace("force 0.02", "force 0.03"))
    found, p = movement(old, new), math.exp(-0.02)
    assert moves(found) == pytest.approx(
        {
            "expected cashflows": 2,
            "interest": (loss(100, 4) + loss(200, 4) + 2) * math.expm1(0.05),
            "expected change in other totals": 0,
            "policies gone": -p * loss(200, 3),
            "policies changed": loss(110, 3) - p * loss(100, 3),
            "new policies": loss(50, 9),
            "assumptions restarted at the new date": 0,
            "basis b: mortality": loss(110, 3, 0.05, 0.03) + loss(50, 9, 0.05, 0.03) - loss(110, 3) - loss(50, 9),
        }
    )
    insured = moves(found, "insured")
    assert insured["expected change in other totals"] == pytest.approx(300 * (p - 1))
    assert insured["policies gone"] == pytest.approx(-200 * p)
    assert "Policies changed (1 in both)" in movement_text(found)


def test_policies_that_mature_or_are_written_between_the_dates(tmp_path):
    policies = HEADER + "ends,100,2016-07-01\nwritten,100,2026-07-01\nlater,100,2027-07-01\ndue,100,2027-01-01\n"
    old = write(tmp_path / "old", "2025-12-31", policies)
    found = movement(old, write(tmp_path / "new", "2026-12-31", policies))
    assert moves(found, "epv_repaid")["expected cashflows"] == pytest.approx(-100 * math.exp(-0.01))
    assert moves(found, "epv_setup")["expected cashflows"] == pytest.approx(-7)
    assert moves(found, "epv_fee")["expected cashflows"] == pytest.approx(-1)
    on_the_setups = 7 * (1 - math.exp(-0.025)) + 7 * (math.exp(-0.025) - math.exp(-0.075)) + 7 * (1 - math.exp(-0.05))
    assert moves(found, "epv_setup")["interest"] == pytest.approx(on_the_setups)


def rolled_curve(path):
    """The spot rates a year on that the curve implies. The log of the discount is linear between its terms."""
    terms, rates = pl.read_csv(path).to_numpy().T
    logs = terms * np.log1p(rates)
    assert terms[0] == 1
    return pl.DataFrame({"term": terms[1:] - 1, "rate": np.expm1((logs[1:] - logs[0]) / (terms[1:] - 1))})


@pytest.mark.parametrize("product", ["protection", "savings", "pensions", "sickness"])
def test_a_book_moved_on_a_year_as_expected_has_nothing_to_explain(product, tmp_path):
    old, new = (shutil.copytree(CASES / "books", tmp_path / name) for name in ("old", "new"))
    policies = pl.read_csv(old / f"{product}.csv")[:6].with_columns(pl.col("policy_id").cast(pl.String))
    policies.write_csv(old / "policies.csv")
    book = f'policies from "policies.csv"\nproduct p from "{product}.contract"\ntotal max(epv(loss), 0) as floored\n'
    (old / "a.book").write_text(book + 'valued at date("2026-12-31")\n')
    (new / "a.book").write_text(book + 'valued at date("2027-12-31")\n')
    rolled_curve(old / "curve.csv").write_csv(new / "curve.csv")
    library = new / "assumptions.contract"
    library.write_text(library.read_text().replace("1.03^elapsed", "1.03^(elapsed + 1)"))

    # The chances and the funds come from a run of the old spec alone, which knows nothing of movements.
    states = {"pensions": ["member and spouse", "member and not spouse", "spouse and not member"]}
    states = (states | {"sickness": ["healthy", "sick"]}).get(product, ["x"])
    then = 'years_between(start_date, date("2028-01-01"))'
    shows = [f"show probability({state}, at: {then}) as chance{number}" for number, state in enumerate(states)]
    spec = (old / f"{product}.contract").read_text()
    if product == "savings":
        spec += f"charges {{ probe: (if month == ceil(12 * {then} - 1e-9) then fund else 0) monthly in arrears }}\n"
        spec += "basis certain {\n interest: 0%\n mortality: force 0\n}\nshow epv(probe, basis: certain) as rolled\n"
    (old / "probe.contract").write_text("\n".join([spec, *shows]))
    probed = thiele.load(old / "probe.contract").portfolio(policies, date=datetime.date(2026, 12, 31)).policies
    moved = [
        policies.with_columns(
            pl.col("policy_id") + "+" * number,
            count=probed[f"chance{number}"].fill_null(0),
            state=pl.lit(state),
            **({"fund_value": probed["rolled"].fill_null(0)} if product == "savings" else {}),
        )
        for number, state in enumerate(states)
    ]
    pl.concat(moved).write_csv(new / "policies.csv")

    found = movement(old / "a.book", new / "a.book")
    for measure in ("epv_loss", "epv_expenses", "floored"):
        steps, nothing = moves(found, measure), pytest.approx(0, abs=1e-8 * np.abs(found.old).max())
        assert steps["policies gone"] + steps["policies changed"] + steps["new policies"] == nothing
        assert steps["assumptions restarted at the new date"] + steps["table curve"] + steps["let inflated"] == nothing
    assert abs(moves(found)["table curve"]) > 1
    first_year = thiele.load_book(old / "a.book").run().cashflows.row(0, named=True)
    label = {"protection": "claim", "savings": "cash_value", "pensions": "own", "sickness": "benefit"}[product]
    if product in ("protection", "savings"):
        assert -moves(found, f"epv_{label}")["expected cashflows"] == pytest.approx(first_year[label], rel=1e-3)


FUND = """contract "Fund"
input face = 100
input start = date("2020-01-01")
issued start
life x born date("1980-01-01")
decrements lapse
term 10 years
account fund monthly now face {
  opening: 50
  growth: opening * (1.1^(1 / 12) - 1)
  closing: opening + growth
}
benefits { repaid: fund at maturity }
premiums { fee: P yearly in advance }
solve P by equivalence
basis b {
  interest: 0%
  mortality: force 0
  lapse: force 0
}
stress run { lapse: 40% at once }
"""


def test_a_new_balance_counts_from_the_new_date_and_so_does_a_stress(tmp_path):
    book = BOOK + "total epv(repaid, stress: run) as stressed\n"
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,100,2020-01-01\nB,100,2020-01-01\n", FUND, book)
    found = movement(old, write(tmp_path / "new", "2026-12-31", HEADER + "A,120,2020-01-01\n", FUND, book))
    for measure, share in (("epv_repaid", 1.0), ("stressed", 0.6)):
        steps = moves(found, measure)
        assert steps["policies gone"] == pytest.approx(-share * 110 * 1.1**3)
        assert steps["policies changed"] == pytest.approx(share * 10 * 1.1**3)
        assert steps["assumptions restarted at the new date"] == pytest.approx(0, abs=1e-9)
    assert moves(found, "epv_fee")["policies changed"] == pytest.approx(0, abs=1e-9)


def test_a_new_basis_a_new_total_and_a_new_product_at_one_date(tmp_path):
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,100,2020-01-01\n")
    book = BOOK.replace('")\n', '") on prudent\n').replace('spec.contract"', 'spec.contract" where face < 500')
    book += 'product large from "spec.contract" where face >= 500\ntotal 2 * insured as doubled\n'
    new = write(tmp_path / "new", "2025-12-31", HEADER + "A,100,2020-01-01\nB,900,2020-01-01\n", book=book)
    found = movement(old, new)
    steps = moves(found)
    assert steps["valuation basis"] == pytest.approx(loss(100, 4, interest=0.01) - loss(100, 4))
    assert steps["new policies"] == pytest.approx(loss(900, 4, interest=0.01))
    assert "interest" not in steps
    assert moves(found, "doubled")["total doubled"] == 200
    assert any("`large` cannot be valued on the old assumptions" in each.message for each in found.warnings)


def test_a_renamed_input_is_not_left_at_its_default(tmp_path):
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,500,2020-01-01\n")
    renamed = (text.replace("face", "cover") for text in (HEADER + "A,500,2020-01-01\n", BOND, BOOK))
    found = movement(old, write(tmp_path / "new", "2025-12-31", *renamed))
    assert moves(found)["policies changed"] == pytest.approx(0)
    assert "no longer set `face`" in found.warnings[-1].message


@pytest.mark.parametrize(
    ("date", "policies", "told"),
    [
        ("2026-12-31", "face,start\n100,2020-01-01\n", r"a.book:2:1: error: .* have no id"),
        ("2026-12-31", HEADER + "A,1,2020-01-01\nB,1,2020-01-01\nA,2,2020-01-01\n", "rows 2.* 4 have the same id, 'A'"),
        ("2026-12-31", HEADER + "A,1,2020-01-01\n,1,2020-01-01\n", "row 3.*policy_id"),
        ("2024-12-31", HEADER + "A,1,2020-01-01\n", r"a.book:3:1: error: this date is before"),
    ],
)
def test_bad_input(date, policies, told, tmp_path):
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,100,2020-01-01\n")
    with pytest.raises(thiele.ThieleError, match=told):
        movement(old, write(tmp_path / "new", date, policies))


def test_the_page_keeps_a_title_as_text(tmp_path):
    book = write(tmp_path, "2025-12-31", HEADER + "A,100,2020-01-01\n", book=BOOK.replace("Bonds", "<b>Bonds"))
    page = movement_html(movement(book, book))
    assert "<b>Bonds" not in page
    assert "Waterfall chart of the movement in insured" in page


def test_the_command_between_git_revisions(tmp_path):
    book = write(tmp_path, "2025-12-31", HEADER + "A,100,2020-01-01\nB,200,2020-01-01\n")
    for command in (["init", "-q"], ["add", "."], ["-c", "user.name=t", "-c", "user.email=t@t", "commit", "-qm", "a"]):
        subprocess.run(["git", *command], cwd=tmp_path, check=True)
    write(tmp_path, "2026-12-31", HEADER + "A,100,2020-01-01\n")
    done = run("diff", "HEAD", book.name, "--json", "--report", "moved.html", cwd=tmp_path)
    data = json.loads(done.stdout)
    assert (data["old_date"], data["old"]["insured"], data["new"]["insured"]) == ("2025-12-31", 300, 100)
    assert sum(step["moves"]["insured"] for step in data["steps"]) == pytest.approx(-200)
    assert "<svg" in (tmp_path / "moved.html").read_text()
    refused = run("diff", "spec.contract", book.name, cwd=tmp_path)
    assert (refused.returncode, "cannot be compared" in refused.stderr) == (2, True)


def test_a_life_that_dies_before_its_guarantee_begins_is_paid_nothing(tmp_path):
    spec = BOND.replace("face at maturity", "face yearly in advance from age 46.5 guaranteed 3 years")
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,100,2020-01-01\n", spec)
    found = movement(old, write(tmp_path / "new", "2027-12-31", HEADER + "B,0,2020-01-01\n", spec))
    assert moves(found, "epv_repaid")["policies gone"] < 0
    assert found.unexplained == pytest.approx(0, abs=1e-9)


def test_another_column_of_a_curve_is_a_change(tmp_path):
    spec = BOND.replace("force 0.05", "spot curve") + 'table curve from "../curves.csv" column "low"\n'
    (tmp_path / "curves.csv").write_text("term,low,high\n1,0.01,0.05\n20,0.01,0.05\n")
    old = write(tmp_path / "old", "2025-12-31", HEADER + "A,100,2020-01-01\n", spec)
    new = write(tmp_path / "new", "2025-12-31", HEADER + "A,100,2020-01-01\n", spec.replace('"low"', '"high"'))
    wanted = loss(100, 4, math.log(1.05)) - loss(100, 4, math.log(1.01))
    assert moves(movement(old, new))["table curve"] == pytest.approx(wanted)


WAITING = BOND.replace(
    "premiums {", "benefits { loyalty: 5 per year continuously while x after 84 months }\npremiums {"
)


def test_a_product_with_a_second_clock_is_compared_only_at_one_date(tmp_path):
    policies = HEADER + "A,100,2020-01-01\n"
    old = write(tmp_path / "old", "2025-12-31", policies, WAITING)
    edited = write(tmp_path / "edited", "2025-12-31", policies, WAITING.replace("loyalty: 5", "loyalty: 6"))
    change = (math.exp(-0.07) - math.exp(-0.28)) / 0.07
    assert sum(moves(movement(old, edited)).values()) == pytest.approx(change)
    with pytest.raises(thiele.ThieleError, match="reads the time in a state"):
        movement(old, write(tmp_path / "later", "2026-12-31", policies, WAITING))


def test_a_time_in_state_that_was_not_read_is_not_guessed(tmp_path):
    policies = HEADER + "A,100,2020-01-01\n"
    old, new = write(tmp_path / "old", "2025-12-31", policies, WAITING), write(tmp_path / "new", "2025-12-31", policies)
    found = movement(old, new)
    assert found.is_all_explained
    assert any("reads the time in a state" in warning.message for warning in found.warnings)
