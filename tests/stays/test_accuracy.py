"""Steep and tabulated recovery, and waiting periods, against integrals over the time of falling sick."""

import numpy as np
import pytest
from scipy.integrate import quad
from support import contract

from thiele import ThieleError

TERM, ONSET, INTEREST, WEEK = 2, 0.2, 0.04, 1 / 52
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)

SPEC = """
life x aged {age}
states healthy, sick, recovered, dead
status not dead
term 2 years
benefits {{
  income: 1 per year {timing} while sick {clauses}
}}
basis standard {{
  interest:          force 0.04
  healthy -> sick:   force {onset}
  sick -> {target}: force {recovery}
}}
"""


def integral(function, low, high, breaks=()):
    """By Gauss's rule, on pieces that end at each break."""
    if high <= low:
        return 0.0
    edges = np.unique(np.clip([low, high, *breaks], low, high))
    widths = np.diff(edges)[:, None] / 2
    return float((function(edges[:-1, None] + widths * (NODES + 1)) * widths * WEIGHTS).sum())


def by_weeks(forces):
    """The integrated force, where the last of those weekly forces goes on for ever."""
    forces = np.append(forces, [forces[-1]] * 200)
    return lambda z: np.interp(z, np.arange(len(forces) + 1) * WEEK, np.append(0, np.cumsum(forces * WEEK)))


# Each formula, with its integral from 0 to z.
RECOVERY = {
    "steep": ("0.5 + 50 * exp(-20 * time_in_state)", lambda z: 0.5 * z + 2.5 * (1 - np.exp(-20 * z))),
    "weekly": ("50 / (1 + min(floor(52 * time_in_state), 30))", by_weeks(50 / np.arange(1, 32))),
    "bands": (
        "if time_in_state < 2 / 52 then 50 else if time_in_state < 8 / 52 then 9 else 0.7",
        by_weeks(np.array([50] * 2 + [9] * 6 + [0.7])),
    ),
}
WEEKS = np.arange(0, 105) * WEEK
TIMINGS = {
    "monthly in arrears": np.arange(1, 25) / 12,
    "monthly in advance": np.arange(24) / 12,
    "weekly in arrears": np.arange(1, 105) / 52,
}


def policy(recovery, timing, clauses, age=40, onset=ONSET, target="recovered"):
    return contract(SPEC.format(age=age, timing=timing, clauses=clauses, onset=onset, target=target, recovery=recovery))


def income(falling_sick, hazard, timing, low, high, start=0.0, jumps=()):
    """The value at `start` of the claims that begin after it, and are paid between those times in state."""

    def in_payment(t):
        breaks = [*WEEKS, *(t - jump for jump in jumps)]
        return integral(lambda z: falling_sick(t - z) * np.exp(-hazard(z)), low, min(high, t - start), breaks)

    if timing == "continuously":
        rate = np.vectorize(lambda t: in_payment(t) * np.exp(-INTEREST * (t - start)))
        return integral(rate, start + low, TERM, [*(start + WEEKS), start + high])
    dates = TIMINGS[timing]
    return sum(in_payment(t) * np.exp(-INTEREST * (t - start)) for t in dates) * (dates[1] - dates[0])


@pytest.mark.parametrize(
    ("recovery", "timing", "after", "up_to"),
    [
        ("steep", "continuously", 0, None),
        ("steep", "continuously", 4, 26),
        ("steep", "monthly in arrears", 4, None),
        ("steep", "monthly in advance", 13, 30),
        ("steep", "weekly in arrears", 26, None),
        ("weekly", "continuously", 13, None),
        ("weekly", "monthly in arrears", 4, 52),
        ("weekly", "weekly in arrears", 4, 13),
        ("bands", "continuously", 0, 4),
        ("bands", "monthly in advance", 4, None),
        ("bands", "weekly in arrears", 13, None),
    ],
)
@pytest.mark.parametrize("start", [0, 0.54])
def test_a_first_sickness(recovery, timing, after, up_to, start):
    formula, hazard = RECOVERY[recovery]
    found = policy(formula, timing, f"after {after} weeks" + (f" up to {up_to} weeks" if up_to else ""))
    low, high = after * WEEK, (after + (up_to or 999)) * WEEK
    expected = income(lambda s: ONSET * np.exp(-ONSET * (s - start)), hazard, timing, low, high, start)
    assert found.eval(f"epv(income, at: {start})") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("timing", "after"), [("continuously", 0), ("monthly in arrears", 4), ("weekly in arrears", 13)]
)
def test_sicknesses_that_recur_and_mostly_end_in_a_week(timing, after):
    """Nine in ten end at a force of 55, so the chance of being healthy is that of a Markov model."""
    forces, vectors = np.linalg.eig(np.array([[-2, 1.8, 0.2], [55, -55, 0], [1, 0, -1]]))
    shares = vectors[0] * np.linalg.inv(vectors)[:, 0]
    expected = income(
        lambda s: 2 * np.exp(s[..., None] * forces) @ shares,
        lambda z: -np.log(0.9 * np.exp(-55 * z) + 0.1 * np.exp(-z)),
        timing,
        after * WEEK,
        TERM,
    )
    recovery = "1 + 54 / (1 + exp(54 * time_in_state) / 9)"
    found = policy(recovery, timing, f"after {after} weeks", onset=2, target="healthy")
    assert found.eval("epv(income)") == pytest.approx(expected, rel=1e-6)


def test_an_onset_that_jumps_on_a_birthday_between_dates():
    formula, hazard = RECOVERY["steep"]
    found = policy(formula, "monthly in arrears", "after 4 weeks", age=40.37, onset="if age < 41 then 0.2 else 0.5")

    def falling_sick(s):
        return np.where(s < 0.63, 0.2 * np.exp(-0.2 * s), 0.5 * np.exp(-0.2 * 0.63 - 0.5 * (s - 0.63)))

    expected = income(falling_sick, hazard, "monthly in arrears", 4 * WEEK, TERM, jumps=[0.63])
    assert found.eval("epv(income)") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("recovery", RECOVERY)
@pytest.mark.parametrize("so_far", [0, 0.01, 0.3])
def test_a_claim_valued_in_the_middle_of_a_month(recovery, so_far):
    (formula, hazard), now, dates = RECOVERY[recovery], 0.54, TIMINGS["monthly in arrears"]
    z = dates - now + so_far
    is_paid = (dates > now) & (z > 13 * WEEK) & (z <= 13 * WEEK + 1)
    expected = np.exp(hazard(so_far) - hazard(z[is_paid]) - INTEREST * (dates[is_paid] - now)).sum() / 12
    found = policy(formula, "monthly in arrears", "after 13 weeks up to 1 years")
    claim = f"epv(income, at: {now}, state: sick, time_in_state: {so_far})"
    assert found.eval(claim) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("timing", "first"), [("monthly in advance", 3), ("monthly in arrears", 4)])
def test_payments_on_the_very_ends_of_the_period(timing, first):
    found = policy("1", timing, "after 3 months up to 6 months")
    expected = np.exp(-(1 + INTEREST) * np.arange(first, first + 6) / 12).sum() / 12
    assert found.eval("epv(income, at: 0.5, state: sick)") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("start", "so_far"), [(0, 0), (0.5, 0.03), (0.54, 0)])
def test_an_onset_that_jumps_with_the_time_since_recovery(start, so_far):
    formula, hazard = RECOVERY["steep"]
    found = policy(formula, "monthly in arrears", "after 4 weeks", onset="if time_in_state < 0.13 then 2 else 0.2")
    jump = start + 0.13 - so_far

    def falling_sick(s):
        return np.where(s < jump, 2 * np.exp(-2 * (s - start)), 0.2 * np.exp(-2 * (jump - start) - 0.2 * (s - jump)))

    expected = income(falling_sick, hazard, "monthly in arrears", 4 * WEEK, TERM, start, jumps=[jump])
    at = f"at: {start}, time_in_state: {so_far}"
    assert found.eval(f"epv(income, {at})") == pytest.approx(expected, rel=1e-6)
    assert found.eval(f"moment(income, 1, {at})") == pytest.approx(expected, rel=1e-6)


def test_many_reserves_between_the_dates():
    (formula, hazard), times = RECOVERY["steep"], [0.01, 0.3, 0.31, 0.5, 1.77]
    expected = [
        income(lambda s, t=t: ONSET * np.exp(-ONSET * (s - t)), hazard, "monthly in arrears", 4 * WEEK, TERM, t)
        for t in times
    ]
    assert policy(formula, "monthly in arrears", "after 4 weeks").reserves(times) == pytest.approx(expected, rel=1e-6)


def test_a_recovery_that_is_infinite_as_the_sickness_begins():
    def in_payment(t):
        return quad(lambda z: ONSET * np.exp(-ONSET * (t - z) - np.sqrt(z)), 4 * WEEK, t, epsabs=1e-13)[0]

    expected = sum(in_payment(t) * np.exp(-INTEREST * t) for t in TIMINGS["monthly in arrears"]) / 12
    found = policy("0.5 / sqrt(time_in_state)", "monthly in arrears", "after 4 weeks")
    assert found.eval("epv(income)") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "is_early", ["entered < 1.3", "age - time_in_state < 41.3", "floor(age - time_in_state - 0.3) < 41"]
)
def test_bands_that_depend_on_when_the_sickness_began(is_early):
    def in_payment(t):
        def claims(s):
            z, band = t - s, np.where(s < 1.3, 0.1, 0.23)
            return ONSET * np.exp(-ONSET * s - z - 5 * np.minimum(z, band))

        return integral(claims, 0, t, [1.3, t - 0.1, t - 0.23])

    expected = sum(in_payment(t) * np.exp(-INTEREST * t) for t in TIMINGS["monthly in arrears"]) / 12
    found = policy(f"if time_in_state < (if {is_early} then 0.1 else 0.23) then 6 else 1", "monthly in arrears", "")
    assert found.eval("epv(income)") == pytest.approx(expected, rel=1e-6)


TWO_STAGES = """
states healthy, sick, disabled, recovered
status not recovered
term 2 years
benefits {{
  income: 1 per year monthly in arrears while disabled after 2 weeks
}}
basis standard {{
  interest:              force 0.04
  healthy -> sick:       {onset}
  sick -> disabled:      force if time_in_state < 3 / 52 then 0 else 10
  disabled -> recovered: force {recovery}
}}
"""
FIRST_DAYS = np.arange(1, 25) / 12 + 3 * WEEK


def disabled_after_a_force(s):
    since = np.maximum(s - 3 * WEEK, 0)
    return 10 * ONSET / (10 - ONSET) * (np.exp(-ONSET * since) - np.exp(-10 * since))


def disabled_after_dated_moves(s):
    since = s[..., None] - FIRST_DAYS
    return np.where(since > 0, 10 * np.exp(-10 * since), 0) @ (0.1 * 0.9 ** np.arange(24))


@pytest.mark.parametrize(
    ("onset", "entering"),
    [("force 0.2", disabled_after_a_force), ("probability 0.1 at end of month", disabled_after_dated_moves)],
)
def test_one_state_with_a_clock_that_leads_to_another(onset, entering):
    formula, hazard = RECOVERY["steep"]
    expected = income(entering, hazard, "monthly in arrears", 2 * WEEK, TERM, jumps=[3 * WEEK, *FIRST_DAYS])
    found = contract(TWO_STAGES.format(onset=onset, recovery=formula))
    assert found.eval("epv(income)") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("threshold", ["0.1 * t", "0.5 * t + 0.1", "0.2 + 0.1 * entered"])
def test_a_threshold_that_slides_with_time_is_refused(threshold):
    spec = f"""
    states healthy, sick
    status healthy or sick
    term 3 years
    benefits {{ income: 1 per year continuously while sick }}
    basis b {{
      interest: 3%
      healthy -> sick: force 0.1
      sick -> healthy: force (if time_in_state < {threshold} then 4 else 1)
    }}
    """
    with pytest.raises(ThieleError, match="itself moves with time"):
        contract(spec).eval("epv(income)")
