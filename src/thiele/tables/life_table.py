"""Yearly rates by age, with or without a select period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from thiele.arrays import Floats, Mask, Numbers, Place, pick, take
from thiele.tables.mortality import Insured, YearlyRates

OLDEST_ROW = 10_000


class BadTableError(Exception):
    """A table's fault and its remedy. Whoever asked for the table adds the place."""


@dataclass(frozen=True, eq=False)
class LifeTable(YearlyRates):
    """`rates[age, years since selection]`, NaN where missing; the last column is the ultimate one."""

    name: str
    rates: Floats

    @classmethod
    def of(
        cls,
        name: str,
        ultimate: Mapping[int, float],
        select: Mapping[tuple[int, int], float] | None = None,
        *,
        survivors: bool = False,
    ) -> Self:
        """From q (or l, with `survivors`) by attained age, and by (age at selection, years since)."""
        select = select or {}
        period = max((since + 1 for _, since in select), default=0)
        cells = {(age, period): value for age, value in ultimate.items()}
        cells |= {(age + since, since): value for (age, since), value in select.items()}
        if not cells:
            raise BadTableError("it has no rates", "add a row for each age")
        ages = [age for age, _ in cells]
        if min(ages) < 0 or max(ages) > OLDEST_ROW or period > 200:
            raise BadTableError(f"its ages run from {min(ages)} to {max(ages)}", f"use 0 to {OLDEST_ROW:,}")
        grid = np.full((max(ages) + 3, period + 1), np.nan)
        for place, value in cells.items():
            grid[place] = value
        rates = _rates_from_survivors(grid) if survivors else grid
        if (wrong := np.argwhere((rates < 0) | (rates > 1))).size:
            age, rate = wrong[0][0], rates[tuple(wrong[0])]
            remedy = "a rate lies between 0 and 1; head rates per thousand `1000qx`"
            raise BadTableError(f"its rate at age {age} is {rate:g}", remedy)
        return cls(name, _ended(rates))

    @property
    def select_period(self) -> int:
        return int(self.rates.shape[1] - 1)

    def ages(self, since: int = -1) -> range:
        """From the first age with a rate in that column to the last, or to the first rate of 1."""
        known = np.flatnonzero(~np.isnan(self.rates[:, since]))
        certain = np.flatnonzero(self.rates[:, since] == 1)
        return range(known[0], (certain[0] if certain.size else known[-1]) + 1) if known.size else range(0)

    def closed(self) -> Self:
        known = np.flatnonzero(~np.isnan(self.rates).all(axis=1))
        rates = self.rates.copy()
        rates[known[-1] + 1 if known.size else 0 :] = 1.0
        return replace(self, rates=rates)

    def ultimate(self) -> Self:
        return replace(self, rates=self.rates[:, -1:])

    def at(self, age: Numbers, selected: Numbers) -> Floats:
        """q for the year of age that starts at the whole number `age`."""
        if not self.select_period:
            return np.where(age >= 0, take(self.rates[:, 0], age), np.nan)
        last_row, last_column = np.array(self.rates.shape, float) - 1
        since = age - np.floor(selected)
        rate = take(self.rates.ravel(), np.fmin(age, last_row) * (last_column + 1) + np.fmin(since, last_column))
        return np.where((age >= 0) & (since >= 0), rate, np.nan)

    def has_ended(self, life: Insured) -> Mask:
        age = np.floor(life.age)
        ended: Mask = (self.at(age - 1, -np.inf) == 1) & (self.at(age, life.selected) == 1)
        return ended

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        age, selected = np.floor(pick(life.age, index)), np.floor(pick(life.selected, index))
        if pick(self.has_ended(life), index):
            return f"table `{self.name}` has no rate at age {age:g}", f"it ends at age {self.ages()[-1]}"
        if not np.isnan(self.at(age, selected)):
            age += 1
        if np.isnan(self.at(age, selected)) and age - selected < self.select_period and age in self.ages():
            message = f"table `{self.name}` has no select rate at age {age:g} for selection at {selected:g}"
            return message, f"add the rate, or use `{self.name}.ultimate`"
        message, ages = f"table `{self.name}` has no rate at age {age:g}", self.ages()
        if ages and age > ages[-1]:
            return message, f"it stops at {ages[-1]}: shorten the term, or declare it `closed` to end it there"
        return message, f"it starts at age {ages[0]}" if ages and age < ages[0] else "add the missing age"


def _a_year_on(grid: Floats) -> Floats:
    """The cell that each cell's life reaches a year later."""
    later = np.full_like(grid, np.nan)
    later[:-1] = grid[1:, np.minimum(np.arange(grid.shape[1]) + 1, grid.shape[1] - 1)]
    return later


def _rates_from_survivors(survivors: Floats) -> Floats:
    later = _a_year_on(survivors)
    if (wrong := np.argwhere((later > survivors) | (survivors < 0))).size:
        message = f"its survivors rise, or are negative, after age {wrong[0][0]}"
        raise BadTableError(message, "l can only fall with age; head rates `qx`")
    with np.errstate(all="ignore"):
        return np.where(survivors == 0, 1.0, (survivors - later) / survivors)


def _ended(rates: Floats) -> Floats:
    """Past a rate of 1, every rate is 1."""
    period = rates.shape[1] - 1
    for since in range(1, period):
        rates[1:, since][rates[:-1, since - 1] == 1] = 1.0
    if (certain := np.flatnonzero(rates[:, -1] == 1)).size:
        rates[certain[0] :, -1] = 1.0
        rates[certain[0] :][np.isnan(rates[certain[0] :])] = 1.0
    return rates
