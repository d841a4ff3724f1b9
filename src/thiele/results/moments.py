"""This module finds the raw moments of a present value.

What a step pays and what comes after it are independent, given the state between them. So by the binomial theorem each
moment follows Thiele's recursion with the discount to that power, and the lower moments as its payments. Inside a step,
the moments of what has been paid so far are carried forward beside the state probabilities.
"""

from math import comb

import numpy as np

from thiele.arrays import ByState, Floats, Numbers, add_to, total, varies_within_steps
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis
from thiele.projection.curves import Curve
from thiele.projection.matrices import CERTAIN, expectation
from thiele.projection.passes import backward, following
from thiele.projection.payments import Payments
from thiele.projection.schedule import Schedule
from thiele.projection.transitions import StepTransitions
from thiele.results import clocked
from thiele.results.at_once import Outcome, mean_of, paid_on
from thiele.results.horizon import Purpose
from thiele.results.prospective import Prospective
from thiele.results.valuation import Multiples, Point, Valuation
from thiele.results.variance import exact_payments

HIGHEST = 4

Moments = list[ByState]  # Item k has the k-th moment in each state.

_PURPOSES: dict[int, Purpose] = {1: "value", 2: "square", 3: "cube", 4: "fourth power"}
_TOLERANCE = 1e-12
_LARGEST_HAZARD = 300.0


def raw_moment(valuation: Valuation, basis: Basis, multiples: Multiples, point: Point, order: int) -> Numbers:
    """The mean of the present value to the power `order`, with no textbook approximation."""

    def of_outcome(on: Basis, outcome: Outcome) -> Numbers:
        certain = paid_on(valuation, on, multiples, outcome)
        if needs_clock(valuation.program, on, [cashflow for _, cashflow in multiples]):
            by_power = clocked.moments(valuation, on, multiples, outcome.point, order)
            return _with_amount(certain, [1.0, *np.hsplit(by_power, order)])
        prospective, payments = _projected(valuation, on, multiples, outcome.point, order)
        later = [prospective.read(Curve(each)) for each in _by_step(prospective.schedule, payments, order)[1:]]
        certain = prospective.before_issue(payments.before) + certain
        return _with_amount(certain, [1.0, *later])

    return mean_of(valuation, basis, point, of_outcome)


def _projected(
    valuation: Valuation, basis: Basis, multiples: Multiples, point: Point, order: int
) -> tuple[Prospective, Payments]:
    """The payments, on steps that are short enough to integrate their powers."""
    cashflows = [cashflow for _, cashflow in multiples]
    prospective = Prospective(valuation, basis, cashflows, point, _PURPOSES[order])
    payments = exact_payments(prospective, multiples)
    if dates := _finer_dates(prospective.schedule, payments, order):
        prospective = Prospective(valuation, basis, cashflows, point, _PURPOSES[order], dates=dates)
        payments = exact_payments(prospective, multiples)
    return prospective, payments


def _finer_dates(schedule: Schedule, payments: Payments, order: int) -> list[Floats]:
    """The K-th power of an amount changes K times as fast, so a step in which that tells is cut into K."""
    grid, rule = schedule.grid, schedule.transitions.rule
    is_rough = np.zeros(grid.count, bool)
    for amount in (*payments.running.values(), *payments.claims.values()):
        if rule is not None and varies_within_steps(amount):
            power = amount**order
            is_rough |= np.any(rule.error(power) > _TOLERANCE * np.abs(power).max(axis=0), axis=0)
    return [grid.at(piece / order)[:, is_rough] for piece in range(1, order)] if is_rough.any() else []


def _with_amount(amount: Numbers, moments: list[Numbers]) -> Numbers:
    """The highest of those moments, once a certain amount is added."""
    order = len(moments) - 1
    return total(comb(order, k) * amount ** (order - k) * moment for k, moment in enumerate(moments))


def _in_state(moments: Moments, state: int) -> list[Numbers]:
    return [each.get(state, 0.0) for each in moments]


def _with_amounts(amounts: ByState, moments: Moments) -> Moments:
    """The moments once each state's own amount is added."""
    found = [dict(each) for each in moments]
    for state, amount in amounts.items():
        for order in range(1, len(moments)):
            found[order][state] = np.asarray(_with_amount(amount, _in_state(moments[: order + 1], state)))
    return found


# From step to step


def _by_step(schedule: Schedule, payments: Payments, highest: int) -> Moments:
    """The moments of all that remains, as each step opens."""
    within = {start: _within_steps(schedule.transitions, payments, start, highest) for start in schedule.matrix}
    certain = dict.fromkeys(schedule.matrix, CERTAIN)
    found, at_close = [certain], [certain]
    for order in range(1, highest + 1):
        # This order's own value at the step's close is left out here, since the backward pass carries it.
        after = _before_dated_moves(schedule, payments, [*at_close, {}])
        opened = [{start: _joined(paid, after, k) for start, paid in within.items()} for k in range(order + 1)]
        discount = schedule.discount**order
        added = _with_amounts(payments.opening, opened)[order]
        whole = {state: value + np.zeros((1, schedule.grid.count)) for state, value in added.items()}
        found.append(backward(schedule, whole, discount))
        at_close.append({state: discount * following(value) for state, value in found[order].items()})
    return found


def _joined(paid: Moments, after: Moments, order: int) -> Floats:
    """A moment of what is paid within a step plus what follows, summed over the states that the step may end in."""
    return total(
        comb(order, k) * moment * after[order - k][state]
        for k in range(order + 1)
        for state, moment in paid[k].items()
        if state in after[order - k]
    )


def _before_dated_moves(schedule: Schedule, payments: Payments, at_close: Moments) -> Moments:
    """Work back from a step's close, through its closing payments, its guarantees and then its dated moves."""
    landed = _with_amounts(payments.closing, at_close)
    if schedule.guarantees:
        landed = [expectation(schedule.vesting, each) for each in landed]
    sources = {source for source, _ in schedule.chances}
    found = [{state: value for state, value in each.items() if state not in sources} for each in landed]
    for move, chance in schedule.chances.items():
        for order, moments in enumerate(found):
            onward = _with_amount(payments.exits.get(move, 0.0), _in_state(landed[: order + 1], move[1]))
            add_to(moments, move[0], chance * onward)
    return found


# Inside a step


def _within_steps(transitions: StepTransitions, payments: Payments, start: int, highest: int) -> Moments:
    """The moments of a step's continuous payments and claims, counting only the paths that end it in each state."""
    found, rule = [transitions.ends[start]], transitions.rule
    if rule is None:
        counts = {move: count for move, count in transitions.counts.get(start, {}).items() if move in payments.claims}
        for order in range(1, highest + 1):
            found.append({move[1]: count * payments.claims[move] ** order for move, count in counts.items()})
        return found
    chances = {state: transitions.occupancy(start, state) for state in transitions.ends}
    at_nodes = [{state: chance for state, chance in chances.items() if chance is not None}]
    for _ in range(highest):
        added = _growth(transitions, payments, at_nodes)
        moments, scaled_inflows = transitions.spread(start, added)
        at_end: ByState = {}
        for state, inflow in scaled_inflows.items():
            hazard = transitions.hazard[state]
            at_end[state] = np.exp(-np.minimum(hazard, _LARGEST_HAZARD)) * rule.integral(inflow) * (hazard < np.inf)
        for state in at_nodes[0].keys() - transitions.exits.keys():
            if (arriving := transitions.inflow(state, moments, added)) is not None:
                moments[state], at_end[state] = rule.running_integral(arriving), rule.integral(arriving)
        at_nodes.append(moments)
        found.append(at_end)
    return found


def _growth(transitions: StepTransitions, payments: Payments, lower: Moments) -> ByState:
    """The rate at which payments add to the next moment in each state, from the lower moments at each node."""
    order = len(lower)
    added: ByState = {}
    for state, rate in payments.running.items():
        if state in lower[-1]:
            add_to(added, state, order * rate * lower[-1][state])
    for move, amount in payments.claims.items():
        if move in transitions.force and move[0] in lower[0]:
            gain = _with_amount(amount, [*_in_state(lower, move[0]), 0.0])
            add_to(added, move[1], transitions.force[move] * gain)
    return added
