"""Summaries, workings, warnings and reports of contracts that read the time in a state."""

import dataclasses

import numpy as np
import pytest
from support import SPECS

import thiele
from thiele.check.checker import compile_source
from thiele.engine import Engine
from thiele.errors import Source
from thiele.report.content import Content
from thiele.report.html import report_html
from thiele.results import review
from thiele.results.summary import summarise
from thiele.results.working import working_of
from thiele.results.yearly import PolicyYears

SICKNESS = """
life x aged 50
states healthy, sick, lapsed, dead
status healthy or sick
term 3.5 years
benefits {
  income:   1200 per year monthly in arrears while sick
  care:     300 per year continuously while sick
  claim:    5000 on not dead -> dead at end of year
  leaving:  40 on healthy -> lapsed immediately
  maturity: 700 at maturity
  MORE
}
premiums { regular: 90 quarterly in advance while healthy }
expenses {
  initial:    50 before issue
  running:    7 per year continuously
  assessment: 30 on healthy -> sick immediately
}
basis b {
  interest: INTEREST
  healthy -> sick:   force 0.1 + 0.02 * t HEALTHY
  sick -> healthy:   force 0.8 SICK
  healthy -> lapsed: probability 5% at end of year
  healthy -> dead:   force 0.01
  sick -> dead:      force 0.05
}
profit_test {
  reserves: if sick then 500 else 20
  discount: 8%
}
"""
IDLE = "+ 0 * time_in_state"
VARIANTS = {
    "plain": {},
    "two clocks": {"HEALTHY": IDLE},
    "guarantee": {"MORE": "pension: 10 yearly in advance while healthy guaranteed 2 years"},
    "scenarios": {
        "life x": "scenarios m = lognormal(force: 3%, volatility: 0.2, paths: 2, seed: 1)\nlife x",
        "INTEREST": "m.equity",
    },
}


@pytest.fixture(autouse=True)
def _as_the_commands_do():
    with np.errstate(all="ignore"):
        yield


def valued(text):
    return Engine(compile_source(Source("a.contract", text)))


def sickness(**parts):
    text = SICKNESS
    for name, part in (parts | {"MORE": "", "HEALTHY": "", "SICK": "", "INTEREST": "4%"} | parts).items():
        text = text.replace(name, part)
    return valued(text)


@pytest.fixture(scope="module", params=VARIANTS)
def pair(request):
    """One contract twice: with a second clock that changes nothing, and as a Markov model."""
    parts = VARIANTS[request.param]
    return sickness(**parts, SICK=IDLE), sickness(**parts | {"HEALTHY": ""})


def assert_same(found, wanted):
    if dataclasses.is_dataclass(wanted):
        found, wanted = vars(found), vars(wanted)
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        for name in wanted:
            assert_same(found[name], wanted[name])
    else:
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-6)


def test_an_idle_clock_gives_the_markov_summary(pair):
    found, wanted = (summarise(each, each.program.basis(), with_errors=False) for each in pair)
    for name in ("times", "in_force", "reserve_by_state", "probability_by_state", "cashflows", "exits", "roll_forward"):
        assert_same(getattr(found, name), getattr(wanted, name))
    test = wanted.profit_test
    for part in ("cashflows", "by_state"):
        for name, line in getattr(found.profit_test, part)["all states"].items():
            if name != "in_force":
                by_state = getattr(test, part).items()
                assert_same(line, sum(own[name] * test.by_state[state]["in_force"] for state, own in by_state))


def test_an_idle_clock_gives_the_markov_schedules(pair):
    found, wanted = (PolicyYears(each, each.program.basis(), np.array([0, 1, 2, 3, 3.5])) for each in pair)
    assert_same(found.interest_rates(), wanted.interest_rates())
    assert_same(found.move_rates(1), wanted.move_rates(1))
    assert_same(found.premium_split(), wanted.premium_split())


@pytest.mark.parametrize("formula", ["epv(loss)", "net_reserve(1.3, state: sick)"])
def test_an_idle_clock_gives_the_markov_working(pair, formula):
    found, wanted = (working_of(each, each.program.formula(formula)) for each in pair)

    def dated(working):
        lines = [line for line in working.lines if line.until is None and line.cashflow.label != "pension"]
        return {(x.cashflow.label, x.where, round(x.time, 6)): (x.amount, x.probability, x.discount) for x in lines}

    assert_same(dated(found), dated(wanted))
    assert_same(sum(line.value for line in found.lines), wanted.result)


WAITING = """
states healthy, sick, dead
status not dead
term 10 years
input waiting = 13
benefits { income: 1000 per year continuously while sick after waiting weeks up to 2 years }
premiums { regular: 50 yearly in advance while healthy }
basis b {
  interest: force 0.04
  healthy -> sick: force 0.05
  sick -> dead:    force 0.5
}
"""


def claim_reserve(time_in_state):
    start, end = np.maximum(0.25 - time_in_state, 0), np.maximum(2.25 - time_in_state, 0)
    return 1000 * (np.exp(-0.54 * start) - np.exp(-0.54 * end)) / 0.54


def test_the_report_follows_a_claim_through_its_waiting_period():
    content = Content(valued(WAITING))
    (stay,) = content.stays
    assert_same(stay.reserves["Entered at 3"], claim_reserve(stay.months / 12))
    page = report_html(content)
    assert "a waiting period of 13 weeks in each stay in “sick”, and is then paid for at most 2 years" in page
    assert "Months in the state" in page
    assert "has just entered it" in page
    assert all("loss distribution" in each for each in content.left_out)
    assert "Time in sick" in [table.name for table in content.tables()]


def test_a_reserve_by_state_is_for_a_new_claim(tmp_path):
    (tmp_path / "a.contract").write_text(WAITING)
    assert_same(thiele.load(tmp_path / "a.contract").value().reserve_by_state["sick"][2], claim_reserve(0.0))


def messages(text):
    return " ".join(each.message for each in review.warnings(valued(text)))


def test_a_waiting_period_longer_than_the_term():
    assert not messages(WAITING)
    assert "longer than the term" in messages(WAITING.replace("waiting weeks", "waiting years"))


def test_an_idle_clock_gives_the_markov_warnings():
    text = """
    life x aged 110.0
    decrements lapse
    term 12 years
    benefits { surrender: 10 on lapse immediately }
    basis b {
      interest: 4%
      mortality: rate 10% * q(am92.ultimate)
      lapse: probability 5% IDLE at end of year
    }
    """
    wanted = messages(text.replace("IDLE", ""))
    assert "outlast" in wanted
    assert "very end" in wanted
    assert messages(text.replace("IDLE", IDLE)) == wanted


def test_the_paid_up_endowment_by_a_direct_recursion():
    contract = thiele.load(SPECS / "paid_up_endowment.contract")
    summary = contract.value()
    premium, ages = summary.unknowns["P"], 40 + np.arange(20)
    q = 1 - np.exp(-0.00022 - 2.7e-6 * 1.124**ages * 0.124 / np.log(1.124))
    cover, annuity, priced_cover, paying = 1.0, 0.0, 1.0, 100_000.0
    for year in range(19, -1, -1):
        paid_up_sum = max(100_000 * cover - 0.97 * premium * annuity, 0) / cover
        closing = 0.96 * paying + 0.04 * paid_up_sum * priced_cover
        paying = (100_000 * q[year] + (1 - q[year]) * closing) / 1.035 - 0.97 * premium
        cover, annuity = (q[year] + (1 - q[year]) * cover) / 1.04, 1 + (1 - q[year]) * annuity / 1.04
        priced_cover = (q[year] + (1 - q[year]) * priced_cover) / 1.035
        assert summary.reserve[year] == pytest.approx(paying + (500 + 0.4 * premium) * (year == 0), abs=1e-4)
