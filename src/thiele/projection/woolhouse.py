"""Woolhouse's approximations, as a change in what each step is taken to pay.

With g(u) the discount times the chance of the paying state, from a time t to the year's end e, a payment
at u is valued by the straight line between g(t) and g(e). The third term adds the parabola
(u - t)(e - u) / (2(e - t)) * (g'(t) - g'(e)). From whole years these are the textbook rules.
"""

import numpy as np

from thiele.arrays import ByState, Flags, Floats, add_to
from thiele.evaluate.moment import INSTANT, Moment
from thiele.ir.contract import Basis, Cashflow, Phase
from thiele.projection.flows import Flow
from thiele.projection.matrices import expectation
from thiele.projection.passes import backward, following, recur
from thiele.projection.payments import expected
from thiele.projection.schedule import Schedule


def applies(basis: Basis, cashflow: Cashflow) -> bool:
    timing = cashflow.timing
    often = timing.phase is Phase.RUNNING or (timing.is_regular and timing.frequency > 1)
    return often and basis.uses_woolhouse


def paid(schedule: Schedule, flow: Flow) -> ByState:
    grid = schedule.grid
    year = np.floor(grid.period_start)
    year_end = np.minimum(year + 1, schedule.term)
    ends_year = grid.closes & (grid.end > year_end - INSTANT)
    within = (grid.live & ~ends_year) + 0.0
    # What is guaranteed stays exact, and so does a payment at the very end of the year.
    loose = grid.period_start > schedule.windows[flow.cashflow].certain - INSTANT
    if flow.cashflow.timing.months_apart is not None:
        loose = loose & (schedule.windows[flow.cashflow].frequency > 1)
    loose = loose & ~ends_year if flow.amounts.closing else loose
    means = expected(schedule, flow.present.mapped(lambda amount: np.where(loose, 0.0, amount)))
    now, left = grid.start - year, year_end - grid.start
    in_year: ByState = {}
    for state, (amount, first, second) in _moments(schedule, flow, loose, within).items():
        at_end = np.where(left > 0, (first - now * amount) / left, 0.0)
        add_to(in_year, state, amount - at_end)
        onward = _to_year_end(schedule, {state: np.ones((1, 1))}, ends_year, within)
        for start, value in onward.items():
            add_to(in_year, start, at_end * value)
        if "woolhouse3" in schedule.basis.approximations:
            bend = np.where(
                left > 0, ((2 * now + left) * first - second - now * (now + left) * amount) / (2 * left), 0.0
            )
            for start, value in _slope(schedule, state, grid.start, year, year_end).items():
                add_to(in_year, start, bend * value)
            slope = _slope(schedule, state, year_end, year, year_end)
            for start, value in _to_year_end(schedule, slope, ends_year, within).items():
                add_to(in_year, start, -bend * value)
    # A step pays what is left of the year at its start, less what is left after it.
    later = expectation(schedule.matrix, {state: following(value) for state, value in in_year.items()})
    for state, value in in_year.items():
        add_to(means, state, value)
    for state, value in later.items():
        add_to(means, state, -within * schedule.discount * value)
    return means


def _moments(schedule: Schedule, flow: Flow, loose: Flags, within: Floats) -> dict[int, list[Floats]]:
    """Sums over the rest of the year of each amount times 1, u and u^2, with u the time in the year."""
    grid, rule, amounts = schedule.grid, schedule.transitions.rule, flow.amounts
    paid_at = schedule.nodes if amounts.running else grid.end if amounts.closing else grid.start
    in_year = paid_at - np.floor(grid.period_start)
    moments = {}
    for state, amount in (amounts.running or amounts.closing or amounts.opening).items():
        terms = [amount * loose * in_year**power for power in range(3)]
        moments[state] = [recur(within, rule.integral(term) if rule else term) for term in terms]
    return moments


def _to_year_end(schedule: Schedule, values: ByState, ends_year: Flags, within: Floats) -> ByState:
    """The present value of having those values at the year's end, before any moves dated then."""
    last = {
        state: ends_year * schedule.discount * mean
        for state, mean in expectation(schedule.transitions.ends, values).items()
    }
    return backward(schedule, last, schedule.discount * within)


def _slope(schedule: Schedule, state: int, at: Floats, year: Floats, year_end: Floats) -> ByState:
    """From each state, the rate of change of discount times the chance of `state`."""
    span = year_end - np.maximum(year, schedule.grid.valuation_time)
    interest = np.nan_to_num(-np.log(schedule.curve.between(year_end - span, year_end)) / span)
    slope = {state: -interest}
    for (source, target), hazard in schedule.causes.continuous.items():
        if state in (source, target):
            force = hazard.textbook_force(Moment(at, year, schedule.grid.valuation_time))
            add_to(slope, source, -force if source == state else force)
    return slope
