"""The one table of operations: every operator, function and law, with all that any stage needs to know of it.

To add a function, add one entry to FUNCTIONS. Its `compute` is written with numpy, and serves both to evaluate it and
to compile it into a kernel. It gives NaN where it has no value, and passes on a NaN that it is given.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from typing import NamedTuple

import numpy as np

from thiele.arrays import Data, Mask, Numbers, Traced, is_missing, round_half_away
from thiele.dates import calendar_time, years_between
from thiele.ir.dependencies import Trait
from thiele.ir.types import Type, Value
from thiele.special import normal_distribution, normal_quantile
from thiele.tables.laws import DeMoivre, Makeham, Weibull
from thiele.tables.mortality import AtRate, Mortality
from thiele.tables.scale import LARGEST_RATE, Scale
from thiele.tables.yield_curve import YieldCurve


class Shape(Enum):
    """How an operation's value follows operands that change continuously."""

    SMOOTH = auto()
    KINKS = auto()  # It equals one of its operands, or minus one, and turns a corner where that changes.
    STEPS = auto()  # It stands still between jumps.


class Linearity(Enum):
    """How an operation treats operands that are linear in some input."""

    SUM = auto()  # It is linear in all of them together.
    PRODUCT = auto()  # It is linear in each one alone.
    QUOTIENT = auto()  # It is linear in the first.
    NONE = auto()


class Problem(NamedTuple):
    """Why an operation has no value. `operand` is the one to point at, or None for the whole formula."""

    message: str
    remedy: str
    operand: int | None = None
    says_when: bool = True


@dataclass(frozen=True, eq=False)
class Operator:
    """One row of the table. `usage` and `meaning` are what messages and the editor show.

    `optional` counts the trailing operands that can be left out, and `repeats` lets the last one repeat. `domain` is
    the remedy to give where there is no value; `problem` gives a whole message instead, from the operands' values.
    With `takes_dates_too`, the operands may all be dates, and it then gives a date.
    """

    usage: str
    meaning: str
    compute: Callable[..., Value]
    takes: tuple[Type, ...] = (Type.NUMBER,)
    gives: Type = Type.NUMBER
    optional: int = 0
    repeats: bool = False
    takes_dates_too: bool = False
    shape: Shape = Shape.SMOOTH
    linearity: Linearity = Linearity.NONE
    traits: tuple[Trait, ...] = ()
    domain: str = ""
    problem: Callable[..., Problem | None] | None = None

    @property
    def name(self) -> str:
        return self.usage.partition("(")[0]

    def why_no_value(self, operands: Sequence[Value]) -> Problem | None:
        """The cause of a NaN from sound operands, or None if it is only an overflow."""
        if self.problem is not None:
            return self.problem(*operands)
        if not self.domain:
            return None
        shown = ", ".join(f"{operand:g}" for operand in operands)
        return Problem(f"{self.name}({shown}) has no value", self.domain)


_TWO = (Type.NUMBER, Type.NUMBER)
_BY_ZERO = Problem("division by zero", "guard it with `if`, or check the inputs", operand=1)


def _or_nan(is_sound: Mask, value: Numbers | Mask) -> Numbers:
    return np.where(is_sound, value, np.nan)[()]


def _divide(top: Numbers, bottom: Numbers) -> Numbers:
    return top / bottom if np.all(bottom != 0) else _or_nan(bottom != 0, np.divide(top, bottom))


def _power(base: Numbers, exponent: Numbers) -> Numbers:
    if isinstance(exponent, Traced) and np.all(base > 0):
        rising: Numbers = np.exp(exponent * np.log(base))  # A kernel then takes the logarithm once.
        return rising
    # IEEE makes NaN^0 and 1^NaN equal to 1, which would hide a fault.
    return _or_nan(~(np.isnan(base) | np.isnan(exponent)), np.power(base, exponent))


def _power_problem(base: float, exponent: float) -> Problem | None:
    if base == 0 and exponent < 0:
        return _BY_ZERO
    if base < 0 and exponent % 1:
        message = f"{base:g} is negative, so it has no power {exponent:g}"
        return Problem(message, "keep it from going below 0 with `max`")
    return None


def _comparison(symbol: str, test: Callable[[Data, Data], Mask]) -> Operator:
    def compute(left: Data, right: Data) -> Numbers:
        return np.where(is_missing(left) | is_missing(right), np.nan, test(left, right))[()]

    return Operator(symbol, "a comparison", compute, _TWO, Type.CONDITION, shape=Shape.STEPS)


def _extreme(usage: str, meaning: str, of_two: np.ufunc) -> Operator:
    def compute(*operands: Numbers) -> Numbers:
        return reduce(of_two, operands)

    return Operator(usage, meaning, compute, _TWO, repeats=True, takes_dates_too=True, shape=Shape.KINKS)


def _round(value: Numbers, digits: Numbers = 0.0) -> Numbers:
    return _or_nan(digits % 1 == 0, round_half_away(value, np.clip(digits, -300, 300)))


def _effective(rate: Numbers, m: Numbers) -> Numbers:
    return _or_nan(m > 0, np.expm1(m * np.log1p(np.divide(rate, m))))


def _nominal(rate: Numbers, m: Numbers) -> Numbers:
    return _or_nan(m > 0, m * np.expm1(np.log1p(rate) / m))


def _named(*operators: Operator) -> dict[str, Operator]:
    return {each.name: each for each in operators}


# Operators

ADD = Operator("+", "a sum", operator.add, _TWO, linearity=Linearity.SUM)
SUBTRACT = Operator("-", "a difference", operator.sub, _TWO, linearity=Linearity.SUM)
MULTIPLY = Operator("*", "a product", operator.mul, _TWO, linearity=Linearity.PRODUCT)
DIVIDE = Operator(
    "/",
    "a quotient",
    _divide,
    _TWO,
    linearity=Linearity.QUOTIENT,
    problem=lambda top, bottom: _BY_ZERO if bottom == 0 else None,
)
POWER = Operator("^", "a power", _power, _TWO, problem=_power_problem)
NEGATE = Operator("-", "minus a number", operator.neg, linearity=Linearity.SUM)
NOT = Operator("not", "the opposite of a condition", lambda holds: 1 - holds, (Type.CONDITION,), Type.CONDITION)

ARITHMETIC = _named(ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER)
COMPARISONS = _named(
    _comparison("==", operator.eq),
    _comparison("!=", operator.ne),
    _comparison("<", operator.lt),
    _comparison("<=", operator.le),
    _comparison(">", operator.gt),
    _comparison(">=", operator.ge),
)

# Functions and laws, which users call by name

EXP = Operator("exp(X)", "e to the power X", np.exp)
SQRT = Operator("sqrt(X)", "the square root", np.sqrt, domain="it needs a number that is not negative")
FLOOR = Operator("floor(X)", "the whole number at or below", np.floor, shape=Shape.STEPS)
MIN = _extreme("min(A, B, ...)", "the least, or the earliest date", np.minimum)
MAX = _extreme("max(A, B, ...)", "the greatest, or the latest date", np.maximum)
YEARS_BETWEEN = Operator(
    "years_between(FROM, TO)", "the years from one date to another, by calendar months", years_between, (Type.DATE,) * 2
)
EFFECTIVE = Operator(
    "effective(NOMINAL, m)",
    "the effective rate of one convertible m times a year",
    _effective,
    _TWO,
    domain="m is above 0, and the rate above -m",
)
NOMINAL = Operator(
    "nominal(EFFECTIVE, m)",
    "the rate convertible m times a year",
    _nominal,
    _TWO,
    domain="m is above 0, and the rate above -100%",
)

FUNCTIONS = _named(
    MIN,
    MAX,
    Operator("abs(X)", "the size, without its sign", np.abs, shape=Shape.KINKS),
    FLOOR,
    Operator("ceil(X)", "the whole number at or above", np.ceil, shape=Shape.STEPS),
    Operator(
        "round(X, DIGITS)",
        "rounded half away from zero",
        _round,
        _TWO,
        optional=1,
        shape=Shape.STEPS,
        domain="the digits are a whole number",
    ),
    EXP,
    Operator("ln(X)", "the natural logarithm", np.log, domain="it needs a number above 0"),
    SQRT,
    Operator("normal(Z)", "the standard normal distribution function", normal_distribution),
    Operator(
        "normal_inverse(P)",
        "the standard normal quantile",
        normal_quantile,
        domain="it needs a chance strictly between 0 and 1",
    ),
    EFFECTIVE,
    NOMINAL,
    YEARS_BETWEEN,
)
LAWS = _named(
    Operator("makeham(A, B, c)", "the force A + B * c^age", Makeham, (Type.NUMBER,) * 3, Type.MORTALITY),
    Operator("gompertz(B, c)", "the force B * c^age", lambda b, c: Makeham(0.0, b, c), _TWO, Type.MORTALITY),
    Operator("weibull(k, n)", "the force k * age^n", Weibull, _TWO, Type.MORTALITY),
    Operator(
        "de_moivre(LIMIT)",
        "deaths spread evenly up to the limiting age",
        DeMoivre,
        gives=Type.MORTALITY,
        traits=(Trait.LIMIT,),
    ),
)

# Operations that the checker puts in place of other forms


def _ultimate(mortality: Mortality) -> Mortality:
    return mortality.ultimate()


def _in_years(year: Numbers, first: Numbers, last: Numbers) -> Numbers:
    return np.where((year >= first) & (year <= last), 1.0, 0.0)[()]


def _level_improvement(rate: Numbers, age: Numbers, start: Numbers, end: Numbers) -> Numbers:
    return _power(_or_nan(np.abs(rate) <= LARGEST_RATE, 1 - rate), end - start)


def _level_improvement_problem(rate: float, *_: float) -> Problem:
    return Problem(f"this is an improvement of {rate:.0%} in one year", "write 1.5% with its `%`", operand=0)


def _scale_problem(scale: Scale, age: float, start: float, end: float) -> Problem:
    return Problem(*scale.fault(age, start, end), operand=0, says_when=False)


def _calendar(at_issue: Numbers, t: Numbers) -> Numbers:
    """New Year's Day is made exact, so that `floor(calendar)` is safe."""
    time = at_issue + t
    return np.where(np.abs(time - np.rint(time)) < 1e-10, np.rint(time), time)[()]


def _spot_rate(log: Numbers, first: Numbers, term: Numbers) -> Numbers:
    rate: Numbers = np.expm1((log - first) / np.maximum(term, 1e-9))
    return rate


def _chance(value: Numbers) -> Numbers:
    return _or_nan((value >= 0) & (value <= 1 + 1e-12), np.minimum(value, 1.0))


def _chance_problem(value: float) -> Problem:
    remedy = "a chance lies between 0 and 1: check its units, or bound it with `min` or `max`"
    return Problem(f"this chance is {'negative' if value < 0 else 'above 1'}: {value:.6g}", remedy)


def _root_from_zero(base: Numbers, exponent: Numbers) -> Numbers:
    return _power(np.where((base < 0) & (exponent % 1 != 0), 0.0, base), exponent)


ULTIMATE = Operator("ultimate", "a table without its select period", _ultimate, (Type.MORTALITY,), Type.MORTALITY)
CALENDAR_AT = Operator("calendar", "a date's year and the share of it that has gone", calendar_time, (Type.DATE,))
CALENDAR = Operator("calendar", "the calendar time so many years after another", _calendar, _TWO)
IN_YEARS = Operator("in years", "whether a year is in a band", _in_years, (Type.NUMBER,) * 3, Type.CONDITION)
SPOT_RATE = Operator("spot", "a curve's effective rate to a term", YieldCurve.spot_rate, (Type.CURVE, Type.NUMBER))
IMPROVEMENT_AT_A_RATE = Operator(
    "improvement",
    "the improvement at one rate, at an age, between two years",
    _level_improvement,
    (Type.NUMBER,) * 4,
    problem=_level_improvement_problem,
)
IMPROVEMENT_BY_A_SCALE = Operator(
    "improvement",
    "the improvement by a scale, at an age, between two years",
    Scale.factor,
    (Type.SCALE, Type.NUMBER, Type.NUMBER, Type.NUMBER),
    problem=_scale_problem,
)
INDEX_LEVEL = Operator("index", "an index's level, from its log", np.exp)
SPOT_OF_AN_INDEX = Operator(
    "spot", "the spot rate, from an index's log at a term and at 0", _spot_rate, (Type.NUMBER,) * 3
)
AT_RATE = Operator(
    "at rate", "a table or a law at another yearly rate", AtRate, (Type.NUMBER, Type.MORTALITY), Type.MORTALITY
)
CHANCE = Operator("chance", "a number that must lie between 0 and 1", _chance, problem=_chance_problem)
CHANCE_OF_FORCE = Operator("chance", "the chance of a move at that force", lambda force: -np.expm1(-force))
FORCE_OF_CHANCE = Operator("force", "the level force that gives that chance", lambda chance: -np.log1p(-chance))
EFFECTIVE_RATE = Operator("effective", "the effective rate at that force of interest", np.expm1)
FORCE_OF_INTEREST = Operator("force", "the force at that effective rate", np.log1p, domain="a rate is above -100%")
ROOT_OF_A_SUM = Operator(
    "aggregate",
    "the square root of a sum of products",
    np.sqrt,
    problem=lambda _: Problem("the sum of products is negative, so it has no root", "check the correlations"),
)
# A survival function such as (1 - t / 50)^0.5 is 0 past its end, where the root would have no value.
POWER_FROM_ZERO = Operator("^", "a power, with no root of a negative", _root_from_zero, _TWO, problem=_power_problem)
SQRT_FROM_ZERO = Operator("sqrt", "the square root, or 0 of a negative", lambda value: np.sqrt(np.maximum(value, 0.0)))
