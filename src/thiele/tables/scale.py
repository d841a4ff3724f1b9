"""Improvement scales: yearly falls in mortality, by age or by age and calendar year."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from thiele.arrays import Floats, Numbers, take
from thiele.tables.ages import age_in, is_age_header
from thiele.tables.life_table import OLDEST_ROW, BadTableError
from thiele.tables.lookup import Column, Lookup

LARGEST_RATE = 0.25  # Far above any published scale, and below a percentage or a factor mistaken for one.
_FORMS = "a scale has the columns `age rate`, or `age year rate`, or `age` and one for each calendar year"


def _with_whole_ages(column: Column) -> Column:
    """In a scale, `≤20` and `120+` are the ages 20 and 120."""
    if not (column.is_text and is_age_header(column.header)):
        return column
    ages = [age_in(text) for text in column.values.tolist()]
    return column if None in ages else Column(column.header, np.array(ages, dtype=float))


@dataclass(frozen=True, eq=False)
class Scale:
    """`rates[age, year - first_year]`; `first_year` is None for a scale by age alone."""

    rates: Floats
    first_year: int | None

    @classmethod
    def of(cls, table: Lookup) -> Self:
        table = Lookup(columns := tuple(map(_with_whole_ages, table.columns)), table.chosen)
        if len(columns) == 3 and columns[0].header.casefold() == "year":
            table = Lookup(columns := (columns[1], columns[0], columns[2]))
        years = [re.fullmatch(r"(\d{4})\+?", column.header) for column in columns[1:]]
        if table.chosen is not None:
            columns, years = (columns[0], columns[table.chosen]), [None]
        if any(column.is_text for column in columns):
            raise BadTableError("it holds text, so it is no improvement scale", _FORMS)
        ages = columns[0].numbers
        if all(years):
            table.require_unique(1)
            year = np.repeat([float(match[1]) for match in years if match], len(ages))
            ages, values = np.tile(ages, len(years)), np.concatenate([c.numbers for c in columns[1:]])
        elif len(columns) == 2:
            table.require_unique(1)
            year, values = np.zeros(len(ages)), columns[1].numbers
        elif len(columns) == 3 and columns[1].numbers.min() >= 1000:
            table.require_unique(2)
            year, values = columns[1].numbers, columns[2].numbers
        else:
            raise BadTableError("its columns are not those of an improvement scale", _FORMS)
        keys = np.concatenate([ages, year])
        if not np.all((keys % 1 == 0) & (keys >= 0) & (keys <= OLDEST_ROW)) or np.ptp(year) > 1000:
            raise BadTableError("its ages or years are not whole numbers in range", _FORMS)
        if np.any(np.abs(values) > LARGEST_RATE):
            message = f"it has an improvement of {np.nanmax(np.abs(values)):.0%} in one year"
            raise BadTableError(message, "write 1.5% as `1.5%` or 0.015, and not as a reduction factor")
        rates = np.full((int(ages.max()) + 2, int(np.ptp(year)) + 1), np.nan)
        rates[ages.astype(int), (year - year.min()).astype(int)] = values
        # Published scales stop at the age where they have graded to nothing.
        rates[-1] = np.where(rates[-2] == 0, 0.0, np.nan)
        return cls(rates, int(year.min()) or None)

    def factor(self, age: Numbers, start: Numbers, end: Numbers) -> Numbers:
        """The product of 1 - rate over calendar years `start` + 1 to `end`. The last year continues."""
        logs = np.log1p(-self.rates)
        if self.first_year is None:
            return np.where(age < 0, np.nan, np.where(start == end, 1.0, np.exp(take(logs[:, 0], age) * (end - start))))
        yearly = np.stack([np.nan_to_num(logs), np.isnan(logs)]).astype(float)
        earlier, (last_row, last_column) = np.cumsum(yearly, axis=2) - yearly, np.array(logs.shape, float) - 1

        def so_far(year: Numbers, what: int) -> Numbers:
            passed = year + 1 - np.float64(self.first_year or 0)
            column = np.floor(np.fmin(np.fmax(passed, 0), last_column))
            cell = np.floor(np.fmin(np.fmax(age, 0), last_row)) * (last_column + 1) + column
            summed = take(earlier[what].ravel(), cell) + (passed - column) * take(yearly[what].ravel(), cell)
            return np.where(passed < 0, np.nan, summed)

        whole = (so_far(end, 1) == so_far(start, 1)) & (age >= 0)
        return np.where(start == end, 1.0, np.where(whole, np.exp(so_far(end, 0) - so_far(start, 0)), np.nan))

    def fault(self, age: float, start: float, end: float) -> tuple[str, str]:
        if self.first_year is not None and min(start, end) + 1 < self.first_year:
            message = f"this scale has no rates for {min(start, end) + 1:g}"
            return message, f"it starts in {self.first_year}, so `from:` can be {self.first_year - 1} at the earliest"
        known = ~np.isnan(self.rates[int(np.clip(age, 0, len(self.rates) - 1))])
        if self.first_year is not None and known.any():
            return f"this scale has no rate at age {age:g} for {self.first_year + np.argmin(known)}", "list every year"
        return f"this scale has no rate at age {age:g}", "add the missing age to the scale"
