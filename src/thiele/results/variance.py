"""This module finds the variance and covariance of present values, by Hattendorff's theorem.

A step's gain is what it pays plus the change in reserve, less what was expected. The gains of different steps are
uncorrelated, so the variance follows Thiele's recursion with the discount squared:

    Var[k] = variance of step k's gain + discount[k]^2 * transition[k] @ Var[k + 1]

Each move is measured by its sum at risk, which is its payment plus the change in reserve. So nothing as large as a
second moment is ever subtracted.
"""

import numpy as np

from thiele.arrays import ByState, Numbers, add_to, total
from thiele.ir.clock import needs_clock
from thiele.ir.contract import Basis
from thiele.ir.model import Move
from thiele.projection.curves import remaining
from thiele.projection.matrices import expectation
from thiele.projection.passes import backward, following
from thiele.projection.payments import Payments, combined, expected
from thiele.projection.schedule import Schedule
from thiele.results import clocked
from thiele.results.prospective import Prospective
from thiele.results.valuation import Multiples, Point, Valuation


def exact_payments(prospective: Prospective, multiples: Multiples) -> Payments:
    """The discounted payments, with no textbook approximation. It is an error if they meet an undefined step."""
    prospective.epv(multiples)
    flow_of, lead = prospective.projection.flow, prospective.lead
    return combined((multiple * lead, flow_of(cashflow, exact=True).present) for multiple, cashflow in multiples)


class _AtRisk:
    """The sums at risk of one stream of payments, valued at each step's start.

    `moving` has those of the moves at any instant, and `dated` those of the moves at a step's end. `mean` and
    `dated_mean` are what each kind is expected to cost from each state, and `mean` includes the `running` payments.
    """

    def __init__(self, schedule: Schedule, payments: Payments) -> None:
        self.running = payments.running
        values = backward(schedule, expected(schedule, payments), schedule.discount)
        # Work back from the step's close, through its guarantees and then its dated moves.
        at_close = {state: schedule.discount * following(value) for state, value in values.items()}
        for state, amount in payments.closing.items():
            add_to(at_close, state, amount)
        after_dated = expectation(schedule.vesting, at_close) if schedule.guarantees else at_close
        self.dated: dict[Move, Numbers] = {}
        before_dated = dict(after_dated)
        for move, chance in schedule.chances.items():
            self.dated[move] = (
                payments.exits.get(move, 0.0) + after_dated.get(move[1], 0.0) - after_dated.get(move[0], 0.0)
            )
            add_to(before_dated, move[0], chance * self.dated[move])
        self.dated_mean = {
            state: before_dated.get(state, 0.0) - after_dated.get(state, 0.0) for state, _ in schedule.chances
        }
        self.moving = {
            move: np.atleast_2d(
                payments.claims.get(move, 0.0) + before_dated.get(move[1], 0.0) - before_dated.get(move[0], 0.0)
            )
            for move in schedule.transitions.moves
        }
        self.mean = expected(schedule, Payments(running=self.running, claims=self.moving))


def _first_moment(schedule: Schedule, start: int, risk: _AtRisk) -> ByState:
    """At each node, the expected cost since the step began, counting only the paths that are now in each state."""
    transitions = schedule.transitions
    assert transitions.rule is not None
    added: ByState = {}
    for state, rate in risk.running.items():
        if (occupancy := transitions.occupancy(start, state)) is not None:
            add_to(added, state, occupancy * rate)
    for move in transitions.counts[start]:
        add_to(added, move[1], transitions.flow(start, move) * risk.moving[move])
    moments = transitions.spread(start, added)[0]
    for state in risk.running.keys() | {target for _, target in transitions.counts[start]}:
        if state not in transitions.exits and (inflow := transitions.inflow(state, moments, added)) is not None:
            moments[state] = transitions.rule.running_integral(inflow)
    return moments


def _cross_term(schedule: Schedule, start: int, earlier: _AtRisk, later: _AtRisk) -> Numbers:
    """The expected sum, over all pairs of instants in a step, of one stream's cost times the other's later cost."""
    transitions, moments = schedule.transitions, _first_moment(schedule, start, earlier)
    rates = dict(later.running)
    for move, at_risk in later.moving.items():
        add_to(rates, move[0], transitions.force[move] * at_risk)
    assert transitions.rule is not None
    return total(transitions.rule.integral(moments[state] * rate) for state, rate in rates.items() if state in moments)


def _covariance_within(schedule: Schedule, x: _AtRisk, y: _AtRisk) -> ByState:
    """The covariance that comes from continuous payments and the moves at any instant."""
    at_one_move = expected(schedule, Payments(claims={move: x.moving[move] * y.moving[move] for move in x.moving}))
    found: ByState = {}
    for start, product in at_one_move.items():
        if schedule.transitions.rule is not None:
            x_first = _cross_term(schedule, start, x, y)
            product = product + 2 * x_first if x is y else product + x_first + _cross_term(schedule, start, y, x)
        centred = product - x.mean[start] * y.mean[start]
        found[start] = np.where(np.abs(centred) < 1e-13 * np.abs(product), 0.0, centred)  # That is only rounding.
    return found


def _step_covariance(schedule: Schedule, x: _AtRisk, y: _AtRisk) -> ByState:
    """The covariance of two streams' gains in each step, as [policy, step] for each state at its start."""
    found = _covariance_within(schedule, x, y)
    at_end: ByState = {}
    for move, chance in schedule.chances.items():
        source = move[0]
        x_gain, y_gain = x.dated[move] - x.dated_mean[source], y.dated[move] - y.dated_mean[source]
        add_to(at_end, source, chance * x_gain * y_gain)
    for start, value in expectation(schedule.transitions.ends, at_end).items():
        add_to(found, start, value)
    return found


def covariance_at(
    valuation: Valuation, basis: Basis, point: Point, first: Multiples, second: Multiples | None = None
) -> Numbers:
    """The covariance of two present values at a point, or the variance of the first if there is no `second`."""
    cashflows = [cashflow for _, cashflow in (*first, *(second or ()))]
    if needs_clock(valuation.program, basis, cashflows):
        return clocked.covariance(valuation, basis, point, first, second)
    return covariance(Prospective(valuation, basis, cashflows, point, "square"), first, second)


def covariance(prospective: Prospective, first: Multiples, second: Multiples | None = None) -> Numbers:
    """The covariance of two present values, or the variance of the first if there is no `second`."""
    schedule = prospective.schedule
    x = _AtRisk(schedule, exact_payments(prospective, first))
    y = x if second is None else _AtRisk(schedule, exact_payments(prospective, second))
    found = prospective.read(remaining(schedule, _step_covariance(schedule, x, y), (), schedule.discount**2))
    return np.maximum(found, 0.0) if second is None else found
