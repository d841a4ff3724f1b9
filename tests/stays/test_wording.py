"""What is refused in a contract with a second clock, and its words as a user's own names."""

import pytest
from support import contract

import thiele
from thiele.errors import Source
from thiele.syntax.formatter import formatted

SPEC = """
life x aged 40
states healthy, sick, dead
status not dead
term 3 years
{more}
benefits {{
  income: {income}
}}
premiums {{
  regular: 1 yearly in advance while healthy
}}
basis standard {{
  interest:        3%
  healthy -> sick: force 0.1
  sick -> healthy: {recovery}
  healthy -> dead: force 0.01
  sick -> dead:    force 0.1
}}
"""
SICK = "1 monthly in arrears while sick"


def spec(income=f"{SICK} after 13 weeks", recovery="force 1", more=""):
    return SPEC.format(income=income, recovery=recovery, more=more)


def refusal(text, result="epv(income)"):
    with pytest.raises(thiele.ThieleError) as caught:
        contract(text).eval(result)
    assert "^" in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("income", "words"),
    [
        ("1 monthly in arrears while not dead after 4 weeks", "pick one with `while`"),
        ("1 monthly in arrears up to 4 weeks", "`up to` counts the time in one state"),
        ("1 on not dead -> dead immediately after 4 weeks", "`after` counts the time in one state"),
        (f"{SICK} after 4", "like `after 13 weeks`"),
        (f"{SICK} after 30 days", "in weeks, months or years"),
        (f"{SICK} up to 2", "`weeks`"),
        (f"{SICK} after (-1) weeks", "a length of time is not negative"),
        (f"{SICK} after 1 week after 2 weeks", "given twice"),
        (f"{SICK} after t weeks", "fixed at issue"),
        (f"{SICK} after 13 weeks guaranteed 2 years", "cannot be guaranteed"),
        ("reserve(t) on sick -> dead immediately after 4 weeks", "take it from another basis"),
    ],
)
def test_a_bad_cashflow(income, words):
    assert words in refusal(spec(income))


@pytest.mark.parametrize(
    ("recovery", "words"),
    [
        ("rate 0.1 * time_in_state", "write a `force`"),
        ("rate 0.1 + 0.01 * entered", "write a `force`"),
        ("force 1 - time_in_state", "this force is negative"),
        ("probability time_in_state at end of year", "a chance lies between 0 and 1"),
    ],
)
def test_a_bad_hazard(recovery, words):
    assert words in refusal(spec(recovery=recovery))


@pytest.mark.parametrize(
    ("result", "words"),
    [
        ("reserve(1, state: sick, time_in_state: 2)", "between 0 and the time since issue"),
        ("reserve(1, state: sick, time_in_state: -1)", "between 0 and the time since issue"),
        ("value(entered, year: 1, state: sick, time_in_state: 2)", "between 0 and the time since issue"),
        ("value(entered, year: 1, state: sick, time_in_state: -1)", "between 0 and the time since issue"),
        ("fpt_reserve(1)", "read the time in a state"),
        ("quantile(loss, 50%)", '`method: "simulation"`'),
        ("dsar(1, state: dead)", "no death is expected"),
    ],
)
def test_a_bad_result(result, words):
    assert words in refusal(spec(), result)


@pytest.mark.parametrize(
    ("lines", "words"),
    [("reserves: zeroised", "cannot be zeroised"), ("reserves: 0\n tax: 0.1 * time_in_state", "in time alone")],
)
def test_a_bad_profit_test(lines, words):
    assert words in refusal(spec(more=f"profit_test {{\n discount: 5%\n {lines}\n}}"), "npv")


@pytest.mark.parametrize(
    ("names", "income", "plainly"),
    [
        ("let after = 2", f"{SICK} in years 1..after", f"{SICK} in years 1..2"),
        ("let after = 2", f"{SICK} in years 1..after for 1 year", f"{SICK} for 1 year"),
        ("", f"{SICK} in years 1.. after 2 weeks", f"{SICK} after 2 weeks"),
        ("let after = 2", f"{SICK} after after weeks", f"{SICK} after 2 weeks"),
        ("let after = 2", f"{SICK} in years 1..after after after weeks", f"{SICK} after 2 weeks for 2 years"),
        ("let weeks = 2", f"{SICK} after weeks weeks", f"{SICK} after 2 weeks"),
        ("let up = 2", f"{SICK} in years 1..up up to up months", f"{SICK} up to 2 months for 2 years"),
        ("let entered = 2\ninput time_in_state = 0.5", f"entered * time_in_state * {SICK}", SICK),
    ],
)
def test_the_words_serve_as_names_and_the_formatter_keeps_them(names, income, plainly):
    text = spec(income, more=names)
    assert contract(text).eval("epv(income)") == pytest.approx(contract(spec(plainly)).eval("epv(income)"), rel=1e-12)
    assert f"income: {income}\n" in formatted(Source("test.contract", text))


def test_a_waiting_period_can_be_solved_for():
    target = contract(spec("1 per year continuously while sick after 13 weeks")).eval("epv(income)")
    text = spec("1 per year continuously while sick after W weeks", more=f"solve W so that epv(income) = {target}")
    assert contract(text).eval("W") == pytest.approx(13, rel=1e-6)


@pytest.mark.parametrize(
    ("recovery", "stress", "stressed"),
    [
        (
            "force 1",
            "force if time_in_state < 0.4 then 2 * base else base",
            "force if time_in_state < 0.4 then 2 else 1",
        ),
        (
            "rate 0.3",
            "if time_in_state < 0.4 then 2 * base else base",
            "force if time_in_state < 0.4 then 0.6 / (1 - 0.6 * (t - year + 1)) else 0.3 / (1 - 0.3 * (t - year + 1))",
        ),
        (
            "probability 0.1 * time_in_state at end of year",
            "2 * base",
            "probability 0.2 * time_in_state at end of year",
        ),
    ],
)
def test_a_stress_with_the_clock(recovery, stress, stressed):
    found = contract(spec(recovery=recovery, more=f"stress s {{ sick -> healthy: {stress} }}"))
    expected = contract(spec(recovery=stressed)).eval("epv(income)")
    assert found.eval("epv(income, stress: s)") == pytest.approx(expected, rel=1e-7)
