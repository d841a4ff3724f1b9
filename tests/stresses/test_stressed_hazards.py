"""Every kind of hazard under a stress, against forces that are written out and integrated here."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm
from stresses.in_force import in_force
from support import SPECS, contract

TERM, FORCE_OF_INTEREST = 5, math.log(1.04)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
RATES = {age: round(0.03 * 1.15 ** (age - 60), 5) for age in range(60, 70)}
TABLE = "table own {\n  x qx\n" + "".join(f"  {age} {rate}\n" for age, rate in RATES.items()) + "}"
SELECT_TABLE = "table own {\n  x q[x] q[x]+1 qx+2\n"
SELECT_TABLE += "".join(f"  {x} {RATES[x] / 2} {RATES[x + 1] / 1.25} {RATES[x + 2]}\n" for x in range(60, 68)) + "}"

# The line after `WHAT:`, and the same in Python, of the base and the years since the valuation date.
CHANGES = {
    "115% * base": lambda base, _: 1.15 * base,
    "base + 2%": lambda base, _: base + 0.02,
    "base + (if elapsed < 1 then 3% else 0)": lambda base, elapsed: base + 0.03 * (elapsed < 1),
    "base * 1.1^elapsed": lambda base, elapsed: base * 1.1**elapsed,
    "base - 50%": lambda *_: 0.0,
}
FORMS = pytest.mark.parametrize("form", ["", "force "], ids=["rate", "force"])
EACH_CHANGE = pytest.mark.parametrize("change", CHANGES)
DURATIONS = (0.0, 1 + 5.4 / 12)
FORCE_WITHIN_YEAR = {
    "udd": lambda q, gone: q / (1 - gone * q),
    "constant_force": lambda q, _: -math.log(1 - q),
    "balducci": lambda q, gone: q / (1 - (1 - gone) * q),
}


def spec(age, basis, stress, more=""):
    return f"""
life x aged {age}
decrements lapse
term {TERM} years
{more}
benefits {{
  claim: 1 on death immediately
  maturity: 1 at maturity
}}
basis best {{
  interest: 4%
  {basis}
}}
stress shock {{
  {stress}
}}
"""


def integral(function, start, end):
    half = (end - start) / 2
    return half * sum(weight * function(start + half * (1 + node)) for node, weight in zip(NODES, WEIGHTS, strict=True))


def by_quadrature(deaths, age, duration, lapses=lambda _: 0.0):
    """The values of the claim and the maturity, from the forces at each time since issue."""
    breaks = {duration, duration + 1, *range(TERM + 1), *(whole - age % 1 for whole in range(TERM + 1))}
    claim, staying = 0.0, 1.0

    def all_forces(time):
        return deaths(time) + lapses(time) + FORCE_OF_INTEREST

    for start, end in pairwise(sorted(each for each in breaks if duration <= each <= TERM)):
        claim += staying * integral(lambda t, s=start: deaths(t) * math.exp(-integral(all_forces, s, t)), start, end)
        staying *= math.exp(-integral(all_forces, start, end))
    return [claim, staying]


def values(text, duration):
    return in_force(text, duration, "epv(claim, stress: shock)", "epv(maturity, stress: shock)")


def assert_runs_by_year(text, age, rate_at, year_starts, rule, form, change):
    """A yearly rate is spread over its year by the rule, before a stress of the force and after one of the rate."""
    for duration in DURATIONS:

        def force(time, duration=duration):
            gone, changed = (time - year_starts) % 1, CHANGES[change]
            if form:
                return changed(FORCE_WITHIN_YEAR[rule](rate_at(time), gone), time - duration)
            return FORCE_WITHIN_YEAR[rule](changed(rate_at(time), time - duration), gone)

        assert values(text, duration) == pytest.approx(by_quadrature(force, age, duration), rel=1e-8, abs=1e-12)


@FORMS
@EACH_CHANGE
@pytest.mark.parametrize("rule", FORCE_WITHIN_YEAR)
def test_a_table_runs_by_year_of_age(rule, change, form):
    text = spec(60.3, f"mortality: own\n  fractional: {rule}", f"mortality: {form}{change}", TABLE)
    assert_runs_by_year(text, 60.3, lambda time: RATES[int(60.3 + time)], -0.3, rule, form, change)


@FORMS
@EACH_CHANGE
def test_a_select_table(change, form):
    text = spec(61, "mortality: own", f"mortality: {form}{change}", SELECT_TABLE)
    rates = [RATES[61] / 2, RATES[62] / 1.25, RATES[63], RATES[64], RATES[65]]
    assert_runs_by_year(text, 61, lambda time: rates[int(time)], 0, "udd", form, change)


@FORMS
@EACH_CHANGE
@pytest.mark.parametrize("rule", FORCE_WITHIN_YEAR)
def test_a_rate_runs_by_policy_year(rule, change, form):
    text = spec(60.3, f"mortality: rate 0.04 + 0.01 * t\n  fractional: {rule}", f"mortality: {form}{change}")
    assert_runs_by_year(text, 60.3, lambda time: 0.04 + 0.01 * int(time), 0, rule, form, change)


@FORMS
@EACH_CHANGE
@pytest.mark.parametrize(
    ("hazard", "force_at"),
    [
        ("makeham(0.002, 1e-4, 1.1)", lambda age: 0.002 + 1e-4 * 1.1**age),
        ("de_moivre(90)", lambda age: 1 / (90 - age)),
        ("force 0.001 * age", lambda age: 0.001 * age),
        ("survival (1 - age / 100)^2", lambda age: 2 / (100 - age)),
        ("survival exp(-(age / 80)^5)", lambda age: 5 * age**4 / 80**5),
    ],
    ids=["makeham", "de_moivre", "force", "power", "weibull"],
)
def test_a_hazard_that_is_exact_at_every_instant(hazard, force_at, change, form):
    text = spec(60.3, f"mortality: {hazard}", f"mortality: {form}{change}")
    for duration in DURATIONS:

        def force(time, duration=duration):
            base, changed = force_at(60.3 + time), CHANGES[change]
            if form:
                return changed(base, time - duration)
            return -math.log(1 - changed(1 - math.exp(-base), time - duration))

        assert values(text, duration) == pytest.approx(by_quadrature(force, 60.3, duration), rel=1e-8, abs=1e-12)


@FORMS
@EACH_CHANGE
def test_a_dependent_probability(change, form):
    """A stress of the rate leaves the other cause's dependent rate, and one of the force leaves its force."""
    text = spec(60, "mortality: probability 0.04 + 0.01 * t\n  lapse: probability 10%", f"mortality: {form}{change}")
    for duration in DURATIONS:

        def forces(time, duration=duration):
            base, changed = 0.04 + 0.01 * int(time), CHANGES[change]
            rate = base if form else changed(base, time - duration)
            left = 1 - time % 1 * (rate + 0.1)
            return changed(rate / left, time - duration) if form else rate / left, 0.1 / left

        expected = by_quadrature(lambda time: forces(time)[0], 60, duration, lambda time: forces(time)[1])
        assert values(text, duration) == pytest.approx(expected, rel=1e-8, abs=1e-12)


@FORMS
@EACH_CHANGE
@pytest.mark.parametrize(("period", "frequency"), [("year", 1), ("quarter", 4), ("month", 12)])
def test_a_dated_probability(period, frequency, change, form):
    """A move at the very end of the stress's first year belongs to that year."""
    basis = f"mortality: probability (0.06 + 0.01 * t) / {frequency} at end of {period}"
    text = spec(60, basis, f"mortality: {form}{change}")
    for duration in (*DURATIONS, 2.0):
        claim, alive = 0.0, 1.0
        for step in range(math.floor(duration * frequency) + 1, TERM * frequency + 1):
            staying, elapsed = 1 - (0.06 + 0.01 * (step - 1) / frequency) / frequency, step / frequency - duration
            if form:
                staying = math.exp(-CHANGES[change](-frequency * math.log(staying), elapsed - 1e-12) / frequency)
            else:
                staying = (1 - CHANGES[change](1 - staying**frequency, elapsed - 1e-12)) ** (1 / frequency)
            claim += alive * (1 - staying) / 1.04**elapsed
            alive *= staying
        expected = [claim, alive / 1.04 ** (TERM - duration)]
        assert values(text, duration) == pytest.approx(expected, rel=1e-8, abs=1e-12)


CLOSED = """
table own {
  x qx
  60 0.2
  61 0.5
  62 1
}
life x aged 60
benefits {
  pension: 1 yearly in advance
}
basis best {
  interest: 0
  mortality: HAZARD
}
stress shock {
  mortality: CHANGE
}
"""


@pytest.mark.parametrize("hazard", ["own", "rate q(own)", "probability q(own)", "probability q(own) at end of year"])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("80% * base", 1 + 0.84 + 0.84 * 0.6),
        ("(if elapsed < 1 then 50% else 80%) * base", 1 + 0.9 + 0.9 * 0.6),
        ("3 * base", 1 + 0.4),
        ("force 50% * base", 1 + 0.8**0.5 + 0.4**0.5),
        ("force base / 2", 1 + 0.8**0.5 + 0.4**0.5),
        ("0", 3),
    ],
)
def test_a_closing_rate_stays_and_no_rate_passes_it(hazard, change, expected):
    valued = contract(CLOSED.replace("HAZARD", hazard).replace("CHANGE", change))
    assert valued.eval("epv(pension, stress: shock)") == pytest.approx(expected, rel=1e-8)


def test_a_line_for_one_life_wins_and_reads_that_lifes_age():
    valued = contract("""
life x aged 60
life y aged 50
status x or y
term 1 year
benefits {
  claim: 1 on death immediately
}
basis best {
  interest: 0
  mortality: force 0.01
}
stress shock {
  mortality: force 2 * base
  mortality of y: force age / 1000
}
""")
    assert valued.eval("probability(x, at: 1, stress: shock)") == pytest.approx(math.exp(-0.02))
    assert valued.eval("probability(y, at: 1, stress: shock)") == pytest.approx(math.exp(-0.0505))


def test_with_states_mortality_is_each_move_into_dead():
    valued = contract("""
states healthy, sick, dead
status not dead
term 3 years
benefits {
  income: 1 per year continuously while sick
}
basis best {
  interest: 0
  healthy -> sick: force 0.1
  sick -> healthy: force 40
  healthy -> dead: force 0.01
  sick -> dead: force 0.2
}
stress shock {
  mortality: 150% * base
  sick -> healthy: force 80% * base
}
""")
    healthy, sick = (-math.log(1 - 1.5 * (1 - math.exp(-force))) for force in (0.01, 0.2))
    chances = expm(3 * np.array([[-0.1 - healthy, 0.1, healthy], [32, -32 - sick, sick], [0, 0, 0]]))[0]
    found = [valued.eval(f"probability({state}, at: 3, stress: shock)") for state in ("healthy", "sick", "dead")]
    assert found == pytest.approx(chances, rel=1e-9)


def test_a_rate_of_one_from_a_state_that_is_entered_is_an_exit_in_a_day():
    valued = contract("""
states healthy, sick, dead
status not dead
term 1 year
benefits {
  income: 1 per year continuously while sick
}
basis best {
  interest: 0
  healthy -> sick: force 0.1
  sick -> healthy: force 0.5
  sick -> dead: force 3
}
stress shock {
  mortality: 115% * base
}
""")
    chances = expm(np.array([[-0.1, 0.1, 0], [0.5, -365.5, 365], [0, 0, 0]]))[0]
    assert valued.eval("probability(dead, at: 1, stress: shock)") == pytest.approx(chances[2], rel=1e-9)


def test_care_for_life_under_mortality_that_reaches_a_rate_of_one():
    """The value is from Kolmogorov's equations, solved by scipy's LSODA."""
    valued = contract((SPECS / "long_term_care.contract").read_text() + "stress shock {\nmortality: 115% * base\n}")
    assert valued.eval("epv(benefits, stress: shock)") == pytest.approx(44_226.4051, abs=1e-4)
