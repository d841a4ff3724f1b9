"""Stresses of interest, amounts, `let`s, inputs and accounts, and exits `at once`, against closed forms."""

import math

import pytest
from stresses.in_force import in_force
from support import contract

MID_MONTH = 1 + 5.4 / 12


def spec(*statements, interest="0", basis="", stress):
    return "\n".join(
        [
            "life x aged 40\nterm 4 years",
            *statements,
            f"basis best {{\ninterest: {interest}\nmortality: force 0\n{basis}\n}}",
            f"stress shock {{\n{stress}\n}}",
        ]
    )


def curve(term):
    """The spot rate of a curve with 2% at one year and 3% at two."""
    first, second = math.log(1.02), 2 * math.log(1.03)
    return math.exp((first * term if term < 1 else first + (second - first) * (term - 1)) / term) - 1


@pytest.mark.parametrize("duration", [0, MID_MONTH])
@pytest.mark.parametrize(
    ("interest", "change", "discount"),
    [
        ("4%", "base + 1%", lambda left: 1.05**-left),
        ("4%", "base - 5%", lambda left: 0.99**-left),
        ("4%", "force base + 1%", lambda left: 1.04**-left * math.exp(-0.01 * left)),
        ("4%", "base + (if elapsed < 1 then 2% else 0)", lambda left: 1.04 ** (1 - left) / 1.06),
        ("force 4%", "base + 1%", lambda left: (math.exp(0.04) + 0.01) ** -left),
        ("force 4%", "force base + 0.01 * elapsed", lambda left: math.exp(-0.04 * left - 0.005 * left**2)),
        ("by year { 1..3: 3%, 4: 5% }", "2 * base", lambda left: 1.06 ** (1 - left) / 1.1),
        ("spot 2% + 0.5% * elapsed", "150% * base", lambda left: (1.03 + 0.0075 * left) ** -left),
        ("spot curve", "base + 1%", lambda left: (1.01 + curve(left)) ** -left),
        ("spot curve", "base * (1 + 1 / (1 + elapsed))", lambda n: (1 + curve(n) * (1 + 1 / (1 + n))) ** -n),
    ],
)
def test_interest(interest, change, discount, duration):
    table = "table curve {\nterm rate\n1 0.02\n2 0.03\n}" if "curve" in interest else ""
    text = spec(table, "benefits {\nsum: 1 at maturity\n}", interest=interest, stress=f"interest: {change}")
    assert in_force(text, duration, "epv(sum, stress: shock)") == pytest.approx([discount(4 - duration)], rel=1e-10)


AMOUNTS = """
input cover = 1_000
let fee = 10
benefits {
  sum: cover at maturity
}
premiums {
  regular: P yearly in advance
}
expenses {
  upkeep: fee yearly in advance
  audit: 2 * fee + level yearly in arrears
}
solve P by equivalence
"""


@pytest.mark.parametrize(
    ("stress", "upkeep", "audit", "benefit"),
    [
        ("upkeep: 110% * base", 44, 100, 1_000),
        ("expenses: base + 1", 44, 104, 1_000),
        ("expenses: 2 * base\nupkeep: 3 * base", 120, 200, 1_000),
        ("fee: 150% * base", 60, 140, 1_000),
        ("level: base + 1", 40, 104, 1_000),
        ("fee: base + 1\nupkeep: 2 * base", 88, 108, 1_000),
        ("cover: 2 * base", 40, 100, 2_000),
        ("upkeep: base * 2^elapsed", 150, 100, 1_000),
    ],
)
def test_amounts_change_and_the_premium_stays_as_priced(stress, upkeep, audit, benefit):
    valued = contract(spec(AMOUNTS, basis="let level = 5", stress=stress))
    found = [valued.eval(f"epv({label}, stress: shock)") for label in ("upkeep", "audit", "sum", "regular")]
    assert found == pytest.approx([upkeep, audit, benefit, 1_140])


def test_inflation_runs_from_the_valuation_date():
    text = spec(AMOUNTS, basis="let level = 5", stress="expenses: 110% * base * 1.01^elapsed")
    upkeep = sum(11 * 1.01 ** (time - MID_MONTH) for time in (2, 3))
    audit = sum(27.5 * 1.01 ** (time - MID_MONTH) for time in (2, 3, 4))
    found = in_force(text, MID_MONTH, "epv(upkeep, stress: shock)", "epv(audit, stress: shock)", "P")
    assert found == pytest.approx([upkeep, audit, 285])


def test_value_and_with_take_a_stress():
    valued = contract(spec(AMOUNTS, basis="let level = 5", stress="fee: base + t"))
    assert valued.eval("value(fee, year: 3, stress: shock)") == 13
    assert valued.eval("with(epv(loss), cover: 2_000, stress: shock)") == pytest.approx(6 + 2 * 10)


def fund(now=""):
    account = f"account fund yearly {now} {{\nopening: 100\nclosing: (opening + 10) * (1 + growth)\n}}"
    return f"let growth = 10%\n{account}\nbenefits {{\nunits: fund at maturity\n}}"


def rolled(balance, years, growth=0.1):
    for _ in range(years):
        balance = (balance + 10) * (1 + growth)
    return balance


@pytest.mark.parametrize(
    ("now", "stress", "duration", "expected"),
    [
        ("", "fund: 60% * base", 0, rolled(60, 4)),
        ("", "fund: 60% * base", 2, rolled(0.6 * rolled(100, 2), 2)),
        ("", "fund: 60% * base", MID_MONTH, rolled(0.6 * rolled(100, 2), 2)),
        ("now 500", "fund: 60% * base", 0, rolled(60, 4)),
        ("now 500", "fund: 60% * base", 2, rolled(300, 2)),
        ("now 500", "fund: 60% * base", MID_MONTH, rolled(300, 2)),
        ("", "growth: base - 4%", 0, rolled(100, 4, 0.06)),
        ("", "growth: base - 4%", 2, rolled(rolled(100, 2), 2, 0.06)),
        ("now 500", "growth: base - 4%\nfund: base - 100", MID_MONTH, rolled(400, 2, 0.06)),
    ],
)
def test_an_account(now, stress, duration, expected):
    assert in_force(spec(fund(now), stress=stress), duration, "epv(units, stress: shock)") == pytest.approx([expected])


def test_a_stressed_input_reaches_the_balance_now():
    text = spec("input held = 500", fund("now held"), stress="held: 60% * base")
    assert in_force(text, 2, "epv(units, stress: shock)") == pytest.approx([rolled(300, 2)])


def test_a_result_in_an_amount_follows_the_stress_unless_it_names_a_basis():
    benefits = "benefits {\nsum: 100 at maturity\n}"
    expenses = "expenses {\nown: epv(sum) at issue\nfixed: epv(sum, basis: best) at issue\n}"
    valued = contract(spec(benefits, expenses, stress="interest: 10%"))
    assert valued.eval("epv(own, stress: shock)") == pytest.approx(100 / 1.1**4)
    assert valued.eval("epv(fixed, stress: shock)") == pytest.approx(100)


EXITS = """
decrements lapse, transfer
benefits {
  sum: 1_000 at maturity
  cash: 100 * year + t on lapse at end of year
  moved: 50 on transfer immediately in years 2..
}
premiums {
  regular: 200 yearly in advance
}
expenses {
  initial: 30 before issue
}
"""


@pytest.mark.parametrize(
    ("duration", "staying", "cash", "moved"),
    [(0, 1_000 / 1.05**4 - 200 * (1 - 1.05**-4) * 21, 100, 0), (2, 1_000 / 1.05**2 - 200 - 200 / 1.05, 302, 50)],
)
@pytest.mark.parametrize(
    ("stress", "lapsing", "moving"),
    [
        ("lapse: 40% at once", 0.4, 0),
        ("decrements: 40% at once", 0.2, 0.2),
        ("lapse: 10% at once\ntransfer: 90% at once", 0.1, 0.9),
    ],
)
def test_exits_at_once_come_before_the_premium(stress, lapsing, moving, duration, staying, cash, moved):
    text = spec(EXITS, interest="5%", stress=stress)
    outcomes = [(1 - lapsing - moving, staying), (lapsing, cash), (moving, moved)]
    mean = sum(chance * loss for chance, loss in outcomes)
    variance = sum(chance * (loss - mean) ** 2 for chance, loss in outcomes)
    results = ["epv(loss, stress: shock)", "reserve(t, stress: shock)", "variance(loss, stress: shock)"]
    found = in_force(text, duration, *results, "probability(lapse, at: 3, stress: shock)")
    assert found == pytest.approx([mean + 30 * (duration == 0), mean, variance, lapsing])


def test_nobody_leaves_at_once_at_maturity_or_before_the_policy_is_written():
    text = spec(EXITS, stress="lapse: 40% at once")
    assert in_force(text, 4, "epv(loss, stress: shock)") == pytest.approx([1_000])
    assert in_force(text, -1, "epv(loss, stress: shock)") == pytest.approx([230])


def test_a_later_reserve_is_for_a_policy_that_stayed():
    assert contract(spec(EXITS, stress="lapse: 40% at once")).eval("reserve(1, stress: shock)") == pytest.approx(400)
