"""Three moves that depend on the time in a state, against paths that are drawn here by inverting their hazards."""

from functools import cache

import numpy as np
import pytest
from support import contract

SPEC = """
states healthy, sick, dead
status not dead
term 3 years
benefits {
  income: 1_000 per year continuously while sick after 4 weeks up to 1 years
  claim:  2_000 * (1 + time_in_state) on sick -> dead immediately
}
premiums {
  regular: 30 monthly in advance while healthy
}
basis standard {
  interest:        force 0.05
  healthy -> sick: force 0.3 + 1.5 / (1 + 3 * time_in_state)
  sick -> healthy: force 8 / (1 + 10 * time_in_state)
  sick -> dead:    force 0.1 + 0.4 * time_in_state
}
"""
PATHS, TERM, INTEREST = 400_000, 3, 0.05


@cache
def policy():
    return contract(SPEC)


@cache
def drawn():
    """Each path's income, claim and premiums as present values, and whether it is sick at the end."""
    random = np.random.default_rng(1)
    income, claim, premiums, now = np.zeros((4, PATHS))
    ends_sick, going = np.zeros(PATHS, bool), np.arange(PATHS)
    premiums_before = np.append(0, np.cumsum(30 * np.exp(-INTEREST * np.arange(36) / 12)))
    while going.size:
        start, draws = now[going], random.exponential(size=(5, going.size))
        # Two forces that add are two risks that compete.
        onset = np.minimum(start + np.minimum(draws[0] / 0.3, np.expm1(2 * draws[1]) / 3), TERM)
        premiums[going] += premiums_before[np.ceil(12 * onset).astype(int)]
        premiums[going] -= premiums_before[np.ceil(12 * start).astype(int)]
        recovery, death = np.expm1(draws[2] / 0.8) / 10, np.minimum(draws[3] / 0.1, np.sqrt(draws[4] / 0.2))
        end = np.minimum(onset + np.minimum(recovery, death), TERM)
        first, last = np.minimum(onset + 4 / 52, end), np.minimum(onset + 4 / 52 + 1, end)
        income[going] += 1_000 * (np.exp(-INTEREST * first) - np.exp(-INTEREST * last)) / INTEREST
        claim[going] += ((death < recovery) & (end < TERM)) * 2_000 * (1 + death) * np.exp(-INTEREST * end)
        ends_sick[going], now[going] = (onset < TERM) & (end == TERM), end
        going = going[(recovery < death) & (end < TERM)]
    return income, claim, premiums, ends_sick


def centred(values):
    return values - values.mean()


SAMPLES = {
    "epv(income)": lambda income, claim, premiums, ends_sick: income,
    "epv(claim)": lambda income, claim, premiums, ends_sick: claim,
    "epv(regular)": lambda income, claim, premiums, ends_sick: premiums,
    "probability(sick, at: 3)": lambda income, claim, premiums, ends_sick: ends_sick,
    "variance(loss)": lambda income, claim, premiums, ends_sick: centred(income + claim - premiums) ** 2,
    "covariance(income, claim)": lambda income, claim, premiums, ends_sick: centred(income) * centred(claim),
}


@pytest.mark.parametrize("result", SAMPLES)
def test_a_result_is_within_the_sampling_error(result):
    sample = SAMPLES[result](*drawn())
    assert policy().eval(result) == pytest.approx(sample.mean(), abs=3.5 * sample.std() / PATHS**0.5)


def test_the_engines_own_simulation():
    income, claim, premiums, _ = drawn()
    chance = np.mean(income + claim - premiums > 2_000)
    found = policy().eval('loss_probability(above: 2_000, method: "simulation", paths: 10_000, seed: 1)')
    assert found == pytest.approx(chance, abs=3.5 * (chance * (1 - chance) / 10_000) ** 0.5)
