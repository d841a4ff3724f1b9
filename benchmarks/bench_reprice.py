"""Repricing the loaded 20-year endowment at a new age, with every yearly reserve, beside actuarialmath."""

import numpy as np
from actuarialmath import SULT
from timing import ROOT, race, verdict

import thiele

AGES, YEARS, SUM_ASSURED = range(25, 56, 3), np.arange(21), 100_000
endowment = thiele.load(ROOT / "specs/endowment.contract")
life = SULT()


def by_thiele() -> np.ndarray:
    policies = (endowment.with_inputs(issue_age=age) for age in AGES)
    return np.array([[policy.eval("P"), *policy.reserves(YEARS)] for policy in policies])


def by_amount() -> np.ndarray:
    policies = (endowment.with_inputs(sum_assured=1_000 * thousands) for thousands in AGES)
    return np.array([[policy.eval("P"), *policy.reserves(YEARS)] for policy in policies])


def price(age: int) -> list[float]:
    """Under UDD, paying at once is worth i / delta times paying at the year's end."""
    speed_up = 0.05 / np.log(1.05)

    def benefits(x: int, n: int) -> float:
        return speed_up * life.term_insurance(x, t=n) + life.E_x(x, t=n)

    expenses = {"initial_policy": 2_000, "initial_premium": 0.5, "renewal_premium": 0.025}
    premium = life.gross_premium(
        a=life.temporary_annuity(age, t=20), A=benefits(age, 20), benefit=SUM_ASSURED, **expenses
    )
    later = [
        SUM_ASSURED * benefits(age + k, 20 - k) - 0.975 * premium * life.temporary_annuity(age + k, t=20 - k)
        for k in range(1, 20)
    ]
    return [premium, 0.0, *later, SUM_ASSURED]


def by_actuarialmath() -> np.ndarray:
    return np.array([price(age) for age in AGES])


np.testing.assert_allclose(by_thiele(), by_actuarialmath(), rtol=1e-5, atol=0.01)
best = race({"new age": by_thiele, "new sum assured": by_amount, "actuarialmath": by_actuarialmath}, rounds=9)
print(", ".join(f"{name} {seconds / len(AGES) * 1e3:.2f} ms" for name, seconds in best.items()), "for each repricing")
for change in ("new age", "new sum assured"):
    verdict(f"repricing at a {change}, times as fast", best["actuarialmath"] / best[change], 10)
