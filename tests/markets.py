"""A small market and a variable annuity, with a loop that values it without the engine."""

import math

import numpy as np
import polars as pl

import thiele

ANNUITY = """
scenarios market from "market.csv"

input term = 3
input guarantee = 1_000
input fund_value = 1_000
input fee_rate = 2%

life x aged 60
decrements lapse
term term years

account fund monthly now fund_value {
  opening: guarantee
  fee:     fee_rate / 12 * opening
  closing: (opening - fee) * growth_of(market.equity)
}

benefits {
  on_death:    max(guarantee - fund, 0) on death at end of month
  on_maturity: max(guarantee - fund, 0) at maturity
}

charges {
  fees: fund.fee monthly in advance
}

basis fair {
  interest:  market.cash
  mortality: force 0.03
  lapse:     probability 1% * min(fund.closing / guarantee, 1.2) at end of month
}
"""

OPEN_TERM = """
scenarios market = lognormal(force: 4%, volatility: 10%, paths: 50, seed: 3)
input size = 1
life x aged 60
benefits {
  income: size * market.equity yearly in advance
}
basis fair {
  interest:  market.cash
  mortality: force 0.25
}
"""


class Market:
    """Cash and equity that both wander. Their logs are [scenario, date]."""

    def __init__(self, count, years=4, frequency=12, seed=0):
        random, shape = np.random.default_rng(seed), (count, years * frequency)
        cash = random.normal(0.03, 0.01, shape) / frequency
        equity = cash + random.normal(-0.02 / frequency, 0.2 / math.sqrt(frequency), shape)
        self.count, self.frequency = count, frequency
        self.logs = {"cash": cash, "equity": equity}
        self.logs = {name: np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))) for name, steps in self.logs.items()}

    def write(self, path):
        scenario, date = np.indices(self.logs["cash"].shape).reshape(2, -1)
        levels = {name: 100 * np.exp(logs).ravel() for name, logs in self.logs.items()}
        pl.DataFrame({"scenario": scenario + 1, "month": date * 12 // self.frequency} | levels).write_csv(path)

    def growth(self, name, elapsed):
        """What 1 grows to in each scenario over so many years from the valuation date."""
        logs = self.logs[name]
        date = min(int(elapsed * self.frequency), logs.shape[1] - 2)
        share = elapsed * self.frequency - date
        return np.exp((1 - share) * logs[:, date] + share * logs[:, date + 1])


def load(folder, market, text=ANNUITY, **inputs):
    market.write(folder / "market.csv")
    (folder / "annuity.contract").write_text(text)
    return thiele.load(folder / "annuity.contract", **inputs)


def by_loop(market, term=3, guarantee=1000.0, fund_value=None, fee_rate=0.02, duration=0.0, discount=None):
    """Each cashflow's value in each scenario, for a policy that has been in force for `duration` years."""
    discount = discount or (lambda elapsed: 1 / market.growth("cash", elapsed))
    fund, in_force = np.full(market.count, fund_value or guarantee, float), np.ones(market.count)
    on_death, fees = np.zeros(market.count), np.zeros(market.count)
    for month in range(math.floor(duration * 12 + 1e-9), 12 * term):
        start, end = month / 12 - duration, (month + 1) / 12 - duration
        if start > -1e-9:
            fee, start = fee_rate / 12 * fund, max(start, 0.0)
            fees += in_force * fee * discount(start)
            fund = (fund - fee) * market.growth("equity", end) / market.growth("equity", start)
        survival = math.exp(-0.03 * (end - max(start, 0.0)))
        on_death += in_force * (1 - survival) * np.maximum(guarantee - fund, 0) * discount(end)
        lapsing = 0.01 * np.minimum(fund / guarantee, 1.2) if month + 1 < 12 * term else 0.0
        in_force = in_force * survival * (1 - lapsing)
    on_maturity = in_force * np.maximum(guarantee - fund, 0) * discount(term - duration)
    return {"on_death": on_death, "on_maturity": on_maturity, "fees": fees, "loss": on_death + on_maturity - fees}
