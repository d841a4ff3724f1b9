"""A hazard that reads the clock to no effect must leave every result as the Markov projection has it."""

from functools import cache

import pytest
from support import contract

import thiele

MODEL = """
life x aged {age}
states healthy, sick, dead
status not dead
{term}
benefits {{
  {benefits}
}}
premiums {{
  regular: 10 + t yearly in advance while healthy
}}
expenses {{
  claims: 7 on not dead -> dead immediately
}}
basis standard {{
  interest:        4%
  healthy -> sick: {onset}
  sick -> healthy: force 0.5 {clock}
  healthy -> dead: force {dying}
  sick -> dead:    force 2 * {dying}
}}
stress relapse {{ healthy -> sick: force if elapsed < 1 then 2 * base else base }}
stress slower {{ sick -> healthy: force 0.8 * base }}
stress deaths {{ mortality: 1.15 * base }}
"""
USUAL = {"age": 60, "term": "term 4 years", "onset": "force 0.2", "dying": "0.02 * exp(0.1 * t)"}
INCOME = "income: 100 yearly in arrears while sick\n  claim: 900 on not dead -> dead at end of year"
CHANGES = {
    "usual": {},
    "an exact age": {"age": 60.37, "benefits": "income: 9 monthly in advance while sick from age 61 until age 63"},
    "a part year": {"term": "term 3.4 years", "benefits": INCOME + "\n  bonus: 50 at maturity while sick"},
    "guaranteed": {"benefits": "income: 9 monthly in arrears while healthy guaranteed 2 years"},
    "guaranteed later": {"benefits": "income: 9 monthly in advance while healthy from age 61 guaranteed 2 years"},
    "no term": {"age": 110, "term": "", "dying": "0.3 * exp(0.3 * t)"},
}


@cache
def pair(name):
    parts = USUAL | {"benefits": INCOME} | CHANGES[name]
    return [contract(MODEL.format(**parts, clock=clock)) for clock in ("+ 1e-20 * time_in_state", "")]


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize(
    "result", ["epv(loss)", "reserve(1.3)", "reserve(1.5, state: sick)", "variance(loss)", "asset_share(2)"]
)
def test_each_kind_of_contract(name, result):
    clocked, markov = pair(name)
    assert clocked.eval(result) == pytest.approx(markov.eval(result), rel=1e-7)


@pytest.mark.parametrize("name", ["usual", "a part year"])
@pytest.mark.parametrize(
    "result",
    [
        "dsar(2)",
        "dsar(4, state: sick)",
        'dsar(2, state: sick, reserves: "net")',
        "mortality_profit(2, policies: 100, deaths: 1)",
        "net_premium",
        "epv(loss, stress: relapse)",
        "reserve(0.6, state: sick, stress: slower)",
        "variance(loss, stress: deaths)",
        "force_of(sick -> healthy, at: 2, stress: slower)",
    ],
)
def test_strains_and_stresses(name, result):
    clocked, markov = pair(name)
    assert clocked.eval(result) == pytest.approx(markov.eval(result), rel=1e-7)


def test_with_no_term_a_reserve_is_not_cut_short_at_the_horizon():
    parts = USUAL | {"benefits": INCOME, "age": 110, "term": "", "dying": "1.3"}
    clocked = contract(MODEL.format(**parts, clock="+ 1e-20 * time_in_state"))
    assert clocked.eval("reserve(0)") > 0
    with pytest.raises(thiele.ThieleError, match="add a `term`"):
        clocked.eval("reserve(13)")
