"""One policy over scenarios, against closed forms, a loop, and the same contract with no scenarios."""

import math

import numpy as np
import pytest
from markets import ANNUITY, OPEN_TERM, Market, by_loop, load
from scipy.optimize import brentq
from scipy.stats import norm
from support import contract

PUT = """
scenarios market = lognormal(force: 3%, volatility: volatility, paths: 20_000, seed: 7)
input term = 1
input strike = 100
input volatility = 25%
life x aged 50
term term years
benefits {
  put: max(strike - 100 * market.equity, 0) at maturity
}
basis fair {
  interest:  market.cash
  mortality: force 0.01
}
"""


def black_scholes(strike, term, volatility):
    spread = volatility * math.sqrt(term)
    above = (math.log(100 / strike) + 0.03 * term) / spread + spread / 2
    return strike * math.exp(-0.03 * term) * norm.cdf(spread - above) - 100 * norm.cdf(-above)


@pytest.mark.parametrize("term", [1, 5, 20])
@pytest.mark.parametrize(("strike", "volatility"), [(80, 0.25), (100, 0.1), (130, 0.25)])
def test_a_maturity_guarantee_is_a_put(term, strike, volatility):
    put = contract(PUT, term=term, strike=strike, volatility=volatility)
    exact, error = (
        math.exp(-0.01 * term) * black_scholes(strike, term, volatility),
        put.eval("standard_error(epv(put))"),
    )
    assert abs(put.eval("epv(put)") - exact) < 4 * error < 0.25 * exact


def test_a_death_guarantee_is_a_strip_of_puts():
    puts = contract(PUT.replace("at maturity", "on death at end of year"), term=8)
    dying = [math.exp(-0.01 * (year - 1)) - math.exp(-0.01 * year) for year in range(1, 9)]
    exact = sum(chance * black_scholes(100, year, 0.25) for year, chance in enumerate(dying, 1))
    assert abs(puts.eval("epv(put)") - exact) < 4 * puts.eval("standard_error(epv(put))") < 0.05 * exact


CERTAIN = """
{scenarios}
life x aged 55.5
decrements lapse
term 6 years
account fund monthly {{
  opening: 1_000
  fee:     0.4% * opening
  closing: (opening - fee) * {growth}
}}
benefits {{
  claim:   max(1_100 - fund, 0) + 50 * {index} {claim}
  income:  20 * {index} per year {income}
  top_up:  max(1_100 - fund, 0) at maturity
}}
premiums {{
  regular: P quarterly in advance
}}
charges {{
  fees: fund.fee monthly in advance
}}
basis fair {{
  interest:  {interest}
  mortality: am92
  lapse:     {lapse}
}}
solve P by equivalence
profit_test {{
  reserves: 100 * t
  discount: 8%
}}
"""


@pytest.mark.parametrize(
    ("claim", "income", "lapse"),
    [
        ("on death at end of year", "yearly in advance", "probability 5% * fund / 1_000 at end of year"),
        ("on death at end of month", "monthly in arrears", "rate 5% * fund.opening / 1_000"),
        ("on death immediately", "continuously", "force 0.05 * fund / 1_000"),
        ("on lapse immediately", "quarterly in arrears", "force 0.05"),
    ],
)
def test_one_scenario_with_no_volatility_is_the_certain_contract(claim, income, lapse):
    timings = {"claim": claim, "income": income, "lapse": lapse}
    flat = "scenarios market = lognormal(force: 3%, volatility: 0, paths: 1, seed: 1)"
    indexed = {"growth": "growth_of(market.equity)", "index": "market.equity", "interest": "market.cash"}
    written = {"growth": "exp(3% / 12)", "index": "exp(3% * t)", "interest": "exp(3%) - 1"}
    one = contract(CERTAIN.format(scenarios=flat, **indexed, **timings))
    certain = contract(CERTAIN.format(scenarios="", **written, **timings))
    results = ["P", "epv(claim)", "epv(income)", "epv(top_up)", "reserve(2.3)", "npv", "profit(2)"]
    for result in [*results, "variance(income)", "value(fund, year: 3)", "probability(not x, at: 4)"]:
        assert one.eval(result) == pytest.approx(certain.eval(result), rel=1e-10), result


@pytest.mark.parametrize("frequency", [12, 4, 1])
def test_lapses_read_the_account(tmp_path, frequency):
    market = Market(11, frequency=frequency)
    annuity, expected = load(tmp_path, market), by_loop(market)
    for label, values in expected.items():
        assert annuity.eval(f"epv({label})") == pytest.approx(values.mean(), rel=1e-11)
    loss, ranked = expected["loss"], np.sort(expected["loss"])
    statistics = {
        "scenario(epv(loss), 4)": loss[3],
        "standard_error(epv(loss))": loss.std(ddof=1) / math.sqrt(11),
        "percentile(epv(loss), 50%)": ranked[5],
        "tail_mean(epv(loss), 80%)": (ranked[-1] + ranked[-2] + 0.2 * ranked[-3]) / 2.2,
        "market.equity(1.3) / market.equity(0)": market.growth("equity", 1.3).mean(),
    }
    assert {formula: annuity.eval(formula) for formula in statistics} == pytest.approx(statistics, rel=1e-11)


def test_a_continuous_annuity_is_discounted_along_each_path(tmp_path):
    market = Market(5)
    text = ANNUITY.replace("probability 1% * min(fund.closing / guarantee, 1.2) at end of month", "force 0.02")
    text = text.replace("fund.fee monthly in advance", "market.equity per year continuously")
    logs = (market.logs["equity"] - market.logs["cash"])[:, :37] - 0.05 * np.arange(37) / 12
    exact = 100 * (np.diff(np.exp(logs)) / np.diff(logs) / 12).sum(axis=1)
    assert load(tmp_path, market, text).eval("epv(fees)") == pytest.approx(exact.mean(), rel=1e-10)


def test_one_charge_is_solved_for_all_the_scenarios(tmp_path):
    market = Market(9)
    annuity = load(tmp_path, market, ANNUITY.replace("input fee_rate = 2%", "solve fee_rate so that epv(loss) = 0"))
    fair = brentq(lambda rate: by_loop(market, fee_rate=rate)["loss"].mean(), 0, 1, xtol=1e-14)
    assert annuity.eval("fee_rate") == pytest.approx(fair, rel=1e-8)
    assert annuity.eval("scenario(epv(loss), 2)") == pytest.approx(by_loop(market, fee_rate=fair)["loss"][1], rel=1e-7)


def test_one_premium_is_solved_for_all_the_scenarios(tmp_path):
    market = Market(9)
    annuity = load(tmp_path, market, ANNUITY + "premiums {\n single: P at issue\n}\nsolve P by equivalence")
    loss = by_loop(market)["loss"]
    assert annuity.eval("P") == pytest.approx(loss.mean(), rel=1e-11)
    assert annuity.eval("percentile(epv(loss), 100%)") == pytest.approx(loss.max() - loss.mean(), rel=1e-11)


def test_a_premium_can_be_solved_on_a_tail_mean(tmp_path):
    market = Market(10)
    text = ANNUITY + "premiums {\n single: P at issue\n}\nsolve P so that tail_mean(epv(loss), 70%) = 0"
    expected = np.sort(by_loop(market)["loss"])[-3:].mean()
    assert load(tmp_path, market, text).eval("P") == pytest.approx(expected, rel=1e-8)


def test_a_profit_test_earns_each_scenarios_interest(tmp_path):
    market = Market(7, frequency=1)
    text = """
    scenarios market from "market.csv"
    life x aged 60
    term 3 years
    benefits {
      guarantee: max(110 - market.equity, 0) at maturity
    }
    premiums {
      regular: 9 yearly in advance
    }
    basis real_world {
      interest:  market.cash
      mortality: rate 2%
    }
    profit_test {
      reserves: 5% * market.equity * t
      discount: 10%
    }
    """
    npv = np.zeros(7)
    for year in range(3):
        now, then = (100 * market.growth("equity", time) for time in (year, year + 1))
        needed = 0.05 * then * (year + 1) if year < 2 else np.maximum(110 - then, 0)
        earned = market.growth("cash", year + 1) / market.growth("cash", year)
        npv += 0.98**year * ((0.05 * now * year + 9) * earned - 0.98 * needed) / 1.1 ** (year + 1)
    tested = load(tmp_path, market, text)
    assert tested.eval("npv") == pytest.approx(npv.mean(), rel=1e-11)
    assert tested.eval("standard_error(npv)") == pytest.approx(npv.std(ddof=1) / math.sqrt(7), rel=1e-11)


def test_stresses_change_the_account_and_the_spot_rate(tmp_path):
    market = Market(6)
    annuity = load(
        tmp_path, market, ANNUITY + "stress crash {\n fund: 70% * base\n}\nstress up {\n interest: base + 1%\n}"
    )

    def discount(elapsed):
        return (market.growth("cash", elapsed) ** (1 / elapsed) + 0.01) ** -elapsed if elapsed else 1.0

    crash, up = by_loop(market, fund_value=700)["loss"], by_loop(market, discount=discount)["loss"]
    assert annuity.eval("epv(loss, stress: crash)") == pytest.approx(crash.mean(), rel=1e-11)
    assert annuity.eval("epv(loss, stress: up)") == pytest.approx(up.mean(), rel=1e-11)
    rise = annuity.eval("standard_error(epv(loss, stress: crash) - epv(loss))")
    assert rise == pytest.approx((crash - by_loop(market)["loss"]).std(ddof=1) / math.sqrt(6), rel=1e-10)


def test_with_changes_an_input_in_every_scenario(tmp_path):
    market = Market(6)
    annuity, expected = load(tmp_path, market), by_loop(market, term=2, fee_rate=0.05)["loss"]
    assert annuity.eval("with(epv(loss), term: 2, fee_rate: 5%)") == pytest.approx(expected.mean(), rel=1e-11)
    assert annuity.eval("scenario(with(epv(loss), term: 2, fee_rate: 5%), 3)") == pytest.approx(expected[2], rel=1e-11)


def test_an_open_term_runs_on_in_each_scenario():
    pension = contract(OPEN_TERM)
    levels = np.array([pension.eval(f"scenario(market.equity({year}), 7)") for year in range(130)])
    expected = (levels * np.exp(-0.29 * np.arange(130))).sum()
    assert pension.eval("scenario(epv(income), 7)") == pytest.approx(expected, rel=1e-10)


def test_an_open_term_needs_the_file_only_while_anyone_lives(tmp_path):
    market = Market(3, years=12, frequency=1)
    text = OPEN_TERM.replace(OPEN_TERM.splitlines()[1], 'scenarios market from "market.csv"')
    text = text.replace("force 0.25", "rate if age < 69 then 10% else 1")
    years = [100 * 0.9**year * market.growth("equity", year) / market.growth("cash", year) for year in range(10)]
    assert load(tmp_path, market, text).eval("epv(income)") == pytest.approx(np.sum(years, axis=0).mean(), rel=1e-11)
