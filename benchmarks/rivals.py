"""What `new_business.contract` is raced against: heavylight, and a kernel fused by hand for this product.

Each takes a polars frame of policies, sums the monthly cashflows, and returns each policy's `epv_loss`.
Needs heavylight, numba and polars.
"""

from pathlib import Path

import numba
import numpy as np
import polars as pl
from heavylight import LightModel

HERE = Path(__file__).parents[1] / "tests/cases/portfolio"
COLUMNS = ("age_at_entry", "policy_term", "sum_assured", "rating")
MONTHS = np.arange(240)
RATES = np.genfromtxt(HERE / "mortality.csv", delimiter=",", skip_header=1)[:, 1:]
SPOT = np.genfromtxt(HERE / "spot_rates.csv", delimiter=",", skip_header=1)[:, 1]
DISCOUNT = (1 + SPOT[MONTHS // 12]) ** (-MONTHS / 12)
STAY = (1 - np.maximum(0.1 - 0.02 * (MONTHS // 12), 0.02)) ** (1 / 12)
UPKEEP = 5 * 1.01 ** (MONTHS / 12)


def policies(size, rated, seed=0):
    rng = np.random.default_rng(seed)
    columns = (
        rng.integers(20, 66, size),
        rng.integers(5, 21, size),
        rng.uniform(1e4, 1e6, size),
        rng.uniform(0.7, 2, size) if rated else np.ones(size),
    )
    return pl.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


class Term(LightModel):
    """heavylight caches and runs each method whose name is in lower case."""

    def Start(self, points, premium):
        self.age, self.term, self.cover, self.rating = (points[name].to_numpy() for name in COLUMNS)
        self.premium = premium
        self.pv_claims, self.pv_alive, self.pv_loss = np.zeros((3, len(points)))

    def monthly_q(self, t):
        if t % 12:
            return self.monthly_q(t - 1)
        return 1 - (1 - self.rating * RATES[self.age - 18 + t // 12, min(t // 12, 5)]) ** (1 / 12)

    def alive(self, t):
        if t == 0:
            return np.ones(len(self.age))
        return (self.alive(t - 1) - self.deaths(t - 1)) * STAY[t - 1] * (t < 12 * self.term)

    def deaths(self, t):
        return self.alive(t) * self.monthly_q(t)

    def claims(self, t):
        return self.cover * self.deaths(t)

    def premiums(self, t):
        return self.premium * self.alive(t)

    def loss(self, t):
        loss = self.claims(t) + (UPKEEP[t] + 300 * (t == 0)) * self.alive(t) - (t >= 12) * self.premiums(t)
        self.pv_claims += DISCOUNT[t] * self.claims(t)
        self.pv_alive += DISCOUNT[t] * self.alive(t)
        self.pv_loss += DISCOUNT[t] * loss
        return loss


def by_heavylight(points):
    """One pass finds the premium and one the loss. Before each, a small run shows what memory can be freed."""
    model, premium = Term(), 0.0
    for _ in range(2):
        model.Start(points.head(1), 0.0)
        model.RunModel(239)
        model.Start(points, premium)
        model.RunOptimized()
        premium = np.round(1.5 * model.pv_claims / model.pv_alive, 2)
    return model.pv_loss


@numba.njit(parallel=True, fastmath=True)
def fused(age, term, cover, rating, threads):
    loss, totals = np.empty(len(age)), np.zeros((threads, 3, 240))
    for part in numba.prange(threads):
        alive, dead, total = np.empty(240), np.empty(240), totals[part]
        for i in range(part * len(age) // threads, (part + 1) * len(age) // threads):
            left, claims, annuity, upkeep, first_year = 1.0, 0.0, 0.0, 0.0, 0.0
            for year in range(term[i]):
                survive = (1 - rating[i] * RATES[age[i] - 18 + year, min(year, 5)]) ** (1 / 12)
                for k in range(12 * year, 12 * year + 12):
                    alive[k], dead[k] = left, left * (1 - survive)
                    claims += dead[k] * DISCOUNT[k]
                    annuity += left * DISCOUNT[k]
                    upkeep += left * DISCOUNT[k] * UPKEEP[k]
                    left *= survive * STAY[k]
                first_year = annuity if year == 0 else first_year
            premium = np.rint(150 * cover[i] * claims / annuity) / 100
            loss[i] = cover[i] * claims + 300 + upkeep + premium * (first_year - annuity)
            for k in range(12 * term[i]):
                total[0, k] += premium * alive[k]
                total[1, k] += cover[i] * dead[k]
                total[2, k] += alive[k]
    return loss, totals.sum(axis=0)


def by_kernel(points):
    return fused(*(points[name].to_numpy() for name in COLUMNS), numba.get_num_threads())[0]
