"""Profit tests after tax and capital, against a recursion over two live states."""

import numpy as np
import pytest
from stresses.in_force import in_force
from support import contract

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
