"""A lifetime that is given by its density, against closed forms and the same lifetime written another way."""

from math import exp, log

import polars as pl
import pytest
from kernel_support import reasons, valued
from support import contract

import thiele
from thiele.errors import Source
from thiele.syntax.formatter import formatted


def spec(hazard, term="", more=""):
    return f"""input entry = 40
        life x aged entry
        {term and f"term {term} years"}
        benefits {{
          claim: 1 on death immediately
          pension: 1 monthly in advance
        }}
        basis b {{
          interest: force 0.05
          mortality: {hazard}
        }}
        stress heavier {{ mortality: 120% * base }}
        stress added {{ mortality: force base + 0.01 }}
        {more}"""


SAME = [
    ("0.04 * exp(-0.04 * t)", "force 0.04", ""),
    ("3 * exp(-3 * t)", "force 3", "30"),
    ("1 / (100 - entry)", "survival 100 - age", "60"),
    ("if age < 90.3 then 1 / (90.3 - entry) else 0", "survival 90.3 - age", ""),
    ("if t < 7.3 then 0.01 else 0.02", "survival 1 - 0.01 * t - 0.01 * max(t - 7.3, 0)", "30"),
    ("0.02 * exp(-0.04 * t)", "survival 1 + exp(-0.04 * t)", ""),
    ("0.1 * 0.9^(year - 1)", "rate 0.1", ""),
    ("2 * 30^2 / (30 + t)^3", "force 2 / (30 + t)", ""),
    ("0.001 * 1.1^t * exp(-0.001 * (1.1^t - 1) / ln(1.1))", "force 0.001 * 1.1^t", ""),
    ("0.1 / sqrt(t) * exp(-0.2 * sqrt(t))", "survival exp(-0.2 * sqrt(t))", "30"),
]
RESULTS = ["epv(claim)", "epv(pension)", "reserve(25.4)", "variance(claim)", "force_of(x -> not x, at: 20.5)"]


@pytest.mark.parametrize(("density", "other", "term"), SAME)
def test_a_density_is_the_lifetime_that_it_describes(density, other, term):
    mine, theirs = contract(spec(f"density {density}", term)), contract(spec(other, term))
    for result in [*RESULTS, "epv(claim, stress: added)"]:
        assert mine.eval(result) == pytest.approx(theirs.eval(result), rel=1e-9), result


def test_closed_forms():
    uniform = contract(spec("density if t < 50 then 0.02 else 0"))
    assert uniform.eval("epv(claim, at: 30)") == pytest.approx(1 - exp(-1), rel=1e-11)
    assert uniform.eval("expected_time(x)") == pytest.approx(25, rel=1e-11)
    assert uniform.eval("probability(x, at: 60)") == 0
    force = -log(1 - 1.2 * (1 - exp(-0.04)))
    stressed = contract(spec("density 0.04 * exp(-0.04 * t)")).eval("epv(claim, stress: heavier)")
    assert stressed == pytest.approx(force / (force + 0.05), rel=1e-10)
    infinite_at_its_end = contract(spec("density 0.1 / sqrt(25 - t)", "25"))
    assert infinite_at_its_end.eval("probability(x, at: 16)") == pytest.approx(0.6, rel=1e-6)


@pytest.mark.parametrize(
    ("density", "term", "message"),
    [
        ("t / 1_250", "", "integrates to more than 1 by t = 51"),
        ("0.1", "10.5", "integrates to more than 1 by t = 10.5"),
        ("0.001", "", "integrates to more than 1 in the long run"),
        ("(100 - t) / 5_000", "", "this density is negative"),
        ("0.01 * sqrt(5 - t)", "10", "sqrt|square root"),
        ("reserve(t)", "10", "cannot read a result"),
    ],
)
def test_what_is_no_density_is_refused(density, term, message):
    with pytest.raises(thiele.ThieleError, match=message):
        contract(spec(f"density {density}", term)).eval("epv(claim)")


def test_policies_in_force_leave_the_kernel_and_are_right():
    ages, months = [30.0, 45.5, 60.0], [0, 125, 300]
    policies = pl.DataFrame({"policy_id": [1, 2, 3], "entry": ages, "duration_months": months})
    run, found = valued(contract(spec("density if age < 100 then 1 / (100 - entry) else 0")), policies, "always")
    left = [100 - age - gone / 12 for age, gone in zip(ages, months, strict=True)]
    other = valued(contract(spec("survival 100 - age")), policies, "never")[1]
    assert found.policies["epv_loss"].to_list() == pytest.approx(other.policies["epv_loss"].to_list(), rel=1e-9)
    pensions = [sum(exp(-0.05 * k / 12) * max(1 - k / 12 / n, 0) for k in range(1_200)) for n in left]
    exact = [(1 - exp(-0.05 * n)) / (0.05 * n) + pension for n, pension in zip(left, pensions, strict=True)]
    assert found.policies["epv_benefits"].to_list() == pytest.approx(exact, rel=1e-9)
    assert reasons(run) == {"a lifetime that is given by its density": 3}


def test_any_move_may_have_a_density():
    found = contract(spec("force 0.01\nlapse: density 0.05", "10", "decrements lapse"))
    assert found.eval("probability(x, at: 8)") == pytest.approx(0.6 * exp(-0.08), rel=1e-11)


@pytest.mark.parametrize(
    ("hazard", "more", "same"),
    [
        ("density", "table density = am92", "am92"),
        ("density # A table", "table density = am92", "am92"),
        ("density.ultimate", "table density = am92", "am92.ultimate"),
        ("density density", "let density = 0.02", "survival 50 - t"),
        ("density (1 + 1) / 100", "", "survival 50 - t"),
        ("density .02", "", "survival 50 - t"),
    ],
)
def test_the_word_is_a_keyword_only_before_a_formula(hazard, more, same):
    text = formatted(Source("a.contract", spec(hazard, "10", more)))
    assert hazard in text
    assert contract(text).eval("epv(claim)") == pytest.approx(contract(spec(same, "10")).eval("epv(claim)"), rel=1e-11)
