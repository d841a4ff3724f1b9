"""`force_of`, against the closed form of each kind of hazard."""

from math import exp, log

import polars as pl
import pytest
from kernel_support import valued
from support import contract

import thiele


def policy(*lines, more=""):
    basis = "\n".join(lines)
    return contract(f"""life x aged 40
        decrements lapse
        term 20 years
        benefits {{ claim: 1 on death immediately }}
        basis b {{
          interest: 4%
          {basis}
        }}
        stress double {{ mortality: force 2 * base }}
        {more}""")


@pytest.mark.parametrize(
    ("hazard", "at", "force"),
    [
        ("force 0.001 * age", 2.5, 0.0425),
        ("force if t <= 10 then 0.01 else 0.002 * t", 10, 0.02),
        ("force 0.01 * year", 3, 0.04),
        ("force sqrt(t)", 0, 0),
        ("rate 0.01 * year", 3, 0.04),
        ("rate 0.01 * year", 3.5, 0.04 / 0.98),
        ("rate 0.1\nfractional: constant_force", 3.5, -log(0.9)),
        ("rate 0.1\nfractional: balducci", 3.25, 0.1 / 0.925),
        ("survival 100 - age", 10, 1 / 50),
        ("survival 1 - 0.02 * max(t - 5, 0)", 5, 0.02),
        ("density if t <= 5 then 0.01 else 0.03", 5, 0.03 / 0.95),
        ("sult", 10, 0.00022 + 2.7e-6 * 1.124**50),
        ("probability 0.1\nlapse: probability 0.3", 2.5, 0.1 / 0.8),
    ],
)
def test_each_kind_of_hazard(hazard, at, force):
    found = policy(f"mortality: {hazard}")
    assert found.eval(f"force_of(x -> not x, at: {at})") == pytest.approx(force, rel=1e-11)
    assert found.eval(f"force_of(x -> not x, at: {at}, stress: double)") == pytest.approx(2 * force, rel=1e-11)


def test_a_table_is_spread_over_its_year():
    found = policy("mortality: am92.ultimate")
    q = found.eval("value(q(am92.ultimate), year: 10)")
    assert found.eval("force_of(x -> not x, at: 10)") == pytest.approx(q, rel=1e-12)
    assert found.eval("force_of(x -> not x, at: 10.75)") == pytest.approx(q / (1 - 0.75 * q), rel=1e-12)


def test_moves_are_summed_from_one_state():
    found = contract("""states well, sick, dead
        status not dead
        term 5 years
        benefits { cost: force_of(well -> sick, at: t) per year continuously while well }
        basis b {
          interest: 0
          well -> sick: force 0.1
          well -> dead: force 0.02
          sick -> dead: force 0.3
        }""")
    assert found.eval("force_of(well -> not well, at: 1)") == pytest.approx(0.12)
    assert found.eval("force_of(not dead -> dead, at: 1)") == 0.02
    assert found.eval("force_of(not dead -> dead, at: 1, state: sick)") == 0.3
    assert found.eval("force_of(sick -> dead, at: 1)") == 0.3
    assert found.eval("force_of(sick -> dead, at: 1, state: well)") == 0
    assert found.eval("epv(cost)") == pytest.approx(0.1 / 0.12 * (1 - exp(-0.6)))


def test_a_force_reads_the_time_in_state():
    found = contract("""states well, sick
        status well or sick
        term 9 years
        benefits { paid: 1 per year continuously while sick }
        basis b {
          interest: 0
          well -> sick: force 0.01 * time_in_state
          sick -> well: force if time_in_state <= 0.1 then 5 else 1 + time_in_state
        }""")
    assert found.eval("force_of(well -> sick, at: 4)") == pytest.approx(0.04)
    assert found.eval("force_of(sick -> well, at: 4)") == 5
    assert found.eval("force_of(sick -> well, at: 4, time_in_state: 0.1)") == pytest.approx(1.1, rel=1e-12)
    assert found.eval("force_of(sick -> well, at: 4, state: sick, time_in_state: 2)") == 3


def test_a_decrement_stops_after_the_term():
    found = policy("mortality: force 0.01", "lapse: force 0.1")
    assert [found.eval(f"force_of(x -> lapse, at: {at})") for at in (19, 21)] == [0.1, 0]


def test_a_book_reads_each_policys_own_date():
    found = policy("mortality: force 0.001 * age", more="show force_of(x -> not x, at: t) as now")
    policies = pl.DataFrame({"policy_id": [1, 2], "duration_months": [6, 120]})
    assert valued(found, policies, "always")[1].policies["now"].to_list() == pytest.approx([0.0405, 0.05])


@pytest.mark.parametrize(
    ("hazard", "formula", "message"),
    [
        ("sult", "force_of(x -> lapse, at: 1)", "only at the end of a period, so it has no force"),
        ("sult", "force_of(not x -> x, at: 1)", "there is no move"),
        ("sult", "force_of(x, at: 1)", "this is not a move"),
        ("sult", "max(x -> not x, 1)", "a move has no value"),
        ("sult", "epv(x -> not x)", "error"),
        ("force 0.1 - t", "force_of(x -> not x, at: 1)", "negative"),
        ("rate 2", "force_of(x -> not x, at: 1)", "above 1|between 0 and 1"),
        ("survival 10 - t", "force_of(x -> not x, at: 10)", "infinite"),
    ],
)
def test_refusals(hazard, formula, message):
    with pytest.raises(thiele.ThieleError, match=message):
        policy(f"mortality: {hazard}", "lapse: probability 0.1 at end of year").eval(formula)
