"""Amounts and dated moves that read the clock, against sums and integrals that are worked out here."""

from math import exp

import pytest
from scipy.integrate import quad
from support import contract

PAID_UP = """
life x aged 50
states paying, paid_up, dead
status not dead
term 5 years

benefits {{
  full:    1_000 at maturity while paying
  reduced: paid_up_sum at maturity while paid_up
}}
premiums {{
  regular: 170 {premiums} while paying
}}
basis best {{
  interest:          force 0.05
  paying -> dead:    force 0.02
  paid_up -> dead:   force 0.03
  paying -> paid_up: {stopping}
  let paid_up_sum = reserve(entered, state: paying, basis: office) * exp(0.04 * (5 - entered))
}}
basis office {{
  interest:          force 0.03
  paying -> dead:    force 0.01
  paid_up -> dead:   force 0.01
  paying -> paid_up: force 0
  let paid_up_sum = 0
}}
"""
YEARLY, MONTHLY = "yearly in advance", "monthly in advance"


def paid_up_sum(t, premiums):
    """The office's reserve at t, accumulated to maturity."""
    if premiums == "per year continuously":
        to_come = (exp(0.04 * (5 - t)) - 1) / 0.04
    else:
        times = 1 if premiums == YEARLY else 12
        to_come = sum(exp(0.04 * (5 - k / times)) for k in range(5 * times) if k / times > t - 1e-12)
    return 1_000 - 170 * to_come


def value_of_stopping(t, premiums, power):
    """That power of the present value of stopping at t, times the chance of living to maturity."""
    return exp(-0.02 * t - 0.03 * (5 - t)) * (paid_up_sum(t, premiums) * exp(-0.25)) ** power


@pytest.mark.parametrize("premiums", [YEARLY, MONTHLY, "per year continuously"])
@pytest.mark.parametrize(("result", "power"), [("epv(reduced)", 1), ("moment(reduced, 2)", 2)])
def test_stopping_at_any_instant(premiums, result, power):
    def integrand(t):
        return 0.1 * exp(-0.1 * t) * value_of_stopping(t, premiums, power)

    expected = sum(quad(integrand, k / 12, (k + 1) / 12)[0] for k in range(60))
    found = contract(PAID_UP.format(premiums=premiums, stopping="force 0.1"))
    assert found.eval(result) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("period", "times"), [("year", 1), ("month", 12)])
def test_stopping_on_dates(period, times):
    expected = sum(0.05 * 0.95 ** (k - 1) * value_of_stopping(k / times, YEARLY, 1) for k in range(1, 5 * times + 1))
    found = contract(PAID_UP.format(premiums=YEARLY, stopping=f"probability 5% at end of {period}"))
    assert found.eval("epv(reduced)") == pytest.approx(expected, rel=1e-9)


def test_a_policy_that_is_paid_up_already():
    found, amount = contract(PAID_UP.format(premiums=YEARLY, stopping="force 0.1")), paid_up_sum(2.3, YEARLY)
    assert found.eval("reserve(4, state: paid_up, time_in_state: 1.7)") == pytest.approx(amount * exp(-0.08))
    assert found.eval("value(paid_up_sum, year: 4, state: paid_up, time_in_state: 1.7)") == pytest.approx(amount)
    assert found.eval("value(entered, year: 4, state: paid_up)") == 4
    assert found.eval("value(time_in_state, year: 4)") == 4


REVIEWED = """
states healthy, sick, dead
status not dead
term 3 years
benefits {{
  lump: 100 * time_in_state on sick -> healthy immediately
}}
basis standard {{
  interest:        0%
  healthy -> sick: {onset}
  sick -> healthy: probability {chance} at end of year
}}
"""


def test_a_dated_move_reads_the_clock_as_it_happens():
    found = contract(REVIEWED.format(onset="force 0", chance="0.2 * time_in_state"))
    claim = "state: sick, time_in_state: 0.25"
    assert found.eval(f"probability(sick, from: 0.5, at: 2, {claim})") == pytest.approx(0.85 * 0.65)
    expected = 0.15 * 75 + 0.85 * 0.35 * 175 + 0.85 * 0.65 * 0.55 * 275
    assert found.eval(f"epv(lump, at: 0.5, {claim})") == pytest.approx(expected)


def test_a_dated_move_that_waits_for_a_time_in_state():
    found = contract(REVIEWED.format(onset="force 0.4", chance="if time_in_state > 0.3 then 0.6 else 0"))
    assert found.eval("probability(sick, at: 1)") == pytest.approx(1 - exp(-0.4) - 0.6 * (1 - exp(-0.4 * 0.7)))
