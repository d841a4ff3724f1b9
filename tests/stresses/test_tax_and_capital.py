"""Profit tests after tax and capital, against a recursion over two live states."""

import math

import numpy as np
import polars as pl
import pytest
from stresses.in_force import in_force
from support import contract

import thiele

SICKNESS = """
states healthy, sick, dead
status not dead
decrements lapse
term 4 years
benefits {
  income: 900 yearly in arrears while sick
}
premiums {
  regular: 260 yearly in advance while healthy
}
expenses {
  initial: 80 before issue
}
basis best {
  interest: 5%
  healthy -> sick: probability 0.1 * year at end of year
  sick -> healthy: probability 0.3 at end of year
  healthy -> dead: probability 0.02 at end of year
  sick -> dead: probability 0.1 at end of year
}
profit_test {
  reserves: RULE
  discount: 10%
  tax: 20% + 1% * year
  capital: if sick then 300 else 50 + 10 * t
}
stress mass {
  lapse: 40% at once
}
"""
BY_FORMULA = SICKNESS.replace("RULE", "if sick then 400 * (4 - t) else 20 * t")
ZEROISED = SICKNESS.replace("RULE", "zeroised")
PREMIUM, INCOME = np.array([260, 0]), np.array([0, 900])


def moves(year):
    return np.array([[0.98 - 0.1 * year, 0.1 * year], [0.3, 0.6]])


def by_formula(time):
    return np.array([20 * time, 400 * (4 - time)]) * (time < 4)


def zeroised(time):
    if time in (0, 4):
        return np.zeros(2)
    if time % 1:
        return (1 - time % 1) * zeroised(time // 1) + time % 1 * zeroised(time // 1 + 1)
    return np.maximum(moves(time + 1) @ (INCOME + zeroised(time + 1)) / 1.05 - PREMIUM, 0)


def capital(time):
    return np.array([50 + 10 * time, 300]) * (time < 4)


def profit(start, reserve):
    """By state at `start`, at the end of the year that it opens or is in."""
    year = start // 1 + 1
    growth = 1.05 ** (year - start)
    before = (reserve(start) + PREMIUM * (start % 1 == 0)) * growth - moves(year) @ (INCOME + reserve(year))
    after_tax = (0.8 - 0.01 * year) * (before + capital(start) * (growth - 1))
    return after_tax + capital(start) - moves(year) @ capital(year)


def value_in_force(start, reserve):
    if start >= 4:
        return np.zeros(2)
    year = start // 1 + 1
    return (profit(start, reserve) + moves(year) @ value_in_force(year, reserve)) / 1.1 ** (year - start)


RULES = pytest.mark.parametrize(("text", "reserve"), [(BY_FORMULA, by_formula), (ZEROISED, zeroised)], ids=["", "zero"])


@RULES
def test_each_years_profit_in_each_state(text, reserve):
    valued = contract(text)
    for year in (2, 3, 4):
        found = [valued.eval(f"profit({year}, state: {state})") for state in ("healthy", "sick")]
        assert found == pytest.approx(profit(year - 1, reserve))
    assert valued.eval("profit(0)") == pytest.approx(-80 * 0.79 - 50)
    assert valued.eval("npv") == pytest.approx(-80 * 0.79 - 50 + value_in_force(0, reserve)[0])


@RULES
@pytest.mark.parametrize("time", [0, 0.45, 1, 1.45, 3.75, 4, 5])
def test_the_value_in_force(text, reserve, time):
    expected = value_in_force(time, reserve)
    for place, state in enumerate(["healthy", "sick"] if time >= 1 else ["healthy"]):
        assert contract(text).eval(f"npv(at: {time}, state: {state})") == pytest.approx(expected[place])
        assert in_force(text, time, "npv(at: t)", state=state) == pytest.approx([expected[place]])


def test_a_policy_not_yet_written_has_no_value_in_force():
    assert in_force(BY_FORMULA, -0.5, "npv(at: t)") == [0]


def test_a_policy_that_leaves_at_once_releases_its_reserve_after_tax_and_its_capital():
    released = 0.77 * by_formula(2.5)[0] + capital(2.5)[0]
    expected = 0.6 * value_in_force(2.5, by_formula)[0] + 0.4 * released
    assert in_force(BY_FORMULA, 2.5, "npv(at: t, stress: mass)") == pytest.approx([expected])


DATED = 'input start = date("2020-01-01")\nissued start\ntotal npv(at: t) as worth\n'
# At the end of 2026 the policies have run 2 and 1.25 years, one starts with 2027, one later, and one has ended.
POLICIES = pl.DataFrame(
    {
        "start": ["2025-01-01", "2025-10-01", "2027-01-01", "2027-07-01", "2020-01-01"],
        "state": ["healthy", "sick", "healthy", "healthy", "healthy"],
        "count": [3, 2, 5, 7, 1],
    }
)


def expected_profits(duration, state, reserve):
    """Each profit of one policy, by the years from the valuation date."""
    found, start, chances = {}, max(duration, 0), np.eye(2)[state]
    while start < 4:
        year = start // 1 + 1
        found[year - duration] = chances @ profit(start, reserve)
        start, chances = year, chances @ moves(year)
    return found


@RULES
@pytest.mark.parametrize(("step", "frequency"), [("yearly", 1), ("monthly", 12)])
def test_a_books_signature_and_value_in_force(text, reserve, step, frequency):
    run = contract(text + DATED).portfolio(POLICIES, date="2026-12-31", step=step)
    steps = math.ceil(4.5 * frequency)
    signature, value = np.zeros(steps), np.zeros(steps)
    for duration, state, count in [(2, 0, 3), (1.25, 1, 2), (0, 0, 5), (-0.5, 0, 7)]:
        if duration <= 0:
            signature[int(-duration * frequency)] += count * (-80 * 0.79 - 50)
        for time, amount in expected_profits(duration, state, reserve).items():
            last = math.ceil(time * frequency) - 1
            signature[last] += count * amount
            for place in range(max(math.ceil(-duration * frequency), 0), last + 1):
                value[place] += count * amount / 1.1 ** (time - place / frequency)
    assert run.cashflows.columns[-3:] == ["initial", "profit_signature", "value_in_force"]
    assert run.cashflows["profit_signature"].to_list() == pytest.approx(signature)
    assert run.cashflows["value_in_force"].to_list() == pytest.approx(value)
    assert run.cashflows["value_in_force"][0] == pytest.approx(run.totals["worth"])


def test_a_portfolio_with_no_date_keeps_its_columns():
    run = contract(BY_FORMULA).portfolio(pl.DataFrame({"duration_months": [12]}))
    assert run.cashflows.columns == ["step", "income", "regular", "initial"]


def test_a_label_cannot_take_the_name_of_a_profit_column():
    with pytest.raises(thiele.ThieleError, match="the cashflow output has a column `value_in_force` of its own"):
        contract(BY_FORMULA.replace("income:", "value_in_force:") + DATED).portfolio(POLICIES, date="2026-12-31")
