"""The yearly schedules add across, and agree with figures that are worked by hand."""

import math

import numpy as np
import pytest
from support import SPECS, contract

import thiele
from thiele import limits
from thiele.check.checker import compile_file
from thiele.engine import Engine
from thiele.report import schedules
from thiele.report.layout import Layout
from thiele.results.summary import summarise
from thiele.results.yearly import PolicyYears

ENDOWMENT = """contract "Two years"
life x aged 40
term 2 years
benefits {
  claim: 1_000 on death at end of year
  maturity: 1_000 at maturity
}
premiums {
  regular: 500 yearly in advance
}
expenses {
  selling: 30 before issue
  upkeep: 10 yearly in advance
}
basis b {
  interest: 25%
  mortality: rate by year { 1: 10%, 2..: 20% }
}
"""
SICKNESS = """contract "Sickness"
life x aged 40
states healthy, sick, dead
status not dead
term 2 years
benefits {
  income: 1_000 yearly in arrears while sick
}
premiums {
  regular: 200 yearly in advance while healthy
}
basis b {
  interest: 25%
  healthy -> sick: probability 20% at end of year
  healthy -> dead: probability 10% at end of year
  sick -> dead: probability 50% at end of year
}
"""
CONTINUOUS = """contract "Continuous"
life x aged 40
term 3 years
benefits {
  claim: 1_000 on death immediately
}
premiums {
  regular: 100 per year continuously
}
basis b {
  interest: force 0.05
  mortality: force 0.1
}
"""
SIGNS = {"Opening reserve": 1, "Premiums": 1, "Charges": 1, "Interest": 1, "Expenses": -1, "Benefits": -1}


@pytest.fixture(autouse=True)
def guarded():
    with limits.guarded():
        yield


def followed(path):
    valuation = Engine(compile_file(path))
    summary = summarise(valuation, valuation.program.basis())
    return valuation.program, summary, PolicyYears(valuation, valuation.program.basis(), summary.times)


def written(text, folder):
    (folder / "a.contract").write_text(text)
    return followed(folder / "a.contract")


def printed_cents(table):
    """Each column as a reader would key it into a calculator."""
    amounts = [column for column in table.columns if column.style.digits == 2 and column.header != "Age"]
    return {
        c.header: np.array([int(str(x).replace(",", "").replace(".", "") or 0) for x in c.cells()]) for c in amounts
    }


def test_an_endowment_by_hand(tmp_path):
    # V(1) = 0.8 * 1,000 - 490 = 310, and V(0) = 0.8 * (100 + 0.9 * 310) - 490 = -186.8.
    _, summary, years = written(ENDOWMENT, tmp_path)
    roll, split = summary.roll_forward, years.premium_split()
    assert roll.opening == pytest.approx([-156.8, -186.8, 279, 720])
    assert roll.cashflows["premiums"] == pytest.approx([0, 500, 450, 0])
    assert roll.cashflows["expenses"] == pytest.approx([30, 10, 9, 0])
    assert roll.interest == pytest.approx([0, 75.8, 180, 0])
    assert roll.cashflows["benefits"] == pytest.approx([0, 100, 180, 720])
    assert roll.closing == pytest.approx([-186.8, 279, 720, 0])
    assert years.sums_at_risk() == pytest.approx([690, 0], abs=1e-9)
    assert split.risk == pytest.approx([0.8 * 0.1 * 690, 0], abs=1e-9)
    assert split.savings == pytest.approx([434.8, 490])
    assert split.expenses == pytest.approx([10, 10])
    assert years.interest_rates() == pytest.approx([0.25, 0.25])
    assert years.move_rates(0)["mortality of x"] == pytest.approx([0.1, 0.2])
    assert summary.net_premium == pytest.approx((80 + 0.64 * 900) / 1.72)


def test_several_states_by_hand(tmp_path):
    # At time 1 the reserves are 0.8 * 200 - 200 = -40 if healthy, and 0.8 * 500 = 400 if sick.
    _, summary, years = written(SICKNESS, tmp_path)
    roll, split = summary.roll_forward, years.premium_split()
    assert roll.opening[1:3] == pytest.approx([0.8 * (200 + 52) - 200, 0.7 * -40 + 0.2 * 400])
    assert roll.interest[1:3] == pytest.approx([0.25 * 201.6, 0.25 * (52 + 140)])
    assert roll.cashflows["benefits"][1:3] == pytest.approx([200, 140 + 100])
    assert split.risk == pytest.approx([0.8 * (0.2 * (1_000 + 400 + 40) + 0.1 * 40), 0.8 * 200])
    assert split.savings == pytest.approx([0.8 * -40 - 1.6, 40])
    assert years.move_rates(1)["sick -> dead"] == pytest.approx([0.5, 0.5])


def test_a_premium_that_just_meets_the_risk_saves_nothing(tmp_path):
    _, summary, years = written(CONTINUOUS, tmp_path)
    split = years.premium_split()
    assert split.risk == pytest.approx([100 * -math.expm1(-0.05) / 0.05] * 3)
    assert split.savings == pytest.approx([0] * 3, abs=1e-7)
    assert summary.roll_forward.interest == pytest.approx([0] * 5, abs=1e-7)


def test_an_annuitant_gains_from_those_who_die(tmp_path):
    text = ENDOWMENT.replace("claim: 1_000 on death at end of year", "pension: 100 yearly in arrears")
    _, _, years = written(text, tmp_path)
    closing = 0.8 * 0.8 * 1_100 - 490
    assert years.premium_split().risk == pytest.approx([-0.08 * (100 + closing), -0.16 * 1_100])


@pytest.mark.parametrize("path", sorted(SPECS.glob("*.contract")), ids=lambda path: path.stem)
def test_every_example_adds_across(path):
    program, summary, years = followed(path)
    roll, layout = summary.roll_forward, Layout(program, summary)
    paid = roll.cashflows
    gain = paid["premiums"] + paid["charges"] - paid["expenses"] + roll.interest - paid["benefits"]
    assert roll.opening + gain == pytest.approx(roll.closing, abs=1e-6)
    assert roll.opening[0] == pytest.approx(summary.totals["loss"], abs=1e-4)
    assert sum(paid.values()).sum() == pytest.approx(sum(summary.cashflows.values()).sum())
    # Where lapses differ by scenario, the mean of a product is not the product of the means.
    if len(summary.reserve_by_state) == 1 and not program.basis().frame_dependencies.reads_a_scenario:
        assert roll.closing[:-1] == pytest.approx(summary.in_force * np.nan_to_num(summary.reserve), abs=1e-4)
    shown = printed_cents(layout.year_by_year())
    assert list(sum(sign * shown.get(header, 0) for header, sign in SIGNS.items())) == list(shown["Closing reserve"])
    assert list(shown["Closing reserve"][:-1]) == list(shown["Opening reserve"][1:])
    years.sums_at_risk = lambda: np.zeros(len(summary.times) - 1)  # They are slow to find, and are not added.
    shown = printed_cents(schedules.premium_split(program, summary, years, layout.money)[0])
    income = shown.get("Premiums and charges", shown.get("Premiums"))
    assert list(shown["Risk"] + shown["Savings"] + shown["Expenses"]) == list(income)


@pytest.mark.parametrize("name", ["endowment", "profit_tested_term"])
def test_the_risk_premium_pays_for_the_sum_at_risk(name):
    _, summary, years = followed(SPECS / f"{name}.contract")
    loaded, rates = thiele.load(SPECS / f"{name}.contract"), years.move_rates(0)
    released = rates.get("lapse", 0) * summary.reserve[1:]
    strain = rates["mortality of x"] * [loaded.eval(f"dsar({year:g})") for year in summary.times[1:]]
    expected = (strain - released) / (1 + years.interest_rates())
    assert years.premium_split().risk == pytest.approx(expected, abs=1e-7)


def test_a_monthly_profit_test_is_summed_by_year(tmp_path):
    text = SICKNESS + "profit_test monthly {\n  reserves: reserve(t)\n  discount: 10%\n}\n"
    program, summary, _ = written(text, tmp_path)
    (table,) = Layout(program, summary).profit_tests(by_year=True)
    found = {column.header: list(column.values) for column in table.columns}
    assert found["Premiums"] == pytest.approx([0, 200, 140])
    assert found["income"] == pytest.approx([0, 200, 240])
    assert found["Opening reserve"] == pytest.approx([0, 1.6, 52])
    assert found["Closing reserve"] == pytest.approx([1.6, 52, 0])
    assert found["Profit"] == pytest.approx([-1.6, 0, 0], abs=1e-9)
    assert found["Partial NPV"][-1] == contract(text).eval("npv")
