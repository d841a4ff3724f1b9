"""Woolhouse's approximations are applied here, as a change in what each step is taken to pay.

Let g(u) be the discount times the chance of being in the paying state at time u. Seen from a time t, in a year that
ends at e, a payment at u is valued by the straight line between g(t) and g(e). The third term adds the parabola

    (u - t)(e - u) / (2(e - t)) * (g'(t) - g'(e))

From a whole number of years, these are the textbook's rules.
"""

from typing import NamedTuple

import numpy as np

from thiele.arrays import ByState, Flags, Floats, add_to
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.projection.flows import Flow
from thiele.projection.matrices import CERTAIN, expectation
from thiele.projection.passes import backward, following, recur
from thiele.projection.payments import expected
from thiele.projection.schedule import Schedule


def applies(basis: Basis, cashflow: Cashflow) -> bool:
    """Whether the basis asks for the approximation, and the cashflow is paid continuously or more than once a year."""
    timing = cashflow.timing
    often = timing.phase is Phase.RUNNING or (timing.is_regular and timing.frequency > 1)
    return often and basis.uses_woolhouse


class _Years:
    """Where each step stands in its policy year, as [policy, step]. The term may cut the last year short."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, grid = schedule, schedule.grid
        self.start = np.floor(grid.period_start)
        self.end = np.minimum(self.start + 1, schedule.term)
        self.gone, self.left = grid.start - self.start, self.end - grid.start
        self.is_last_step = grid.closes & (grid.end > self.end - INSTANT)
        self.goes_on = (grid.live & ~self.is_last_step).astype(float)

    def from_year_end(self, values: ByState) -> ByState:
        """The expected present value of having those values at the year's end, before any moves dated then."""
        schedule = self.schedule
        means = expectation(schedule.transitions.ends, values)
        last = {state: self.is_last_step * schedule.discount * mean for state, mean in means.items()}
        return backward(schedule, last, schedule.discount * self.goes_on)


class _Sums(NamedTuple):
    """Sums over the rest of the year of each amount times 1, u and u^2, where u is the time since the year began."""

    amount: Floats
    first: Floats
    second: Floats


def paid(schedule: Schedule, flow: Flow) -> ByState:
    """The mean of what each step is taken to pay, valued at its start, as [policy, step] for each state."""
    years = _Years(schedule)
    # What is guaranteed stays exact, and so does a payment at the very end of the year.
    window = schedule.windows[flow.cashflow]
    is_approximated = schedule.grid.period_start > window.certain - INSTANT
    if flow.cashflow.timing.months_apart is not None:
        is_approximated = is_approximated & (window.frequency > 1)
    if flow.amounts.closing:
        is_approximated = is_approximated & ~years.is_last_step
    means = expected(schedule, flow.present.mapped(lambda amount: np.where(is_approximated, 0.0, amount)))

    rest_of_year: ByState = {}
    for state, sums in _sums(years, flow, is_approximated).items():
        _add_line(rest_of_year, years, state, sums)
        if "woolhouse3" in schedule.basis.approximations:
            _add_parabola(rest_of_year, years, state, sums)

    # A step pays what is left of the year at its start, less what is left after it.
    later = expectation(schedule.matrix, {state: following(value) for state, value in rest_of_year.items()})
    for state, value in rest_of_year.items():
        add_to(means, state, value)
    for state, value in later.items():
        add_to(means, state, -years.goes_on * schedule.discount * value)
    return means


def _sums(years: _Years, flow: Flow, is_approximated: Flags) -> dict[int, _Sums]:
    """The sums of the amounts that are approximated, for each state in which they are paid."""
    schedule, amounts = years.schedule, flow.amounts
    grid, rule = schedule.grid, schedule.transitions.rule
    if amounts.running:
        by_state, paid_at = amounts.running, schedule.nodes
    elif amounts.closing:
        by_state, paid_at = amounts.closing, grid.end
    else:
        by_state, paid_at = amounts.opening, grid.start
    time_in_year = paid_at - years.start
    sums = {}
    for state, amount in by_state.items():
        terms = [amount * is_approximated * time_in_year**power for power in range(3)]
        sums[state] = _Sums(*[recur(years.goes_on, rule.integral(term) if rule else term) for term in terms])
    return sums


def _add_line(values: ByState, years: _Years, state: int, sums: _Sums) -> None:
    """The straight line values the payments as if some were made now, and the rest at the year's end."""
    at_end = np.where(years.left > 0, (sums.first - years.gone * sums.amount) / years.left, 0.0)
    add_to(values, state, sums.amount - at_end)
    for start, value in years.from_year_end({state: CERTAIN}).items():
        add_to(values, start, at_end * value)


def _add_parabola(values: ByState, years: _Years, state: int, sums: _Sums) -> None:
    """The third term is the sum of each amount times (u - t)(e - u) / (2(e - t)), multiplied by g'(t) - g'(e)."""
    schedule, gone, left = years.schedule, years.gone, years.left
    products = (2 * gone + left) * sums.first - sums.second - gone * (gone + left) * sums.amount
    weight = np.where(left > 0, products / (2 * left), 0.0)
    for start, slope in _slope(years, state, schedule.grid.start).items():
        add_to(values, start, weight * slope)
    for start, slope in years.from_year_end(_slope(years, state, years.end)).items():
        add_to(values, start, -weight * slope)


def _slope(years: _Years, state: int, at: Floats) -> ByState:
    """From each state at the time `at`, the rate of change of the discount times the chance of `state`."""
    schedule, valuation_time = years.schedule, years.schedule.grid.valuation_time
    length = years.end - np.maximum(years.start, valuation_time)
    force_of_interest = np.nan_to_num(-np.log(schedule.curve.between(years.end - length, years.end)) / length)
    slope = {state: -force_of_interest}
    for (source, target), hazard in schedule.causes.continuous.items():
        if state in (source, target):
            force = hazard.textbook_force(Moment(at, years.start, valuation_time))
            add_to(slope, source, -force if source == state else force)
    return slope
