"""The times at which a cashflow can be paid, from its clauses and the contract's term."""

from dataclasses import dataclass

import numpy as np

from thiele import limits
from thiele.arrays import Numbers
from thiele.evaluate.evaluator import Evaluator, Policy
from thiele.evaluate.faults import needed, require
from thiele.evaluate.moment import ZERO
from thiele.ir.contract import Basis, Cashflow, Limits, Phase, Timing
from thiele.ir.nodes import Line, Node
from thiele.projection.grid import every, snap


@dataclass(frozen=True)
class Window:
    """Times in years since issue. `start` is negative for a life that is already past its `from age`.

    `certain` is the end of any guarantee, and `date` is that of a single payment. A regular payment falls
    `frequency` times a year.
    """

    start: Numbers = ZERO
    end: Numbers = np.inf
    certain: Numbers = -np.inf
    date: Numbers | None = None
    frequency: Numbers = 0.0

    @property
    def last(self) -> Numbers:
        """The latest time at which anything can be paid."""
        return self.end if self.date is None else self.date


def term_of(policy: Policy, formula: Node | None) -> Numbers:
    if formula is None:
        return np.float64(np.inf)
    term = needed(Evaluator(policy), formula)
    require(term > 1e-6, term, formula.span, "the term is {} years", "a term is above 0")
    limit = f"the term is {{}} years, and the limit is {limits.TERM_YEARS:,} years"
    require(term <= limits.TERM_YEARS, term, formula.span, limit, "shorten it, or leave `term` out for whole life")
    return snap(term)


def _whole_year(at_issue: Evaluator, formula: Node, least: int = 1) -> Numbers:
    year = needed(at_issue, formula)
    is_year = (year >= least) & (year % 1 == 0)
    require(is_year, year, formula.span, "{} is not a policy year", "years count 1, 2, 3, ...")
    return year


def _length(at_issue: Evaluator, clause: Line) -> Numbers:
    years = needed(at_issue, clause.value)
    require(years >= 0, years, clause.span, "this is {} years", "a length of time is not negative")
    return years


def _bounds(at_issue: Evaluator, basis: Basis, bounds: Limits, term: Numbers) -> tuple[Numbers, Numbers]:
    """The start and the end of the window. Every clause must allow a payment, so the tightest counts."""

    def until(age: Node) -> Numbers:
        return snap(needed(at_issue, age) - at_issue.insured(basis.terms.lives[0]).age)

    starts, end = list[Numbers](), term
    if bounds.first_year is not None:
        starts.append(_whole_year(at_issue, bounds.first_year) - 1)
    if bounds.last_year is not None:
        end = np.minimum(end, _whole_year(at_issue, bounds.last_year, least=0))
    if bounds.from_age is not None:
        starts.append(until(bounds.from_age))
    start = np.maximum(starts[0], starts[-1]) if starts else ZERO
    if bounds.until_age is not None:
        end = np.minimum(end, until(bounds.until_age))
    if bounds.length is not None:
        end = np.minimum(end, snap(start + _length(at_issue, bounds.length)))
    return start, end


def window_of(policy: Policy, basis: Basis, cashflow: Cashflow, term: Numbers) -> Window:
    at_issue, timing, guarantee = Evaluator(policy), cashflow.timing, cashflow.limits.guarantee
    start, end = _bounds(at_issue, basis, cashflow.limits, term)
    date = None
    if timing.year is not None:
        date = _whole_year(at_issue, timing.year) - (1 - timing.lag)
    elif timing.is_single:
        date = term if timing.phase is Phase.MATURITY else ZERO
    certain = -np.inf if guarantee is None else snap(start + _length(at_issue, guarantee))
    return Window(start, end, certain, date, _frequency(at_issue, timing))


def _frequency(at_issue: Evaluator, timing: Timing) -> Numbers:
    if timing.months_apart is None:
        return float(timing.frequency)
    months, span = needed(at_issue, timing.months_apart), timing.months_apart.span
    require((months >= 1) & (months % 1 == 0), months, span, "this is every {} months", "give a whole number, from 1")
    return timing.frequency / months


def dates_of(cashflow: Cashflow, window: Window, end: Numbers) -> list[Numbers]:
    """The dates up to `end` that the grid must hold for this cashflow. Whole years are always on it."""
    timing, end = cashflow.timing, np.minimum(window.end, end)
    dates = [window.start, window.end, window.certain] if cashflow.limits.formulas() else []
    if window.date is not None:
        dates.append(window.date)
    if timing.months_apart is not None:
        # Each policy's dates are among those of the longest period that divides all of theirs.
        months = np.gcd.reduce(np.rint(np.ravel(12 / window.frequency)).astype(int))
        dates.append(every(12 / months, window.start, end))
    elif timing.is_regular and (timing.frequency > 1 or cashflow.limits.from_age is not None):
        dates.append(every(timing.frequency, window.start, end))
    elif timing.phase is Phase.ON_EVENT and timing.frequency > 1:
        dates.append(every(timing.frequency, np.floor(np.min(window.start)), end))
    return dates
