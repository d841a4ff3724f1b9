"""A sickness that is short or long by chance, written with `time_in_state` and as a Markov model with two states."""

from functools import cache
from math import exp

import pytest
from support import contract

PRODUCT = """
life x aged 50
status not dead
term 3 years

let dying = 0.002 * exp(0.3 * t)

benefits {{
  income: 1_200 * 1.02^t per year continuously while {sick}
  extra:  50 monthly in arrears while {sick}
  lump:   300 on healthy -> {sick} immediately
  claim:  5_000 on not dead -> dead at end of year
  bonus:  400 at maturity while healthy
}}
premiums {{
  regular: (40 + t) monthly in advance while healthy
}}
expenses {{
  initial: 100 at issue
  review:  20 yearly in advance while {sick}
}}

basis best {{
  interest:        4%
  healthy -> dead: force dying
  {best}
}}
basis prudent {{
  interest:        2%
  healthy -> dead: force 2 * dying
  {prudent}
}}
stress cheaper {{ interest: base - 1% }}
stress dearer {{ income: 1.1 * base }}

profit_test {{
  basis:    best
  reserves: reserve(t, basis: prudent)
  discount: 10%
  tax:      25%
  capital:  30 + 5% * reserve(t, basis: prudent)
}}
"""
SHORT, FAST, SLOW = 0.7, 6.0, 0.5  # The share of short sicknesses, and the forces of recovery.
FRAIL = 0.1  # The extra mortality of a long sickness.


def with_a_clock(onset):
    short = f"(1 / (1 + {(1 - SHORT) / SHORT} * exp({FAST - SLOW - FRAIL} * time_in_state)))"
    return f"""healthy -> sick: force {onset}
  sick -> healthy: force {SLOW} + {FAST - SLOW} * {short}
  sick -> dead: force dying + {FRAIL} * (1 - {short})"""


def with_two_states(onset):
    return f"""healthy -> short: force {SHORT * onset}
  healthy -> long: force {(1 - SHORT) * onset}
  short -> healthy: force {FAST}
  long -> healthy: force {SLOW}
  short -> dead: force dying
  long -> dead: force dying + {FRAIL}"""


@cache
def clocked():
    text = PRODUCT.format(sick="sick", best=with_a_clock(0.3), prudent=with_a_clock(0.4))
    return contract("states healthy, sick, dead" + text)


@cache
def markov():
    text = PRODUCT.format(sick="(short or long)", best=with_two_states(0.3), prudent=with_two_states(0.4))
    return contract("states healthy, short, long, dead" + text)


def chance_it_is_short(time_in_state):
    short, long = SHORT * exp(-FAST * time_in_state), (1 - SHORT) * exp(-(SLOW + FRAIL) * time_in_state)
    return short / (short + long)


@pytest.mark.parametrize(
    "result",
    [
        "epv(loss)",
        "epv(lump)",
        "reserve(1.3)",
        "net_reserve(2, basis: prudent)",
        "zillmer_reserve(1, 100)",
        "net_premium",
        "variance(loss)",
        "variance(income, at: 1.3)",
        "covariance(income, regular)",
        "probability(healthy, at: 2.2)",
        "probability(healthy, throughout: 2.2)",
        "probability(not dead, throughout: 2.2)",
        "expected_count(lump)",
        "expected_count(extra)",
        "expected_time(healthy)",
        "loss_probability(policies: 10)",
        "epv(loss, stress: cheaper)",
        "epv(loss, stress: dearer)",
        "npv",
        "npv(at: 1)",
        "npv(at: 1.4)",
        "npv(stress: dearer)",
        "signature(0)",
        "signature(2)",
        "signature(3)",
        "profit(0)",
        "profit(2)",
        "profit(3)",
        "held_reserve(1)",
        "profit_margin",
        "surplus(2, basis: prudent, actual: best)",
        "surplus(3, basis: prudent, actual: best)",
        'surplus(2, basis: prudent, actual: best, source: "interest")',
        "asset_share(2)",
        "asset_share(3)",
        "retrospective_reserve(1.3)",
        'retrospective_reserve(2, reserves: "net")',
        "moment(loss, 3)",
        "moment(income, 4, at: 1.3)",
        "dsar(3)",
    ],
)
def test_a_healthy_policy(result):
    assert clocked().eval(result) == pytest.approx(markov().eval(result), rel=1e-6)


@pytest.mark.parametrize("time_in_state", [0, 0.4])
@pytest.mark.parametrize(
    "result",
    [
        "reserve(1.3, {})",
        "variance(loss, at: 1, {0}) + epv(loss, at: 1, {0})^2",
        "probability(healthy, from: 1, at: 1.7, {})",
        "moment(loss, 3, at: 1, {})",
        "force_of(not dead -> dead, at: 1, {})",
        "profit(2, {})",
        "held_reserve(1, {})",
        "npv(at: 1.4, {})",
        "surplus(2, basis: prudent, actual: best, {})",
    ],
)
def test_a_claim_is_the_mean_of_the_two_kinds(result, time_in_state):
    short, long = (markov().eval(result.format(f"state: {kind}")) for kind in ("short", "long"))
    chance = chance_it_is_short(time_in_state)
    found = clocked().eval(result.format(f"state: sick, time_in_state: {time_in_state}"))
    assert found == pytest.approx(chance * short + (1 - chance) * long, rel=1e-6)
