"""Laws of mortality: exact at every instant."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from thiele.arrays import Numbers, Place, pick
from thiele.tables.mortality import Insured, Mortality


def _exponential_integral(log_growth: Numbers, years: Numbers) -> Numbers:
    return np.where(log_growth == 0, years, np.expm1(log_growth * years) / log_growth)


@dataclass(frozen=True, eq=False)
class Makeham(Mortality):
    """A + B c^age."""

    a: Numbers
    b: Numbers
    c: Numbers

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        rising = self.b * np.power(self.c, life.age)
        summed = self.a * years + rising * _exponential_integral(np.log(self.c), years)
        lowest = self.a + np.minimum(rising, rising * np.power(self.c, years))
        return np.where((lowest >= 0) & (self.c > 0), summed, np.nan)

    def force(self, life: Insured) -> Numbers:
        force = self.a + self.b * np.power(self.c, life.age)
        return np.where((force >= 0) & (self.c > 0), force, np.nan)

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        if pick(self.c, index) <= 0:
            return "this law's c is not above 0", "c is the yearly growth of the force, such as 1.1"
        return f"this law's force is negative near age {pick(life.age, index):g}", "check its parameters"


SULT = Makeham(0.00022, 2.7e-6, 1.124)


class StandardSelect(Mortality):
    """`sssm`: the SULT force times 0.9^(2 - s) for s < 2 years since selection."""

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        since = life.age - life.selected
        select = np.clip(2 - since, 0, years)
        fading = -np.log(0.9)
        level = SULT.a * _exponential_integral(fading, select)
        rising = SULT.b * SULT.c**life.age * _exponential_integral(fading + np.log(SULT.c), select)
        early = 0.9 ** np.maximum(2 - since, 0) * (level + rising)
        return early + SULT.hazard(life._replace(age=life.age + select), years - select)

    def force(self, life: Insured) -> Numbers:
        return 0.9 ** np.maximum(2 - (life.age - life.selected), 0) * SULT.force(life)

    def piece(self, life: Insured) -> Numbers:
        return cast(Numbers, life.age - life.selected < 2)

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return f"`sssm` overflows at age {pick(life.age, index):g}", "shorten the term"

    def ultimate(self) -> Mortality:
        return SULT


@dataclass(frozen=True, eq=False)
class Weibull(Mortality):
    """k age^n."""

    k: Numbers
    n: Numbers

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        power = self.n + 1
        from_birth = np.power(years, power)
        later = np.power(life.age, power) * np.expm1(power * np.log1p(np.divide(years, life.age)))
        summed = self.k / power * np.where(life.age == 0, from_birth, later)
        return np.where((self.k >= 0) & (power > 0), summed, np.nan)

    def force(self, life: Insured) -> Numbers:
        return np.where((self.k >= 0) & (self.n > -1), self.k * np.power(life.age, self.n), np.nan)

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return "this Weibull law gives no force of mortality", "it needs k >= 0, n > -1 and an age >= 0"


@dataclass(frozen=True, eq=False)
class DeMoivre(Mortality):
    """Deaths spread evenly up to a limiting age."""

    limit: Numbers

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        left = self.limit - life.age
        summed = np.where(years >= left - 1e-12, np.inf, -np.log1p(-np.divide(years, left)))
        return np.where(life.selected < self.limit, summed, np.nan)

    def force(self, life: Insured) -> Numbers:
        force = np.divide(1.0, np.maximum(self.limit - life.age, 0.0))
        return np.where(life.selected < self.limit, force, np.nan)

    def piece(self, life: Insured) -> Numbers:
        return cast(Numbers, life.age < self.limit)

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        age, limit = pick(life.age, index), pick(self.limit, index)
        return f"age {age:g} is not below this law's limit of {limit:g}", "raise the limit"


NAMED_LAWS: dict[str, Mortality] = {"sult": SULT, "sssm": StandardSelect()}
LAW_MEANINGS = {
    "sult": "Makeham's law with A = 0.00022, B = 2.7e-6 and c = 1.124",
    "sssm": "the sult law, select for two years",
}
