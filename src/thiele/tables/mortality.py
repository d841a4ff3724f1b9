"""What every table and law can answer, and how a yearly rate spreads over its year."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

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

    def textbook_force(self, life: Insured) -> Numbers:
        return self.force(life)

    def piece(self, life: Insured) -> Numbers:
        """A number that changes wherever the force is not smooth."""
        return 0.0

    def has_ended(self, life: Insured) -> Numbers | Mask:
        """Whether nobody can be this old."""
        return False

    def ultimate(self) -> "Mortality":
        return self


class _NoMortality(Mortality):
    """What stands in the place of a table where `by year` lists none."""

    def hazard(self, life: Insured, years: Numbers) -> Numbers:
        return np.nan

    def force(self, life: Insured) -> Numbers:
        return np.nan

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return "there is no table for this year", "list one"


NO_MORTALITY: Mortality = _NoMortality()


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

    def textbook_force(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.textbook_force(life))

    def piece(self, life: Insured) -> Numbers:
        return self._choose(lambda table: table.piece(life))

    def has_ended(self, life: Insured) -> Numbers | Mask:
        return self._choose(lambda table: table.has_ended(life)) == 1

    def fault(self, life: Insured, index: Place) -> tuple[str, str]:
        return (self.then if pick(self.condition, index) == 1 else self.otherwise).fault(life, index)

    def ultimate(self) -> Mortality:
        return Either(self.condition, self.then.ultimate(), self.otherwise.ultimate())
