"""The kernel for waiting periods and recovery by duration, against the general path and against a Markov model."""

import numpy as np
import polars as pl
import pytest
from kernel_support import assert_agree, reasons, valued
from support import contract

DATE = "2026-12-31"
SPEC = """
input birth = date("1980-01-01")
input start = date("2020-01-01")
input term = 6
input wait = 13
issued start
life x born birth
states healthy, sick, dead
status not dead
term term years
benefits { income: 12_000 per year monthly in arrears while sick after wait weeks }
premiums { regular: 90 monthly in advance while healthy }
expenses { setup: 50 before issue }
basis b {
  interest: 4%
  healthy -> sick: force 0.1 + 0.002 * (age - 40)
  sick -> healthy: force 0.2 + 6 * exp(-2 * time_in_state)
  healthy -> dead: force 0.004 * 1.09^(age - 40)
  sick -> dead: force 0.02 + 0.05 * exp(-time_in_state)
}
total reserve(t) as held
"""
INCOME, RECOVERY = "monthly in arrears while sick after wait weeks", "0.2 + 6 * exp(-2 * time_in_state)"
VARIANTS = {
    "plain": {},
    "continuous, for a limited time, on a curve": {
        INCOME: "continuously while sick after wait weeks up to 7 months",
        "interest: 4%": "interest: spot 2% + 0.3% * elapsed",
    },
    "recovery of 50 a year at first": {RECOVERY: "0.3 + 50 * exp(-20 * time_in_state)"},
    "recovery by weeks": {RECOVERY: "8 / (1 + min(floor(52 * time_in_state / 3), 4))"},
    "recovery by age at onset": {RECOVERY: "(1 + floor(age - time_in_state) / 9) / (0.5 + time_in_state)"},
    "escalation in claim": {"12_000 per": "12_000 * 1.2^floor(time_in_state) per"},
    "claims and a maturity": {
        "expenses {": """expenses {
          funeral: 900 * time_in_state on sick -> dead at end of quarter
          review: 70 * (1 + entered) on sick -> healthy immediately after 2 months
          bonus: 500 at maturity while healthy
        """
    },
    "dated moves and lapses": {
        "status not dead": "status not dead\ndecrements lapse",
        "force 0.1 + 0.002 * (age - 40)": "probability 3% at end of quarter\n  lapse: probability 5% at end of year",
        "force 0.02 + 0.05 * exp(-time_in_state)": "probability 1% / (1 + time_in_state) at end of month",
    },
    "a table, and results from other points": {
        "force 0.004 * 1.09^(age - 40)": "rate q(sult)",
        "total reserve(t) as held": """show expected_time(sick) as years_sick
          show reserve(term - 0.6, state: sick, time_in_state: 0.1) as claim""",
    },
    "a premium that is solved, and a stress": {
        "regular: 90": "regular: P",
        "total reserve(t) as held": """solve P by equivalence
          stress slower { sick -> healthy: 80% * base }
          total reserve(t, stress: slower) as stressed""",
    },
}
# In force, in claim, still waiting, about to end, ending tomorrow, ended, and not yet written.
BOOK = pl.DataFrame(
    [
        ("1984-02-29", "2026-03-17", 4, "healthy", 3.0, 2),
        ("1969-08-05", "2024-01-31", 4, "healthy", 11.5, 1),
        ("1975-11-20", "2025-05-09", 3, "sick", 14.2, 3),
        ("1990-06-01", "2026-01-01", 2, "sick", 0.7, 1),
        ("1972-04-12", "2024-02-10", 3, "sick", 2.4, 1),
        ("1972-04-12", "2024-01-01", 3, "healthy", 1.0, 1),
        ("1972-04-12", "2020-06-01", 3, "healthy", 1.0, 1),
        ("1988-09-30", "2027-02-15", 3, "healthy", None, 1),
    ],
    ["birth", "start", "term", "state", "months_in_state", "count"],
    orient="row",
)


def changed(changes, text=SPEC):
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    return contract(text)


@pytest.mark.parametrize("name", VARIANTS)
def test_agreement_with_the_general_path(name):
    assert_agree(changed(VARIANTS[name]), BOOK if name == "plain" else BOOK[:4], date=DATE, within=1e-6)


def test_each_waiting_period_has_its_own_cuts_with_monthly_cashflows():
    book = pl.concat([BOOK.head(2).with_columns(wait=weeks) for weeks in (4, 26)])
    assert_agree(contract(SPEC), book, "monthly", DATE, within=1e-6)


def test_a_mixture_of_two_exponentials_is_a_markov_model_over_thirty_years():
    """Seven in ten sicknesses are short. Over so long a term, nearly every cohort is merged."""
    short, long = "0.7 * exp(-4 * time_in_state)", "0.3 * exp(-0.2 * time_in_state)"
    common = {" after wait weeks": "", "force 0.02 + 0.05 * exp(-time_in_state)": "force 0.02"}
    clocked = changed(common | {RECOVERY: f"(4 * {short} + 0.2 * {long}) / ({short} + {long})"})
    markov = changed(
        common
        | {"healthy, sick,": "healthy, sick, chronic,", "while sick": "while sick or chronic", RECOVERY: "4"}
        | {"force 0.1 + 0.002 * (age - 40)": "force 0.7 * falling\n  healthy -> chronic: force 0.3 * falling"}
        | {"interest: 4%": "interest: 4%\n  chronic -> healthy: force 0.2\n  chronic -> dead: force 0.02"}
        | {"input wait = 13": "let falling = 0.1 + 0.002 * (age - 40)"}
    )
    book = BOOK.head(2).with_columns(term=30).drop("months_in_state")
    (run, found), (_, expected) = valued(clocked, book, "always", date=DATE), valued(markov, book, "never", date=DATE)
    assert run.outputs.tallies["compiled"] == 2
    for name in ("epv_income", "epv_regular"):
        assert found.policies[name].to_numpy() == pytest.approx(expected.policies[name].to_numpy(), rel=2e-7)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (
            {"expenses {": "expenses { bonus: entered at maturity\n"},
            "the time in a state, with a maturity that reads it",
        ),
        ({"0.002 * (age - 40)": "exp(-3 * time_in_state)"}, "one state with a clock that leads to another"),
        ({"0.1 + 0.002 * (age - 40)": "(if t < 3.31 then 0.1 else 0.3)"}, "a rate or an amount that changes too fast"),
    ],
)
def test_what_it_cannot_value_is_left_to_the_general_path(changes, reason):
    assert_agree(changed(changes), BOOK.head(2), date=DATE, left={reason: 2}, within=1e-6)


def test_a_bump_that_merging_would_blur_is_caught():
    spec = changed({RECOVERY: "0.1 + 2 * exp(-((time_in_state - 2.4) / 0.1)^2)"})
    (run, found), (_, expected) = (valued(spec, BOOK.head(2), each, date=DATE) for each in ("always", "never"))
    assert reasons(run)
    np.testing.assert_allclose(found.policies["epv_income"], expected.policies["epv_income"], rtol=1e-6)
