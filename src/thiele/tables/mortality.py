"""What every table and law can answer, and how a yearly rate spreads over its year."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np

from thiele.arrays import Mask, Numbers, Place, pick

Fractional = Literal["udd", "constant_force", "balducci"]
FRACTIONAL: tuple[Fractional, ...] = ("udd", "constant_force", "balducci")


def hazard_within_year(q: Numbers, start: Numbers, end: Numbers, fractional: Fractional) -> Numbers:
    """Minus the log of survival from fraction `start` to fraction `end` of a year whose rate is q."""
    if fractional == "constant_force":
        return np.where(end > start, -np.log1p(-q) * (end - start), 0.0)
    left = 1 - q * end if fractional == "udd" else 1 - q + q * start
    return np.where(end > start, np.log1p(np.divide(q * (end - start), np.maximum(left, 0.0))), 0.0)


def force_within_year(q: Numbers, at: Numbers, fractional: Fractional) -> Numbers:
    if fractional == "constant_force":
        return -np.log1p(-q) + 0.0 * at
    return q / (1 - q * at) if fractional == "udd" else q / (1 - q * (1 - at))


def year_of_age(life: "Insured", years: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The whole age that the next `years` lie in, and the fractions of that year at which they start and end."""
    age = np.floor(life.age + years / 2)
    start, end = np.maximum(life.age - age, 0.0), life.age - age + years
    return age, start, np.where(end > 1 - 1e-12, 1.0, end)


def tidy_age(age: Numbers) -> Numbers:
    """Put back on the birthday an age that rounding left a hair short of it."""
    whole = np.rint(age)
    return np.where(np.abs(age - whole) < 1e-12, whole, age)[()]


class Insured(NamedTuple):
    age: Numbers
    selected: Numbers
    fractional: Fractional

    def older(self, years: Numbers) -> "Insured":
        return self._replace(age=tidy_age(self.age + years))


class Mortality(ABC):
    """An answer is NaN where the table lacks the age or the law makes no sense; `fault` says why."""

    @abstractmethod
    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        """The force summed over the next `years`, which must hold no birthday if this is a table."""

    @abstractmethod
    def force(self, life: Insured) -> Numbers: ...

    @abstractmethod
    def fault(self, life: Insured, index: Place) -> tuple[str, str]: ...

    def rate(self, life: Insured) -> Numbers:
        """The chance of dying in the coming year."""
        return -np.expm1(-self.hazard(life, 1.0))

    def runs_by_year(self) -> Numbers:
        """1 for a table, which has a rate for each year of age, and 0 for a law."""
        return 0.0

    def rate_in_force(self, life: Insured) -> Numbers:
        """A table's rate for the year of age that the life is in, or the yearly rate that a law's force comes to."""
        return -np.expm1(-self.force(life))

    def textbook_force(self, life: Insured) -> Numbers:
        return self.force(life)

    def piece(self, life: Insured) -> Numbers:
        """A number that changes wherever the force is not smooth."""
        return 0.0

    def has_ended(self, life: Insured) -> Numbers | Mask:
        """Whether nobody can be this old."""
        return False

    def in_the_year_of(self, life: Insured) -> "Mortality":
        """The same for a step that stays in that life's year of age, so that a table is read only once."""
        return self

    def ultimate(self) -> "Mortality":
        return self


def force_between(last_year: Numbers, this_year: Numbers) -> Numbers:
    """The textbook's -ln(p(x-1) p(x)) / 2, from one year alone where the other has no finite force."""
    before, after = -np.log1p(-last_year), -np.log1p(-this_year)
    before, after = np.where(np.isfinite(before), before, after), np.where(np.isfinite(after), after, before)
    force: Numbers = np.nan_to_num((before + after) / 2, nan=0.0, posinf=0.0)
    return force


class YearlyRates(Mortality):
    """A rate for each year of age, which the fractional rule spreads over that year."""

    @abstractmethod
    def at(self, age: Numbers, selected: Numbers) -> Numbers:
        """q for the year of age that starts at the whole number `age`."""

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        age, start, end = year_of_age(life, years)
        return hazard_within_year(self.at(age, life.selected), start, end, life.fractional)

    def force(self, life: Insured) -> Numbers:
        age = np.floor(life.age)
        return force_within_year(self.at(age, life.selected), life.age - age, life.fractional)

    def rate(self, life: Insured) -> Numbers:
        age = np.floor(life.age)
        part, this_year = life.age - age, self.at(age, life.selected)
        if not np.any(part):
            return this_year
        summed = hazard_within_year(this_year, part, 1.0, life.fractional)
        summed = summed + hazard_within_year(self.at(age + 1, life.selected), 0.0, part, life.fractional)
        return np.where((part == 0) | (this_year == 1), this_year, -np.expm1(-summed))

    def runs_by_year(self) -> Numbers:
        return 1.0

    def rate_in_force(self, life: Insured) -> Numbers:
        return self.at(np.floor(life.age), life.selected)

    def textbook_force(self, life: Insured) -> Numbers:
        return force_between(self.rate(life.older(-1)), self.rate(life))

    def piece(self, life: Insured) -> Numbers:
        return np.floor(life.age)

    def in_the_year_of(self, life: Insured) -> Mortality:
        return AtRate(self.rate_in_force(life), self)


class _NoMortality(Mortality):
    """What stands in the place of a table where `by year` lists none."""

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        return np.nan

    def force(self, life: Insured) -> Numbers:
        return np.nan

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return "there is no table for this year", "list one"


class _ByPolicyYear(_NoMortality):
    """What a stressed `rate` line takes the place of. It has no rates of its own."""

    def runs_by_year(self) -> Numbers:
        return 1.0


NO_MORTALITY: Mortality = _NoMortality()
BY_POLICY_YEAR: Mortality = _ByPolicyYear()


@dataclass(frozen=True, eq=False)
class AtRate(Mortality):
    """A table or a law under a stress. It runs as if its yearly rate were `q`, which is read at each moment."""

    q: Numbers
    original: Mortality

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        _, start, end = year_of_age(life, years)
        return self._either(lambda fractional: hazard_within_year(self.q, start, end, fractional), life, years)

    def force(self, life: Insured) -> Numbers:
        return self._either(
            lambda fractional: force_within_year(self.q, life.age - np.floor(life.age), fractional), life, 1.0
        )

    def _either(self, of_a_table: Callable[[Fractional], Numbers], life: Insured, years: Numbers) -> Numbers:
        by_year = self.runs_by_year()
        if np.all(by_year == 1):
            return of_a_table(life.fractional)
        return np.where(by_year == 1, of_a_table(life.fractional), np.where(years > 0, -np.log1p(-self.q) * years, 0.0))

    def runs_by_year(self) -> Numbers:
        return self.original.runs_by_year()

    def rate_in_force(self, life: Insured) -> Numbers:
        return self.q

    def piece(self, life: Insured) -> Numbers:
        return self.original.piece(life)

    def has_ended(self, life: Insured) -> Numbers | Mask:
        return self.original.has_ended(life)

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return self.original.fault(life, index)


@dataclass(frozen=True)
class Either(Mortality):
    """`if CONDITION then TABLE else TABLE`, where the condition differs by policy or by time."""

    condition: Numbers
    then: Mortality
    otherwise: Mortality

    def _choose(self, ask: Callable[[Mortality], Numbers | Mask]) -> Numbers:
        otherwise = np.where(self.condition == 0, ask(self.otherwise), np.nan)
        return np.where(self.condition == 1, ask(self.then), otherwise)

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        return self._choose(lambda table: table.hazard(life, years))

    def force(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.force(life))

    def rate(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.rate(life))

    def runs_by_year(self) -> Numbers:
        return self._choose(lambda table: table.runs_by_year())

    def rate_in_force(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.rate_in_force(life))

    def textbook_force(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.textbook_force(life))

    def piece(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.piece(life))

    def has_ended(self, life: Insured) -> Numbers | Mask:
        return self._choose(lambda table: table.has_ended(life)) == 1

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return (self.then if pick(self.condition, index) == 1 else self.otherwise).fault(life, index)

    def ultimate(self) -> Mortality:
        return either(self.condition, self.then.ultimate(), self.otherwise.ultimate())


class _EitherTable(YearlyRates, Either):
    """The same for two tables. It chooses the rate first, and so spreads it over the year only once."""

    def at(self, age: Numbers, selected: Numbers) -> Numbers:
        return self._choose(lambda table: cast(YearlyRates, table).at(age, selected))


def either(condition: Numbers, then: Mortality, otherwise: Mortality) -> Mortality:
    are_tables = isinstance(then, YearlyRates) and isinstance(otherwise, YearlyRates)
    return (_EitherTable if are_tables else Either)(condition, then, otherwise)
